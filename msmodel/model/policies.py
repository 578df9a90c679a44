"""A frame of policies, checked and turned into arrays."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodel.errors import InputError, suggest, warn
from msmodel.model.contract import WHOLE_LIFE, Contract
from msmodel.model.fields import MAX_YEARS
from msmodel.model.rates import CLAIM_TIME, CLOCKS, DURATIONS, FROM_TODAY, Floats, Integers, Points, Rate

NUMBER_COLUMNS = ("age", "count", "time", "sojourn", "year", "term", "premium", "age_2")
TEXT_COLUMNS = ("policy", "state")
SAME_TIME = 1e-9
"""Times closer than this, in years, are the same moment."""

ROW = "policy_row"
"""A covariate that holds each policy's position, for amounts that are worked out policy by policy."""

_LIKE_TIME = re.compile(r"duration.*|policy_(year|duration).*|.*_in_force|issue_date", re.IGNORECASE)


class PolicyError(InputError):
    """A fault in one policy. `position` counts from 0, and lets the reader of a file name the row."""

    position = 0


@dataclass(frozen=True)
class Book:
    """One entry for each policy. Times run from issue: a policy is valued at `start`, and runs until `end`.

    `today` is `start`, except that it is below 0 for a policy that is still to be issued.
    """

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
    today: Floats
    issue_state: Integers

    def __len__(self) -> int:
        return len(self.start)

    @property
    def running(self) -> NDArray[np.bool_]:
        """False where cover has ended."""
        return self.end > self.start + SAME_TIME

    @property
    def delay(self) -> Floats:
        """The years until issue."""
        return np.maximum(-self.today, 0)

    def take(self, rows: Any) -> Self:
        arrays = {each.name: getattr(self, each.name)[rows] for each in fields(self) if each.name != "covariates"}
        return replace(self, **arrays, covariates={name: values[rows] for name, values in self.covariates.items()})

    def at_issue(self) -> Self:
        """The same policies on the day that they began. New ones are as they stand."""
        new = self.start == 0
        covariates = {name: each * new if name in DURATIONS else each for name, each in self.covariates.items()}
        times = {"start": 0 * self.start, "today": self.today * new, "sojourn": self.sojourn * new}
        return replace(self, **times, state=self.issue_state, covariates=covariates)

    def points(self, names: Iterable[str], rows: Any, time: Floats) -> dict[str, Any]:
        """The named variables, but for `sojourn`, of policies `rows` at `time`. The two broadcast together."""
        at = {"time": time}
        for name in set(names) - {"time", "sojourn"}:
            if name in ("age", "year", FROM_TODAY):
                at[name] = time - self.today[rows] if name == FROM_TODAY else self.origin(name)[rows] + time
            else:
                values = self.issue_age if name == "issue_age" else self.covariates[name]
                at[name] = values[rows] if values.ndim else values  # One value may stand for all the rows asked for.
        return at

    def origin(self, clock: str) -> Floats:
        """The reading at issue of "age", "year" or "from_today"."""
        return self.issue_age if clock == "age" else self.issue_year if clock == "year" else -self.today

    def fixed(self, term: float | Rate) -> Floats:
        """Each policy's value of a number, or of a formula of its columns."""
        if isinstance(term, Rate):
            return np.zeros(len(self)) + term.evaluate(self.points(term.variables, slice(None), self.start))
        return np.full(len(self), term, dtype=float)

    def refuse(self, wrong: NDArray[np.bool_], cause: str) -> None:
        _refuse(self.ids, wrong, cause)

    def points_on_dates(self, names: Iterable[str], rows: Any, time: Floats) -> Points:
        """As `points`, but a date that falls on a threshold such as `age >= 65` is not left to rounding."""
        return {
            name: each.round(10) if name in (*CLOCKS, FROM_TODAY) else each
            for name, each in self.points(names, rows, time).items()
        }

    def groups(self, names: Iterable[str], *also: NDArray[Any]) -> Integers:
        """A code shared by the policies that agree on the named variables other than age, and on `also`."""
        columns = [
            self.origin(name) if name in ("year", FROM_TODAY) else self.covariates.get(name) for name in sorted(names)
        ]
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
    variables = set(variables) - {"state"}
    if contract is not None and isinstance(contract.to_age, Rate):
        variables |= contract.to_age.variables
    age, today = columns.number("age", most=MAX_YEARS), columns.number("time", default=0, least=-MAX_YEARS)
    columns.refuse(today > age, "its time since issue is above its age.")
    # Rounding makes policies that were issued at the same age agree on it exactly.
    issue_age, start = np.where(today != 0, (age - today).round(11), age), np.maximum(today, 0)
    if "issue_age" in frame:  # It is always derived. A whole year's slack allows for any age basis.
        columns.refuse(
            np.abs(columns.number("issue_age", default=np.nan) - issue_age) > 1,
            'its issue_age is not its age less its time since issue. Give a policy in force a column "time".',
        )
    _warn_of_other_times(frame, variables)
    sojourn = columns.number("sojourn", default=0)
    columns.refuse(sojourn > age, "its sojourn is above its age.")
    if "year" in variables and "year" not in frame:
        raise InputError('a rate or amount depends on the calendar year, so the policies need a column "year".')
    derived = {name: columns.number(name, default=np.nan) for name in variables.intersection(DURATIONS[1:])}
    derived = {name: np.where(np.isnan(each), sojourn, each) for name, each in derived.items()}
    if CLAIM_TIME in derived:
        columns.refuse(derived[CLAIM_TIME] > age, f"its {CLAIM_TIME} is above its age.")
    derived |= {ROW: np.arange(len(frame), dtype=float)} if ROW in variables else {}
    if "age_gap" in variables and "age_gap" not in frame:
        if "age_2" not in frame:
            raise InputError('joint lives need the second life\'s age in a column "age_2".')
        derived["age_gap"] = (columns.number("age_2", most=MAX_YEARS) - age).round(10)
    state = columns.state(states)
    book = Book(
        ids=columns.ids,
        issue_age=issue_age,
        issue_year=(columns.number("year") - today).round(11) if "year" in variables else np.zeros(len(frame)),
        start=start,
        end=start,
        state=state,
        sojourn=sojourn,
        count=columns.number("count", default=1),
        premium=columns.number("premium", default=np.nan),
        covariates={
            name: derived[name] if name in derived else columns.covariate(name)
            for name in sorted(variables - {*CLOCKS, FROM_TODAY, "issue_age", "term"})
        },
        today=today,
        issue_state=state * (start == 0),
    )
    term = _terms(columns, book, contract, needed=years is None or "term" in variables)
    if "term" in variables:
        book.covariates["term"] = term
    return replace(book, end=term + (contract.runs_on if contract else 0) if years is None else start + years)


