"""Stays of one kind, followed to their ends: rates and payments sampled in bulk along them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msmodel.engine import stays
from msmodel.engine.stays import NODES, POINTS, SLOTS, Exits
from msmodel.model.plan import Stream
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import Floats, Integers
from msmodel.projection.semimarkov.kinds import Kinds
from msmodel.projection.semimarkov.mesh import points
from msmodel.projection.timeline import Pieces, discount


@dataclass(frozen=True)
class Grid:
    """One life's panels. The last is only an instant, at the end of cover, and holds the payments due then."""

    life: Book
    kinds: Kinds
    edges: Floats
    cuts: list[tuple[Floats, Floats, float]]  # for each kind, as `sojourn_cuts` gives them
    valued: np.ndarray  # the kinds whose entry values are solved for; the others' are 0

    @property
    def block(self) -> int:
        return len(self.kinds.all) * SLOTS

    def panel(self, time: Floats) -> Integers:
        return np.searchsorted(self.edges, time + SAME_TIME) - 1

    def stop(self, kind: int, time: Floats, sojourn: Floats) -> Integers:
        """The panel at whose start a stay hands over to its heir, or is given up as empty."""
        wait = np.maximum(self.kinds.memory[kind] - sojourn, 0) + (2 * SAME_TIME)
        wait = np.minimum(wait, np.where(sojourn == 0, self.cuts[kind][2], np.inf))
        return np.minimum(np.searchsorted(self.edges, time + wait), len(self.edges) - 1)


