"""What is uncertain about a model's rates, and its draws for each scenario."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from zlib import crc32

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located, suggest, warn
from msmodel.graduation import Fit
from msmodel.graduation.intervals import sampled
from msmodel.model import Model, Predicted
from msmodel.model.joint import SECOND, movers
from msmodel.model.moves import select_moves
from msmodel.model.plan import Plan
from msmodel.model.rates import Floats, Integers, Points, Rate, innermost
from msmodel.projection.simulation.hazards import AGE_GAP, SCENARIO
from msmodel.risk.amounts import UncertainAmounts
from msmodel.risk.factors import Factors

MAX_SIMULATIONS = 100_000


def random_numbers(seed: int, purpose: str) -> np.random.Generator:
    """Each purpose has its own numbers, so that adding one risk leaves the draws of the others as they were."""
    return np.random.default_rng([seed, crc32(purpose.encode())])


def check_run(simulations: int, seed: int, confidence: float = 0.95) -> None:
    if not isinstance(simulations, int | np.integer) or not 2 <= simulations <= MAX_SIMULATIONS:
        raise InputError(f"simulations must be a whole number from 2 to {MAX_SIMULATIONS:,}, not {simulations!r}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number of 0 or more, not {seed!r}.")
    check_confidence(confidence)


def check_confidence(confidence: float) -> None:
    if not 0.5 <= confidence < 1:
        raise InputError(f"a confidence lies from 0.5 up to 1, not {confidence:g}. Write 95% as 0.95.")


@dataclass(frozen=True)
class Uncertainty:
    """Named random `factors` on moves, and whether the parameters of the model's `fits` are drawn as well.

    `amounts` names random factors on what benefits pay.
    """

    factors: Mapping[str, Factors] = field(default_factory=dict)
    fits: bool = True
    amounts: Mapping[str, UncertainAmounts] = field(default_factory=dict)

    def draw(self, model: Model, simulations: int, seed: int) -> "Draws":
        sources = []
        for name, (fits, moves) in _fits(model).items() if self.fits else ():
            normal = random_numbers(seed, f"fit {name}").standard_normal((simulations, fits[0].dimension))
            about = f"{fits[0].dimension} parameter{'s' * (fits[0].dimension > 1)}, from the fit's covariance"
            sources.append(_Source(name, about, dict.fromkeys(moves, 0), normal, fits=tuple(fits)))
        for name, factors in self.factors.items():
            with located(f'uncertain rates "{name}"'):
                entries = [select_moves([each], model.states, model.moves) for each in factors.moves]
            drawn = factors.draw(random_numbers(seed, f"factors {name}"), simulations)
            moved = {move: entry for entry, chosen in enumerate(entries) for move in chosen}
            sources.append(_Source(name, factors.describe(), moved, drawn, factors))
        amounts = {
            name: (each, each.draw(random_numbers(seed, f"amounts {name}"), simulations))
            for name, each in self.amounts.items()
        }
        return Draws(model, tuple(sources), simulations, amounts)

    def describe(self, model: Model) -> pd.DataFrame:
        names = list(model.rates)
        sources = self.draw(model, 1, 0).sources
        rows = [(each.name, _listed([names[move] for move in each.moves]), each.about) for each in sources]
        rows += [
            (name, f"amounts of {_listed(list(each.benefits))}", each.describe()) for name, each in self.amounts.items()
        ]
        return pd.DataFrame(rows, columns=["source", "moves", "draws"])


def _fits(model: Model) -> dict[str, tuple[list[Fit], list[int]]]:
    """The fits that are drawn together, with the moves that they enter, under the name of the first."""
    together: dict[object, tuple[str, dict[Fit, None], dict[int, None]]] = {}
    for move, (name, rate) in enumerate(model.rates.items()):
        for label, part in innermost(rate, name):
            if isinstance(part, Predicted):
                warn(f"{label}: {part.describe()} is taken as certain. To draw its parameters, fit it with graduate.")
            if isinstance(part, Fit) and part.dimension:
                taken = any(label == each[0] for each in together.values())
                fresh = f"{label} ({len(together) + 1})" if taken else label
                _, fits, moves = together.setdefault(part.joint or part, (fresh, {}, {}))
                fits[part] = moves[move] = None
    return {name: (list(fits), list(moves)) for name, fits, moves in together.values()}


def _listed(names: list[str]) -> str:
    return "; ".join(names) if len(names) <= 3 else f"{'; '.join(names[:2])} and {len(names) - 2} more"


class _DrawnFit(Rate):
    """A fit under each scenario's draw of its parameters, so that a formula of fits is worked out for all at once."""

    def __init__(self, fit: Fit, normal: Floats) -> None:
        self.fit, self.normal, self.variables = fit, normal, fit.variables | {SCENARIO}
        self._drawn: dict[int, Rate] = {}

    def evaluate(self, at: Points) -> Floats:
        shape = np.broadcast_shapes(*(np.shape(at[name]) for name in self.variables))
        scenario = np.broadcast_to(at[SCENARIO], shape).ravel()
        fixed = {name: np.ravel(at[name]) for name in self.fit.variables if np.size(at[name]) == 1}
        moving = {name: np.broadcast_to(at[name], shape).ravel() for name in self.fit.variables - fixed.keys()}
        order, result = np.argsort(scenario, kind="stable"), np.empty(len(scenario))
        for places in np.split(order, np.flatnonzero(np.diff(scenario[order])) + 1) if len(order) else ():
            if (number := int(scenario[places[0]])) not in self._drawn:
                self._drawn[number] = sampled(self.fit, self.normal[number])
            points = fixed | {name: values[places] for name, values in moving.items()}
            result[places] = self._drawn[number].evaluate(points)
        return result.reshape(shape)

    def breaks(self, clock: str) -> Floats:
        return self.fit.breaks(clock)

    def level(self, variable: str) -> bool:
        return self.fit.level(variable)

    def describe(self) -> str:
        return f"a draw of {self.fit.describe()}"


