"""A panel's likelihood as a function of the coefficients of log-linear intensities."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodel.engine.compiled import threaded
from msmodel.engine.panel import expectations
from msmodel.errors import InputError, located
from msmodel.generator.space import StateSpace
from msmodel.generator.visits import Visits, running
from msmodel.graduation.design import LogLinear, build_form
from msmodel.graduation.terms import Term
from msmodel.model import Model
from msmodel.model.moves import move_name
from msmodel.model.rates import CLOCKS, Floats, Integers

STEP = 0.5
"""Where rates run with a clock, an interval is cut into pieces this long at most, each at its middle's rate."""
_LONGEST = 5.0
MOST_NUMBERS = 400_000_000
_INTERVALS_IN_BATCH = 10_000
_MOST_MEAN_EXITS = 100


@dataclass(frozen=True, eq=False)
class _Chains:
    """Whole chains of pieces, as the kernel takes them. `visit` is the one that ends each piece's interval."""

    visit: Integers
    elapsed: Floats
    lengths: Floats
    seen: Integers
    opens: Integers
    counts: Integers
    first: Integers


@dataclass(frozen=True, eq=False)
class Block:
    """The moves that share a form. Their coefficients are `to_parameters` times weights on orthonormal columns."""

    form: LogLinear
    moves: list[int]
    weights: slice
    to_parameters: Floats
    bases: list[Floats]


@dataclass(frozen=True, eq=False)
class Expected:
    """A batch's intensities, expected moves and exposure by piece and move, and its log-likelihood by chain."""

    rates: Floats
    logs: Floats
    events: Floats
    exposure: Floats


