"""A frame of policies, checked and turned into arrays."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodel.errors import InputError, suggest
from msmodel.model.contract import Contract
from msmodel.model.fields import MAX_YEARS
from msmodel.model.rates import CLOCKS, Floats, Integers, Points

NUMBER_COLUMNS = ("age", "count", "time", "sojourn", "year", "term", "premium", "age_2")
TEXT_COLUMNS = ("policy", "state")
SAME_TIME = 1e-9
"""Times closer than this, in years, are the same moment."""


class PolicyError(InputError):
    """A fault in one policy. `position` counts from 0, and lets the reader of a file name the row."""

    position = 0


@dataclass(frozen=True)
class Book:
    """One entry for each policy. Times run from issue: a policy is valued at `start`, and runs until `end`."""

    ids: NDArray[Any]
    issue_age: Floats
    issue_year: Floats
    start: Floats
    end: Floats
    state: Integers
    sojourn: Floats
    count: Floats
    premium: Floats
    covariates: dict[str, NDArray[Any]]

    def __len__(self) -> int:
        return len(self.start)

    def take(self, rows: Any) -> Self:
        arrays = {each.name: getattr(self, each.name)[rows] for each in fields(self) if each.name != "covariates"}
        return replace(self, **arrays, covariates={name: values[rows] for name, values in self.covariates.items()})

    def at_issue(self) -> Self:
        """The same policies on the day that they began, in the first state."""
        zeros = np.zeros(len(self))
        return replace(self, start=zeros, sojourn=zeros, state=np.zeros(len(self), np.int64))

    def points(self, names: Iterable[str], rows: Any, time: Floats) -> dict[str, Any]:
        """The named variables, but for `sojourn`, of policies `rows` at `time`. The two broadcast together."""
        origins = {"age": self.issue_age, "year": self.issue_year}
        fixed = {**self.covariates, "issue_age": self.issue_age}
        at = {
            name: origins[name][rows] + time if name in origins else fixed[name][rows]
            for name in set(names) - {"time", "sojourn"}
        }
        return {**at, "time": time}

    def points_on_dates(self, names: Iterable[str], rows: Any, time: Floats) -> Points:
        """As `points`, but a date that falls on a threshold such as `age >= 65` is not left to rounding."""
        return {
            name: each.round(10) if name in CLOCKS else each for name, each in self.points(names, rows, time).items()
        }

    def groups(self, names: Iterable[str], *also: NDArray[Any]) -> Integers:
        """A code shared by the policies that agree on the named variables other than age, and on `also`."""
        columns = [self.issue_year if name == "year" else self.covariates.get(name) for name in sorted(names)]
        codes = None
        for column in (*columns, *also):
            if column is not None:
                values, distinct = pd.factorize(column)
                codes = values if codes is None else pd.factorize(codes * len(distinct) + values)[0]
        return np.zeros(len(self), np.int64) if codes is None else codes


def as_frame(policies: Any) -> pd.DataFrame:
    """A copy of the policies, with a `policy` column in front."""
    try:
        frame = pd.DataFrame(policies)
    except ValueError:
        raise InputError('policies should be a table, such as pd.DataFrame({"age": [30, 40]}).') from None
    if "age" not in frame or frame.empty:
        raise InputError(
            f'the policies need a column "age" and a row. They have: {", ".join(map(str, frame)) or "nothing"}.'
        )
    if frame.columns.has_duplicates:
        raise InputError(f'the policies have two columns named "{frame.columns[frame.columns.duplicated()][0]}".')
    for column in frame:
        if (ours := str(column).strip().lower()) != column and ours in NUMBER_COLUMNS + TEXT_COLUMNS:
            raise InputError(f'the policies have a column "{column}". Name it "{ours}", or something unlike it.')
    frame = frame.reset_index(drop=True)
    frame.insert(0, "policy", frame.pop("policy") if "policy" in frame else np.arange(1, len(frame) + 1))
    return frame


def read_book(
    frame: pd.DataFrame,
    states: Sequence[str],
    variables: Iterable[str],
    contract: Contract | None = None,
    years: float | None = None,
) -> Book:
    """Check a frame from `as_frame`. Policies run for `years` from now, or else to the end of their cover."""
    columns = _Columns(frame)
    variables = set(variables)
    age, start = columns.number("age", most=MAX_YEARS), columns.number("time", default=0)
    columns.refuse(start > age, "its time since issue is above its age.")
    # Rounding makes policies that were issued at the same age agree on it exactly.
    issue_age = np.where(start > 0, (age - start).round(11), age)
    if "issue_age" in frame:  # It is always derived. A whole year's slack allows for any age basis.
        columns.refuse(
            np.abs(columns.number("issue_age", default=np.nan) - issue_age) > 1,
            'its issue_age is not its age less its time since issue. Give a policy in force a column "time".',
        )
    term = columns.number("term", default=np.nan, most=MAX_YEARS)
    if contract is not None and contract.term is not None:
        term = np.where(np.isnan(term), contract.term, term)
    elif contract is not None and contract.to_age is not None:
        term = np.where(np.isnan(term), contract.to_age - issue_age, term)
    if years is None or "term" in variables:
        columns.refuse(np.isnan(term), "it has no term. Give the contract a term or to_age, or the policies a term.")
        columns.refuse(
            term < start + SAME_TIME, "its cover has already ended. Check its age and time against the term."
        )
        columns.refuse(term > MAX_YEARS, f"its cover runs for more than the limit of {MAX_YEARS} years.")
    sojourn = columns.number("sojourn", default=0)
    columns.refuse(sojourn > age, "its sojourn is above its age.")
    if "year" in variables and "year" not in frame:
        raise InputError('a rate or amount depends on the calendar year, so the policies need a column "year".')
    derived = {"term": term}
    if "age_gap" in variables and "age_gap" not in frame:
        if "age_2" not in frame:
            raise InputError('joint lives need the second life\'s age in a column "age_2".')
        derived["age_gap"] = (columns.number("age_2", most=MAX_YEARS) - age).round(10)
    return Book(
        ids=columns.ids,
        issue_age=issue_age,
        issue_year=(columns.number("year") - start).round(11) if "year" in variables else np.zeros(len(frame)),
        start=start,
        end=term if years is None else start + years,
        state=columns.state(states),
        sojourn=sojourn,
        count=columns.number("count", default=1),
        premium=columns.number("premium", default=np.nan),
        covariates={
            name: derived[name] if name in derived else columns.covariate(name)
            for name in sorted(variables - {*CLOCKS, "issue_age"})
        },
    )


def _is_empty(column: pd.Series) -> NDArray[np.bool_]:
    empty = column.isna() if pd.api.types.is_numeric_dtype(column) else column.isna() | column.isin([""])
    return empty.to_numpy()


def _fault(wrong: NDArray[np.bool_], message: str) -> PolicyError:
    error = PolicyError(message)
    error.position = int(wrong.argmax())
    return error


class _Columns:
    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame, self.ids = frame, frame["policy"].to_numpy()
        if (empty := _is_empty(frame["policy"])).any():
            raise _fault(empty, f"the policy in position {empty.argmax() + 1} has an empty id. Fill it in.")
        if not pd.Index(frame["policy"]).is_unique:
            self.refuse(frame["policy"].duplicated().to_numpy(), "its id is used twice. Give each policy its own.")

    def refuse(self, wrong: NDArray[np.bool_], cause: str) -> None:
        if wrong.any():
            others = f" The same goes for {wrong.sum() - 1:,} more." if wrong.sum() > 1 else ""
            raise _fault(wrong, f'policy "{self.ids[wrong.argmax()]}": {cause}{others}')

    def number(self, name: str, default: float | None = None, most: float = np.inf) -> Floats:
        if name not in self.frame:
            return np.full(len(self.frame), default, dtype=float)
        column = self.frame[name]
        empty = column.isna().to_numpy()
        numeric = column.dtype.kind not in "mM"
        values = pd.to_numeric(column if numeric else column.astype(str), errors="coerce").to_numpy(
            float, na_value=np.nan
        )
        if default is None or default == 1:
            self.refuse(empty, f"its {name} is empty.")
        if (wrong := ~empty & ~(np.isfinite(values) & (values >= 0) & (values <= most))).any():
            allowed = f"from 0 to {most:g}" if np.isfinite(most) else "of 0 or more"
            self.refuse(wrong, f'its {name} is "{column.iloc[wrong.argmax()]}", which is no number {allowed}.')
        return values if default is None else np.where(empty, default, values)

    def state(self, states: Sequence[str]) -> Integers:
        if "state" not in self.frame:
            return np.zeros(len(self.frame), np.int64)
        codes, names = pd.factorize(self.frame["state"])
        self.refuse(_is_empty(self.frame["state"]), "its state is empty.")
        known = {state.casefold(): k for k, state in enumerate(states)} | {state: k for k, state in enumerate(states)}
        positions = np.array([known.get(str(name), known.get(str(name).strip().casefold(), -1)) for name in names])
        for code in np.flatnonzero(positions < 0):
            self.refuse(codes == code, f'"{names[code]}" names no state. {suggest(names[code], states)}')
        return positions[codes]

    def covariate(self, name: str) -> NDArray[Any]:
        if name not in self.frame:
            known = dict.fromkeys([*CLOCKS, *self.frame.columns])
            raise InputError(
                f'a rate or amount uses "{name}", which is no parameter and no column of the policies. '
                f"{suggest(name, known)}"
            )
        column = self.frame[name].infer_objects()
        self.refuse(_is_empty(column), f"its {name} is empty.")
        return column.to_numpy(float if pd.api.types.is_numeric_dtype(column) else object)
