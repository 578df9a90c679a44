"""Payments grouped into incidents, and incidents turned into moves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest, warn
from msmodel.experience import calendar
from msmodel.experience.backcast import central_exposure
from msmodel.experience.counts import closed_bands
from msmodel.experience.histories import Histories, one_spelling
from msmodel.experience.quality import Exclude, Quality
from msmodel.files import name_key, require
from msmodel.files.bands import MAX_AGE
from msmodel.files.dates import parse_dates, unreadable
from msmodel.files.numbers import is_blank
from msmodel.files.tables import TableSource, lower_names, read_records, source_path
from msmodel.model.fields import DAYS_IN_YEAR, as_years
from msmodel.model.moves import Move

_DATES = ("date", "end_date", "birth_date", "healthy_date")


def read_payments(
    path: TableSource,
    *,
    lives: Histories | None = None,
    exclude: Exclude = False,
    date_order: str | None = None,
    last_year: int | None = None,
    **settings: Any,
) -> tuple[pd.DataFrame, Quality]:
    """The sound rows of a file of payments, and the checks made on it.

    `path` is a file or a DataFrame with id and date, and any of end_date, amount, cause, healthy_date, and birth_date
    or age. With `lives`, a payment must fall after the start of its life's cover. `exclude`, `date_order`,
    `last_year` and `settings` are as in `read_histories`.

    >>> import pandas as pd
    >>> payments, quality = read_payments(pd.DataFrame({"ID": [7], "Date": ["25/03/2020"], "Amount": ["£1,200"]}))
    >>> payments.astype(str).values.tolist(), quality.describe()
    ([['7', '2020-03-25', '1200.0']], '1 of the 1 rows of the table are sound.')
    """
    source, path = path, source_path(path)
    written = read_records(
        source, required=("id", "date"), text=("id", "cause", *_DATES), numbers=("amount", "age"), **settings
    ).pipe(lower_names)
    dated = [name for name in _DATES if name in written]
    table, quality = written.copy(), Quality(path, written.index)
    for name in written.columns.difference(["id", *dated]):
        table[name] = one_spelling(written[name])
    table[dated] = parse_dates(path, written[dated], date_order, last_year)
    garbled = unreadable(written[dated], table[dated])
    hint = "If they are separate payments, add a column that tells them apart."
    quality.flag("repeated", table.duplicated() & ~garbled, hint)
    needed = table.filter(["date", "amount", "birth_date" if "birth_date" in table else "age"])
    quality.flag_missing((table[["id"]] == "").join(needed.isna().mask(garbled, False, axis=0)))
    too_late = table.get("healthy_date", table["date"]) > table["date"]
    quality.flag("impossible_date", garbled | calendar.out_of_range(table[dated]) | too_late)
    quality.flag("exit_before_entry", table.get("end_date", table["date"]) < table["date"])
    if "birth_date" in table:
        table["age"] = (table["date"] - table["birth_date"]).dt.days / DAYS_IN_YEAR
    if "age" in table:
        quality.flag("impossible_age", ~table["age"].between(0, MAX_AGE))
    if lives is not None:
        if "start_date" not in lives.records:
            raise InputError(
                f"{lives.quality.file} needs birth_date, start_date and end_date, to be matched to claims."
            )
        covered_from = lives.records.groupby("id")["start_date"].min().reindex(table["id"]).set_axis(table.index)
        hint = f"Its id is not among the sound rows of {lives.quality.file}, or its cover starts later."
        quality.flag("not_covered", ~(table["date"] >= covered_from), hint)
    quality.enforce(exclude)
    table = table[quality.sound]
    if "cause" in table and (blank := is_blank(table["cause"])).any() and not blank.all():
        warn(
            f"{path.name}, row {blank.idxmax()}: cause is empty, in {blank.sum():,} of its rows in all. Such payments "
            "form episodes of their own, so one illness may count as two incidents. Fill the causes in."
        )
    if "birth_date" in table:
        table = table.assign(
            age=calendar.years_between(*map(calendar.day_numbers, (table["birth_date"], table["date"])))
        )
    return table, quality


def episodes(
    payments: pd.DataFrame,
    gap: Any = "180 days",
    threshold: float | None = None,
    causes: Sequence[str] = (),
    *,
    other_gap: Any = 0,
) -> pd.DataFrame:
    """One row for each episode: a life's payments for one cause, up to a break of `gap` or more.

    Args:
        payments: As from `read_payments`: id and date, and any of end_date, amount, cause and healthy_date.
        gap: Years, or text such as "180 days".
        threshold, causes: An episode is an incident only if its amount is above the first, and its cause is listed.
        other_gap: An episode of another cause is an incident only if it starts this long after the last one ended.

    Returns:
        The episodes. `incident` numbers each life's incidents from 1, and is 0 for other episodes. `same_cause` marks a
        later incident with the cause of the first. Other columns, and the index, are those of the first payment.

    >>> import pandas as pd
    >>> paid = pd.DataFrame({"id": 1, "date": ["2020-01-10", "2020-03-01", "2021-06-01"], "amount": [70, 50, 90]})
    >>> episodes(read_payments(paid)[0], threshold=100)[["amount", "payments", "incident"]].values.tolist()
    [[120.0, 2.0, 1.0], [90.0, 1.0, 0.0]]
    """
    for name in ("id", "date"):
        if name not in payments or (name == "date" and payments[name].dtype.kind != "M"):
            raise InputError(f'the payments need a column "{name}"{" of dates" * (name == "date")}. See read_payments.')
    if threshold is not None and "amount" not in payments:
        raise InputError('a threshold needs a column "amount".')
    if causes and "cause" not in payments:
        raise InputError('causes needs a column "cause".')
    keys = [name for name in ("id", "cause") if name in payments]
    table = payments.assign(end_date=payments.get("end_date", payments["date"]).fillna(payments["date"]))
    table = table.sort_values([*keys, "date", "end_date"])
    series = table.groupby(keys, sort=False, dropna=False).ngroup()
    quiet = (table["date"] - table["end_date"].groupby(series).cummax().groupby(series).shift()).dt.days
    opens = ~(quiet < as_years(gap) * DAYS_IN_YEAR - 1e-9)
    grouped = table.groupby(opens.cumsum().to_numpy())
    found = table[opens].assign(end_date=grouped["end_date"].max().to_numpy(), payments=grouped.size().to_numpy())
    counts = np.ones(len(found), bool)
    if "amount" in found:
        found["amount"] = grouped["amount"].sum().round(8).to_numpy()
    if threshold is not None:
        counts &= (found["amount"] > threshold).to_numpy()
    if causes:
        known = {cause: name_key(cause) for cause in found["cause"].unique()}
        for cause in causes:
            if name_key(cause) not in known.values():
                raise InputError(f'no payment has the cause "{cause}". {suggest(cause, known)}')
        counts &= found["cause"].map(known).isin([*map(name_key, causes)]).to_numpy()
    found = found.assign(incident=counts).sort_values(["id", "date"], kind="stable")
    if wait := as_years(other_gap) * DAYS_IN_YEAR:
        found["incident"] = _far_enough_apart(found, wait)
    found["incident"] *= found.groupby("id")["incident"].cumsum()
    if "cause" in found:
        first_cause = found["cause"].where(found["incident"] == 1).groupby(found["id"]).transform("first")
        found["same_cause"] = (found["incident"] > 1) & (found["cause"] == first_cause)
    if "healthy_date" in found:
        # A later incident cannot have begun before the one ahead of it was claimed.
        previous = found["date"].where(found["incident"] > 0).groupby(found["id"]).shift().groupby(found["id"]).ffill()
        found["healthy_date"] = found["healthy_date"].mask(previous > found["healthy_date"], previous)
    return found


def _far_enough_apart(found: pd.DataFrame, wait: float) -> np.ndarray:
    """Which incidents stand. One that comes too soon after another cause's does not start the wait again."""
    if "cause" not in found:
        raise InputError('other_gap needs a column "cause".')
    stands = found["incident"].to_numpy().copy()
    start, end = (calendar.day_numbers(found[name]) for name in ("date", "end_date"))
    life, cause = (pd.factorize(found[name])[0] for name in ("id", "cause"))
    last = -1
    for row in np.flatnonzero(stands & (np.bincount(life, stands)[life] > 1)).tolist():
        if last >= 0 and life[last] == life[row] and cause[last] != cause[row] and start[row] - end[last] < wait - 1e-9:
            stands[row] = False
        else:
            last = row
    return stands


