"""A file of policies in force as an administration system writes it: checked, dated and reconciled."""

import datetime
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest, warn
from msmodel.experience import calendar
from msmodel.experience.display import Displayed
from msmodel.experience.quality import Exclude, Quality
from msmodel.experience.states import match_states
from msmodel.files.dates import as_date, parse_dates, unreadable
from msmodel.files.numbers import NO_TEXT
from msmodel.files.tables import TableSource, read_records, source_path
from msmodel.model.fields import MAX_YEARS
from msmodel.model.policies import NUMBER_COLUMNS, SAME_TIME, TEXT_COLUMNS

DATES = ("birth_date", "issue_date", "expiry_date", "entered_date", "birth_date_2")

_MONEY = re.compile("(?i)premium|benefit|sum|amount|annuity|pension|salary|fund|face")
_NOT_MONEY = re.compile(
    r"(?i)(?<![a-z])(?:term|freq[a-z]*|period|rate|age|years|weeks|months|type|code|class|option|band)(?![a-z])"
)
_LIKE_ISSUE = re.compile("(?i)date|commence|incept|start|effective|issued")
_MAY_BE_EMPTY = ("issue_age", "fund", "asset_share", "claim_time", "sojourn_1", "sojourn_2")


@dataclass(frozen=True, eq=False, repr=False)
class PolicyExtract(Displayed):
    """The sound `policies` of a file, ready to value, and the checks in `quality`. `read_policies` makes it."""

    policies: pd.DataFrame
    quality: Quality
    valuation_date: datetime.date | None
    _table: pd.DataFrame
    _sums: tuple[str, ...]

    @property
    def reconciliation(self) -> pd.DataFrame:
        """The rows, policies and sums in the file, in each kind of row left out, and in what remains to be valued."""
        lines = [self._line("In the file", self._table)]
        for meaning, rows in self.quality.left_out.items():
            lines.append(self._line(f"Left out: {meaning}", self._table.loc[rows]))
        lines.append(self._line("To be valued", self.policies))
        time = self.policies.get("time", pd.Series(0.0, self.policies.index))
        parts = {"not yet issued": time < 0, "expired": time > self.policies.get("term", np.nan) - SAME_TIME}
        lines += [self._line(f"Of which {name}", self.policies[rows]) for name, rows in parts.items() if rows.any()]
        return pd.DataFrame(lines)

    def reconcile(self, valued: pd.DataFrame) -> pd.DataFrame:
        """`reconciliation`, carried on to a result: any table with a row for each policy valued, under `policy`."""
        if "policy" not in valued:
            raise InputError('the result needs a column "policy". Give its table of policies.')
        found = pd.Index(self.policies["policy"]).get_indexer(valued["policy"])
        if (found < 0).any():
            stray = valued["policy"].iloc[(found < 0).argmax()]
            raise InputError(f'the result has the policy "{stray}", which is not among those of {self.quality.file}.')
        result, read = self._line("In the result", self.policies.iloc[found]), self._line("", self.policies)
        difference = {name: "Difference" if name == "item" else round(result[name] - read[name], 2) for name in result}
        return pd.concat([self.reconciliation, pd.DataFrame([result, difference])], ignore_index=True)

    def _line(self, item: str, rows: pd.DataFrame) -> dict[str, Any]:
        count = rows.get("count", pd.Series(1, rows.index))
        sums = {name: float((rows[name] * count).sum()) for name in self._sums}
        return {"item": item, "rows": len(rows), "policies": count.sum(), **sums}

    def describe(self) -> str:
        dated = f", as at {self.valuation_date:%Y-%m-%d}" if self.valuation_date else ""
        return (
            f"{len(self.policies):,} of the {len(self._table):,} rows of {self.quality.file} are to be valued{dated}."
        )

    def _shown(self) -> pd.DataFrame:
        return self.reconciliation


