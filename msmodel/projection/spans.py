"""The propagators of spans of time: cut them into smooth pieces, sample the rates in bulk, and integrate."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from msmodel.engine.chebyshev import CONVERGED, NODES, POINTS, mark_rough
from msmodel.engine.integrate import chain_propagators, piece_maps
from msmodel.engine.system import Payment, build_system
from msmodel.errors import InputError
from msmodel.model.plan import Plan, Stream
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import FROM_TODAY, Floats, Integers, Points, Rate
from msmodel.projection.timeline import Pieces, batches, claim_rates, discount

_BATCH_BYTES = 6e6  # Small enough to stay in the processor's cache.
_NEGLIGIBLE = 1e-13
# A wide piece stays clear of what a formula counts as on a threshold. A narrow one is closing in on a jump.
_INSIDE = (1e-10, 1e-8)
_NARROWEST = 1e-11
_MOST_HALVES = 5000  # for each piece, at one depth of halving


class SpanSolver:
    """Solves a plan to moments of `order`, for components that `mix[stream, component]` makes of its streams."""

    def __init__(self, plan: Plan, mix: Floats, order: int, horizon: float) -> None:
        self.plan, self.mix, self.order = plan, mix, order
        self.dates = np.union1d(plan.dates(horizon), np.arange(horizon))
        self.age_breaks, self.year_breaks = plan.breaks("age"), plan.breaks("year")
        self.breaks_from_today = plan.breaks(FROM_TODAY)
        # A rate that several moves share is sampled once, in the name of the first.
        first_user: dict[Rate, str] = {}
        for name, rate in plan.model.rates.items():
            first_user.setdefault(rate, name)
        self._moves = list(first_user.values())
        numbers = [1 + self._moves.index(first_user[rate]) for rate in plan.model.rates.values()]
        self._shapes: list[tuple[Stream, Callable[[Points], Floats]]] = []
        self._dated: list[Stream] = []
        payments: dict[str, list[Payment]] = {"in_states": [], "on_moves": [], "on_dates": []}
        moves = list(zip(plan.sources.tolist(), plan.targets.tolist(), numbers, strict=True))
        for stream, weights in zip(plan.streams, mix, strict=True):
            size, places = 1.0, stream.where
            if stream.trigger == "at_end" or not weights.any():
                continue
            if stream.claim_rate is not None:  # These claims are moves from a state to itself.
                self._shapes += [(stream, partial(claim_rates, stream)), (stream, partial(stream.checked, stream.size))]
                kind, function = "on_moves", len(self._moves) + len(self._shapes)
                places = tuple(range(len(moves), len(moves) + len(stream.where)))
                moves += [(state, state, function - 1) for state in stream.where]
            elif stream.dated:
                kind, function = "on_dates", len(self._dated)
                self._dated.append(stream)
            else:
                kind, function = "on_moves" if stream.trigger == "on" else "in_states", -1
                if stream.shape.variables or stream.until < horizon:
                    self._shapes.append((stream, partial(stream.checked, stream.shape)))
                    function = len(self._moves) + len(self._shapes)
                else:
                    size = float(stream.checked(stream.shape, {}))
            payments[kind] += [
                Payment(function, int(component), where, size * weights[component])
                for component in np.flatnonzero(weights)
                for where in places
            ]
        self._functions = 1 + len(self._moves) + len(self._shapes)
        self.system = build_system(
            len(plan.model.states),
            moves,
            self._functions,
            **payments,
            lumps=len(self._dated),
            components=mix.shape[1],
            order=order,
        )
        self.size = self.system.entries * self.system.states

    def propagators(self, book: Book, rows: Integers, start: Floats, end: Floats) -> Floats:
        """[span, entry and start state], for policies `rows` from `start` up to `end`."""
        result = np.empty((len(rows), self.size))
        ages = book.issue_age[rows]
        pieces = 1 + np.searchsorted(self.dates, end - SAME_TIME) - np.searchsorted(self.dates, start + SAME_TIME)
        if len(self.age_breaks):
            pieces += np.searchsorted(self.age_breaks, ages + end) - np.searchsorted(self.age_breaks, ages + start)
        budget = max(64, _BATCH_BYTES / (8 * (self.size + NODES * self._functions)))
        for part in batches(np.maximum(pieces, 1), budget):
            result[part] = self._solve(book.take(rows[part]), start[part], end[part]).reshape(-1, self.size)
        return result

    def rough(self, samples: Floats) -> NDArray[np.bool_]:
        """Which propagators in `samples[node]` are no polynomials yet. Entries far below their like are ignored."""
        system = self.system
        size = np.abs(samples[0]).reshape(-1, system.entries, system.states).max(axis=2)
        kinds = np.flatnonzero(system.ends == 0)
        size = np.repeat(np.maximum.reduceat(size, kinds, axis=1), np.diff(kinds, append=system.entries), axis=1)
        rough = np.zeros(samples.shape[1], bool)
        mark_rough(samples, 1e-13 * np.repeat(size.ravel(), system.states), CONVERGED, rough)
        return np.asarray(rough.reshape(len(size), -1).any(axis=1))

    def closing(self, book: Book) -> Floats:
        """[policy, component, state]: the discounted payments that fall due as cover ends."""
        amounts = np.zeros((len(book), self.mix.shape[1], self.system.states))
        for stream, weights in zip(self.plan.streams, self.mix, strict=True):
            if stream.trigger == "at_end" or stream.arrears:
                due = self._lumps(stream, book, np.arange(len(book)), book.end, closing=True)
                amounts[:, :, stream.where] += (due[:, None] * weights)[:, :, None]
        return amounts

    def _lumps(self, stream: Stream, book: Book, rows: Integers, time: Floats, closing: bool) -> Floats:
        amounts = stream.due(time, closing)
        due = np.flatnonzero(amounts)
        if len(due):
            at = book.points_on_dates(stream.shape.variables, rows[due], time[due])
            amounts[due] *= stream.checked(stream.shape, at) * discount(self.plan, book, rows[due], time[due])
        return amounts

    def _solve(self, book: Book, start: Floats, end: Floats) -> Floats:
        pieces = Pieces(np.arange(len(book)), start, end).cut(self.dates).cut(self.age_breaks, book.issue_age)
        pieces = pieces.cut(self.year_breaks, book.issue_year).cut(self.plan.basis.curve_terms, -book.start)
        pieces = pieces.cut(self.breaks_from_today, -book.today)
        most = _MOST_HALVES * len(pieces.span)
        done: list[tuple[Pieces, Floats]] = []
        opens = np.ones(len(pieces.span), bool)  # A later half never holds its parent's payment date.
        while len(pieces.span):
            samples, rough = self._sample(book, pieces)
            halves = pieces.take(rough).halves()
            if len(halves.span) > min(most, 2_000_000):
                raise InputError(
                    f"a rate or amount near age {book.issue_age[halves.span[0]] + halves.start[0]:.4g} jumps too often "
                    "to be integrated. It must be smooth between its jumps, and free of random noise."
                )
            later_opens = np.append(opens[rough], np.zeros(rough.sum(), bool))
            if rough.any():
                pieces, samples, opens = pieces.take(~rough), samples.compress(~rough, axis=2), opens[~rough]
            lumps = np.empty((len(self._dated), len(pieces.span)))
            for function, stream in enumerate(self._dated):
                lumps[function] = opens * self._lumps(stream, book, pieces.span, pieces.start, closing=False)
            done.append((pieces, piece_maps(self.system, samples, lumps, pieces.end - pieces.start, self.order)))
            pieces, opens = halves, later_opens
        if len(done) == 1:
            (pieces, propagators), order = done[0], np.arange(len(done[0][1]))
            if len(propagators) == len(book):
                return propagators
        else:
            pieces = Pieces(*map(np.concatenate, zip(*(each for each, _ in done), strict=True)))
            propagators, order = np.concatenate([each for _, each in done]), np.lexsort((pieces.start, pieces.span))
        first = np.searchsorted(pieces.span[order], np.arange(len(book) + 1))
        return chain_propagators(propagators, order, first, self.system.products, self.system.resolved)

    def _sample(self, book: Book, pieces: Pieces) -> tuple[Floats, NDArray[np.bool_]]:
        """[function, node, piece], and which pieces must be halved for a polynomial to follow their samples."""
        plan, width = self.plan, pieces.end - pieces.start
        # Staying just inside each piece reads a jump at its edge from the right side.
        reach = width / 2 - np.minimum(np.clip(width / 1e6, *_INSIDE), width / 100)
        time = (pieces.start + pieces.end) / 2 + POINTS[:, None] * reach
        at = book.points(plan.moving_variables, pieces.span, time)
        samples = np.empty((self._functions, *time.shape))
        samples[0] = discount(plan, book, pieces.span, time)
        for function, move in enumerate(self._moves, 1):
            samples[function] = plan.model.intensity(move, at)
        for function, (stream, shape) in enumerate(self._shapes, 1 + len(self._moves)):
            samples[function] = shape(at) * (time[0] < stream.until)
        rough, floor = np.zeros(len(width), bool), np.full(len(width), _NEGLIGIBLE)
        mark_rough(samples[0], 0 * floor, CONVERGED, rough)
        for function in samples[1:]:
            mark_rough(function, floor, CONVERGED, rough)
        for guard in plan.guards:
            levels = np.broadcast_to(np.nan_to_num(guard.evaluate(at)), time.shape)
            rough |= (levels != levels[0]).any(axis=0)
        return samples, rough & (width > _NARROWEST)
