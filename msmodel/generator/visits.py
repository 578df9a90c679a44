"""A table of visits, checked and put in order."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodel.errors import InputError, located, suggest, warn
from msmodel.files import name_key, require
from msmodel.generator.space import StateSpace, positions
from msmodel.generator.tables import covariate, require_ages, require_columns
from msmodel.model.fields import MAX_YEARS
from msmodel.model.moves import state_index
from msmodel.model.rates import CLOCKS, Floats, Integers

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Visits:
    """One entry a visit, life by life in order of time. `seen` indexes `labels`: the states, then the censored sets.

    `masks` says which states each label allows. `values` holds the variables that the rates need, and any age.
    """

    name: str
    rows: NDArray[Any]
    ids: NDArray[Any]
    life: Integers
    time: Floats
    seen: Integers
    values: dict[str, NDArray[Any]]
    labels: tuple[str, ...]
    masks: Floats
    exact: Mask

    @property
    def opens(self) -> Mask:
        """Which visits are a life's first."""
        return _changes(self.life)

    def step(self, visit: int | np.integer, start: int | np.integer) -> str:
        """What was seen at `start` and then at `visit`, for a message."""
        before, after = (f'"{self.labels[self.seen[each]]}" at time {self.time[each]:g}' for each in (start, visit))
        who = f"{self.name}, row {self.rows[visit]}: id {self.ids[self.life[visit]]}"
        return f"{who} is {before} (row {self.rows[start]}) and {after}"


def read_visits(
    table: pd.DataFrame,
    space: StateSpace,
    exact: Collection[str],
    censored: Mapping[str, Sequence[str]],
    variables: Collection[str],
    name: str,
    exclude: bool = False,
) -> Visits:
    if "time" not in table and "age" in table:
        table = table.assign(time=table["age"])
    require_columns(table, ("id", "time", "state"), name)
    table = table if table.index.is_unique else table.reset_index(drop=True)
    labels, masks, is_exact = _labels(space, exact, censored)
    blank = (table["state"].isna() | (table["state"] == "")).to_numpy()
    if blank.all():
        raise InputError(f"{name}: state is empty in every row.")
    if blank.any():
        _left_out(name, table.index[blank], "with no state")
        table = table[~blank]
    life, ids = pd.factorize(table["id"])
    named = (life >= 0) & np.append(np.asarray(ids, dtype=object) != "", False)[life]
    require(name, pd.Series(named, table.index), "id is empty. Every visit belongs to a life.")
    time, seen = _numbers(table["time"], name), positions(table["state"], labels, name)
    needed = [each for each in table if name_key(each) in {name_key(v) for v in variables if v not in CLOCKS}]
    if exclude and needed:
        table = carried_to_last_visits(table)
        if (lacking := (table[needed].isna() | table[needed].isin([""])).any(axis=1)).any():
            _left_out(name, table.index[lacking], "which lack a covariate")
        return read_visits(table[~lacking], space, exact, censored, variables, name)
    values = {each: _variable(table, each, name) for each in {*variables, *({"age"} & set(table.columns))}}

    def taken(chosen: NDArray[Any]) -> Visits:
        kept = {each: column[chosen] for each, column in values.items()}
        rows = table.index.to_numpy()[chosen]
        return Visits(
            name, rows, np.asarray(ids), life[chosen], time[chosen], seen[chosen], kept, labels, masks, is_exact
        )

    order = np.lexsort((seen, is_exact[seen], time, life))  # a death on the day of a visit comes after the visit
    visits = taken(order)
    spare = _repeats(visits) | _before_any_known_state(visits, len(space.states))
    visits = taken(order[~spare]) if spare.any() else visits
    if len(visits.life) == 0 or visits.opens.all():
        raise InputError(f"{name} has no life with two visits, so it shows no moves. Check the column id.")
    _check_gaps(visits)
    # An age that never changes is the age at entry. One that does must agree with time, used by a rate or not.
    if "age" in visits.values and (_changes(visits.values["age"]) & ~visits.opens).any():
        _origins(visits, "age")
    return visits


def carried_to_last_visits(table: pd.DataFrame) -> pd.DataFrame:
    """A covariate holds from one visit to the next, so a life's last visit, often its death, needs none of its own."""
    if (clock := next((name for name in ("time", "age") if name in table), None)) is None:
        return table
    time, life = pd.to_numeric(table[clock], errors="coerce"), table["id"]
    last, order = time == time.groupby(life).transform("max"), time.sort_values(kind="stable").index
    for name in table.columns.difference(["id", "state", *CLOCKS]):
        if (wanting := last & (empty := table[name].isna() | table[name].isin([""]))).any():
            carried = table[name].mask(empty).loc[order].groupby(life).ffill().reindex(table.index)
            table = table.assign(**{name: table[name].mask(wanting & carried.notna(), carried)})
    return table