def read_policies(
    source: TableSource,
    valuation_date: Any = None,
    *,
    states: Sequence[str] | None = None,
    needs: Collection[str] = (),
    labels: Mapping[Any, str] | None = None,
    exclude: Exclude = False,
    sums: Sequence[str] | None = None,
    date_order: str | None = None,
    last_year: int | None = None,
    **settings: Any,
) -> PolicyExtract:
    """Read policies in force, check each row, and turn dates into `age`, `time`, `term`, `sojourn` and `year`.

    A period is its whole calendar months plus the elapsed share of the current month, so it is whole on each
    anniversary. A policy not yet issued has a negative `time`, and one that has expired has a `time` past its `term`.

    Args:
        source: A file or a DataFrame, with `age` or any of birth_date, issue_date, expiry_date and entered_date.
        valuation_date: Today, at the start of that day. Dates need it.
        states: The model's states, against which a column `state` is checked.
        needs: Further columns that must be filled in, such as those that the rates depend on.
        labels: The state for each of the file's codes. The state "" leaves a policy out, as not in force.
        exclude: The kinds of fault whose rows are left out, or True for all. Any other fault raises `InputError`.
        sums: The columns to total in the reconciliation. By default, those named like sums of money.
        date_order, last_year: How to read 03/04/2020, and years of two digits.
        settings: Those of `msmodel.files.Source`, such as `columns`.

    Returns:
        The `policies` to hand to `price` or `value`, with their `quality` and `reconciliation`.

    >>> import pandas as pd
    >>> file = pd.DataFrame({"DOB": ["1 Jul 1980"], "issue_date": ["2016-10-01"], "expiry_date": ["2036-10-01"]})
    >>> read_policies(file, "2026-07-01", columns={"birth_date": "DOB"}).policies
       policy   age  time  term    year
    0       1  46.0  9.75  20.0  2026.5
    """
    needs = [needs] if isinstance(needs, str) else needs
    sums = [sums] if isinstance(sums, str) else sums
    table = policy_table(source, needs, valuation_date is not None, bool(exclude), **settings)
    options: dict[str, Any] = {"states": states, "needs": needs, "labels": labels, "exclude": exclude, "sums": sums}
    return check_policies(source_path(source), table, valuation_date, date_order, last_year, **options)


def policy_table(
    source: TableSource, needs: Collection[str], dated: bool, lenient: bool = False, **settings: Any
) -> pd.DataFrame:
    """The rows as written, with dates as text. If `lenient`, a word in place of a number becomes infinity."""
    text = [*TEXT_COLUMNS, *(name for name in DATES if dated or name not in needs)]
    kinds = {"optional": ["issue_age", *sorted(needs)], "numbers": NUMBER_COLUMNS, "text": text}
    return read_records(
        source, **kinds, amounts=[*filter(_is_money, needs)], garbled=np.inf if lenient else None, **settings
    )


def _is_money(name: str) -> bool:
    return bool(_MONEY.search(name) and not _NOT_MONEY.search(name))


def check_policies(
    path: Path,
    table: pd.DataFrame,
    valuation_date: Any = None,
    date_order: str | None = None,
    last_year: int | None = None,
    *,
    states: Sequence[str] | None = None,
    needs: Collection[str] = (),
    labels: Mapping[Any, str] | None = None,
    exclude: Exclude = False,
    sums: Sequence[str] | None = None,
) -> PolicyExtract:
    """The second half of `read_policies`, for a table from `policy_table`."""
    today = None if valuation_date is None else as_date(valuation_date)
    _require_age(path, table, today, needs)
    written, table = table, table.copy(deep=False)
    table.insert(0, "policy", table.pop("policy") if "policy" in table else np.arange(1, len(table) + 1))
    checks = _Checks(path, table)
    checks.ids()
    checks.garbled()
    checks.states(states, labels)
    if today is not None:
        checks.dates(today, date_order, last_year)
    checks.values(needs)
    checks.enforce(exclude)
    sound = checks.quality.sound
    policies = table if sound.all() else table[sound]
    return PolicyExtract(policies, checks.quality, today, table, money_columns(path, written, sums))


def money_columns(path: Path, table: pd.DataFrame, chosen: Sequence[str] | None) -> tuple[str, ...]:
    numeric = {str(name).casefold(): name for name in table if table[name].dtype.kind in "iuf"}
    if chosen is None:
        return tuple(filter(_is_money, numeric.values()))
    for name in chosen:
        if name.casefold() not in numeric:
            raise InputError(f'sums: {path.name} has no column of numbers "{name}". {suggest(name, numeric.values())}')
    return tuple(numeric[name.casefold()] for name in chosen)


def _require_age(path: Path, table: pd.DataFrame, today: datetime.date | None, needs: Collection[str]) -> None:
    dated = [name for name in DATES if name in table and name not in needs]
    fix = "Add the day on which they are valued, as in valuation_date = 2025-12-31."
    if "age" in table or (today and ("birth_date" in table or {"issue_age", "issue_date"} <= set(table))):
        dated = [name for name in dated if name != "issue_date"]  # Any frame with one is remarked on as it is valued.
        stands_for = {"expiry_date": "term", "entered_date": "sojourn", "birth_date_2": "age_2"}
        if not today and (unused := [name for name in dated if stands_for.get(name, "age") not in table]):
            warn(f"{path.name}: {' and '.join(unused)} went unused. {fix}")
    elif "birth_date" in table:
        raise InputError(f'{path.name}: there is no column "age", and birth_date cannot give it alone. {fix}')
    else:
        name = "birth_date" if today else "age"
        theirs = next((each for each in table if re.search("(?i)dob|birth|born" if today else "(?i)age", each)), None)
        raise InputError(
            f'{path.name}: there is no column "age" or "birth_date". The header has: {", ".join(table.columns[:20])}. '
            f'If it goes by another name, add columns = {{ {name} = "{theirs or "Its name"}" }}.'
        )


