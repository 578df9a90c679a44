"""How a study's tables were understood, and doubts about rates that do not look like those of their moves."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from msmodel.errors import InputError, warn
from msmodel.model import Formula, Probability, Rate
from msmodel.model.fields import period_name
from msmodel.model.fractional import Held, UniformExits, table_beneath
from msmodel.model.improvement import Improved
from msmodel.model.lattice import CLOSING_INTENSITY
from msmodel.model.moves import Move, move_name
from msmodel.model.probability import probability_period
from msmodel.model.rates import CLOCKS, Floats, as_points, innermost
from msmodel.model.select import SelectTable
from msmodel.model.table import RateTable
from msmodel.study.context import Context
from msmodel.study.probabilities import ProbabilityEntry

# Intensities of death that take in every table of healthy lives in the Society of Actuaries' library.
_USUAL_MORTALITY = {
    30: (5e-5, 0.03),
    40: (1e-4, 0.04),
    50: (2.5e-4, 0.06),
    60: (6e-4, 0.1),
    70: (1.5e-3, 0.2),
    80: (5e-3, 0.4),
}
_DEATH = r"(?i)dead|death|died|deceased"
_LAPSE = r"(?i)laps\w*|surrender\w*|withdraw\w*"
_FASTEST = 2000  # a year: a stay of about four hours


def describe_tables(rates: Iterable[Rate]) -> list[tuple[str, str]]:
    """A heading and an account of each table that these rates use."""
    tables = dict.fromkeys(table for rate in rates for table in _tables(rate))
    return list(dict.fromkeys((f"Table {table.name}", _describe(rate, table)) for rate, table in tables))


def _tables(rate: Rate) -> Iterator[tuple[Rate, RateTable | SelectTable]]:
    """Each table, as it is after any improvement but before any scale."""
    if isinstance(rate, RateTable | SelectTable | Improved | UniformExits) and (table := table_beneath(rate)):
        yield rate, table
    else:
        for part in rate.parts().values():
            yield from _tables(part)
    improved = rate.rate if isinstance(rate, UniformExits) and table_beneath(rate) else rate
    if isinstance(improved, Improved):
        yield from _tables(improved.scale)


def _describe(rate: Rate, table: RateTable | SelectTable) -> str:
    """The rows that a table covers, what its reader made of it, and three of its rates as the engines get them."""
    covers = ", ".join(
        f"{key} {low:g} and over" if np.isinf(high) else f"{key} {low:g} to {high:g}"
        for key, (low, high) in table.ranges().items()
    )
    lines = ["; ".join([*([f"covers {covers}"] if covers else []), *table.notes])]
    for number, point in enumerate(table.samples()):
        point = {name: value for name, value in _completed(point, rate, 10 * number).items() if name in rate.variables}
        where = ", ".join(
            f"{name} {value if isinstance(value, str) else format(value, '.6g')}" for name, value in point.items()
        )
        if np.isfinite(value := _tried(rate.rate if isinstance(rate, UniformExits) else rate, point).item()):
            lines.append(f"{where}: {value:.6g}" if table.holds == "value" else f"{where}: {_in_words(value, rate)}")
    return "\n".join(filter(None, dict.fromkeys(lines)))


def _in_words(force: float, rate: Rate) -> str:
    if force >= CLOSING_INTENSITY:
        return "everyone leaves"
    years = probability_period(rate) or 1
    return f"probability {-np.expm1(-force * years):.6g} over {period_name(years)}, intensity {force:.6g} a year"


def _completed(point: dict[str, Any], rate: Rate, years_on: float = 0) -> dict[str, Any]:
    """With values for what an improvement scale or uniform exits add to a table's keys."""
    if isinstance(rate, UniformExits):
        return _completed(point, rate.rate, years_on)
    if isinstance(rate, Improved):
        scale = rate.scale.samples()[0] if isinstance(rate.scale, RateTable) else {}
        extra = {**scale, "year": np.ceil(rate.base_year) + years_on}
        return point | {name: value for name, value in extra.items() if name not in point}
    return point


def _tried(rate: Rate, point: dict[str, Any]) -> Floats:
    """The rate, or NaN where it has none or lacks a variable."""
    try:
        return np.asarray(rate.evaluate(as_points(point)), dtype=float)
    except (InputError, KeyError):
        return np.array(np.nan)


def review_rates(rates: dict[str, Rate], context: Context) -> None:
    """Warn of each rate, by its move, whose size or reading is in doubt."""
    deaths = [state for state in context.states if re.search(_DEATH, state)]
    for move, entry in context.entries.items():
        rate = rates[move_name(*move)]
        if isinstance(entry, ProbabilityEntry):
            _review_probability(move, rate, entry)
        if any(_tables(rate)):
            for doubt in _doubts(move, rate, move[0] == context.states[0], deaths):
                warn(f'"{move_name(*move)}" {doubt}. Check what its table holds, and its per and period.')


