"""A table of stays, or of lives, checked and put in order."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located, suggest, warn
from msmodel.experience import calendar
from msmodel.experience import stay_checks as checks
from msmodel.experience.cells import NOT_COVARIATES, SCALES
from msmodel.experience.crude import crude_rates
from msmodel.experience.display import Displayed
from msmodel.experience.events import Events
from msmodel.experience.exposure import Axis, Split, split_exposure
from msmodel.experience.quality import Exclude, Quality
from msmodel.experience.states import CENSORED, Moves, match_states, states_and_moves
from msmodel.experience.stay_checks import LIFE, NOISE
from msmodel.experience.timing import AGES, DATES, AgeBasis, close_open_stays, read_timing, window_day, window_year
from msmodel.files import name_key
from msmodel.files.bands import MAX_AGE
from msmodel.files.numbers import NO_TEXT, is_blank
from msmodel.files.tables import TableSource, lower_names, read_records, source_path
from msmodel.model.moves import Move, move_name, state_index

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from msmodel.charts import Ax

_MANY_LEVELS = 1000


@dataclass(frozen=True, repr=False)
class Histories(Displayed):
    """Clean stays, each life's in order and indexed by their rows in the file, and the checks that they passed."""

    records: pd.DataFrame
    moves: tuple[Move, ...]
    covariates: tuple[str, ...]
    quality: Quality
    anniversaries: bool = True
    states: tuple[str, ...] = ()
    amount: str | None = None

    def counts(self, split: Split = ()) -> pd.DataFrame:
        """Events and exposure by whole age and covariates, and by any scales in `split`. See `split_exposure`."""
        options: dict[str, Any] = {"anniversaries": self.anniversaries, "amount": self.amount, "states": self.states}
        table = split_exposure(self.records, self.moves, split, self.covariates, **options)
        checks.warn_of_odd_ages(self.quality.file, self.records)
        return table

    def plot(self, split: Split = (), *, ax: "Ax" = None) -> "Figure":
        """The crude intensity of each move by age, with its limits. `split` may widen the bands, as {"age": 5}."""
        from msmodel.experience.plots import plot_crude

        cells = self.counts(split).groupby(["from", "to", "age", "width"], sort=False, as_index=False)
        return plot_crude(crude_rates(cells[["events", "exposure"]].sum()), self.states, ax=ax)

    def describe(self) -> str:
        left_out = sum(map(len, self.quality.left_out.values()))
        return (
            f"{len(self.records):,} stays of {self.records['id'].nunique():,} lives, from {self.quality.file}. Of its "
            f"{len(self.quality.sound):,} rows, {left_out:,} were left out for faults."
        )

    def _shown(self) -> pd.DataFrame:
        axis, stays = Axis(self.records), self.records
        years, weights = (axis.end - axis.start) / axis.unit, stays.get("events", pd.Series(1, stays.index))
        lived = {state: (stays["from"] == state).to_numpy() for state, _ in self.moves}
        rows = [
            (move_name(a, b), weights[lived[a] & (stays["to"] == b).to_numpy()].sum(), years[lived[a]].sum())
            for a, b in self.moves
        ]
        return crude_rates(pd.DataFrame(rows, columns=["move", "events", "exposure"]))

    @property
    def stays(self) -> pd.DataFrame:
        """The records with start_age, end_age, start_time, start_sojourn and, if known, start_year."""
        axis = Axis(self.records, self.anniversaries)
        if not axis.dated:
            return self.records
        starts = {f"start_{name}": axis.scale(name).at(axis.start) for name in ("age", "time", "sojourn", "year")}
        return self.records.assign(**starts, end_age=axis.scale("age").at(axis.end))

    def within(self, window: Sequence[Any] | None = None, ages: Sequence[float] | None = None) -> "Histories":
        """Only what was lived within `window`, two dates or calendar times, and `ages`. What runs on is censored."""
        if window is None and ages is None:
            return self
        axis = Axis(self.records, self.anniversaries)
        opens, closes = np.full_like(axis.start, -np.inf), np.full_like(axis.start, np.inf)
        for name, limits in (("year", window), ("age", ages)):
            if limits is not None:
                first, last = (_moment(axis, name, limit) for limit in limits)
                if (first >= last).any():
                    raise InputError(f"the window from {limits[0]} to {limits[1]} must end after it starts.")
                opens, closes = np.maximum(opens, first), np.minimum(closes, last)
        start, end = np.maximum(axis.start, opens), np.minimum(axis.end, closes)
        inside = np.where(axis.end > axis.start, end > start + NOISE, (axis.start >= opens) & (axis.start < closes))
        if not inside.any():
            raise InputError(f"no stay in {self.quality.file} lies within the window and ages given.")
        if axis.dated:
            clipped: dict[str, Any] = {"start_date": calendar.as_dates(start), "end_date": calendar.as_dates(end)}
        else:
            clipped = {name: self.records[name] + start - axis.start for name in AGES[2:5] if name in self.records}
            clipped |= {"start_age": start, "end_age": end}
        records = self.records.assign(**clipped, to=self.records["to"].where(axis.end <= closes + NOISE, ""))
        outside = pd.Series(~inside, records.index).groupby(level=0).all()
        quality = deepcopy(self.quality)
        quality.note("outside_window", "lies wholly outside the window", "not needed", outside)
        return replace(self, records=records[inside], quality=quality)