def _labels(
    space: StateSpace, exact: Collection[str], censored: Mapping[str, Sequence[str]]
) -> tuple[tuple[str, ...], Floats, Mask]:
    size = len(space.states)
    masks, is_exact = np.eye(size + len(censored), size), np.zeros(size + len(censored), bool)
    with located("exact"):
        is_exact[[state_index(state, space.states) for state in exact]] = True
    for place, (label, members) in enumerate(censored.items(), size):
        with located(f'censored "{label}"'):
            masks[place, [state_index(state, space.states) for state in members]] = 1
            if name_key(label) in map(name_key, space.states) or not members:
                raise InputError('give it a name that no state has, and its states, as in alive = ["well", "ill"].')
            for state in np.flatnonzero((masks[place] > 0) & is_exact[:size] & ~space.live):
                raise InputError(f'"{space.states[state]}" is exact, so no life is there unseen. Leave it out.')
    return (*space.states, *censored), masks, is_exact


def _numbers(column: pd.Series, name: str) -> Floats:
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float) if column.dtype.kind not in "mM" else np.nan
    problem = f"{column.name} is empty, or is no number of years."
    require(name, pd.Series(np.isfinite(numbers), column.index), problem)
    return np.asarray(numbers)


def _variable(table: pd.DataFrame, variable: str, name: str) -> NDArray[Any]:
    if variable == "sojourn":
        raise InputError("a panel does not show how long each stay has lasted, so its rates cannot depend on sojourn.")
    columns = {name_key(column): column for column in table.columns}
    if name_key(variable) not in columns:
        hint = suggest(variable, [each for each in table.columns if each not in ("id", "state")])
        raise InputError(f'{name} has no column "{variable}", on which a rate depends. {hint}')
    column = table[columns[name_key(variable)]]
    if variable not in CLOCKS:
        return covariate(column, name).to_numpy()
    numbers = _numbers(column, name)
    if variable == "age":
        require_ages(pd.Series(numbers, table.index), name)
    return numbers


def _changes(values: NDArray[Any]) -> Mask:
    return np.concatenate([np.ones(min(len(values), 1), bool), values[1:] != values[:-1]])


def _left_out(name: str, rows: Any, why: str) -> None:
    listed = ", ".join(map(str, sorted(rows)[:10])) + (", ..." if len(rows) > 10 else "")
    warn(f"{name}: left out {len(rows):,} of the rows, {why}: {listed}.")


def _repeats(visits: Visits) -> Mask:
    together, differs = ~visits.opens & ~_changes(visits.time), _changes(visits.seen)
    clashes = np.flatnonzero(together & differs & (~visits.exact[visits.seen] | np.roll(visits.exact[visits.seen], 1)))
    if len(clashes):
        others = f" There are {len(clashes) - 1:,} more such conflicts." if len(clashes) > 1 else ""
        raise InputError(
            f"{visits.step(clashes[0], clashes[0] - 1)}. A life is in one state at a time, so correct one.{others}"
        )
    if (copies := together & ~differs).any():
        _left_out(visits.name, visits.rows[copies], "which repeat a visit")
    return copies


def _before_any_known_state(visits: Visits, states: int) -> Mask:
    """The likelihood is conditional on a life's first known state."""
    known = np.maximum.accumulate(np.where(visits.seen < states, visits.life, -1))
    if (early := known < visits.life).any():
        _left_out(visits.name, visits.rows[early], "which are censored and come before the life's first known state")
    return np.asarray(early)


def _check_gaps(visits: Visits) -> None:
    for visit in np.flatnonzero((np.diff(visits.time) > MAX_YEARS) & ~visits.opens[1:]) + 1:
        raise InputError(
            f"{visits.step(visit, visit - 1)}, beyond the limit of {MAX_YEARS} years apart. Time is in years."
        )


def _origins(visits: Visits, clock: str) -> tuple[Floats, Floats, Integers]:
    """For each life, the least and greatest reading of a clock at time 0 that its visits imply, and their number."""
    values, starts = visits.values[clock], np.flatnonzero(visits.opens)
    origins, counts = values - visits.time, np.diff(starts, append=len(values))
    earliest, latest = np.minimum.reduceat(origins, starts), np.maximum.reduceat(origins, starts)
    for life in np.flatnonzero(latest - earliest > 1.01):
        rows = visits.rows[starts[life] : starts[life] + counts[life]]
        raise InputError(
            f"{visits.name}, row {rows[-1]}: the {clock} of id {visits.ids[visits.life[starts[life]]]} does not keep "
            f"pace with time since row {rows[0]}. Give the {clock} at each visit, and time in years."
        )
    return earliest, latest, counts


def running(visits: Visits, clock: str) -> Floats:
    """A clock at each visit, which must keep pace with time. Whole numbers are taken as rounded down."""
    values, (earliest, latest, counts) = visits.values[clock], _origins(visits, clock)
    rounded = (values % 1 == 0).all() and (latest - earliest).max() > 1e-6
    if rounded:
        warn(f"{visits.name}: {clock} is in whole years but time is not, so {clock} was taken as rounded down.")
    return np.asarray(visits.time + np.repeat((earliest + latest + rounded) / 2, counts))
