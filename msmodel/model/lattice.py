"""The numbers of a table on the grid of its numeric keys: as steps, or interpolated between rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Literal

import numpy as np

from msmodel.model.rates import Floats

CLOSING_INTENSITY = 1e7
"""What a probability of 1 becomes: everyone leaves within seconds of reaching that row."""

Interpolation = Literal["linear", "geometric"]

EDGE = 1e-9
_HALVINGS = 14  # of the survivors in a band that all must leave, after which the rest leave at once


def constant_force(probability: Floats, years: Floats | float) -> Floats:
    """mu = -ln(1 - q) / n, for a probability q over n years."""
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(-probability) / years, CLOSING_INTENSITY)


def uniform_force(force: Floats, into: Floats, years: Floats | float) -> Floats:
    """mu = q / (n - t q), t years `into` a band of n, where q is what the constant `force` gives over the band."""
    probability = -np.expm1(-force * years)
    left = 1 - np.clip(into / years, 0, 1) * probability
    emptied = (force >= CLOSING_INTENSITY) & (left < 2.0**-_HALVINGS + EDGE / 100)
    return np.where(emptied, CLOSING_INTENSITY, probability / years / np.maximum(left, 1e-7))


def closing_steps(starts: Floats, years: Floats | float) -> Floats:
    """Where the survivors of bands that all must leave have halved, so that engines follow the steep force."""
    shares = 1 - 2.0 ** -np.arange(1, _HALVINGS + 1)
    return (starts + np.multiply.outer(shares, years + 0 * starts)).ravel()


@dataclass(frozen=True)
class Lattice:
    """`values` has an axis for each key, with NaN for no value. Cell i of an axis runs from its edge i to edge i + 1.

    Along an axis that has `knots`, the values stand at those points and are interpolated between them.
    """

    edges: list[Floats]
    values: Floats
    knots: dict[int, Floats] = field(default_factory=dict)
    method: Interpolation = "linear"

    def cell(self, axis: int, points: Floats) -> np.ndarray:
        return np.searchsorted(self.edges[axis][1:-1], points + EDGE / 100, side="right")

    def at(self, points: Sequence[Floats]) -> Floats:
        """The edge values hold beyond the edges."""
        if not self.knots:
            return self.values[tuple(self.cell(axis, each) for axis, each in enumerate(points))]
        sides = [
            _neighbours(self.knots[axis], each) if axis in self.knots else [(self.cell(axis, each), 1.0)]
            for axis, each in enumerate(points)
        ]
        values, total = np.log(self.values) if self.method == "geometric" else self.values, np.zeros(())
        for corner in product(*sides):
            cells, weights = zip(*corner, strict=True)
            weight = np.prod(np.broadcast_arrays(*weights), axis=0)
            total = total + np.where(weight > 0, weight * values[cells], 0)
        return np.exp(total) if self.method == "geometric" else total

    def breaks(self, axis: int) -> Floats:
        edges = self.edges[axis]
        return np.r_[edges[0], self.knots[axis], edges[-1]] if axis in self.knots else edges

    def extent(self, axis: int) -> Floats:
        """From the first row to the end of the last, without what `closed` adds."""
        edges = self.edges[axis]
        added = np.isinf(edges[-1]) and (self.values.take(-1, axis) == CLOSING_INTENSITY).all()
        return edges[[0, -2 if added else -1]]

    def widths(self, axis: int) -> Floats:
        """Shaped to broadcast against the values."""
        return np.diff(self.edges[axis]).reshape([-1 if each == axis else 1 for each in range(self.values.ndim)])

    def with_axis(self, axis: int, edges: Floats, values: Floats) -> "Lattice":
        return replace(self, edges=[*self.edges[:axis], edges, *self.edges[axis + 1 :]], values=values)

    def trimmed(self) -> "Lattice":
        """Without the empty rows at either end of each axis."""
        result = self
        for axis, edges in enumerate(self.edges):
            filled = np.flatnonzero(~np.isnan(np.moveaxis(self.values, axis, 0)).reshape(len(edges) - 1, -1).all(1))
            kept = np.arange(filled[0], filled[-1] + 1)
            result = result.with_axis(axis, edges[kept[0] : kept[-1] + 2], result.values.take(kept, axis))
        return result

    def closed(self, axis: int) -> "Lattice":
        """Once everyone has left, the rows that follow along `axis` need no values."""
        gone = np.logical_or.accumulate(self.values == CLOSING_INTENSITY, axis=axis)
        values = np.where(gone & np.isnan(self.values), CLOSING_INTENSITY, self.values)
        edges = self.edges[axis]
        if not (last := values.take([-1], axis) == CLOSING_INTENSITY).all() or np.isinf(edges[-1]):
            return replace(self, values=values)
        return self.with_axis(axis, np.append(edges, np.inf), np.concatenate([values, last * CLOSING_INTENSITY], axis))

    def interpolated(self, axis: int, method: Interpolation, banded: bool) -> "Lattice":
        """Values stand at their keys, or at the centres of stated bands."""
        edges = self.edges[axis]
        knots = edges[:-1] + np.nan_to_num(np.diff(edges), posinf=0) / 2 if banded else edges[:-1]
        edges = edges if banded else np.append(knots, knots[-1])
        return replace(self.with_axis(axis, edges, self.values), knots={**self.knots, axis: knots}, method=method)

    def filled_in(self, axis: int, method: Interpolation, banded: bool, step: float) -> "Lattice":
        """With a row for every `step`, interpolated between the rows that there are."""
        edges = self.edges[axis]
        widths = np.nan_to_num(np.diff(edges), posinf=step)
        knots = edges[:-1] + (np.maximum(widths - step, 0) / 2 if banded else 0)
        end = edges[-2] + (widths[-1] if banded else step)
        starts = np.union1d(np.arange(edges[0], end - EDGE, step).round(12), edges[:-1].round(12))
        (low, first), (high, second) = _neighbours(knots, starts)
        shape = [-1 if each == axis else 1 for each in range(self.values.ndim)]
        below, above = self.values.take(low, axis), self.values.take(high, axis)
        first, second = first.reshape(shape), second.reshape(shape)
        between = below**first * above**second if method == "geometric" else first * below + second * above
        values = np.where(second == 0, below, np.where(first == 0, above, between))
        return self.with_axis(axis, np.append(starts, edges[-1] if np.isinf(edges[-1]) else end), values)


def _neighbours(knots: Floats, points: Floats) -> list[tuple[np.ndarray, Floats]]:
    """The knot on each side of every point, with its weight."""
    position = np.interp(points, knots, np.arange(len(knots)))
    low = np.floor(position).astype(int)
    return [(low, 1 - (position - low)), (np.minimum(low + 1, len(knots) - 1), position - low)]