def _moment(axis: Axis, scale: str, limit: Any) -> Any:
    """Where on the axis each stay's life reaches an age, a calendar time or a date."""
    if scale == "age" and not 0 <= limit <= MAX_AGE:
        raise InputError(f"ages must lie from 0 to {MAX_AGE}.")
    if scale == "year" and axis.dated:
        return np.full_like(axis.start, window_day(limit))
    return axis.scale(scale).reaches(window_year(limit) if scale == "year" else limit)


def read_histories(
    path: TableSource,
    states: Moves | None = None,
    moves: Moves | None = None,
    *,
    window: Sequence[Any] | None = None,
    ages: Sequence[float] | None = None,
    until: Any = None,
    exclude: Exclude = False,
    labels: Mapping[Any, str] | None = None,
    covariates: Sequence[str] | None = None,
    events: Mapping[str, str | Sequence[str]] | None = None,
    age_basis: AgeBasis | None = None,
    amount: str | None = None,
    anniversaries: bool = True,
    date_order: str | None = None,
    last_year: int | None = None,
    **settings: Any,
) -> Histories:
    """Read and check a row for each stay, or for each policy or claim.

    A row has `to`, which is empty if censored, and either start_age and end_age, or start_date and end_date with
    birth_date or start_age. Dates may be decimal years. With no `id` each row is a life, and with no `from` a life
    starts in the first state.

    Args:
        path: A file or a DataFrame.
        states: By default, those that the moves name, in order.
        moves: Such as ["healthy -> sick, dead", "sick -> dead"].
        window, ages: The two dates or years, and the two ages, between which lives are observed.
        until: The date to which a censored stay with no end runs. By default, the end of the window.
        exclude: The kinds of fault whose rows are left out, or True for all. Any other fault raises `InputError`.
        labels: The state for each of the file's codes. The state "" means censored.
        covariates: The other columns to keep. By default, all.
        events: For each state, the column or columns of the dates of entering it. They may stand in for `to`.
        age_basis: "last", "nearest" or "next" birthday, for an age that stands in for birth_date. By default exact.
        amount: A column such as the sum assured, to give events and exposure by amounts as well as lives.
        anniversaries: False makes a year of age or policy time 365.25 days.
        date_order, last_year: How to read 03/04/2020, and years of two digits.
        settings: Those of `msmodel.files.Source`, such as `columns`.

    Returns:
        The stays, with their `quality`. `counts` gives events and exposure, and `stays` the rows.

    >>> import pandas as pd
    >>> lives = pd.DataFrame({"start_age": [60, 70], "end_age": [64, 72], "onset": [61, None], "status": ["dead", ""]})
    >>> found = read_histories(lives, moves=["well -> ill, dead", "ill -> dead"], events={"ill": "onset"})
    >>> found.stays[["from", "to", "start_age", "end_age"]].values.tolist()
    [['well', 'ill', 60.0, 61.0], ['ill', 'dead', 61.0, 64.0], ['well', '', 70.0, 72.0]]
    """
    states, moves = states_and_moves(states, moves)
    name, leads_to, amount = source_path(path), _event_columns(events or {}, states), amount and name_key(amount)
    until = window[1] if until is None and window is not None else until
    own = [*leads_to, *filter(None, [amount])]
    text, numbers = ("id", "from", "to", *DATES, *leads_to), (*AGES, *filter(None, [amount]))
    written = read_records(path, required=own, text=text, numbers=numbers, **settings).pipe(lower_names)
    follows_on = "from" not in written
    written = _with_states(name, written, states, bool(leads_to))
    life = pd.Series(pd.factorize(written["id"])[0], written.index)
    timing = read_timing(name, written, life, list(leads_to), age_basis, date_order, last_year)
    known = ["id", "from", "to", *DATES, *AGES, *leads_to, timing.age_from]
    kept = choose_covariates(name, written, known + [amount] * (covariates is None), covariates)
    table, quality = written[["id", "from", "to"]].join(timing.columns), Quality(name, written.index)
    table[LIFE], garbled = life, timing.garbled
    for column in dict.fromkeys([*kept, *filter(None, [amount])]):
        table[column] = one_spelling(written[column])
    table["from"] = written["from"] if follows_on else match_states(written["from"], states, labels)
    table["to"] = match_states(written["to"], states, labels)
    table["to"] = table["to"].mask(
        table["to"].isna() & (is_blank(written["to"]) | written["to"].str.fullmatch(CENSORED)), ""
    )
    # Rows that differ only in a column that is not kept, such as a policy number, are not copies.
    copies = written.assign(**table).drop(columns="id").duplicated()
    quality.flag("repeated", copies & ~garbled & table[["from", "to"]].notna().all(axis=1))
    if follows_on and not leads_to and life.duplicated().any():
        table["from"] = checks.follow_on(table, moves)
    stayed = table["to"] == table["from"]
    table["to"] = table["to"].mask(stayed, "")
    if dates := Events(timing.events, leads_to, states, moves) if leads_to else None:
        dates.end_stays(table)
    still_open = close_open_stays(name, table, garbled, until)
    last = dates.follow(table) if dates else table["from"]
    _flag_missing(table, written, garbled, amount, until, quality)
    checks.check_times(table, list(timing.columns), garbled, quality)
    if dates:
        quality.flag("impossible_age", dates.earliest < Axis(table).scale("age").origin)
    if amount:
        quality.flag("impossible_number", table[amount] < 0, f"Its {amount} is negative.")
    checks.check_moves(table.assign(**{"from": last}), written, states, moves, quality)
    # A row of several stays hands its life on in the last of their states.
    handed_on = (
        table.assign(to=table["to"].mask((table["to"] == "") & (last != table["from"]), last)) if dates else table
    )
    ordered = checks.in_order(handed_on[quality.sound])
    checks.check_lives(ordered, moves, quality)
    quality.enforce(exclude)
    ordered = checks.with_origins(ordered[quality.sound[ordered.index]]).drop(columns=LIFE)
    stays = dates.cut(ordered.assign(to=table["to"])) if dates else ordered
    axis = Axis(stays)
    quality.note("still_open", "has no end", "ended with the window", still_open & quality.sound)
    quality.note("no_move", "ends in the state that it was in", "censored", stayed & quality.sound)
    quality.note(
        "no_length", "starts and ends together", "event counted", pd.Series(axis.start == axis.end, stays.index)
    )
    if (
        timing.age_from
        and not age_basis
        and (pd.to_numeric(written[timing.age_from], "coerce").dropna() % 1 == 0).all()
    ):
        quality.note("whole_age", "has a whole age, and there is no age_basis", "taken as exact", quality.sound)
    if dates:
        _note_events(dates, quality)
    return Histories(stays, moves, tuple(kept), quality, anniversaries, states, amount).within(window, ages)