class _Checks:
    """Each step changes `table` in place, and flags its faulty rows. The first fault is kept in words."""

    def __init__(self, path: Path, table: pd.DataFrame) -> None:
        self.path, self.table, self.quality = path, table, Quality(path, table.index)
        self._first: dict[str, str] = {}

    def flag(self, kind: str, wrong: Any, cause: str, values: pd.Series | None = None) -> None:
        wrong = pd.Series(np.asarray(wrong, bool) & self.quality.sound.to_numpy(), self.table.index)
        if kind not in self._first and wrong.any():
            row = wrong.idxmax()
            value = "" if values is None else f"{values[row]:.12g}" if values.dtype.kind == "f" else str(values[row])
            whose = f'policy "{policy}": ' if (policy := self.table.at[row, "policy"]) != "" else ""
            self._first[kind] = f"{self.path.name}, row {row}: {whose}{cause.replace('{}', value[:60])}"
        self.quality.flag(kind, wrong)

    def enforce(self, exclude: Exclude) -> None:
        if refused := self.quality.refused(exclude):
            counts = self.quality.table.set_index("kind").loc[refused]
            kinds = counts[["count", "first_rows"]].itertuples()
            listed = "; ".join(f"{count:,} {kind.replace('_', ' ')}, at {rows}" for kind, count, rows in kinds)
            raise InputError(
                f"{self._first[refused[0]]} Faults are in {counts['count'].sum():,} of the {len(self.table):,} rows "
                f"({listed}). {self.quality.advice}"
            )
        self.quality.enforce(exclude)

    def ids(self) -> None:
        ids, again = self.table["policy"], np.zeros(len(self.table), bool)
        if pd.api.types.is_string_dtype(ids):
            self.table["policy"] = ids = ids.mask(ids.str.fullmatch(NO_TEXT), "")
        if (shared := ids.duplicated(keep=False).to_numpy() & (ids != "").to_numpy()).any():
            again[shared] = self.table[shared].duplicated()
        self.flag("repeated", again, "its id is used twice, in rows that are alike.")
        empty = (ids == "").to_numpy()
        self.flag("missing", empty, f"the policy in position {empty.argmax() + 1} has an empty id.")
        again[shared] = ids[shared].duplicated()
        self.flag("repeated_id", again, "its id is used twice. Give each policy its own.")

    def garbled(self) -> None:
        for name in self.table.select_dtypes(float):
            if (wrong := np.isinf(self.table[name])).any():
                self.flag("impossible_number", wrong, f"its {name} is no number.")
                self.table[name] = self.table[name].mask(wrong)

    def states(self, states: Sequence[str] | None, labels: Mapping[Any, str] | None) -> None:
        if "state" not in self.table:
            if labels:
                raise InputError(
                    f'{self.path.name} has no column "state" for labels to translate. If it goes by another name, add '
                    'columns = { state = "Its name" }.'
                )
            return
        written = self.table["state"]
        found = match_states(written, states or [*filter(None, (labels or {}).values())], labels)
        self.quality.set_aside("not_in_force", "is labelled as not in force", (found == "").fillna(False))
        self.flag("missing", found.isna() & ((written == "") | written.str.fullmatch(NO_TEXT)), "its state is empty.")
        self.table["state"] = found.fillna(written)
        if states:
            first = written[found.isna() & self.quality.sound].head(1).tolist() or [""]
            fix = f'{suggest(first[0], states)} Give codes as labels = {{ "{{}}" = "{states[0]}" }}.'
            self.flag("unknown_state", found.isna(), f'"{{}}" names no state. {fix}', written)

    def dates(self, today: datetime.date, date_order: str | None, last_year: int | None) -> None:
        table, now = self.table, float(calendar.day_numbers(today))
        if not calendar.within_years(now, now):
            raise InputError(f"valuation_date lies in the years {calendar.FIRST_YEAR} to {calendar.LAST_YEAR}.")
        written = table[[name for name in DATES if name in table]]
        if not {"issue_date", "time"} & set(table):
            for name in [each for each in table if each not in DATES and _LIKE_ISSUE.search(each)][:1]:
                warn(
                    f"{self.path.name} has no issue_date, so its policies were taken as new. If that is the column "
                    f'"{name}", add columns = {{ issue_date = "{name}" }}.'
                )
        # A birth with a year of two digits is placed before its row's other dates, so it needs one.
        others = {} if "issue_date" in written else {"valuation_date": today.isoformat()}
        dates = parse_dates(self.path, written.assign(**others), date_order, last_year)[written.columns]
        days = {}
        for name in written:
            cause = f'its {name} is "{{}}", which is no date from {calendar.FIRST_YEAR} to {calendar.LAST_YEAR}.'
            wrong = unreadable(written[[name]], dates)
            if name == "expiry_date":
                dates[name] = dates[name].mask(dates[name].dt.year.isin(calendar.NEVER))
            elif name in ("birth_date", "issue_date"):
                self.flag("missing", dates[name].isna() & ~wrong, f"its {name} is empty.")
            wrong |= calendar.out_of_range(dates[[name]])
            self.flag("impossible_date", wrong, cause, written[name])
            days[name] = calendar.day_numbers(dates[name].mask(wrong))
            del table[name]
        birth, issue, expiry, entered = (days.get(name, np.full(len(table), np.nan)) for name in DATES[:4])
        self.flag("exit_before_entry", expiry < issue, "it expires before its issue.")
        self.flag(
            "impossible_date", (entered > now) & (entered != issue), "it enters its state after the valuation date."
        )
        self.flag("impossible_age", birth > now, "its life is born after the valuation date.")
        self.flag("impossible_age", (birth > issue) | (birth > entered), "its life is born after its other dates.")
        for name, values in _clocks(table, days, now).items():
            self._replace(name, values)

    def _replace(self, name: str, values: np.ndarray) -> None:
        """Dates overrule a column of the file, which serves where they are empty."""
        if name in self.table:
            given = self.table[name].to_numpy(float)
            if (apart := (np.abs(given - values) > 1) & self.quality.sound.to_numpy()).any():
                first = apart.argmax()
                warn(
                    f"{self.path.name}, row {self.table.index[first]}: {name} is {given[first]:g}, but the dates give "
                    f"{values[first]:.2f}, which was used. They are over a year apart in {apart.sum():,} of the rows."
                )
            values = np.where(np.isnan(values), given, values)
        self.table[name] = values

    def values(self, needs: Collection[str]) -> None:
        table = self.table
        optional = {*NUMBER_COLUMNS, *TEXT_COLUMNS, *_MAY_BE_EMPTY} - {"age", "count"} - {"year"}.intersection(needs)
        for name in (each for each in ("age", "count", *sorted(needs)) if each in table and each not in optional):
            self.flag("missing", table[name].isna() | table[name].isin([""]), f"its {name} is empty.")
        for name in (each for each in NUMBER_COLUMNS if each in table and each != "time"):
            most = MAX_YEARS if name in ("age", "age_2", "term") else np.inf
            allowed = f"from 0 to {most:g}" if np.isfinite(most) else "of 0 or more"
            kind = "impossible_age" if name.startswith("age") else "impossible_number"
            cause = f'its {name} is "{{}}", which is no number {allowed}.'
            self.flag(kind, (table[name] < 0) | (table[name] > most), cause, table[name])
        for name, words in {"time": "time since issue", "sojourn": "sojourn"}.items():
            if name in table:
                self.flag("impossible_age", table[name] > table["age"], f"its {words} is above its age.")


