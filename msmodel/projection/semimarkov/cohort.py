"""The renewal equation for one cohort: solve its entry values backwards in time, then value any stay from them."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from msmodel.engine import stays
from msmodel.engine.stays import NODES, POINTS, SLOTS
from msmodel.model.plan import Plan
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import Floats, Integers
from msmodel.projection.semimarkov.mesh import make_mesh
from msmodel.projection.semimarkov.states import last_condition
from msmodel.projection.semimarkov.stays import StayIntegrals
from msmodel.projection.timeline import batches, claim_clock, discount

_BATCH_PIECES = 30_000
_NO_TIMES = np.empty(0)


class _EntryStays(NamedTuple):
    """Stays that start at nodes of some panels, in order of time, and the unknown that each is [member, stay]."""

    integrals: StayIntegrals
    unknowns: Integers


class CohortSolver:
    """Policies that agree on issue age, end and covariates, and differ only in where they stand today.

    `marks` are the times at which profiles are wanted. `bands` split occupancy by sojourn. The values of claims that
    begin at the `entries` are found as accurately as those of today's claims.
    """

    def __init__(
        self,
        plan: Plan,
        policies: Book,
        marks: Floats = _NO_TIMES,
        bands: Floats = _NO_TIMES,
        entries: Floats = _NO_TIMES,
    ) -> None:
        self.plan, self.policies, self.marks, self.bands = plan, policies, marks, bands
        self.mesh = make_mesh(plan, policies, marks, bands, entries)
        self._unknowns = (len(self.mesh.edges) - 1) * self.mesh.block
        self._mark_panels = self.mesh.panel(marks)
        self._places = len(plan.model.states) * (len(bands) + 1)

    def values(self) -> Floats:
        """[policy, stream]: expected present values today."""
        entered = np.zeros((self._unknowns, len(self.plan.streams)))
        for batch in self._entries():
            self._solve(batch, [integrals.expected() for integrals, _ in batch], entered)
        values = np.empty((len(self.policies), len(self.plan.streams)))
        for rows, integrals in self._stays():
            values[rows] = _with_later(integrals, integrals.expected()[0], entered)
        return values / self._discount(self.policies.start)[:, None]

    def by_state(self, weights: Floats, order: int) -> tuple[Floats, Floats, Floats]:
        """[policy, today and each mark, state] probabilities, [moment, ...] moments, and the sojourns they are at.

        The policy's own stay runs on. Any other state is valued as just entered.
        """
        policies, states = self.policies, len(self.plan.model.states)
        (entered,), occupancy = self._solve_all(weights[None], order, pooled=False)
        moments = np.empty((3, len(policies), 1 + len(self.marks), states))
        numbers = np.array(
            [[self.mesh.expansion.number(state, mark) for state in range(states)] for mark in self.marks]
        )
        at_marks = self._mark_panels[:, None] * self.mesh.block + numbers * SLOTS + NODES
        moments[:, :, 1:] = np.moveaxis(entered[at_marks], 2, 0)[:, None]
        for state in range(states):
            for rows, integrals in self._stays(entering=state):
                moments[:, rows, 0, state] = integrals.moments(weights, entered, integrals.first[:-1])[0]
        for rows, integrals in self._stays(to_end=True):
            pieces, index = self._at_marks(integrals)
            along = integrals.moments(weights, entered, pieces)[0]
            moments[:, rows[integrals.stay[pieces]], index, integrals.family.state] = along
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
                    own = [each.moments(combination, others, each.first[:-1])[:, moment, :, None] for each, _ in batch]
                    self._solve(batch, own, column)
                    moments[:, moment] = column[:, 0]
            pairs = (list(weights), entered) if pooled else ([], [])
            own = [self._held(each, *pairs)[..., 1:, :].reshape(*unknowns.shape, -1) for each, unknowns in batch]
            self._solve(batch, own, held)
        return entered, held

    def _pool(self, weights: list[Floats], entered: list[Floats], held: Floats) -> Floats:
        result = np.empty((len(self.policies), 1 + 2 * len(weights), 1 + len(self.marks), self._places))
        for rows, integrals in self._stays():
            own = self._held(integrals, weights, entered)[0]
            own[:, :, 1:] = _with_later(integrals, own[:, :, 1:].reshape(len(rows), -1), held).reshape(
                own[:, :, 1:].shape
            )
            result[rows] = own
        return result

    def _held(self, integrals: StayIntegrals, weights: list[Floats], entered: list[Floats]) -> Floats:
        """As `pooled`, but by member first, and only for the lives who are still in each of the stays."""
        pieces, index = self._at_marks(integrals)
        band = np.searchsorted(self.bands, integrals.opening_sojourn[pieces] + SAME_TIME)
        place = integrals.family.state * (len(self.bands) + 1) + band
        members = len(integrals.family.members)
        quantities, factor = [np.ones((members, len(pieces)))], self._discount(integrals.start[pieces])
        for combination, moments in zip(weights, entered, strict=True):
            mean, variance, _ = integrals.moments(combination, moments, pieces).swapaxes(0, 1)
            quantities += [mean / factor, variance / factor**2]
        result = np.zeros((members, len(integrals.first) - 1, len(quantities), 1 + len(self.marks), self._places))
        result[:, integrals.stay[pieces], :, index, place] = (integrals.exits.alive[pieces] * np.array(quantities)).T
        return result

    def _at_marks(self, integrals: StayIntegrals) -> tuple[Integers, Integers]:
        """The pieces that open a stay or start at a mark, and the place of each among today and the marks."""
        mark = np.full(len(self.mesh.edges), -1)
        mark[self._mark_panels] = np.arange(len(self.marks))
        pieces = np.flatnonzero(
            (mark[integrals.panel] >= 0) & (integrals.start < self.mesh.edges[integrals.panel] + SAME_TIME)
        )
        return np.append(integrals.first[:-1], pieces), np.append(
            0 * integrals.first[:-1], 1 + mark[integrals.panel[pieces]]
        )

    def _discount(self, time: Floats) -> Floats:
        return discount(self.plan, self.mesh.life, 0, time)

    def _entries(self) -> Iterator[list[_EntryStays]]:
        """The stays that start at each unknown, by family, in batches of panels from the last."""
        mesh, expansion = self.mesh, self.mesh.expansion
        panels, families = np.arange(len(mesh.edges) - 1), expansion.families()
        times = mesh.edges[:-1, None] + np.diff(mesh.edges)[:, None] * np.append(POINTS, 0)
        wanted, costs = [], np.zeros(len(panels))
        for family in families:
            slots = np.ones(times.shape, bool)
            slots[-1, :NODES] = False
            if not np.isin(family.members, expansion.successors).any():
                slots[:, NODES] = np.isin(panels, self._mark_panels) & (family.members.min() < len(mesh.cuts))
            if family.began is not None:
                since = mesh.edges[:-1] - family.began
                slots[:, NODES] = np.abs(since) < 2 * SAME_TIME
                slots[:, :NODES] &= ((times[:, 0] > family.began) & (since < last_condition(self.plan)))[:, None]
            wanted.append(slots)
            pieces = mesh.stop(family, times[:, NODES], np.zeros(len(panels))) - panels + len(family.cuts)
            costs += slots.sum(axis=1) * pieces
        # Each batch should be worth its overhead for every family, and not far larger than the processor's cache.
        for part in reversed(batches(costs, _BATCH_PIECES * max(1, len(families) / 20))):
            batch = []
            for family, slots in zip(families, wanted, strict=True):
                panel, slot = np.nonzero(slots[part])
                if len(panel):
                    integrals = StayIntegrals(mesh, family, times[part][panel, slot], np.zeros(len(panel)))
                    unknowns = (panel + part.start) * mesh.block + family.members[:, None] * SLOTS + slot
                    batch.append(_EntryStays(integrals, unknowns))
            if batch:
                yield batch

    def _solve(self, batch: list[_EntryStays], own: list[Floats], entered: Floats) -> None:
        """Fill the batch's rows of `entered`, from `own[family][member, stay, column]`: what each stay itself pays."""
        block, panels = self.mesh.block, [each.unknowns[0] // self.mesh.block for each in batch]
        for each, paid in zip(batch, own, strict=True):
            entered[each.unknowns] = paid
            entered[each.unknowns[1:]] -= paid[0]
        solved = np.unique(np.concatenate(panels))
        spans = [list(pairwise(np.append(np.searchsorted(each, solved), len(each)).tolist())) for each in panels]
        matrix = np.zeros((block, block))
        for number in reversed(range(len(solved))):
            base = int(solved[number]) * block
            for (integrals, unknowns), span in zip(batch, spans, strict=True):
                branches = integrals.family.branches
                stays.add_exits(integrals.exits, branches, *span[number], unknowns, entered, base, matrix, entered)
            stays.solve_panel(matrix, entered[base : base + block])

    def _stays(self, entering: int | None = None, to_end: bool = False) -> Iterator[tuple[Integers, StayIntegrals]]:
        """The policies' stays from today, or those of `entering` a state today, in batches, with their rows."""
        policies, expansion = self.policies, self.mesh.expansion
        numbers, sojourn, clock = policies.state, policies.sojourn, claim_clock(self.plan, policies)
        if entering is not None:
            numbers, sojourn, clock = np.full(len(policies), entering), 0 * sojourn, 0 * clock
        if len(expansion.began):
            numbers = np.array(list(map(expansion.number, numbers.tolist(), policies.start - clock)))
        for number in np.unique(numbers).tolist():
            rows, family = np.flatnonzero(numbers == number), expansion.family([number])
            for part in batches(np.full(len(rows), len(self.mesh.edges)), _BATCH_PIECES):
                start = self.policies.start[rows[part]]
                yield rows[part], StayIntegrals(self.mesh, family, start, sojourn[rows[part]], to_end)


def _with_later(integrals: StayIntegrals, own: Floats, entered: Floats) -> Floats:
    """What the stays pay themselves, plus the entry values of their exits."""
    total, rows = np.array(own, order="C"), np.arange(len(own))[None]
    stays.add_exits(integrals.exits, integrals.family.branches, 0, len(own), rows, entered, 0, np.empty((0, 0)), total)
    return total