def _terms(columns: "_Columns", book: Book, contract: Contract | None, needed: bool) -> Floats:
    term = columns.number("term", default=np.nan, most=MAX_YEARS)
    if contract is not None and contract.term not in (None, WHOLE_LIFE):
        term = np.where(np.isnan(term), contract.term, term)
    elif contract is not None and (contract.term or contract.to_age is not None):
        last_age = book.fixed(MAX_YEARS if contract.to_age is None else contract.to_age)
        term = np.where(np.isnan(term), last_age - book.issue_age, term)
    if needed:
        columns.refuse(np.isnan(term), "it has no term. Give the contract a term or to_age, or the policies a term.")
        columns.refuse(term < SAME_TIME, "its cover has already ended. Check its age and time against the term.")
        columns.refuse(term > MAX_YEARS, f"its cover runs for more than the limit of {MAX_YEARS} years.")
    return term


def _warn_of_other_times(frame: pd.DataFrame, variables: set[str]) -> None:
    if "time" not in frame and (names := [f'"{name}"' for name in frame if _LIKE_TIME.fullmatch(str(name))]):
        warn(
            f"The policies are valued as new, although they have {' and '.join(names)}. For policies in force, give "
            'the years since issue in a column "time", or dates with a valuation_date.'
        )
    elif "duration" in variables and "duration" in frame:
        warn('"duration" is read from the policies\' column, and stays fixed. The years since issue are "time".')


def _refuse(ids: NDArray[Any], wrong: NDArray[np.bool_], cause: str) -> None:
    if wrong.any():
        others = f" The same goes for {wrong.sum() - 1:,} more." if wrong.sum() > 1 else ""
        raise _fault(wrong, f'policy "{ids[wrong.argmax()]}": {cause}{others}')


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
        _refuse(self.ids, wrong, cause)

    def number(self, name: str, default: float | None = None, most: float = np.inf, least: float = 0) -> Floats:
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
        if (wrong := ~empty & ~(np.isfinite(values) & (values >= least) & (values <= most))).any():
            allowed = f"from 0 to {most:g}" if np.isfinite(most) else "of years" if least else "of 0 or more"
            self.refuse(wrong, f'its {name} is "{column.iloc[wrong.argmax()]}", which is no number {allowed}.')
        return values if default is None else np.where(empty, default, values)

    def state(self, states: Sequence[str]) -> Integers:
        if "state" not in self.frame:
            return np.zeros(len(self.frame), np.int64)
        codes, names = self._labels("state")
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
        if pd.api.types.is_numeric_dtype(column):
            self.refuse(_is_empty(column), f"its {name} is empty.")
            return column.to_numpy(float)
        codes, labels = self._labels(name)
        return labels[codes]

    def _labels(self, name: str) -> tuple[Integers, NDArray[Any]]:
        """Each distinct text is then one object, which makes later grouping quick."""
        codes, labels = pd.factorize(self.frame[name])
        labels = np.asarray(labels, dtype=object)
        self.refuse(np.append(labels == "", True)[codes], f"its {name} is empty.")
        return codes, labels
