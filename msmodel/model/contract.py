"""What a policy pays and charges."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import pandas as pd
from pydantic import PlainValidator, ValidationInfo, model_validator

from msmodel.errors import InputError, located, suggest
from msmodel.model.description import Description
from msmodel.model.fields import NUMBER_OR_TEXT, Amount, PolicyNumber, as_years
from msmodel.model.payments import PAYMENTS_A_YEAR, Benefit, Premium
from msmodel.model.rates import Rate

__all__ = ["PAYMENTS_A_YEAR", "WHOLE_LIFE", "Benefit", "Contract", "Premium"]

WHOLE_LIFE = "life"
Key = tuple[str | None, str]
"""A benefit's name, or None for the premium, and one of its keys."""


def _term(value: Any, info: ValidationInfo) -> float | str:
    return WHOLE_LIFE if str(value).strip().casefold() in ("life", "whole life") else as_years(value, info.context)


class Contract(Description):
    """A premium and named benefits. Its keys are those of a study's `[contract]`, which docs/contracts.md explains.

    Args:
        term: the years of cover from issue, or "life". A policy's own `term` takes precedence.
        to_age: the age at which cover ends, in place of a term.
        premium: a dict with any of while_in, frequency, timing, share, term, amount, net_multiple, rounded, waiver
            and escalation. By default it is paid continuously in the first state, and solved for.
        benefits: a dict of dicts, by name. Each has an amount and one of on (moves), while_in (states) and at_end.
            Annuities may add frequency, timing, deferred, limit and linked; lump sums, paid and survival.
            `help(msmodel.model.Benefit)` has the rest.
        paid_up: for each state in which the policy is paid up, the share of the reserve that buys its benefits.

    >>> contract = Contract(term=20, benefits={"death": {"on": "* -> dead", "amount": "sum_assured"}})
    >>> contract.benefits["death"].describe()
    ('on * -> dead', 'sum_assured')
    """

    term: Annotated[Any, PlainValidator(_term), NUMBER_OR_TEXT] | None = None
    """The years of cover from issue, or "life". A policy's own `term` takes precedence."""
    to_age: PolicyNumber | None = None
    """The age at which cover ends, in place of a term."""
    premium: Premium = Premium()
    """What the policy charges."""
    benefits: Mapping[str, Benefit] = {}
    """What it pays, by name."""
    paid_up: Mapping[str, Amount] = {}
    """For each state in which the policy is paid up, the share of the reserve that buys its reduced benefits."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.term is not None and self.to_age is not None:
            raise InputError("give term or to_age, not both.")
        if "policy" in self.benefits:
            raise InputError('"policy" cannot name a benefit: tables of results use it for the policy.')
        annuities = [name for name, benefit in self.benefits.items() if benefit.is_annuity]
        for name in self.premium.waiver:
            if name not in annuities:
                raise InputError(f'premium.waiver: "{name}" names no while_in benefit. {suggest(name, annuities)}')
            if self.benefits[name].lifetime_limit and not self.benefits[name].ends_policy:
                raise InputError(
                    f'premium.waiver: "{name}" has a lifetime_limit, and premiums cannot start again when it is used '
                    "up. Add ends_policy = true, or leave its states out of premium.while_in."
                )
        for name, benefit in self.benefits.items():
            with located(f'benefit "{name}"'):
                self._check_among_others(name, benefit)
        return self

    def _check_among_others(self, name: str, benefit: Benefit) -> None:
        others = [each for each in self.benefits if each != name]
        for other in set(benefit.less) - set(others):
            raise InputError(f'less: "{other}" names no other benefit. {suggest(other, others)}')
        pools = [each for each in others if self.benefits[each].lifetime_limit]
        if benefit.of_unused is not None and benefit.of_unused not in pools:
            hint = suggest(benefit.of_unused, pools)
            raise InputError(f'of_unused: "{benefit.of_unused}" names no benefit with a lifetime_limit. {hint}')
        indexed = any(self.benefits[each].indexed for each in (name, *benefit.less))
        if (benefit.less and indexed) or (benefit.of_premiums and self.premium.indexed):
            raise InputError("less and of_premiums cannot be used with indexed amounts. Use of_unused, or escalation.")
        if benefit.of_premiums and (self.premium.net_multiple or self.premium.stated_at == "today"):
            raise InputError("of_premiums needs a premium that is solved for, or stated as it was at issue.")
        if benefit.at_end and self.runs_on:
            raise InputError("a contract whose cover runs_on past its term cannot also pay at_end.")

    @property
    def runs_on(self) -> float:
        """The longest that any cover can outlast the term."""
        return max((each.runs_on for each in self.benefits.values()), default=0)

    @property
    def by_policy(self) -> dict[Key, Rate]:
        """The keys of its premium and benefits that are formulas of the policies' columns."""
        keys = ("frequency", "term", "deferred", "limit", "linked", "survival", "waiting", "moratorium")
        payments: dict[str | None, Description] = {None: self.premium}
        payments |= self.benefits.items()
        return {
            (name, key): value
            for name, payment in payments.items()
            for key in (*keys, "escalation", "claim_escalation")
            if isinstance(value := getattr(payment, key, None), Rate)
        }

    def with_terms(self, values: Mapping[Key, Any]) -> Self:
        """A copy in which these keys have these values, checked as any contract is."""

        def changed(name: str | None, payment: Any) -> Any:
            given = {key: getattr(payment, key) for key in payment.model_fields_set}
            given |= {key: value for (owner, key), value in values.items() if owner == name}
            with located("premium" if name is None else f'benefit "{name}"'):
                return type(payment)(**given)

        benefits = {name: changed(name, each) for name, each in self.benefits.items()}
        return self.model_copy(update={"premium": changed(None, self.premium), "benefits": benefits})

    def describe(self) -> pd.DataFrame:
        rows = [
            ("premium", *self.premium.describe()),
            *((name, *each.describe()) for name, each in self.benefits.items()),
            *(
                ("paid up", f"in {state}", f"the benefits that {share.describe()} times the reserve buys")
                for state, share in self.paid_up.items()
            ),
        ]
        return pd.DataFrame(rows, columns=["payment", "when", "amount"])
