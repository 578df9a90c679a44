"""Policies that share their tables, and the simulation of their lives."""

from functools import cached_property, partial

import numpy as np

from msmodel.engine import scenarios
from msmodel.engine.lives import MOST_STAYS, HazardTables, Keys, SimulatedLives
from msmodel.engine.scenarios import ReserveTables, ScenarioTotals
from msmodel.errors import InputError
from msmodel.model.plan import Plan
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import CLAIM_TIME, DURATIONS, Floats, Integers
from msmodel.projection.simulation.amounts import claim_clocks, earlier_payments, make_streams, pending_amounts
from msmodel.projection.simulation.grid import breaks_for, make_grid
from msmodel.projection.simulation.hazards import AGE_GAP, Hazards, RateDraws
from msmodel.projection.simulation.reserves import reserve_tables
from msmodel.projection.timeline import members

NO_POINTS = np.empty((0, 0), np.uint64)
TOO_MANY_STAYS = f"a simulated life made more than {MOST_STAYS:,} moves. Check the largest rates, and their units."


def cohort_codes(plan: Plan, book: Book) -> Integers:
    return book.groups(plan.moving_variables - {CLAIM_TIME} | {AGE_GAP}, book.issue_age, book.today, book.end)


def cohorts_of(plan: Plan, book: Book) -> list[Integers]:
    """The rows of the policies in each cohort."""
    return members(cohort_codes(plan, book))


def scenario_keys(seed: int, count: int) -> Keys:
    """The first keys are the same however many are asked for."""
    return np.random.SeedSequence(seed).generate_state(count, np.uint64).astype(np.uint64)


def _drawn_breaks(draws: RateDraws | None, life: Book, clock: str) -> Floats:
    found = draws.breaks(clock) if draws else np.empty(0)
    return (
        np.append(found, found - life.covariates[AGE_GAP][0])
        if clock == "age" and AGE_GAP in life.covariates
        else found
    )


def _check_clocks(plan: Plan) -> None:
    """A table has one row for each time of entry, so it can follow one duration."""
    for name in sorted(plan.moving_variables.intersection(DURATIONS) - {"sojourn", CLAIM_TIME}):
        raise InputError(f"a simulation cannot follow a sojourn for each of two lives ({name}). Price and value can.")
    if CLAIM_TIME in plan.model.variables:
        raise InputError(f"a simulation cannot follow rates that depend on {CLAIM_TIME}. Use sojourn.")
    for stream in (each for each in plan.streams if each.shape.variables >= {"sojourn", CLAIM_TIME}):
        raise InputError(
            f'a simulation cannot follow "{stream.benefit}", whose amount depends both on the sojourn and on the '
            "duration of a longer claim. Price and value can."
        )


def _longest_stay(plan: Plan, states: frozenset[int]) -> float:
    """A little beyond the claim clock at which an unbroken claim in any of these states must have ended the policy."""
    pools, fatal = [each for each in plan.streams if each.lifetime_limit < np.inf], dict.fromkeys(states, np.inf)
    for stream in pools:
        low, high = stream.windows[0]
        if stream.ends_policy and low + stream.lifetime_limit <= high:
            fatal |= dict.fromkeys(stream.where, low + stream.lifetime_limit + stream.arrears / (stream.per_year or 1))
    slack = max([plan.basis.step, 1 / 12, *(1 / each.per_year for each in pools if each.per_year)])
    return max(fatal.values(), default=0) + slack


