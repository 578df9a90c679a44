"""Tables of cumulative hazard for one kind of life, on the best estimate or on drawn rates."""

from collections import ChainMap
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from msmodel.engine.hazards import hazard_table
from msmodel.engine.lives import HazardTables, StepGrid
from msmodel.errors import InputError
from msmodel.model import Model
from msmodel.model.joint import FIRST, SECOND, movers, own_move
from msmodel.model.plan import Plan
from msmodel.model.policies import Book
from msmodel.model.rates import Floats, Integers, Points
from msmodel.projection.clock import order_of_moves, step_hazards, step_outcomes, way_probabilities
from msmodel.projection.simulation.grid import Breaks, row_steps, sojourn_edges, ways_out
from msmodel.projection.timeline import ranges

SCENARIO = "draw number"
"""The variable that tells drawn rates apart. No formula or column can have its name."""

AGE_GAP = "age_gap"

_POINTS_AT_ONCE = 50_000


def second_life_moves(plan: Plan) -> np.ndarray:
    """Whether each move is made by the second of two joint lives alone, so that bands of age are of that life's."""
    return np.equal(movers(plan.model.states, plan.model.moves) or [FIRST] * len(plan.sources), SECOND)


class RateDraws(Protocol):
    """Rates that differ from scenario to scenario. Moves go by their numbers in the model."""

    @property
    def refitted(self) -> frozenset[int]:
        """The moves that `model` changes."""

    @property
    def scaled(self) -> frozenset[int]:
        """The moves that have `factors`."""

    @property
    def by_sojourn(self) -> frozenset[int]:
        """The moves whose factors depend on sojourn."""

    def breaks(self, clock: str) -> Floats: ...

    @property
    def model(self) -> Model:
        """Its drawn rates read the variable `SCENARIO`."""

    def on_amounts(self, plan: Plan) -> tuple[Floats, Floats]:
        """[scenario, stream] factors on the amounts, and the sd of the logarithm of each stream's factor by claim."""

    def factors(self, move: int, intensity: Floats, at: Points, scenario: Integers) -> Floats:
        """What multiplies the move's `intensity` at each point. `scenario` broadcasts against the points."""


@dataclass(frozen=True)
class _Bands:
    """The places in a state's table that hold a hazard, and the stretch of a stay on which each is measured."""

    size: int
    places: Integers
    start: Floats
    end: Floats
    sojourn: Floats | None = None
    width: Floats | None = None  # of the band, where the stretch had to be cut to fit within the cover
    step: Integers | None = None


class _ByScenario(Book):
    """One life, whose rows are scenarios. Its covariates reach the rates as single values, which is far quicker."""

    @classmethod
    def of(cls, life: Book, scenarios: int) -> Self:
        repeated = {name: np.broadcast_to(getattr(life, name), scenarios) for name in ("issue_age", "issue_year")}
        return cls(**{**vars(life), **repeated})

    def points(self, names: Iterable[str], rows: Any, time: Floats) -> dict[str, Any]:
        return super().points(set(names) - {SCENARIO}, np.zeros(1, np.int64), time) | {SCENARIO: rows}


