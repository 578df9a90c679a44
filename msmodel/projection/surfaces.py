"""Values for very many new policies, read off surfaces in issue age and term.

Where nothing jumps with age, a policy's value is smooth in both between one date and the next. A crowded rectangle is
solved at 8 by 8 points, which spares each member even the last part-year that it would not share otherwise.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from msmodel.engine.chebyshev import NODES, POINTS, TO_POWERS, extents, mark_rough, read_surfaces
from msmodel.errors import InputError
from msmodel.model.plan import Plan
from msmodel.model.policies import Book
from msmodel.model.rates import Floats
from msmodel.projection.timeline import between_kinks

_SIDE = 4.0
_LEAST_MEMBERS = 3 * NODES**2
_TOLERANCE = 1e-7  # of the last Chebyshev terms. The surface's own error is a hundred times less.


def read_off(plan: Plan, book: Book, solve: Callable[[Book], Floats], values: Floats) -> NDArray[np.bool_]:
    """Fill the rows of `values[policy, stream]` that a surface serves, and say which those are."""
    ages, ends, served = book.issue_age, book.end, np.zeros(len(book), bool)
    breaks = np.append(plan.breaks("age"), plan.breaks("issue_age"))
    jumps = (
        ((breaks >= ages.min()) & (breaks <= ages.max() + ends.max())).any() or len(plan.breaks("year")) or plan.guards
    )
    dates = np.append(plan.dates(ends.max()), plan.basis.curve_terms)
    if len(book) < _LEAST_MEMBERS * (1 + ((dates > ends.min()) & (dates < ends.max())).sum()) * 4 or jumps:
        return served
    across, band = between_kinks(dates, ends) + (ends / _SIDE).astype(np.int64), (ages / _SIDE).astype(np.int64)
    place = ((across * 64 + band) * 256 + book.state) * (book.start == 0) - (book.start > 0)
    cell = book.groups(plan.moving_variables, place)
    sizes, example = np.bincount(cell), np.empty(cell.max() + 1, np.int64)
    example[cell] = np.arange(len(book))
    crowded = np.flatnonzero((sizes >= _LEAST_MEMBERS) & (place[example] >= 0))
    if not len(crowded):
        return served
    # The rectangles of one band are solved at the same ages, so that they share their whole years.
    scaling = np.hstack([extents(ages, band, band.max() + 1)[band[example]], extents(ends, cell, len(sizes))])
    age_middle, age_reach, end_middle, end_reach = scaling.T
    shape = (NODES, NODES, len(crowded))
    nodes = replace(
        book.take(np.resize(example[crowded], NODES**2 * len(crowded))),
        issue_age=np.broadcast_to((age_middle + POINTS[:, None] * age_reach)[:, None, crowded], shape).ravel(),
        end=np.broadcast_to((end_middle + POINTS[:, None] * end_reach)[:, crowded], shape).ravel(),
    )
    try:
        samples = solve(nodes).reshape(NODES, NODES, -1)
    except InputError:  # The fault may lie in a corner where no policy is. Solving each will tell.
        return served
    rough = np.zeros(samples[0].size, bool)
    for along in (samples, samples.transpose(1, 0, 2)):
        mark_rough(np.ascontiguousarray(along).reshape(NODES, -1), np.zeros(len(rough)), _TOLERANCE, rough)
    size = np.abs(samples)
    # Errors are relative to a surface's largest value, so it must not also hold far smaller ones.
    unfit = rough.reshape(NODES, -1).any(axis=0) | (size.max(axis=(0, 1)) > 100 * size.min(axis=(0, 1)))
    surface = np.full(len(sizes), -1)
    surface[crowded] = np.where(unfit.reshape(len(crowded), -1).any(axis=1), -1, np.arange(len(crowded)))
    powers = np.einsum("am,en,mncs->ceas", TO_POWERS, TO_POWERS, samples.reshape(*shape, -1), optimize=True).copy()
    read_surfaces(powers.reshape(*powers.shape[:2], -1), surface, scaling, cell, ages, ends, values)
    return surface[cell] >= 0