def _life(rate: Rate) -> dict[str, Any]:
    """Covariates and a year for which the rate's tables have rows. Any other covariate is 1."""
    life = dict.fromkeys(rate.variables - {*CLOCKS, "issue_age"}, 1.0) | {"year": 2025.0}
    for _, part in innermost(rate, ""):
        life |= part.samples()[1] if isinstance(part, RateTable | SelectTable) else {}
    return _completed(
        {name: value for name, value in life.items() if name != "year" or not isinstance(rate, Improved)}, rate
    )


def _doubts(move: Move, rate: Rate, from_first: bool, deaths: list[str]) -> Iterator[str]:
    life, forces = _life(rate), {}
    for age in _USUAL_MORTALITY:
        # Where a table allows it, after any select period.
        for time in (min(age - 20, 25), life.get("time", 0), 0):
            point = {"sojourn": time, **life, "age": age + 0.25, "time": time + 0.25, "issue_age": age - time}
            if 0 < (force := _tried(rate, point).item()) < CLOSING_INTENSITY:
                forces[age] = force
                break
    if not forces:
        return
    age, force = list(forces.items())[len(forces) // 2]
    found = f"has an intensity of {force:.3g} a year at age {age}"
    if from_first and deaths == [move[1]] and re.fullmatch(_DEATH, move[1]) and "sojourn" not in rate.variables:
        low, high = np.array([_USUAL_MORTALITY[each] for each in forces]).T
        values = np.array(list(forces.values()))
        if (values > high).all() or ((values < low).all() and rate.variables & {"age", "issue_age"}):
            yield f"{found}, far {'above' if values[0] > high[0] else 'below'} usual mortality"
        elif 80 in forces and 50 in forces and forces[80] < 0.8 * forces[50]:
            yield f"falls with age, from an intensity of {forces[50]:.3g} at 50 to {forces[80]:.3g} at 80"
    elif re.fullmatch(_LAPSE, move[1]) and min(forces.values()) > 1.5:
        yield f"{found}, so that few policies would last a year"
    elif min(forces.values()) > (12 if from_first else _FASTEST):
        yield f"{found}, so that a stay would last about {365.25 / force:.2g} days"


def _review_probability(move: Move, rate: Rate, entry: ProbabilityEntry) -> None:
    while not isinstance(rate, Probability):
        if "" not in rate.parts():  # Another rate has taken the entry's place.
            return
        rate = rate.parts()[""]
    formula = rate.probability.rate if isinstance(rate.probability, Held) else rate.probability
    name = f'"{move_name(*move)}"'
    for label, part in formula.parts().items():
        if isinstance(formula, Formula) and probability_period(part) and "exp" not in formula.text:
            warn(
                f'{name} uses "{label}" in a probability, but a formula gets that rate\'s intensity, -ln(1 - q). For a '
                'table\'s numbers as printed, give it holds = "value".'
            )
    if entry.read_at == "start" or not (clock := _drifting_clock(formula, rate.period)):
        return
    if entry.within_year == "uniform":
        raise InputError(
            f"{name}: uniform exits need one probability for each year, but this one changes with {clock}. Add "
            f'read_at = "start", or write floor({clock}).'
        )
    if entry.read_at is None:
        warn(
            f"{name} has a probability that changes with {clock} within each period, and it is read at each moment: "
            "over a period that gives about its value at the middle. To use its value at the start, as textbooks do, "
            'add read_at = "start"; or confirm with read_at = "moment".'
        )


def _drifting_clock(formula: Rate, period: float) -> str | None:
    """A clock with which the formula changes smoothly, and not in steps."""
    life = _life(formula)
    for clock in (each for each in CLOCKS if each in formula.variables):
        for age, time in ((30, 0), (45, 1), (60, 2), (60, 10), (75, 5), (90, 20)):
            point = {**life, "age": age + 0.0, "issue_age": age - time, "time": time, "sojourn": time}
            for text in (False, True):  # Whether a covariate holds numbers or text is not known yet.
                at = point | (
                    {name: "" for name, value in life.items() if value == 1.0 and name not in CLOCKS} if text else {}
                )
                values = _tried(formula, at | {clock: at.get(clock, 2025) + period * np.array([0.1, 0.1001, 0.1002])})
                if values.size == 3 and (np.abs(np.diff(values)) > 1e-9 * values[0]).all():
                    return clock
    return None
