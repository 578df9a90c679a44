"""Where a curve misbehaves: it turns beyond its data, or its formula goes negative."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from msmodel.errors import InputError
from msmodel.graduation.cells import centres
from msmodel.graduation.curves import OLDEST, Curve
from msmodel.graduation.design import Relative
from msmodel.model.rates import CLOCKS

_STEP = 0.05
_MOST_LIVES = 24


@dataclass(frozen=True)
class Caution:
    """A caution that applies to anyone who uses the curve with `variable` between `start` and `end`."""

    variable: str
    start: float
    end: float
    text: str


def find_cautions(curve: Curve, cells: pd.DataFrame, variables: set[str], extend: bool) -> list[Caution]:
    found = []
    for start, end in curve.zeros:
        where = f"between ages {start:.1f} and {end:.1f}"
        if (start == 0) != (end == OLDEST):
            where = f"below age {end:.1f}" if start == 0 else f"above age {start:.1f}"
        found.append(Caution("age", start, end, f"goes negative {where}, and is used there as 0. Try another law."))
    if isinstance(curve.form, Relative):  # A standard table may turn as it likes.
        curve = replace(curve, form=curve.form.ratio)
    for clock in CLOCKS if extend else ():
        if clock in variables and clock in curve.spans:
            found += _turns(curve, cells, variables, clock)
    return found


def _turns(curve: Curve, cells: pd.DataFrame, variables: set[str], clock: str) -> list[Caution]:
    """The nearest turn on each side of the data, among a spread of the kinds of life in it."""
    lives = pd.DataFrame(centres(cells))[sorted(variables - {clock})].drop_duplicates()
    lives = lives.iloc[:: max(1, len(lives) // _MOST_LIVES)]
    others = {name: column.to_numpy()[:, None] for name, column in lives.items()}
    found = []
    for edge, direction, side in ((curve.spans[clock].min(), -1, "below"), (curve.spans[clock].max(), 1, "above")):
        points = edge + direction * _STEP * np.arange(-1, OLDEST / _STEP)
        points = points[points > 0]
        try:
            rates = np.atleast_2d(curve.intensity({**others, clock: points}))
        except InputError:  # a term has no value out there, which its user is told
            continue
        if rates.shape[1] < 3:
            continue
        with np.errstate(invalid="ignore"):
            change = np.diff(rates)
            signs = np.where(np.abs(change) > 1e-10 * rates[:, 1:], np.sign(change), 0)
        first = np.take_along_axis(signs, (signs != 0).argmax(axis=1)[:, None], axis=1)
        if (turned := signs * first < 0).any():
            step = turned.any(axis=0).argmax()
            kind = "peak" if first[turned[:, step].argmax(), 0] > 0 else "trough"
            caution = (
                f"turns at {clock} {points[step]:.1f}, a {kind} {side} its data, which "
                f"{'ends' if direction > 0 else 'starts'} at {edge:g}. It is used past that turn. Try a simpler law."
            )
            start, end = sorted((points[step], direction * np.inf))
            found.append(Caution(clock, start, end, caution))
    return found
