"""Remarks on keys that a study states and that change nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import warn
from msmodel.model import Model, Rate
from msmodel.model.policies import Book
from msmodel.study.parameters import named_by
from msmodel.study.profit import BASES
from msmodel.study.schema import StudyFile


def warn_of_idle_keys(sections: StudyFile, model: Model, policies: pd.DataFrame, book: Book, tested: bool) -> None:
    """`tested` says whether there is a profit test, which runs in steps whatever the clock."""
    basis, contract = sections.basis, sections.contract
    if basis is not None and not basis.step and not tested:
        for key in sorted(basis.model_fields_set & {"decrements", "order", "at_step_end"}):
            warn(f'basis.{key} changes nothing in continuous time. It needs clock = "monthly" or "annual".')
    if contract is None:
        return
    longest = np.maximum(book.end, book.end - book.start + book.sojourn).max()
    for name, benefit in contract.benefits.items():
        if not isinstance(benefit.deferred, Rate) and benefit.deferred >= longest:
            warn(
                f'"{name}" is deferred for {benefit.deferred:g} years, which outlasts every policy, so it is never '
                'paid. A shorter period needs its unit, as in "13 weeks".'
            )


def warn_of_idle_parameters(basis: str, document: Mapping[str, Any]) -> None:
    """A basis of the profit test has its own rates, benefits, interest and expenses, and shares all else."""
    profit = document["profit"]
    changed = profit[basis].get("parameters", {}).keys()
    shared = {f"profit.{key}": value for key, value in profit.items() if key not in BASES}
    remarked = set()
    for key, value in (shared | {"policies": document.get("policies")}).items():
        for name in sorted(changed & named_by(value, document)):
            remarked.add(name)
            warn(f'The {basis} basis changes "{name}", but {key} is the same on every basis, and keeps its value.')
    own = [value for key, value in profit[basis].items() if key != "parameters"]
    own += [
        document.get(key) for key in ("transitions", "data", "scale", "scale_from_age", "joint", "contract", "basis")
    ]
    for name in sorted(changed - named_by(own, document).keys() - remarked):
        warn(f'The {basis} basis changes "{name}", which no rate, benefit or expense reads.')