def with_incidents(lives: Histories, incidents: pd.DataFrame, states: Sequence[str]) -> Histories:
    """`lives`, whose stays are all in `states[0]`, with each life moved to the next of `states` by each incident.

    Incidents beyond the last state change nothing. A column `events` of `incidents` weights their moves.
    """
    name, covers = lives.quality.file, lives.records
    problem = f'from is "{{}}", but beside claims every stay is in "{states[0]}": the claims give the later states.'
    require(name, covers["from"] == states[0], problem, covers["from"])
    incidents = incidents[incidents["incident"].between(1, len(states) - 1)]
    parts, previous = [], pd.Series(pd.NaT, covers.index, dtype="datetime64[s]")
    reached, counted = np.ones(len(covers), bool), 0
    first_cover = ~covers["id"].duplicated().to_numpy()
    for number, state in enumerate(states, 1):
        own = incidents[incidents["incident"] == number].set_index("id").reindex(covers["id"]).set_axis(covers.index)
        date = own["date"].astype("datetime64[s]")
        # A claim on the day that one row of cover hands over to the next belongs to the earlier row.
        resumes = ~first_cover & (covers["start_date"] == covers["end_date"].shift())
        earlier = (date < covers["start_date"]) | ((date == covers["start_date"]) & resumes)
        claims = ~earlier & (date <= covers["end_date"])
        part = covers.assign(
            start_date=covers["start_date"].mask(previous > covers["start_date"], previous),
            end_date=covers["end_date"].mask(claims, date),
            entered_date=previous.fillna(covers["entered_date"]),
            to=covers["to"].mask(claims, states[min(number, len(states) - 1)]),
            events=own.get("events", pd.Series(1.0, covers.index)).where(claims, 1.0),
            **{"from": state},
        )
        parts.append(part[reached & ~earlier])
        reached, previous, counted = (date <= covers["end_date"]).to_numpy(), date, counted + claims.sum()
    if uncounted := len(incidents) - counted:
        warn(f"{uncounted:,} of {len(incidents):,} incidents began when {name} shows no cover, so they count no event.")
    records = pd.concat(parts).sort_values(["id", "start_date", "end_date"], kind="stable")
    sources = {source for source, _ in lives.moves}
    modelled = pd.MultiIndex.from_frame(records[["from", "to"]]).isin(list(lives.moves)) | (records["to"] == "")
    if (unmodelled := records[~modelled & records["from"].isin(sources)]).size:
        move = " -> ".join(unmodelled[["from", "to"]].iloc[0])
        warn(f'{len(unmodelled):,} exits after an incident, such as "{move}", are no move of this study: censored.')
    return replace(lives, records=records.assign(to=records["to"].where(modelled, "")))