def _event_columns(events: Mapping[str, str | Sequence[str]], states: Sequence[str]) -> dict[str, str]:
    """The state that each column of dates leads to."""
    with located("events"):
        order = sorted(events, key=lambda state: state_index(state, states))
    pairs = [(name_key(each), state) for state in order for each in np.atleast_1d(events[state]).tolist()]
    if len(dict(pairs)) < len(pairs):
        raise InputError("events names one column twice. Each column of dates leads to one state.")
    return dict(pairs)


def _with_states(path: Path, written: pd.DataFrame, states: Sequence[str], has_events: bool) -> pd.DataFrame:
    """The table with the columns id, from and to, of which a row for each policy or claim may have none."""
    for ours, theirs in (("id", "policy"), ("to", "status")):
        if ours not in written and theirs in written:
            column = written.pop(theirs).convert_dtypes()  # 1.0 in a column with gaps is the code 1
            written[ours] = column.astype(str).mask(column.isna(), "")
    if "to" not in written and not has_events:
        raise InputError(
            f'{path.name}: there is no column "to", for the state that each row ends in. The header has: '
            f'{", ".join(written.columns[:20])}. Add columns = {{ to = "Its name" }}, or if each event has a column of '
            f'dates, events = {{ {states[-1]} = "Its name" }}.'
        )
    if "id" in written:
        written["id"] = written["id"].mask(written["id"].str.fullmatch(NO_TEXT), "")
    elif "from" in written and written["from"].nunique() > 1:
        warn(
            f'{path.name} has no column "id", so each row was taken for a life of its own. If a life has several, add '
            'columns = { id = "Its name" }.'
        )
    absent = {"id": written.index.astype(str), "from": states[0], "to": ""}
    return written.assign(**{name: values for name, values in absent.items() if name not in written})


