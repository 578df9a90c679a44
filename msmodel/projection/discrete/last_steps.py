"""Hazards in a short last step, shared by the policies whose cover ends at one age.

A rate that is smooth in sojourn has a hazard for every cohort, and cover to an age mostly ends on a short step.
Those hazards differ only by the step's length, so they are interpolated in that.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from msmodel.errors import InputError
from msmodel.model.rates import MOVING, Floats, Integers
from msmodel.projection.discrete.sheets import FAR, Sheet, SteppedBook, evaluated, extreme
from msmodel.projection.timeline import members

_NODES = chebyshev.chebpts2(9)
_REACH = 0.5 - 1e-6  # of a step, either side of half a step: no node has a length of 0
_FEWEST_KEYS, _FEWEST_ALIKE = 12, 4 * len(_NODES)
_CONVERGED = 1e-10  # the last two coefficients, as a share of the first


def with_last_steps(
    sheet: Sheet,
    lattice: SteppedBook,
    rows: Integers,
    period: Integers,
    start: Floats,
    end: Floats,
    closing: NDArray[np.bool_],
) -> Floats:
    """As `evaluated`, but sooner where many policies share their last steps."""
    quantity, book, step = sheet.quantity, lattice.book, lattice.scheme.step
    last = np.flatnonzero(closing & (period > 1))
    suits = quantity.integral and quantity.variables & {*MOVING, "issue_age"} <= {"age"} and not sheet.own

    def alone(part: Sheet, some: Integers | slice) -> Floats:
        return evaluated(part, lattice, rows[some], period[some], start[some], end[some], closing[some])

    if not suits or len(sheet.keys) < _FEWEST_KEYS or len(last) < _FEWEST_ALIKE:
        return alone(sheet, slice(None))
    ages = pd.factorize((book.issue_age[rows[last]] + end[last]).round(10) * ("age" in quantity.variables))[0]
    kinds = lattice.kinds(sorted(quantity.variables - {"age"}))[rows[last]]
    group = pd.factorize(kinds * (ages.max() + 1) + ages)[0]
    if (group.max() + 1) * _FEWEST_ALIKE > len(last):
        return alone(sheet, slice(None))

    sample = extreme(np.maximum, group, last).repeat(len(_NODES))
    opens = end[sample] - np.tile(step * (0.5 + _NODES * _REACH), group.max() + 1)
    for_ever = replace(lattice, book=replace(book, start=np.full(len(book), -FAR)))
    latest = extreme(np.maximum, group, period[last]).repeat(len(_NODES))
    try:
        values = evaluated(sheet, for_ever, rows[sample], latest, opens, end[sample], closing[sample])
    except InputError:  # The fault may lie where no policy goes.
        return alone(sheet, slice(None))
    means = (values / (end[sample] - opens)[:, None]).reshape(-1, len(_NODES), sheet.width)
    series = np.linalg.solve(chebyshev.chebvander(_NODES, len(_NODES) - 1), means)

    found, others = np.empty((len(rows), sheet.width)), np.setdiff1d(np.arange(len(rows)), last)
    found[others] = alone(sheet, others)
    for terms, some in zip(series, members(group), strict=True):
        length = (end - start)[last[some]]
        powers = chebyshev.chebvander((length / step - 0.5) / _REACH, len(_NODES) - 1)
        found[last[some]] = (powers * length[:, None]) @ terms
    rough = np.flatnonzero(~(np.abs(series[:, -2:]) <= _CONVERGED * np.abs(series[:, :1])).all(axis=(0, 1)))
    if len(rough):
        found[last[:, None], rough] = alone(Sheet(quantity, sheet.keys[rough], sheet.depth[rough]), last)
    return found