def read_exposure(path: TableSource, **settings: Any) -> pd.DataFrame:
    """A file of the exposure in force by age and year. Other columns are covariates."""
    source, path = path, source_path(path)
    table = read_records(
        source, required=("age", "year", "exposure"), numbers=("year", "exposure", "width"), text=("age",), **settings
    ).pipe(lower_names)
    table["age"], table["width"] = closed_bands(path, table)
    require(path, table["year"] % 1 == 0, "year is {}, but should be a whole calendar year.", table["year"])
    require(path, table["exposure"] >= 0, "exposure is {}, but should be 0 or more.", table["exposure"])
    table = table.apply(one_spelling).astype({"year": int})
    require(path, ~table.drop(columns="exposure").duplicated(), "an earlier row has the same age, year and covariates.")
    bands = table[["age", "width"]].drop_duplicates().sort_values("age")
    apart = ~(bands["age"] < (bands["age"] + bands["width"]).shift() - 1e-9)
    require(path, apart, "the band from age {} overlaps another. Use the same bands in every year.", bands["age"])
    return table


def first_incidence(incidents: pd.DataFrame, exposure: pd.DataFrame, move: Move) -> pd.DataFrame:
    """Counts of first incidents against exposure in force by age band and year, which loses half a year for each."""
    keys = [name for name in exposure.columns if name not in ("width", "exposure", "estimated")]
    first = incidents[incidents["incident"] == 1]
    first = first.assign(year=first["date"].dt.year, events=first.get("events", 1.0))
    for name in keys:
        if name not in first:
            needs = "birth_date or age" if name == "age" else f'a column "{name}"'
            raise InputError(f"the exposure is split by {name}, so the claims need {needs}.")
    bands = exposure[["age", "width"]].drop_duplicates().sort_values("age").to_numpy()
    band = bands[np.searchsorted(bands[:, 0], first["age"] + 1e-9, side="right") - 1]
    first["age"] = np.where((band[:, 0] <= first["age"] + 1e-9) & (first["age"] < band.sum(axis=1)), band[:, 0], -1)

    def cells(frame: pd.DataFrame) -> pd.MultiIndex:
        columns = (frame[key] for key in keys)
        return pd.MultiIndex.from_arrays(
            [x.astype(float) if x.dtype.kind in "iufb" else x.map(name_key) for x in columns]
        )

    cell = cells(exposure).get_indexer(cells(first))
    if outside := (cell < 0).sum():
        warn(
            f"{outside:,} of {len(first):,} first incidents have no exposure for their {', '.join(keys)}, and were "
            f"left out. The first is at row {first.index[cell < 0].min()} of the claims."
        )
    events = np.bincount(cell[cell >= 0], first["events"][cell >= 0], len(exposure))
    central = central_exposure(exposure["exposure"], pd.Series(events, exposure.index))
    table = exposure.drop(columns="estimated", errors="ignore").assign(events=events, exposure=central)
    if np.isfinite(events).all() and (short := (central <= 0) & (events > 0)).any():
        row = table[short].iloc[0]
        raise InputError(f"age {row['age']:g} in {row['year']:g} has more incidents than its exposure allows.")
    table = table.assign(**{"from": move[0], "to": move[1]})
    leading = ["from", "to", "age", "width", "events", "exposure"]
    return table[[*leading, *(name for name in table.columns if name not in leading)]].reset_index(drop=True)
