"""Remarks on keys that a study states and that change nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import warn
from msmodel.model import Benefit, Premium, Rate
from msmodel.model.policies import Book
from msmodel.model.rates import CLAIM_TIME
from msmodel.study.parameters import named_by
from msmodel.study.profit import BASES
from msmodel.study.schema import StudyFile

_WAITS = {"deferred": "is deferred for", "waiting": "has a waiting period of", "moratorium": "has a moratorium of"}


def warn_of_idle_keys(sections: StudyFile, policies: pd.DataFrame, book: Book, tested: bool) -> None:
    """`tested` says whether there is a profit test, which runs in steps whatever the clock."""
    basis, contract = sections.basis, sections.contract
    if basis is None:
        return
    benefits = contract.benefits if contract else {}
    if not basis.step and not tested:
        keys = [f"basis.{key}" for key in sorted(basis.model_fields_set & {"decrements", "order", "at_step_end"})]
        keys += [f'whole_steps of "{name}"' for name, each in benefits.items() if each.whole_steps]
        keys += [f'paid of "{name}"' for name, each in benefits.items() if each.paid not in (None, "year end")]
        for key in keys:
            warn(f'{key} changes nothing in continuous time. It needs clock = "monthly" or "annual".')
    if basis.step == 1 and contract:
        payments: dict[str, Premium | Benefit] = {"the premium": contract.premium}
        payments |= {f'"{name}"': each for name, each in benefits.items() if not (each.deferred or each.limit)}
        for name, each in payments.items():
            if each.frequency in ("monthly", "quarterly", "half-yearly"):
                warn(
                    f"The frequency of {name} is {each.frequency}, but the annual clock pays a year's instalments "
                    'together. To date each one, set clock = "monthly".'
                )
    if basis.between_terms == "steps" and not len(basis.curve_terms):
        warn("basis.between_terms changes nothing at one flat rate of interest. It needs a yield curve.")
    longest = np.maximum(book.end, book.end - book.start + book.sojourn).max()
    for name, benefit in benefits.items():
        for key, words in _WAITS.items():
            if not isinstance(wait := getattr(benefit, key), Rate) and wait >= longest + benefit.runs_on > 0:
                warn(
                    f'"{name}" {words} {wait:g} years, which outlasts every policy, so it is never paid. A shorter '
                    'period needs its unit, as in "13 weeks".'
                )
        timed = benefit.deferred or benefit.limit or benefit.claim_escalation is not None
        if benefit.linked and not timed and CLAIM_TIME not in benefit.amount.variables:
            warn(f'linked changes nothing for "{name}", which has no deferred period or limit for a relapse to resume.')
    term, own = contract.term if contract else None, policies.get("term")
    if isinstance(term, float) and own is not None and own.notna().all() and not (own == term).any():
        warn(f"contract.term = {term:g} changes nothing, since every policy has a term of its own.")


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


def warn_of_unread_overrides(overrides: Mapping[str, Any], document: Mapping[str, Any]) -> None:
    """A study may hold a parameter for those that extend it, but to set one that it never reads is a slip."""
    read = named_by([value for key, value in document.items() if key not in ("parameters", "rates")], document)
    for name in document.get("parameters", {}).keys() - read.keys():
        if f"parameters.{name}" in overrides:
            warn(f'Nothing in the study reads the parameter "{name}", so setting it changes no result.')