def _clocks(table: pd.DataFrame, days: Mapping[str, np.ndarray], now: float) -> dict[str, np.ndarray]:
    """The columns that the dates give, in years, with NaN where a date is empty."""
    today, clocks = np.full(len(table), now), {}
    if "issue_date" in days:
        clocks["time"] = time = calendar.years_apart(days["issue_date"], today)
    else:
        time = table["time"].fillna(0).to_numpy(float) if "time" in table else np.zeros(len(table))
    for date, name in (("birth_date_2", "age_2"), ("birth_date", "age")):
        if date in days:
            age = calendar.years_apart(days[date], today)
            if "issue_date" in days:
                # Short months merge the 28th to the 31st, which must not carry the age at issue across a birthday.
                at_issue = calendar.years_apart(days[date], days["issue_date"])
                crossed = (at_issue % 1 == 0) | (np.floor((age - time).round(9)) != np.floor(at_issue))
                age = np.where(crossed & ~np.isnan(at_issue), at_issue + time, age)
            clocks = {name: age, **clocks}
    if "age" not in clocks and "age" not in table:
        clocks = {"age": pd.to_numeric(table["issue_age"], errors="coerce").to_numpy(float) + time, **clocks}
    if "expiry_date" in days:
        origin, before = (days["issue_date"], 0) if "issue_date" in days else (today, time)
        clocks["term"] = np.maximum(before + calendar.years_apart(origin, days["expiry_date"]), 0)
    if "entered_date" in days:
        clocks["sojourn"] = np.maximum(calendar.years_apart(days["entered_date"], today), 0)
    return clocks | {"year": calendar.calendar_time(today)}
