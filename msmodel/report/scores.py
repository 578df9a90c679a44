"""The rows of the scorecard: what each compared value counts as, and the count that follows."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msmodel.model.rates import Floats

# Each compared value counts as the first of these that fits it.
KINDS = {
    "misses": "disagree with the paper",
    "zeros": "are zero",
    "repeats": "repeat another value",
    "fitted": "rest on inputs or readings that were fitted to them",
    "arithmetic": "are worked in the notebook, and test no part of the package",
    "loose": "agree only within a wide tolerance",
    "tight": "are tight, independent tests of the package",
}
COLUMNS = [
    *("paper", "table", "class", "cells", "within", "worst_error", "tolerance", "measure", "left_out", "printed"),
    *("note", "computed_by", "fitted_inputs", "money", "test", "changed", *KINDS),
]
PLANTED_ERROR = 0.1
_TIGHT = 0.01

Mask = NDArray[np.bool_]


def sensitive(published: Floats, computed: Floats, allowed: Floats) -> Mask:
    """The cells that would leave the absolute tolerance `allowed` if our value were 10% higher, and if 10% lower."""
    higher, lower = (np.abs(computed * (1 + side * PLANTED_ERROR) - published) > allowed for side in (1, -1))
    return higher & lower


def narrow(published: Floats, allowed: Floats) -> Mask:
    """The cells whose absolute tolerance is at most 1% of the value, or one unit of the table's last printed digit."""
    known = published[np.isfinite(published)]
    places = next((n for n in range(15) if np.allclose(known, known.round(n), rtol=1e-13, atol=0)), 15)
    return allowed <= np.maximum(_TIGHT * np.abs(published), 10.0**-places) * (1 + 1e-9)


def failed(score: Mapping[str, Any]) -> bool:
    """Whether a row fails the run. A known disagreement does so only if our value has changed."""
    return bool(score["changed"] if score["class"] == "disagrees" else score["within"] < score["cells"])


def count(scores: Iterable[Mapping[str, Any]], money: bool = False) -> dict[str, int]:
    """How many published values are of each kind. `money` keeps premiums, reserves and present values alone."""
    rows = [score for score in scores if score["printed"] and (score["money"] or not money)]
    return {kind: sum(int(score[kind]) for score in rows) for kind in ("cells", *KINDS)}


def headline(scores: Iterable[Mapping[str, Any]]) -> str:
    """The count in words, as the page, the command and the manual give it."""
    rows = list(scores)
    whole, money = count(rows), count(rows, money=True)
    values = (
        "Of {cells:,} published values compared, {tight:,} are tight, independent tests of the package, and "
        "{misses:,} disagree with the paper."
    )
    amounts = (
        " Of the {cells:,} premiums, reserves and present values among them, {tight:,} are such tests and "
        "{misses:,} disagree."
    )
    return values.format(**whole) + amounts.format(**money) * bool(money["cells"])