class Sweep:
    """Stays that have lasted `sojourn` at `time`. With `to_end` none is handed over or given up."""

    def __init__(self, grid: Grid, kind: int, time: Floats, sojourn: Floats, to_end: bool = False) -> None:
        self.grid, self.kind, self.plan = grid, grid.kinds.all[kind], grid.kinds.plan
        edges, last = grid.edges, len(grid.edges) - 2
        stop = np.full(len(time), last + 1) if to_end else grid.stop(kind, time, sojourn)
        cuts, early, _ = grid.cuts[kind]
        pieces = Pieces(np.arange(len(time)), time, edges[stop]).cut(cuts, sojourn - time).cut(early, -time).cut(edges)
        self.stay, self.start, self.panel = pieces.span, pieces.start, grid.panel(pieces.start)
        self.first = np.searchsorted(self.stay, np.arange(len(time) + 1))
        self.closing = self.panel == last
        self.width = np.where(self.closing, 0, pieces.end - pieces.start)
        entered = (time - sojourn)[self.stay]
        self.opening_sojourn = np.maximum(self.start - entered, 0)
        self._time = self.start + POINTS[:, None] * self.width
        self._time[:, self.closing] = edges[last] - SAME_TIME / 10
        self._sojourn = np.maximum(self._time - entered, SAME_TIME / 10)
        self._entered = time - sojourn
        self._at = points(self.plan, grid.life, self._time, self._sojourn)

        ways = grid.kinds.ways[kind]
        self._moves = np.array([way.move for way in ways for _ in range(way.targets.shape[1])], np.int64)
        rates = np.empty((len(self._moves), *self._time.shape))
        targets = np.empty((len(self._moves), len(self.start)), np.int64)
        names, total = list(self.plan.model.rates), np.zeros(self._time.shape)
        for way in ways:
            rate, channels = self.plan.model.intensity(names[way.move], self._at), self._moves == way.move
            targets[channels], shares = way.channels(self._sojourn)
            rates[channels] = rate if shares is None else rate * shares
            total += rate
        counts = (targets >= 0) & grid.valued[targets] & ~self.closing
        targets = np.where(counts, self.panel * grid.block + targets * SLOTS, -1)
        staying = np.exp(stays.hazards(total, self.width))
        alive = stays.stay_weights(total, self.width, self.first, staying)
        heir = grid.kinds.heirs[kind]
        heirs = np.where((stop <= last) & (heir >= 0), stop * grid.block + heir * SLOTS + NODES, -1)
        origin, size = edges[self.panel], edges[self.panel + 1] - edges[self.panel]
        low, high = (self.start - origin) / size, (pieces.end - origin) / size
        self.exits = Exits(self.first, heirs, rates, targets, low, high, staying[:NODES], staying[NODES], alive)

    @cached_property
    def coupling(self) -> tuple[Integers, Integers, Floats]:
        return stays.coupling(self.exits)

    def expected(self) -> Floats:
        """[stay, stream]: the expected value of what each stay itself pays."""
        exits, result = self.exits, np.zeros((len(self.first) - 1, len(self.plan.streams)))
        for column, (opening, flow, lump, channels) in self._payments.items():
            if lump is not None:
                flow = lump * exits.rates[channels].sum(axis=0)
            paid = 0 if opening is None else opening
            if flow is not None:
                paid = paid + np.einsum("np,np->p", exits.weights, flow)
            result[:, column] = np.add.reduceat(paid * exits.alive, self.first[:-1])
        return result

    def moments(self, weights: Floats, entered: Floats) -> Floats:
        """[moment, piece] of the streams combined by `weights`, given `entered[unknown, moment]`."""
        openings, flows, lumps = np.zeros(len(self.start)), np.zeros(self._time.shape), np.zeros(self.exits.rates.shape)
        for column, (opening, flow, lump, channels) in self._payments.items():
            if opening is not None:
                openings += weights[column] * opening
            if flow is not None:
                flows += weights[column] * flow
            if lump is not None:
                lumps[channels] += weights[column] * lump
        return stays.moments_along(self.exits, self.width, openings, flows, lumps, entered)

    @cached_property
    def _discount(self) -> Floats:
        return discount(self.plan, self.grid.life, 0, self._time)

    @cached_property
    def _payments(self) -> dict[int, tuple[Floats | None, Floats | None, Floats | None, Integers]]:
        """By stream, discounted: what is paid as each piece opens, a year within it, and on which exits."""
        found: dict[int, tuple[Floats | None, Floats | None, Floats | None, Integers]] = {}
        none = np.empty(0, np.int64)
        for column, stream in enumerate(self.plan.streams):
            if column in self.kind.pending:
                found[column] = self._after_survival(stream)
            elif stream.trigger == "on":
                if not stream.survival and len(channels := np.flatnonzero(np.isin(self._moves, stream.where))):
                    found[column] = None, None, stream.checked(stream.shape, self._at) * self._discount, channels
            elif self.kind.state not in stream.where:
                continue
            elif stream.dated:
                due = stream.due(self.start, self.closing) * stream.payable(self.kind.clock + self.opening_sojourn)
                found[column] = self._on_dates(stream, due, self.start, self.opening_sojourn), None, None, none
            else:
                paying = stream.payable(self.kind.clock + self._sojourn[1]) & (self._time[1] < stream.until)
                found[column] = None, stream.checked(stream.shape, self._at) * paying * self._discount, None, none
        return found

    def _on_dates(self, stream: Stream, due: Floats, time: Floats, sojourn: Floats) -> Floats:
        """`due` times the amount as it stands at `time`, discounted from each piece's start."""
        rows = np.flatnonzero(due)
        at = {
            **self.grid.life.points_on_dates(stream.shape.variables, 0, time[rows]),
            "sojourn": sojourn[rows].round(10),
        }
        amounts = np.zeros(len(due))
        amounts[rows] = (
            due[rows] * stream.checked(stream.shape, at) * discount(self.plan, self.grid.life, 0, self.start[rows])
        )
        return amounts

    def _after_survival(self, stream: Stream) -> tuple[Floats, None, Floats, Integers]:
        """Paid once the period is over, or sooner if cover ends or the life makes a move that forfeits nothing."""
        waiting = self.opening_sojourn < stream.survival - SAME_TIME
        was_waiting = np.roll(waiting, 1)
        was_waiting[self.first[:-1]] = self.opening_sojourn[self.first[:-1]] <= stream.survival + SAME_TIME
        due = np.where(waiting, self.closing, was_waiting)
        at = self.grid.life.points_on_dates(stream.shape.variables, 0, self._entered)
        amount = np.broadcast_to(stream.checked(stream.shape, at), self._entered.shape)[self.stay]
        opening = discount(self.plan, self.grid.life, 0, self._entered[self.stay] if stream.backdated else self.start)
        within = np.broadcast_to(opening, self._time.shape) if stream.backdated else self._discount
        channels = np.flatnonzero(~np.isin(self.plan.targets[self._moves], stream.unless))
        return due * amount * opening, None, waiting * amount * within, channels