class Likelihood:
    """`terms` has the moves to fit, by position in `space.moves`. `known` has the intensities of the others."""

    def __init__(
        self,
        visits: Visits,
        space: StateSpace,
        terms: Mapping[int, Sequence[Term]],
        known: Model | None,
        hold: Collection[str],
    ) -> None:
        self.visits, self.space, self.known = visits, space, known
        self.names = [move_name(*move) for move in space.moves]
        self.variables = {part.variable for each in terms.values() for term in each for part in term}
        self.variables |= known.variables if known else set()
        self.clocks = {each: running(visits, each) for each in self.variables.intersection(CLOCKS).difference(hold)}
        self._unseen = 1.0 - visits.exact[space.targets]
        self.hides_entries = bool((visits.exact[: len(space.states)] & space.live).any())
        self._masks = np.vstack([visits.masks, np.ones(len(space.states))])
        self.batches = list(self._batches(sum(map(len, set(map(tuple, terms.values())))) + len(space.moves)))
        self.blocks: list[Block] = []
        self.size = 0
        for shared in dict.fromkeys(map(tuple, terms.values())):
            moves = [move for move, each in terms.items() if tuple(each) == shared]
            with located(f'"{self.names[moves[0]]}"'):
                self.blocks.append(self._block(shared, moves))
            self.size = self.blocks[-1].weights.stop
        self._known = [self._known_rates(self.points(batch), len(batch.visit)) for batch in self.batches]

    def _batches(self, columns: int) -> Iterator[_Chains]:
        visits, states = self.visits, len(self.space.states)
        ends = np.flatnonzero(~visits.opens)
        before, after, gaps = visits.seen[ends - 1], visits.seen[ends], visits.time[ends] - visits.time[ends - 1]
        entered = visits.exact[after] & (after != before)
        flows = np.maximum(np.ceil(gaps / (STEP if self.clocks else _LONGEST) - 1e-9), 1).astype(np.int64)
        if (pieces := int(flows.sum())) * (columns + 4) > MOST_NUMBERS:
            raise InputError(
                f"{visits.name} makes {pieces:,} pieces of time, and the limit for these terms is "
                f"{MOST_NUMBERS // (columns + 4):,}. Check that time is in years, or use fewer terms."
            )
        chains = np.flatnonzero(before < states)
        for part in np.split(np.arange(len(ends)), chains[_INTERVALS_IN_BATCH::_INTERVALS_IN_BATCH]):
            counts = flows[part] + entered[part]
            offsets = np.cumsum(counts) - counts
            interval = np.repeat(part, counts)
            place = np.arange(len(interval)) - np.repeat(offsets, counts)
            length, is_move = gaps[interval] / flows[interval], place == flows[interval]
            opening = before[part] < states
            opens, first = offsets[opening], before[part][opening]
            sizes = np.diff(opens, append=len(interval))
            order = np.lexsort((length[opens], sizes))
            yield _Chains(
                visit=ends[interval],
                elapsed=np.where(is_move, gaps[interval], (place + 0.5) * length),
                lengths=np.where(is_move, -1.0, length),
                seen=np.where(place == np.repeat(counts, counts) - 1, after[interval], len(visits.labels)),
                opens=opens[order],
                counts=sizes[order],
                first=first[order],
            )

    def points(self, batch: _Chains) -> dict[str, NDArray[Any]]:
        """The variables in each piece. Clocks run, and all else keeps its value from the start of the interval."""
        return {
            name: self.clocks[name][batch.visit - 1] + batch.elapsed if name in self.clocks else values[batch.visit - 1]
            for name, values in self.visits.values.items()
            if name in self.variables
        }

    def _known_rates(self, at: Mapping[str, Any], count: int) -> dict[int, Floats]:
        if self.known is None:
            return {}
        known = self.known
        return {self.names.index(move): np.broadcast_to(known.intensity(move, at), count) for move in known.rates}

    def rates(self, weights: Floats, at: Mapping[str, Any], count: int) -> Floats:
        """[point, move]: the intensities at any `count` points."""
        rates = np.empty((count, len(self.names)))
        for move, block, place in self.places():
            rates[:, move] = block.form.intensity(block.to_parameters @ weights[place], at)
        for move, values in self._known_rates(at, count).items():
            rates[:, move] = values
        return rates

    def _block(self, terms: Sequence[Term], moves: list[int]) -> Block:
        starts = np.flatnonzero(~self.visits.opens) - 1
        names = {part.variable for term in terms for part in term}
        form = build_form(pd.DataFrame({name: self.visits.values[name][starts] for name in names}), terms)
        width = len(form.columns)
        bases = [np.broadcast_to(form.design(self.points(each)), (len(each.visit), width)) for each in self.batches]
        triangle = np.linalg.qr(np.vstack([*(np.linalg.qr(each, "r") for each in bases), np.zeros((width,) * 2)]), "r")
        for column in np.flatnonzero(np.abs(np.diag(triangle)) <= 1e-10 * np.linalg.norm(triangle, axis=0)):
            raise InputError(
                f'the data cannot tell "{form.names[column]}" from the terms before it: it takes too few values, or '
                "moves in step with them. Leave that term out."
            )
        # Columns with a mean square of 1 keep the likelihood from overflowing, whatever the covariates' units.
        to_parameters = np.linalg.inv(triangle) * np.sign(np.diag(triangle)) * np.sqrt(sum(map(len, bases)))
        for number, design in enumerate(bases):
            bases[number] = design @ to_parameters
        return Block(form, moves, slice(self.size, self.size + width * len(moves)), to_parameters, bases)

    def places(self) -> Iterator[tuple[int, Block, slice]]:
        """Each fitted move, with its block and its place among the weights."""
        for block in self.blocks:
            width = len(block.form.columns)
            for number, move in enumerate(block.moves):
                start = block.weights.start + number * width
                yield move, block, slice(start, start + width)

    def expected(self, weights: Floats, number: int) -> Expected:
        batch, space = self.batches[number], self.space
        rates = np.empty((len(batch.visit), len(space.moves)))
        for block in self.blocks:
            logs = block.bases[number] @ weights[block.weights].reshape(len(block.moves), -1).T
            rates[:, block.moves] = np.exp(np.minimum(logs, 50))
        for move, values in self._known[number].items():
            rates[:, move] = values
        if (batch.lengths.clip(0) @ rates).max() > _MOST_MEAN_EXITS * len(rates):  # a wild step, and a slow one
            return Expected(rates, np.full(len(batch.first), np.nan), 0 * rates, 0 * rates)
        chains = (batch.lengths, batch.seen, batch.opens, batch.counts, batch.first, self._masks)
        return Expected(rates, *expectations(rates, *chains, space.sources, space.targets, self._unseen, space.depth))

    def __call__(self, weights: Floats) -> tuple[float, Floats]:
        """Minus the log-likelihood, and its gradient."""

        def share(number: int) -> tuple[float, Floats]:
            found = self.expected(weights, number)
            excess = found.rates * found.exposure - found.events
            slopes = [(excess.T @ block.bases[number])[block.moves].ravel() for block in self.blocks]
            return -found.logs.sum(), np.concatenate(slopes)

        values, gradients = zip(*threaded(share, range(len(self.batches))), strict=True)
        return (sum(values), np.sum(gradients, axis=0)) if np.isfinite(sum(values)) else (np.inf, np.zeros(self.size))

    def start(self) -> Floats:
        """Weights from crude constant rates, as if no move had gone unseen."""
        visits, labels = self.visits, len(self.visits.labels)
        ends = np.flatnonzero(~visits.opens)
        before, gaps = visits.seen[ends - 1], visits.time[ends] - visits.time[ends - 1]
        counts = np.bincount(before * labels + visits.seen[ends], minlength=labels**2).reshape(labels, labels)
        years = np.bincount(before, gaps, labels) + max(gaps.mean(), 1e-3)
        weights = np.zeros(self.size)
        for move, _, place in self.places():
            source, target = self.space.sources[move], self.space.targets[move]
            weights[place.start] = np.log((counts[source, target] + 0.5) / years[source])
        return weights