class _WithFactors(Rate):
    """One move's drawn rate times its drawn factors. The `second` of joint lives has bands of its own age."""

    def __init__(self, draws: "Draws", move: int, second: bool) -> None:
        self.draws, self.move = draws, move
        self.rate, self.best = (list(each.rates.values())[move] for each in (draws.model, draws.best))
        self.factors_on = [each.factors for each in draws.sources if each.factors and move in each.moves]
        keys = {each.by for each in self.factors_on if each.by}
        self.shifted = second and "age" in keys
        self.variables = self.rate.variables.union(keys, [SCENARIO], [AGE_GAP] * self.shifted)

    def evaluate(self, at: Points) -> Floats:
        rate, scenario = np.asarray(self.rate.evaluate(at)), np.asarray(at[SCENARIO], np.int64)
        best = rate if self.rate is self.best else np.asarray(self.best.evaluate(at))
        own = {**at, "age": at["age"] + at[AGE_GAP]} if self.shifted else at
        return rate * self.draws.factors(self.move, best, own, scenario) if scenario.size else rate

    def breaks(self, clock: str) -> Floats:
        bands = [each.bands for each in self.factors_on if each.by == clock and not (self.shifted and clock == "age")]
        return np.unique(np.concatenate([self.rate.breaks(clock), *bands]))

    def guards(self) -> list[Rate]:
        return self.best.guards()

    def level(self, variable: str) -> bool:
        return self.best.level(variable) and not (self.shifted and variable == "age")

    def describe(self) -> str:
        return f"{self.rate.describe()}, times drawn factors"


@dataclass(frozen=True, eq=False)
class _Source:
    name: str
    about: str
    moves: dict[int, int]  # to the entry of the factors' `moves` that chose it
    drawn: Floats
    factors: Factors | None = None
    fits: tuple[Fit, ...] = ()


@dataclass(frozen=True, eq=False)
class Draws:
    """Every scenario's rates, in the form that the simulation engine asks for."""

    best: Model
    sources: tuple[_Source, ...]
    simulations: int
    amounts: Mapping[str, tuple[UncertainAmounts, Floats]]

    @property
    def refitted(self) -> frozenset[int]:
        return frozenset(move for each in self.sources if each.fits for move in each.moves)

    @property
    def scaled(self) -> frozenset[int]:
        return frozenset(move for each in self.sources if each.factors for move in each.moves)

    @property
    def by_sojourn(self) -> frozenset[int]:
        timed = [each for each in self.sources if each.factors and each.factors.by == "sojourn"]
        return frozenset(move for each in timed for move in each.moves)

    def breaks(self, clock: str) -> Floats:
        bands = [each.factors.bands for each in self.sources if each.factors and each.factors.by == clock]
        return np.concatenate([np.empty(0), *bands])

    @cached_property
    def model(self) -> Model:
        drawn: dict[Rate, Rate] = {fit: _DrawnFit(fit, each.drawn) for each in self.sources for fit in each.fits}
        return self.best.mapped(lambda rate: drawn.get(rate, rate)) if drawn else self.best

    @cached_property
    def with_factors(self) -> Model:
        """`model` with its factors built in, for the solvers of equations."""
        lives = movers(self.best.states, self.best.moves)
        rates = {
            name: _WithFactors(self, move, bool(lives and lives[move] == SECOND)) if move in self.scaled else rate
            for move, (name, rate) in enumerate(self.model.rates.items())
        }
        return Model(rates, self.best.states)

    def factors(self, move: int, intensity: Floats, at: Points, scenario: Integers) -> Floats:
        result, low, high = np.ones(()), scenario.min(), scenario.max()
        for each in self.sources:
            if each.factors and move in each.moves:
                drawn = each.drawn[low : high + 1, each.moves[move]]
                result = result * each.factors.factors(drawn, intensity, at, scenario - low)
        return result

    def on_amounts(self, plan: Plan) -> tuple[Floats, Floats]:
        names = [stream.benefit for stream in plan.streams]
        factors, variance = np.ones((self.simulations, len(names))), np.zeros(len(names))
        for source, (each, drawn) in self.amounts.items():
            for name in (name for name in each.benefits if name not in names):
                hint = suggest(name, filter(None, names))
                raise InputError(f'uncertain amounts "{source}": "{name}" names no benefit. {hint}')
            chosen = [name in each.benefits for name in names]
            factors[:, chosen] *= drawn[:, None]
            variance[chosen] += each.claim_sd**2
        return factors, np.sqrt(variance)

    def by_move(self) -> dict[str, "Draws"]:
        """The same draws, for one move at a time. Moves that are drawn together stay together."""
        names, groups = list(self.best.rates), dict[tuple[int, ...], list[_Source]]()
        for each in self.sources:
            groups.setdefault(tuple(sorted(each.moves)), []).append(each)
        found: dict[str, Draws] = {}
        for moves, sources in groups.items():
            label = _listed([names[move] for move in moves])
            found[f"{label} ({sources[0].name})" if label in found else label] = replace(
                self, sources=tuple(sources), amounts={}
            )
        for name, (amounts, drawn) in self.amounts.items():
            if np.ptp(drawn):
                label = f"amounts of {_listed(list(amounts.benefits))} ({name})"
                found[label] = replace(self, sources=(), amounts={name: (amounts, drawn)})
        return found