class Cohort:
    """Policies that agree on issue age, start, end and the covariates that rates and shapes read."""

    def __init__(self, plan: Plan, policies: Book, draws: RateDraws | None = None) -> None:
        _check_clocks(plan)
        self.plan, self.policies, life = plan, policies, policies.take([0])
        rates = enumerate(plan.model.rates.values())
        moves = {move for move, rate in rates if "sojourn" in rate.variables} | set(draws.by_sojourn if draws else ())
        timed_rates = frozenset(plan.sources[list(moves)].tolist())
        pools = [stream for stream in plan.streams if stream.lifetime_limit < np.inf]
        self._timed = plan.sojourn_states.union(timed_rates, *(stream.where for stream in pools))
        self._timed = self._timed.union(*(claim.states for claim in plan.claims))
        self.longest = longest = _longest_stay(plan, self._timed)
        matters = np.isin(policies.state, list(self._timed)) | any(stream.survival for stream in plan.streams)
        self._clocks, self._claim_of = claim_clocks(plan, policies), np.full(len(plan.model.states), -1)
        for number, each in reversed(list(enumerate(plan.claims))):
            self._claim_of[list(each.states)] = number
        durations = [*(self._clocks * matters), policies.sojourn * matters]
        if CLAIM_TIME in plan.moving_variables and any(claim.linked for claim in plan.claims):
            # A relapse resumes today's claim as if it had begun later.
            durations.append(np.arange(self._clocks.max(), 0, -(plan.basis.step or 1 / 48)))
        sojourns, row = np.unique(np.concatenate(durations), return_inverse=True)
        breaks = breaks_for(life, [] if plan.basis.step else plan.moving, partial(_drawn_breaks, draws, life))
        self.grid = make_grid(plan, life, sojourns, longest, breaks)
        self.steps = len(self.grid.edges) - 2
        rows = self.steps + row[: self._clocks.size + len(policies)].reshape(-1, len(policies))
        self._row, self.claim_row = rows[-1], rows[self._claim_of[policies.state], np.arange(len(policies))]
        self.hazards = Hazards(plan, life, self.grid, timed_rates, longest, breaks)
        self.streams = make_streams(plan, life, self.grid)
        if draws:
            self.streams = self.streams._replace(claim_sd=draws.on_amounts(plan)[1])
        self._earlier = *earlier_payments(plan, policies), pending_amounts(plan, policies, self.waiting)

    def lives(
        self, keys: Integers, count: Floats, weights: Floats, reserved: Floats | None = None, apart: bool = False
    ) -> SimulatedLives:
        """`keys` tell the policies' random numbers apart. Unless they are kept `apart`, their values are added up."""
        weights = np.ascontiguousarray(weights, dtype=float)
        return SimulatedLives(
            keys.astype(np.uint64),
            np.array(count, dtype=float),
            self.policies.state.astype(np.int64),
            self._row,
            np.array(self.policies.sojourn, dtype=float),
            np.ascontiguousarray(self._clocks.T),
            np.arange(len(keys)) * apart,
            weights,
            weights if reserved is None else np.ascontiguousarray(reserved),
            *self._earlier,
        )

    def run(
        self,
        lives: SimulatedLives,
        keys: Keys,
        moves: HazardTables | None = None,
        points: Keys = NO_POINTS,
        *,
        factors: Floats | None = None,
        cash: bool = False,
        reserves: bool = False,
        occupancy: bool = False,
    ) -> ScenarioTotals:
        """One scenario for each of the `keys`, with any `factors[scenario, stream]` on the amounts.

        Present values always come back, and the rest if they are asked for.
        """
        count, kinds, edges = len(keys), len(self.plan.streams), self.steps + 1
        totals = ScenarioTotals(
            np.zeros((count, lives.group.max() + 1, 2 * kinds)),
            np.zeros((count * cash, kinds, edges)),
            np.zeros((count * reserves, 2, kinds, edges)),
            np.zeros((count * occupancy, len(self.plan.model.states), edges + 2)),
        )
        held = self.reserves if reserves else self.reserve_layout._replace(values=np.zeros((2, 0, 0)))
        moves, factors = moves or self.hazards.best, np.ones((count, kinds)) if factors is None else factors
        if not scenarios.run(self.grid, moves, self.streams, held, lives, keys, points, factors, totals):
            raise InputError(TOO_MANY_STAYS)
        return totals._replace(occupancy=totals.occupancy.cumsum(axis=2)[:, :, :edges])

    @cached_property
    def claims(self) -> np.ndarray:
        """[stream, state]: where a benefit is a claim in payment. An annuity that a new policy is paid is none."""
        found = np.zeros((len(self.plan.streams), len(self.plan.model.states)), bool)
        for k, stream in enumerate(self.plan.streams):
            if (
                stream.benefit is not None
                and stream.trigger == "while_in"
                and not stream.claim_rate
                and 0 not in stream.where
            ):
                found[k, list(stream.where)] = True
        return found

    @property
    def waiting(self) -> np.ndarray:
        """[policy, stream]: whether a lump sum is in its survival period today."""
        listed = self.streams.waiting[self.policies.state][:, :, None] == np.arange(len(self.plan.streams))
        return listed.any(axis=1) & (self.policies.sojourn[:, None] <= self.streams.survival + SAME_TIME)

    @cached_property
    def reserves(self) -> ReserveTables:
        return reserve_tables(self)

    @property
    def reserves_today(self) -> Floats:
        """[policy or claim reserve, policy, stream]."""
        reserves, state = self.reserves, self.policies.state
        if not reserves.values.size:
            return np.zeros((2, len(state), len(self.plan.streams)))
        places = (reserves.base[state] + reserves.timed[state] * self.grid.origin[self.claim_row]).clip(0)
        return (reserves.values[:, :, places] * (reserves.base[state] >= 0)).transpose(0, 2, 1)

    @cached_property
    def reserve_layout(self) -> ReserveTables:
        """With values of 0. A state takes no places if nothing more can happen or be paid there."""
        states, by_row = range(len(self.plan.model.states)), self.grid.origin[-1] + self.grid.last[-1] + 2
        busy = set(self.plan.sources.tolist()).union(*(one.where for one in self.plan.streams if one.trigger != "on"))
        sizes = np.array([(by_row if state in self._timed else self.steps + 2) * (state in busy) for state in states])
        timed, base = np.isin(states, list(self._timed)) & (sizes > 0), np.cumsum(sizes) - sizes
        values = np.broadcast_to(0.0, (2, len(self.plan.streams), sizes.sum()))
        return ReserveTables(np.where(sizes > 0, base, -1), timed, self._claim_of, values)
