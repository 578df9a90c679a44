"""Everything about one life: solve its entry values backwards in time, then value any stay from them."""

from collections.abc import Iterator

import numpy as np

from msmodel.engine import stays
from msmodel.engine.stays import NODES, POINTS, SLOTS
from msmodel.model.plan import Plan
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import Floats, Integers
from msmodel.projection.semimarkov.kinds import Kinds
from msmodel.projection.semimarkov.mesh import panel_edges, probe, sojourn_cuts
from msmodel.projection.semimarkov.sweep import Grid, Sweep
from msmodel.projection.timeline import batches, discount

_BATCH_PIECES = 30_000
_NO_TIMES = np.empty(0)


class Life:
    """Policies that agree on issue age, end and covariates, and differ only in where they stand today.

    `marks` are the times at which profiles are wanted. `bands` split occupancy by sojourn.
    """

    def __init__(self, plan: Plan, policies: Book, marks: Floats = _NO_TIMES, bands: Floats = _NO_TIMES) -> None:
        self.plan, self.policies, self.marks, self.bands = plan, policies, marks, bands
        life = policies.take([policies.start.argmin()])
        scouted = probe(plan, life, float((policies.end - policies.start + policies.sojourn).max()))
        in_claim = list(plan.claim.states) if plan.claim else []
        kinds = Kinds(plan, scouted.leaving[in_claim].max(initial=1e-9), remember=len(bands) > 0)
        edges = np.append(
            panel_edges(kinds, scouted, marks, bands, np.unique(policies.start)), life.end + 3 * SAME_TIME
        )
        cuts = [sojourn_cuts(kinds, scouted, number, bands) for number in range(len(kinds.all))]
        busy = {
            *plan.sources.tolist(),
            *(state for each in plan.streams if each.trigger != "on" for state in each.where),
        }
        valued = np.array([len(marks) > 0 or kind.state in busy or bool(kind.pending) for kind in kinds.all])
        self.grid = Grid(life, kinds, edges, cuts, valued)
        self._unknowns = (len(edges) - 1) * self.grid.block
        self._mark_panels = self.grid.panel(marks)
        self._places = len(plan.model.states) * (len(bands) + 1)

    def values(self) -> Floats:
        """[policy, stream]: expected present values today."""
        entered = np.zeros((self._unknowns, len(self.plan.streams)))
        for batch in self._entries():
            self._solve(batch, [sweep.expected() for sweep, _ in batch], entered)
        values = np.empty((len(self.policies), len(self.plan.streams)))
        for rows, sweep in self._stays(self.policies.state, self.policies.sojourn):
            values[rows] = _with_later(sweep, sweep.expected(), entered)
        return values / self._discount(self.policies.start)[:, None]

    def by_state(self, weights: Floats, order: int) -> tuple[Floats, Floats, Floats]:
        """[policy, today and each mark, state] probabilities, [moment, ...] moments, and the sojourns they are at.

        The policy's own stay runs on. Any other state is valued as just entered.
        """
        policies, states = self.policies, len(self.plan.model.states)
        (entered,), occupancy = self._solve_all(weights[None], order, pooled=False)
        moments = np.empty((3, len(policies), 1 + len(self.marks), states))
        at_marks = self._mark_panels[:, None] * self.grid.block + np.arange(states) * SLOTS + NODES
        moments[:, :, 1:] = np.moveaxis(entered[at_marks], 2, 0)[:, None]
        for state in range(states):
            for rows, sweep in self._stays(np.full(len(policies), state), np.zeros(len(policies))):
                moments[:, rows, 0, state] = sweep.moments(weights, entered)[:, sweep.first[:-1]]
        for rows, sweep in self._stays(policies.state, policies.sojourn, to_end=True):
            along, (pieces, mark), state = sweep.moments(weights, entered), self._at_marks(sweep), sweep.kind.state
            moments[:, rows, 0, state] = along[:, sweep.first[:-1]]
            moments[:, rows[sweep.stay[pieces]], 1 + mark, state] = along[:, pieces]
        times = np.column_stack([policies.start, np.broadcast_to(self.marks, (len(policies), len(self.marks)))])
        own = np.arange(states) == policies.state[:, None, None]
        sojourn = own * (times + (policies.sojourn - policies.start)[:, None])[:, :, None]
        moments /= self._discount(times)[:, :, None] ** np.arange(1, 4)[:, None, None, None]
        return self._pool([], [], occupancy)[:, 0], moments[:order], sojourn

    def pooled(self, weights: Floats) -> Floats:
        """[policy, quantity, today and each mark, state and band], over all the sojourns that lives may then have.

        Quantity 0 is the probability. For each row of `weights` there follow the probability times the mean, and times
        the variance.
        """
        entered, held = self._solve_all(weights, 2, pooled=True)
        return self._pool(list(weights), entered, held)

    def _solve_all(self, weights: Floats, order: int, pooled: bool) -> tuple[list[Floats], Floats]:
        entered: list[Floats] = [np.zeros((self._unknowns, 3)) for _ in weights]
        held = np.zeros((self._unknowns, len(self.marks) * self._places * (1 + 2 * len(weights) * pooled)))
        for batch in self._entries():
            for combination, moments in zip(weights, entered, strict=True):
                for moment in range(order):
                    # With this moment's entry values at 0, what remains is the part that does not depend on them.
                    others, column = moments * (np.arange(3) < moment), moments[:, [moment]].copy()
                    own = [sweep.moments(combination, others)[moment, sweep.first[:-1], None] for sweep, _ in batch]
                    self._solve(batch, own, column)
                    moments[:, moment] = column[:, 0]
            pairs = (list(weights), entered) if pooled else ([], [])
            self._solve(
                batch, [self._held(sweep, *pairs)[:, :, 1:].reshape(len(rows), -1) for sweep, rows in batch], held
            )
        return entered, held

    def _pool(self, weights: list[Floats], entered: list[Floats], held: Floats) -> Floats:
        result = np.empty((len(self.policies), 1 + 2 * len(weights), 1 + len(self.marks), self._places))
        for rows, sweep in self._stays(self.policies.state, self.policies.sojourn):
            own = self._held(sweep, weights, entered)
            own[:, :, 1:] = _with_later(sweep, own[:, :, 1:].reshape(len(rows), -1), held).reshape(own[:, :, 1:].shape)
            result[rows] = own
        return result

    def _held(self, sweep: Sweep, weights: list[Floats], entered: list[Floats]) -> Floats:
        """As `pooled`, but only for the lives who are still in each of the sweep's stays."""
        pieces, mark = self._at_marks(sweep)
        pieces, index = np.append(sweep.first[:-1], pieces), np.append(0 * sweep.first[:-1], 1 + mark)
        band = np.searchsorted(self.bands, sweep.opening_sojourn[pieces] + SAME_TIME)
        place = sweep.kind.state * (len(self.bands) + 1) + band
        quantities, factor = [np.ones(len(pieces))], self._discount(sweep.start[pieces])
        for combination, moments in zip(weights, entered, strict=True):
            mean, variance, _ = sweep.moments(combination, moments)[:, pieces]
            quantities += [mean / factor, variance / factor**2]
        result = np.zeros((len(sweep.first) - 1, len(quantities), 1 + len(self.marks), self._places))
        result[sweep.stay[pieces], :, index, place] = (sweep.exits.alive[pieces] * np.array(quantities)).T
        return result

    def _at_marks(self, sweep: Sweep) -> tuple[Integers, Integers]:
        """The pieces that start at a mark, and which mark."""
        mark = np.full(len(self.grid.edges), -1)
        mark[self._mark_panels] = np.arange(len(self.marks))
        pieces = np.flatnonzero((mark[sweep.panel] >= 0) & (sweep.start < self.grid.edges[sweep.panel] + SAME_TIME))
        return pieces, mark[sweep.panel[pieces]]

    def _discount(self, time: Floats) -> Floats:
        return discount(self.plan, self.grid.life, 0, time)

    def _entries(self) -> Iterator[list[tuple[Sweep, Integers]]]:
        """The stays that start at each unknown, with the unknowns' numbers, in batches of panels from the last."""
        grid = self.grid
        panels = np.arange(len(grid.edges) - 1)
        times = grid.edges[:-1, None] + np.diff(grid.edges)[:, None] * np.append(POINTS, 0)
        wanted, costs = {}, np.zeros(len(panels))
        for kind in np.flatnonzero(grid.valued).tolist():
            slots = np.ones(times.shape, bool)
            slots[-1, :NODES] = False
            if kind not in grid.kinds.heirs:
                slots[:, NODES] = np.isin(panels, self._mark_panels) & (kind < len(self.plan.model.states))
            wanted[kind] = slots
            costs += slots.sum(axis=1) * (grid.stop(kind, times[:, NODES], np.zeros(len(panels))) - panels)
        # Each batch should be worth its overhead for every kind, and not far larger than the processor's cache.
        for part in reversed(batches(costs, _BATCH_PIECES * max(1, len(wanted) / 20))):
            batch = []
            for kind, slots in wanted.items():
                panel, slot = np.nonzero(slots[part])
                if len(panel):
                    sweep = Sweep(grid, kind, times[part][panel, slot], np.zeros(len(panel)))
                    batch.append((sweep, (panel + part.start) * grid.block + kind * SLOTS + slot))
            if batch:
                yield batch

    def _solve(self, batch: list[tuple[Sweep, Integers]], own: list[Floats], entered: Floats) -> None:
        ends, columns, values = zip(*(sweep.coupling for sweep, _ in batch), strict=True)
        rows = np.concatenate([rows for _, rows in batch])
        entered[rows] = np.concatenate(own)
        all_ends = np.append(0, np.cumsum(np.concatenate([np.diff(each) for each in ends])))
        stays.solve_panels(all_ends, np.concatenate(columns), np.concatenate(values), rows, self.grid.block, entered)

    def _stays(self, states: Integers, sojourn: Floats, to_end: bool = False) -> Iterator[tuple[Integers, Sweep]]:
        """The policies' stays from today, in batches, with their rows."""
        for state in np.unique(states).tolist():
            rows = np.flatnonzero(states == state)
            for part in batches(np.full(len(rows), len(self.grid.edges)), _BATCH_PIECES):
                yield rows[part], Sweep(self.grid, state, self.policies.start[rows[part]], sojourn[rows[part]], to_end)


def _with_later(sweep: Sweep, own: Floats, entered: Floats) -> Floats:
    total = np.array(own, order="C")
    stays.add_later(*sweep.coupling, entered, np.arange(len(total)), 0, total)
    return total