class Hazards:
    def __init__(self, plan: Plan, life: Book, grid: StepGrid, timed: frozenset[int], longest: float, breaks: Breaks):
        self.plan, self.life, states = plan, life, range(len(plan.model.states))
        self._moves = [np.flatnonzero(plan.sources == state).tolist() for state in states]
        self._older = second_life_moves(plan) * life.covariates.get(AGE_GAP, np.zeros(1))[0]
        edges = grid.edges[:-1]
        self._by_step = _Bands(len(edges), np.arange(len(edges) - 1), edges[:-1], edges[1:])
        sojourns: Floats
        by_row, sojourns, origin, end = self._by_step, np.empty(0), grid.origin, (grid.last + 1).clip(0, len(edges) - 1)
        if timed and grid.discrete:
            by_row = _steps_by_row(grid, end)
        elif timed:
            by_row, sojourns, origin, end = _sojourns_by_row(grid, longest, breaks("sojourn"))
        self._bands = [by_row if state in timed else self._by_step for state in states]
        self._best = [self._integrals(plan, state, self._moves[state], range(1)) for state in states]
        ways, claims = ways_out(plan), plan.claims
        self._ways = [[way for way in ways if plan.sources[way[0]] == state] for state in states]
        self._joint = len(ways) > len(plan.sources)
        if self._joint and timed:
            raise InputError("on a stepped clock, a simulation of joint lives cannot have rates or factors by sojourn.")
        self._tables = [self._table(state, self._best, 1) for state in states]
        order, last = (np.array([way[end] for way in ways]) for end in (0, -1))
        late = [move for state in states for move in order_of_moves(plan, state)[1]] if grid.discrete else []
        self.best = self._joined(
            HazardTables(
                first=np.searchsorted(plan.sources[order], np.arange(len(states) + 1)),
                target=plan.targets[last],
                at_step_end=np.isin(order, late),
                timed=np.isin(states, list(timed)),
                base=order,
                stride=order,
                hazards=sojourns,
                sojourns=sojourns,
                band_origin=origin,
                band_end=end,
                in_claim=np.array([np.isin(states, each.states) for each in claims], bool).reshape(-1, len(states)),
                deferred=np.array([each.deferred for each in claims], float),
                linked=np.array([each.linked for each in claims], float),
                keeps_link=_keeps_link(plan, ways),
            ),
            self._tables,
        )

    def size(self, draws: RateDraws | None) -> int:
        """How many numbers each scenario's rates take."""
        changed = set(self.plan.sources[list(draws.refitted | draws.scaled)].tolist()) if draws else ()
        return sum(self._tables[state].size for state in changed)

    def drawn(self, draws: RateDraws | None, scenarios: range) -> HazardTables:
        if draws is None or not self.size(draws):
            return self.best
        every, changed, plan = [dict(each) for each in self._best], [], replace(self.plan, model=draws.model)
        for state, (moves, bands) in enumerate(zip(self._moves, self._bands, strict=True)):
            hazards = every[state]
            if refitted := [move for move in moves if move in draws.refitted]:
                hazards |= self._integrals(plan, state, refitted, scenarios)
            if scaled := [move for move in moves if move in draws.scaled]:
                time = (bands.start + bands.end) / 2
                at = {"time": time}
                at["sojourn"] = time - bands.start + (0 if bands.sojourn is None else bands.sojourn)
                width = bands.end - bands.start if bands.width is None else bands.width
                for move in scaled:
                    at["age"] = self.life.issue_age[0] + time + self._older[move]
                    intensity = self._best[state][move][0] / width
                    hazards[move] = hazards[move] * draws.factors(move, intensity, at, np.array(scenarios)[:, None])
            changed.append(bool(refitted or scaled or (self._joint and moves)))
        tables = [self._table(k, every, len(scenarios)) if changed[k] else best for k, best in enumerate(self._tables)]
        return self._joined(self.best, tables)

    def _integrals(self, plan: Plan, state: int, moves: list[int], scenarios: range) -> dict[int, Floats]:
        """The hazard by scenario and band, of these moves and any that cannot be measured apart from them."""
        bands, rates = self._bands[state], list(plan.model.rates.values())
        together = order_of_moves(plan, state)[0] if plan.basis.decrements == "dependent" else []
        found: dict[int, Floats] = {}
        for group in filter(None, (together, *([move] for move in moves if move not in together))):
            by_step = bands.step is not None and not any("sojourn" in rates[move].variables for move in group)
            on = self._by_step if by_step else bands
            # Rows are many, and a threshold that falls inside a band is as likely early in it as late.
            nodes = 2 if on.sojourn is not None and plan.basis.step < 1 else None
            life, parts = _ByScenario.of(self.life, scenarios.stop), []
            at_once = _POINTS_AT_ONCE // max(len(on.start), 1) + 1
            for some in (scenarios[first : first + at_once] for first in range(0, len(scenarios), at_once)):
                rows, (start, end) = np.repeat(some, len(on.start)), np.tile([on.start, on.end], len(some))
                sojourn = None if on.sojourn is None else np.tile(on.sojourn, len(some))
                parts.append(step_hazards(plan, life, group, rows, start, end, sojourn, group is together, nodes))
            values = np.concatenate(parts, axis=1).reshape(len(group), len(scenarios), len(on.start))
            if on.width is not None:
                values = values * (on.width / (on.end - on.start))
            found.update(zip(group, values[..., bands.step] if by_step else values, strict=True))
        return found

    def _table(self, state: int, every: list[dict[int, Floats]], scenarios: int) -> Floats:
        """[scenario, place, the cumulative hazard and then each way's], from `every[state][move]`."""
        bands, moves, hazards = self._bands[state], self._moves[state], every[state]
        plan, ways = self.plan, np.empty((len(moves), scenarios, len(bands.places)))
        for way, move in zip(ways, moves, strict=True):
            way[:] = hazards[move]
        in_proportion = plan.basis.decrements in ("constant force", "dependent") and not order_of_moves(plan, state)[1]
        if moves and plan.basis.step and (self._joint or not in_proportion):
            # Every way of sharing a step leaves the same lives in place, so only the shares change.
            needed = ChainMap(*every) if self._joint else hazards
            flat = {move: np.broadcast_to(each, ways.shape[1:]).ravel() for move, each in needed.items()}
            if self._joint:
                shares = way_probabilities(plan, state, [(), *self._ways[state]], flat)[1:]
            else:
                shares = step_outcomes(plan, state, flat)[1:]
            shares = shares / np.maximum(shares.sum(axis=0), 1e-300)
            ways = np.ascontiguousarray(shares.reshape(len(shares), *ways.shape[1:]) * ways.sum(axis=0))
        return hazard_table(ways, bands.places, bands.size)

    @staticmethod
    def _joined(moves: HazardTables, tables: list[Floats]) -> HazardTables:
        sizes = np.array([table.size for table in tables])
        stride = np.array([table[0].size * (len(table) > 1) for table in tables])
        flat = np.concatenate([table.ravel() for table in tables])
        return moves._replace(base=np.cumsum(sizes) - sizes, stride=stride, hazards=flat)


