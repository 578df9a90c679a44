"""The reserves that simulated lives hold, read from the stepped engine's solution of Thiele's difference equation.

They know the state, the time and the start of the claim, and nothing else of a life's history. The claim reserve is
what a benefit is worth if nobody who leaves its states comes back. The policy reserve is the rest.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from msmodel.engine.lanes import LANES
from msmodel.engine.scenarios import ReserveTables
from msmodel.model import Model
from msmodel.model.plan import Plan
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import DURATIONS, Floats, Integers, Points, Rate
from msmodel.projection.discrete.batches import Batch, make_batches
from msmodel.projection.discrete.continuous import without_steps
from msmodel.projection.discrete.states import ExpandedStates, Scheme
from msmodel.projection.simulation.grid import row_steps
from msmodel.projection.simulation.history import without_history, without_links
from msmodel.projection.timeline import Timeline

if TYPE_CHECKING:
    from msmodel.projection.simulation.cohorts import Cohort


def on_steps(plan: Plan, book: Book) -> tuple[Plan, Book, Scheme]:
    """For the stepped engine, a part as `for_equations` gives it. Continuous time becomes centred months."""
    book = replace(book, today=book.start) if len(plan.basis.curve_terms) else book  # Its curve runs from issue.
    if plan.basis.step:
        return plan, book, Scheme(plan.basis.step)
    return without_steps(plan), book, Scheme(1 / 12, centred=True)


def reserve_tables(cohort: "Cohort") -> ReserveTables:
    """Policy and claim reserves on the best estimate, just before any payment due."""
    plan = without_links(without_history(cohort.plan))
    # A sum in its survival period is held apart, by the simulation itself.
    plan = replace(plan, streams=tuple(replace(each, survival=0) for each in plan.streams))
    rates = {
        name: _AlongStay(rate, cohort.longest) if "sojourn" in rate.variables else rate
        for name, rate in plan.model.rates.items()
    }
    plan = replace(plan, model=Model(rates, plan.model.states))
    layout, (lives, rows) = cohort.reserve_layout, _lives_today(cohort)
    plan, lives, scheme = on_steps(plan, lives)
    claims = {plan.streams[k].where for k in np.flatnonzero(cohort.claims.any(axis=1))}
    plans = {None: plan} | {states: _never_entered(plan, states) for states in sorted(claims)}
    values, reader = np.zeros(layout.values.shape), _Reader(cohort, plan, scheme)
    for batches in make_batches(list(plans.values()), lives, scheme):
        for states, batch in zip(plans, batches, strict=True):
            for k, stream in enumerate(plan.streams):
                if states is None or (cohort.claims[k].any() and stream.where == states):
                    reader.fill(values[int(states is not None), k], batch, k, rows[batch.rows], states)
    values[0] -= values[1]
    return layout._replace(values=values)


class _AlongStay(Rate):
    """A rate by sojourn fills a large table, so this lists no thresholds to search each of its steps for.

    Where the policy must have ended by the sojourn `longest`, the rate is 0 from then, and level within each month
    before. The engine then keeps no longer sojourns apart.
    """

    def __init__(self, rate: Rate, longest: float) -> None:
        self.rate, self.variables = rate, rate.variables
        self._months = np.arange(1, np.ceil(12 * longest) + 1) / 12 if longest < np.inf else None

    def evaluate(self, at: Points) -> Floats:
        if self._months is None:
            return self.rate.evaluate(at)
        middle = (np.floor(12 * at["sojourn"]) + 0.5) / 12
        return self.rate.evaluate({**at, "sojourn": middle}) * (middle < self._months[-1])

    def breaks(self, clock: str) -> Floats:
        return self._months if clock == "sojourn" and self._months is not None else self.rate.breaks(clock)

    def level(self, variable: str) -> bool:
        return (variable == "sojourn" and self._months is not None) or self.rate.level(variable)

    def describe(self) -> str:
        return self.rate.describe()


def _never_entered(plan: Plan, states: tuple[int, ...]) -> Plan:
    rates = zip(plan.model.rates.items(), plan.sources, strict=True)
    closed = {name: rate if source in states else 0 for (name, rate), source in rates}
    return replace(plan, model=Model(closed, plan.model.states))


def _lives_today(cohort: "Cohort") -> tuple[Book, Integers]:
    """A life for each state and row that a stay or claim under way today can have, and those rows."""
    policies, plan, grid = cohort.policies, cohort.plan, cohort.grid
    pairs = set(zip(policies.state.tolist(), cohort.claim_row.tolist(), strict=True))
    for claim in (each for each in plan.claims if np.isin(policies.state, each.states).any()):
        pairs |= {(state, row) for state in claim.states for row in range(cohort.steps, len(grid.entry))}
    state, row = np.array(sorted(pairs)).T
    lives, lasted = policies.take(0 * row), grid.edges[0] - grid.entry[row]
    covariates = {name: lasted if name in DURATIONS else each for name, each in lives.covariates.items()}
    return replace(lives, state=state, sojourn=lasted, covariates=covariates), row


class _Reader:
    """The engine's values stand at its nodes, for the lives that entered a state in each of its steps.

    On the continuous clock the simulation has other steps. A value is then linear in time between two nodes, and a row
    is shared between the two steps of entry that it overlaps.
    """

    def __init__(self, cohort: "Cohort", plan: Plan, scheme: Scheme) -> None:
        self.cohort, self.plan, edges = cohort, plan, cohort.grid.edges[:-1]
        self.nodes = nodes = Timeline.of(cohort.policies.take([0]), scheme.step).table()[0]
        self.node = np.searchsorted(nodes, edges - SAME_TIME)  # by edge: the first at or after it
        early = nodes[self.node] - edges
        self.early = np.where(early > SAME_TIME, early / np.diff(nodes, prepend=-np.inf)[self.node], 0)
        self.edge = np.searchsorted(edges, nodes - SAME_TIME)  # by node, likewise
        self.is_edge = edges[self.edge] < nodes + SAME_TIME
        self.entered = np.searchsorted(nodes, edges[:-1] + SAME_TIME)  # by row: the node after its step opens
        late = edges[1:] - nodes[self.entered]
        self.late = np.where(late > SAME_TIME, late / np.diff(edges), 0)
        self.row, self.step = row_steps(cohort.grid)
        self.later = np.flatnonzero((self.row < self.step) & (self.step <= cohort.steps))

    def fill(self, table: Floats, batch: Batch, stream: int, rows: Integers, states: tuple[int, ...] | None) -> None:
        """Write one stream's values, in `states` or in all, for a batch whose lives stand for today's `rows`."""
        layout, expanded = self.cohort.reserve_layout, batch.wiring.states
        weights = np.zeros((1, len(self.plan.streams), len(rows)))
        weights[:, stream] = 1
        solve = batch.backward(slice(0, len(rows)), weights, before=True)
        wanted = [state for state in states or range(len(layout.base)) if layout.base[state] >= 0]
        for first in range(0, len(rows), LANES):
            solved = solve(first // LANES)[0]
            for state in () if first else wanted:
                found = np.zeros(len(self.row) if layout.timed[state] else len(self.node))
                known = np.zeros(len(found), bool)
                for places, value in self._entered_later(solved[:, :, 0], expanded, stream, state):
                    found[places] += value
                    known[places] = True
                np.copyto(table[layout.base[state] :][: len(found)], found, where=known)
            for lane, row in enumerate(rows[first : first + LANES].tolist()):
                if (state := batch.book.state[first + lane]) in wanted and layout.timed[state]:
                    step = np.arange(self.cohort.grid.last[row] + 1)
                    path, rows_of = expanded.own_stay(state, len(self.nodes) - 1), np.full(len(step), row)
                    value = self._read(solved[:, :, lane], path, stream, state, rows_of, step, 0 * step)
                    table[layout.base[state] + self.cohort.grid.origin[row] + step] = value

    def _entered_later(
        self, solved: Floats, expanded: ExpandedStates, stream: int, state: int
    ) -> Iterator[tuple[Integers, Floats]]:
        """Places in a state's table, and parts of their values, where the batch's lives can have entered it."""
        path = [k for k, each in enumerate(expanded.all) if each.state == state and not any(each.timers)][:1]
        if not path:
            return
        for _ in self.nodes[1:]:
            path.append(expanded.ways[path[-1]][0].target)
        if not self.cohort.reserve_layout.timed[state]:
            step = np.arange(len(self.node))
            yield step, self._read(solved, np.array(path), stream, state, 0 * step, step, 0 * step)
            return
        places = self.later[self.entered[self.row[self.later]] >= expanded.depth[path[0]]]
        for lag, share in enumerate((1 - self.late, self.late)):
            some = places[share[self.row[places]] > 0]
            row, step = self.row[some], self.step[some]
            entered = self.entered[row] + lag
            yield some, share[row] * self._read(solved, np.array(path), stream, state, row, step, entered)

    def _read(
        self, solved: Floats, path: Integers, stream: int, state: int, row: Integers, step: Integers, entered: Integers
    ) -> Floats:
        """As each `step` opens, for lives that have followed `path` since the node at which they `entered` it."""
        node = self.node[step]
        value = solved[node, path[node - entered]]
        between = np.flatnonzero((self.early[step] > 0) & (node > entered))
        row, node, early = row[between], node[between] - 1, self.early[step[between]]
        before = solved[node, path[node - entered[between]]] - self._due(stream, state, row, node)
        value[between] += early * (before - value[between])
        return value

    def _due(self, number: int, state: int, row: Integers, node: Integers) -> Floats | float:
        """The instalment that a life in the state is paid at each node."""
        stream, tables, grid = self.plan.streams[number], self.cohort.streams, self.cohort.grid
        if not stream.per_year or state not in stream.where:
            return 0.0
        at = tables.base[number] + grid.origin[row] * tables.timed[number] + self.edge[node]
        payable = self.is_edge[node] & stream.payable(self.nodes[node] - grid.entry[row])
        return (tables.paid[at + 1] - tables.paid[at]) * payable
