"""The integrals of the renewal equation: rates and payments, sampled in bulk along stays."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from msmodel.engine import stays
from msmodel.engine.stays import NODES, POINTS, SLOTS, Exits, StayPayments
from msmodel.model.plan import Stream
from msmodel.model.policies import SAME_TIME
from msmodel.model.rates import Floats, Integers
from msmodel.projection.semimarkov.mesh import Mesh, distinct, points
from msmodel.projection.semimarkov.states import StateFamily
from msmodel.projection.timeline import Pieces, claim_rates, discount


class _Payment(NamedTuple):
    """What one stream pays, discounted: as each piece opens, a year within it, and on the `moves` that are marked."""

    opening: Floats | None = None
    flow: Floats | None = None
    lump: Floats | None = None
    moves: np.ndarray | None = None
    size: Floats | None = None  # of each claim in the flow, if they leave the state unchanged


class StayIntegrals:
    """Stays in a family's state that have lasted `sojourn` at `time`. With `to_end` none is handed over or given up."""

    def __init__(self, mesh: Mesh, family: StateFamily, time: Floats, sojourn: Floats, to_end: bool = False) -> None:
        self.mesh, self.family, self.plan = mesh, family, mesh.plan
        edges, last = mesh.edges, len(mesh.edges) - 2
        stop = np.full(len(time), last + 1) if to_end else mesh.stop(family, time, sojourn)
        cuts, early, _ = mesh.cuts[family.state]
        pieces = Pieces(np.arange(len(time)), time, edges[stop])
        self._entered = time - sojourn
        began = self._entered if family.began is None else np.full(len(time), family.began)
        cuts = np.unique([*cuts, *(self.plan.streams[stream].survival for stream in family.pending)])
        pieces = pieces.cut(distinct(cuts, 0, np.inf), -self._entered).cut(family.cuts, -began)
        pieces = pieces.cut(early, -time).cut(edges)
        self.stay, self.start, self.panel = pieces.span, pieces.start, mesh.panel(pieces.start)
        self.first = np.searchsorted(self.stay, np.arange(len(time) + 1))
        self.closing = self.panel == last
        self.width = np.where(self.closing, 0, pieces.end - pieces.start)
        self._clock = np.maximum(self.start - began[self.stay], 0)  # less its reading on entry
        entered = self._entered[self.stay]
        self.opening_sojourn = np.maximum(self.start - entered, 0)
        self._time = self.start + POINTS[:, None] * self.width
        self._time[:, self.closing] = edges[last] - SAME_TIME / 10
        self._sojourn = np.maximum(self._time - entered, SAME_TIME / 10)
        self._at = points(self.plan, mesh.life, self._time, self._sojourn)

        names, rates = list(self.plan.model.rates), np.empty((len(family.moves), *self._time.shape))
        for rate, move in zip(rates, family.moves, strict=True):
            rate[:] = self.plan.model.intensity(names[move], self._at)
        total = rates.sum(axis=0)
        staying = np.exp(stays.hazards(total, self.width))
        handed_over = (stop <= last) & (family.successor >= 0)
        self.exits = Exits(
            first=self.first,
            successor=np.where(handed_over, stop * mesh.block + family.successor * SLOTS + NODES, -1),
            rates=rates,
            edges=edges,
            block=mesh.block,
            panel=self.panel,
            start=self.start,
            width=self.width,
            sojourn=self._clock,
            band=np.searchsorted(family.cuts, self._clock + self.width / 2),
            weights=staying[:NODES],
            through=staying[NODES],
            alive=stays.stay_weights(total, self.width, self.first, staying),
        )

    def expected(self) -> Floats:
        """[member, stay, stream]: the expected value of what each stay itself pays."""
        exits, (members, streams, bands) = self.exits, self.family.paying.shape
        result = np.zeros((members, len(self.first) - 1, streams))
        for column, (opening, flow, lump, moves, _) in self._payments.items():
            if lump is not None:
                flow = lump * exits.rates[moves].sum(axis=0)
            paid = 0 if opening is None else opening
            if flow is not None:
                paid = paid + np.einsum("np,np->p", exits.weights, flow)
            by_band = np.bincount(self.stay * bands + self._band(column), paid * exits.alive, result.shape[1] * bands)
            result[:, :, column] = self.family.paying[:, column] @ by_band.reshape(-1, bands).T
        return result

    def moments(self, weights: Floats, entered: Floats, pieces: Integers) -> Floats:
        """[member, moment, piece] of the streams combined by `weights`, given `entered[unknown, moment]`."""
        payments, columns = self._stacked
        wanted, place = np.unique(pieces, return_inverse=True)
        paying = np.ascontiguousarray(self.family.paying[:, columns] * weights[columns, None])
        return stays.moments_along(self.exits, self.family.branches, payments, paying, entered, wanted)[:, :, place]

    def _band(self, column: int) -> Integers:
        """An instalment takes the band just after its date, or in arrears the band just before."""
        stream = self.plan.streams[column]
        if not (stream.per_year and len(stream.edges)):
            return self.exits.band
        return np.searchsorted(self.family.cuts, self._clock + (-SAME_TIME if stream.arrears else SAME_TIME))

    @cached_property
    def _stacked(self) -> tuple[StayPayments, list[int]]:
        columns, shape = list(self._payments), (len(self._payments), *self._time.shape)
        stacked = StayPayments(
            np.zeros(shape[::2]),
            np.array([self._band(column) for column in columns], np.int64).reshape(shape[::2]),
            np.zeros(shape),
            np.zeros(shape),
            np.zeros((len(columns), len(self.family.moves)), bool),
            np.zeros(shape),
        )
        for row, payment in enumerate(self._payments.values()):
            for name, values in payment._asdict().items():
                if values is not None:
                    getattr(stacked, name)[row] = values
        return stacked, columns

    @cached_property
    def _discount(self) -> Floats:
        return discount(self.plan, self.mesh.life, 0, self._time)

    @cached_property
    def _payments(self) -> dict[int, _Payment]:
        """By stream, as if the claim clock allowed every payment."""
        found = {}
        for column, stream in enumerate(self.plan.streams):
            if column in self.family.pending:
                found[column] = self._after_survival(stream)
            elif stream.trigger == "on":
                if not stream.survival and (moves := np.isin(self.family.moves, stream.where)).any():
                    found[column] = _Payment(lump=stream.checked(stream.shape, self._at) * self._discount, moves=moves)
            elif self.family.state not in stream.where:
                continue
            elif stream.dated:
                due = stream.due(self.start, self.closing) * self._ever_paid(column)
                found[column] = _Payment(self._on_dates(stream, due, self.start, self.opening_sojourn))
            else:
                paying = self._ever_paid(column) & (self._time[1] < stream.until)
                found[column] = _Payment(flow=stream.checked(stream.shape, self._at) * paying * self._discount)
                if claim_rates(stream, self._at).any():
                    found[column] = found[column]._replace(size=stream.checked(stream.size, self._at) * self._discount)
        return found

    def _ever_paid(self, column: int) -> np.ndarray:
        return np.asarray(self.family.paying[:, column].any(axis=0))[self._band(column)]

    def _on_dates(self, stream: Stream, due: Floats, time: Floats, sojourn: Floats) -> Floats:
        """`due` times the amount as it stands at `time`, discounted from each piece's start."""
        rows = np.flatnonzero(due)
        at = {
            **self.mesh.life.points_on_dates(stream.shape.variables, 0, time[rows]),
            "sojourn": sojourn[rows].round(10),
        }
        amounts = np.zeros(len(due))
        amounts[rows] = (
            due[rows] * stream.checked(stream.shape, at) * discount(self.plan, self.mesh.life, 0, self.start[rows])
        )
        return amounts

    def _after_survival(self, stream: Stream) -> _Payment:
        """Paid once the period is over, or sooner if cover ends or the life makes a move that forfeits nothing."""
        waiting = self.opening_sojourn < stream.survival - SAME_TIME
        was_waiting = np.roll(waiting, 1)
        was_waiting[self.first[:-1]] = self.opening_sojourn[self.first[:-1]] <= stream.survival + SAME_TIME
        due = np.where(waiting, self.closing, was_waiting)
        at = self.mesh.life.points_on_dates(stream.shape.variables, 0, self._entered)
        amount = np.broadcast_to(stream.checked(stream.shape, at), self._entered.shape)[self.stay]
        opening = discount(self.plan, self.mesh.life, 0, self._entered[self.stay] if stream.backdated else self.start)
        within = np.broadcast_to(opening, self._time.shape) if stream.backdated else self._discount
        kept = ~np.isin(self.plan.targets[self.family.moves], stream.unless)
        return _Payment(due * amount * opening, None, waiting * amount * within, kept)