def _keeps_link(plan: Plan, ways: list[tuple[int, ...]]) -> np.ndarray:
    found = np.zeros((len(plan.claims), len(ways)), bool)
    for claim, row in enumerate(found):
        if life := plan.claimant(claim):
            row[:] = [not any(own_move(plan.model.moves[move], life - 1) for move in way) for way in ways]
    return found


def _steps_by_row(grid: StepGrid, end: Integers) -> _Bands:
    row, step = row_steps(grid)
    places = np.flatnonzero((step < end[row]) & ((step > row) | (row >= len(grid.edges) - 2)))
    start, step = grid.edges[step[places]], step[places]
    return _Bands(len(row), places, start, grid.edges[step + 1], start - grid.entry[row[places]], step=step)


def _sojourns_by_row(grid: StepGrid, longest: float, breaks: Floats) -> tuple[_Bands, Floats, Integers, Integers]:
    """A row is measured along the stay that begins in the middle of its step."""
    start, end, steps = grid.edges[0], grid.edges[-2], len(grid.edges) - 2
    reach = np.minimum(end - np.append(grid.edges[:steps], grid.entry[steps:]), longest)
    reach[steps:] = np.maximum(reach[steps:], np.minimum(start + 1 / 12, end) - grid.entry[steps:])
    sojourns = sojourn_edges(reach.max(), breaks)
    count = np.searchsorted(sojourns, reach).clip(1, len(sojourns) - 1)
    row, band = ranges(count + 1)
    places = np.flatnonzero(band < count[row])
    row, band = row[places], band[places]
    width = np.diff(sojourns)[band]
    low = np.maximum(np.minimum(grid.entry[row] + sojourns[band], end - width), start)
    bands = _Bands(len(places) + len(count), places, low, np.minimum(low + width, end), sojourns[band], width)
    return bands, sojourns, np.cumsum(count + 1) - (count + 1), count