def _flag_missing(
    table: pd.DataFrame, written: pd.DataFrame, garbled: pd.Series, amount: str | None, until: Any, quality: Quality
) -> None:
    dated = "start_date" in table
    needed = table.filter([*(DATES[:3] if dated else (*AGES[:2], "start_year")), amount])
    empty = (written[["id", "from"]] == "").join(needed.isna().mask(garbled, False, axis=0))
    end = "end_date" if dated else "end_age"
    empty[end] &= table["to"].notna()  # A status that has no label yet may well mean "in force".
    unended = (empty[end] & (table["to"] == "")).any()
    empty = empty.rename(columns={name: "age or date" for name in ("birth_date", "start_age") if name not in written})
    running = until is None and unended and (dated or "start_year" in table)
    hint = "If stays without an end are still running, give the study's window."
    quality.flag_missing(empty, hint * bool(running))


def _note_events(dates: Events, quality: Quality) -> None:
    early = dates.before_start & quality.sound
    quality.note("before_start", "has an event on or before its start", "starts in that state", early)
    quality.note("after_end", "has an event after its end", "event not counted", dates.after_end & quality.sound)
    passed = dates.passed_over & quality.sound
    quality.note("no_such_move", "has an event for which the model has no move", "event not counted", passed)
    if passed.any():
        warn(
            f"{quality.file}, row {passed.idxmax()}: an event was passed over, as the model has no move to it from the "
            f"state that the life was then in. That is so in {passed.sum():,} of the rows."
        )


def choose_covariates(path: Path, table: pd.DataFrame, known: Sequence[Any], chosen: Sequence[str] | None) -> list[str]:
    others = [name for name in table.columns if name not in known]
    usable = [name for name in others if name not in (*SCALES, *NOT_COVARIATES)]
    if chosen is not None:
        chosen = [chosen] if isinstance(chosen, str) else chosen
        for name in chosen:
            if name_key(name) not in usable:
                raise InputError(f'{path.name} has no covariate "{name}". {suggest(name, usable)}')
        return list(dict.fromkeys(map(name_key, chosen)))
    for name in others:
        if name not in usable:
            warn(f'{path.name}: the column "{name}" was left out, since that is worked out from the stays.')
        elif (levels := table[name].nunique()) > _MANY_LEVELS:
            warn(
                f'{path.name}: the covariate "{name}" has {levels:,} values, each with cells of its own. To do '
                "without it, list the others in covariates."
            )
    return usable


def one_spelling(column: pd.Series) -> pd.Series:
    """Text in which "Male" and "male." are one level, spelt as it first appears."""
    if not pd.api.types.is_string_dtype(column):
        return column
    codes, distinct = pd.factorize(column)
    first: dict[str, str] = {}
    spellings = [first.setdefault(name_key(text).rstrip("."), text) for text in distinct.tolist()]
    return pd.Series(pd.array(spellings, dtype=column.dtype).take(codes), column.index)
