"""The maximum of a panel's likelihood, its curvature, and what the data leaves undetermined."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from msmodel.errors import InputError, warn
from msmodel.generator.likelihood import Likelihood
from msmodel.model.rates import Floats

_NO_EVENTS = 0.02
"""Fewer expected events than this mean that the likelihood is still rising as a rate falls to zero."""
_LEAST_SHARE = 1e-4
"""The visits must keep this share of what full histories would say about any combination of coefficients."""
_VAGUE = 2.5
"""A standard error of a log intensity above this spans a factor of over 100 either way."""


@dataclass(frozen=True, eq=False)
class Maximum:
    """The covariance of `weights` is `root @ root.T`. The columns of `unbounded` are directions that it leaves out."""

    weights: Floats
    log_likelihood: float
    root: Floats
    unbounded: Floats
    events: Floats


@dataclass(frozen=True, eq=False)
class _Complete:
    """What full histories would hold, in expectation: information and exposure by weight, and events by move."""

    information: Floats
    exposure: Floats
    events: Floats


def maximise(likelihood: Likelihood) -> Maximum:
    from scipy.optimize import minimize

    weights = likelihood.start()
    # Rounding in a large panel's likelihood hides the last steps, which a line search would then seek in vain.
    tolerance = np.clip(1e-6 * np.sqrt(sum(len(batch.visit) for batch in likelihood.batches)), 2e-5, 5e-4)
    for _ in range(4):
        # Steps and the tolerance are in units of rough standard errors.
        sizes, axes = np.linalg.eigh(_complete(likelihood, weights).information)
        scale = axes / np.sqrt(sizes.clip(1))

        def scaled(step: Floats, origin: Floats = weights, scale: Floats = scale) -> tuple[float, Floats]:
            value, gradient = likelihood(origin + scale @ step)
            return value, gradient @ scale

        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # a line search may try an impossible point; the test below is the check
            found = minimize(scaled, np.zeros(len(weights)), jac=True, method="BFGS", options={"gtol": tolerance})
        weights = weights + scale @ found.x
        if converged := np.abs(found.jac).max() < 1e-3:
            break
    complete = _complete(likelihood, weights)
    free, unbounded = _split(likelihood, complete)
    value, gradient = likelihood(weights)
    # `free` makes the complete information the identity, so each eigenvalue is the share of it that visits keep.
    steps = 1e-6 / np.abs(free).max(axis=0)
    changes = [
        (likelihood(weights + step * each)[1] - gradient) / step for step, each in zip(steps, free.T, strict=True)
    ]
    curvature = np.array(changes) @ free
    shares, directions = np.linalg.eigh((curvature + curvature.T) / 2)
    if shares[0] < _LEAST_SHARE or not converged:
        raise InputError(
            f"{likelihood.visits.name} cannot identify {_moves_in(likelihood, complete, free @ directions[:, 0])}: "
            "other values fit the visits as well, or the rate grows without end because stays are short beside the "
            "gaps between visits. Give one of these rates as a number, use fewer terms, or merge states."
        )
    root = free @ directions / np.sqrt(shares)
    _warn_if_vague(likelihood, complete, root)
    return Maximum(weights, -value, root, unbounded, complete.events)


def _complete(likelihood: Likelihood, weights: Floats) -> _Complete:
    square = (likelihood.size, likelihood.size)
    total = _Complete(np.zeros(square), np.zeros(square), np.zeros(len(likelihood.names)))
    for number, batch in enumerate(likelihood.batches):
        found = likelihood.expected(weights, number)
        if np.isnan(found.logs).any():
            move = likelihood.names[found.rates.mean(axis=0).argmax()]
            raise InputError(
                f'"{move}" is too fast for visits so far apart. Check its rate, and that time is in years.'
            )
        if np.isinf(found.logs).any():
            chain = np.flatnonzero(np.isinf(found.logs))[batch.opens[np.isinf(found.logs)].argmin()]
            first, last = batch.visit[batch.opens[chain] + np.array([0, batch.counts[chain] - 1])]
            raise InputError(
                f"{likelihood.visits.step(last, first - 1)}, but no path of the model's moves leads that way"
                f"{' through the visits between' * bool(first < last)}. Add the move, or correct the row."
                f"{' Every entry to an exact state needs a row of its own.' * likelihood.hides_entries}"
            )
        total.events[:] += found.events.sum(axis=0)
        for move, block, place in likelihood.places():
            basis, exposure = block.bases[number], found.exposure[:, move]
            total.exposure[place, place] += (basis.T * exposure) @ basis
            total.information[place, place] += (basis.T * (exposure * found.rates[:, move])) @ basis
    return total


def _split(likelihood: Likelihood, complete: _Complete) -> tuple[Floats, Floats]:
    """The directions in which the maximum is a peak, and those in which some lives' rate falls to zero."""
    axes, sizes = np.zeros((likelihood.size,) * 2), np.zeros(likelihood.size)
    name, visits = likelihood.visits.name, likelihood.visits
    longest = np.diff(visits.time)[~visits.opens[1:]].max()
    for move, block, place in likelihood.places():
        if np.linalg.eigvalsh(complete.exposure[place, place])[0] < 1e-3 * min(longest, 1):
            raise InputError(
                f'{name} cannot identify "{likelihood.names[move]}" ({complete.events[move]:.1f} events): no life'
                f"{' of some group' if len(block.form.columns) > 1 else ''} is seen to spend time in "
                f'"{likelihood.space.moves[move][0]}". Give the rate as a number, or use fewer terms.'
            )
    for move, block, place in likelihood.places():
        if complete.events[move] < _NO_EVENTS:
            raise InputError(
                f'{name} cannot identify "{likelihood.names[move]}" (0 events): the visits fit best with no such '
                "moves at all. Remove the move, or give its rate as a number."
            )
        sizes[place], axes[place, place] = np.linalg.eigh(complete.information[place, place])
        if (sinking := sizes[place] < _NO_EVENTS).any():
            moving = drifts(block.to_parameters, axes[place, place][:, sinking])
            terms = ", ".join(f'"{each}"' for each, drifting in zip(block.form.names, moving, strict=True) if drifting)
            warn(
                f'{name} cannot identify {terms} of "{likelihood.names[move]}" ({complete.events[move]:.1f} events): '
                "some lives show no such moves, so their rate is fitted as almost 0, and no interval or draw allows "
                "for its error. Use fewer terms for this move."
            )
    peaked = sizes >= _NO_EVENTS
    return axes[:, peaked] / np.sqrt(sizes[peaked]), axes[:, ~peaked]


def drifts(slopes: Floats, unbounded: Floats) -> NDArray[np.bool_]:
    """Which of the quantities, whose gradients are the rows of `slopes`, change in an unbounded direction."""
    return np.asarray(np.linalg.norm(slopes @ unbounded, axis=-1) > 0.01 * np.linalg.norm(slopes, axis=-1))


def _moves_in(likelihood: Likelihood, complete: _Complete, direction: Floats) -> str:
    loads = {move: np.linalg.norm(direction[place]) for move, _, place in likelihood.places()}
    chosen = [move for move in sorted(loads) if loads[move] > max(loads.values()) / 5]
    return " and ".join(f'"{likelihood.names[move]}" ({complete.events[move]:,.1f} events)' for move in chosen)


def _warn_if_vague(likelihood: Likelihood, complete: _Complete, root: Floats) -> None:
    for move, _, place in likelihood.places():
        if np.linalg.norm(root[place], axis=1).max() > _VAGUE:
            warn(
                f'{likelihood.visits.name} barely identifies "{likelihood.names[move]}" ({complete.events[move]:,.1f} '
                "events): its 95% interval spans a factor of over 100 either way. Use fewer terms, or give its rate."
            )
