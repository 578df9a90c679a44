"""What a policy pays and charges."""

from collections.abc import Mapping
from typing import Literal, Self

import pandas as pd
from pydantic import model_validator

from msmodel.errors import InputError, located, suggest
from msmodel.model.description import Description
from msmodel.model.fields import Amount, Names, Number, Period, period_name
from msmodel.model.formula import Formula
from msmodel.model.rates import Rate

Frequency = Literal["continuous", "monthly", "quarterly", "annual"]
Timing = Literal["advance", "arrears"]
PAYMENTS_A_YEAR = {"continuous": 0, "monthly": 12, "quarterly": 4, "annual": 1, "single": 1}


def _how_often(frequency: str, timing: str) -> str:
    return {"continuous": "continuously", "single": "once, at issue"}.get(frequency, f"{frequency} in {timing}")


def _check_timing(frequency: str, timing: str) -> None:
    if timing == "arrears" and frequency in ("continuous", "single"):
        raise InputError(f'a {frequency} payment cannot be in arrears. Give a frequency such as "monthly".')


def _check_growth(payment: "Premium | Benefit", *keys: str) -> None:
    for key in keys:
        if not -1 < (getattr(payment, key) or 0) < 1:
            raise InputError(f"{key} is {getattr(payment, key):g}, which is no annual rate. Write 3% as 0.03.")
    if payment.indexed and "escalation" not in payment.model_fields_set:
        raise InputError("an indexed amount needs the inflation that its price assumes. Add escalation = 0.025, say.")


def anniversaries(clock: str, timing: str) -> str:
    """A formula for the rises so far. An instalment in arrears on an anniversary belongs to the year that ends."""
    return f"max(0, -floor(-({clock})) - 1)" if timing == "arrears" else f"floor({clock})"


def _growth(payment: "Premium | Benefit") -> str:
    if payment.indexed:
        return f", following the price index on each policy anniversary (priced at {payment.escalation:.2%} a year)"
    return f", rising by {payment.escalation:.2%} on each policy anniversary" if payment.escalation else ""


class Premium(Description):
    """Paid `while_in` these states (by default the first), at the full rate unless `share` gives a state a part.

    It is solved for unless `amount` gives a year's worth. `waiver` names benefits during whose payment it stops.
    `escalation` and `indexed` are as for a benefit.
    """

    while_in: Names | None = None
    frequency: Literal[Frequency, "single"] = "continuous"
    timing: Timing = "advance"
    share: Mapping[str, Amount] = {}
    term: Period | None = None
    amount: Amount | None = None
    waiver: Names = ()
    escalation: Number = 0
    indexed: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_timing(self.frequency, self.timing)
        _check_growth(self, "escalation")
        if self.term == 0 or self.while_in == ():
            raise InputError("no premium is ever payable. Give it a term above 0 and at least one state.")
        for state, share in self.share.items():
            if not share.variables and not 0 <= (value := float(share())) <= 1:
                raise InputError(f'the share of "{state}" is {value:g}. A share lies between 0 and 1.')
        return self

    def describe(self) -> tuple[str, str]:
        states = [
            f"{state} (share {self.share[state].describe()})" if state in self.share else state
            for state in self.while_in or ["the first state"]
        ]
        when = f"{_how_often(self.frequency, self.timing)}, while in {', '.join(states)}"
        when += f", for {self.term:g} years" if self.term else ""
        when += f", waived during {', '.join(self.waiver)}" if self.waiver else ""
        return when, (self.amount.describe() if self.amount else "solved for") + _growth(self)


class Benefit(Description):
    """An `amount` paid `on` moves, `while_in` states (a year's worth), or `at_end` of the term in states.

    An annuity starts once a claim has lasted the `deferred` period, and is paid for at most `limit`. A relapse within
    the `linked` period resumes the claim. A lump sum with a `survival` period is paid when that is over, `unless` the
    life has entered one of those states; if `backdated`, it is valued as if paid at the move.
    `escalation` raises the amount on each policy anniversary; with
    `claim_escalation` it stops at the start of a claim, and that rate applies on each anniversary of payment. If
    `indexed`, a simulation of risk puts its price index in the place of `escalation`.

    Some benefits depend on the whole path, and are priced by simulation. An annuity is paid for at most
    `lifetime_limit` over all claims, and then `ends_policy` if it says so. A lump sum may be a multiple `of_premiums`
    paid, or shrink with the share `of_unused` lifetime limit of an annuity, and be `less` what other benefits paid.
    """

    amount: Amount
    on: Names = ()
    while_in: Names = ()
    at_end: Names = ()
    frequency: Frequency = "continuous"
    timing: Timing = "advance"
    deferred: Period = 0
    limit: Period | None = None
    linked: Period = 0
    survival: Period = 0
    unless: Names | None = None
    backdated: bool = False
    escalation: Number = 0
    claim_escalation: Number | None = None
    indexed: bool = False
    lifetime_limit: Period | None = None
    ends_policy: bool = False
    of_premiums: bool = False
    of_unused: str | None = None
    less: Names = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(map(bool, (self.on, self.while_in, self.at_end))) != 1:
            raise InputError("a benefit needs exactly one of on, while_in and at_end.")
        if not self.while_in and (self.frequency, self.timing) != ("continuous", "advance"):
            raise InputError("a lump sum is paid when it falls due. Only a while_in benefit has frequency and timing.")
        _check_timing(self.frequency, self.timing)
        for key in () if self.while_in else ("deferred", "limit", "lifetime_limit", "linked", "claim_escalation"):
            if getattr(self, key) != Benefit.model_fields[key].default:
                raise InputError(f"{key} applies to a while_in benefit. A lump sum may have a survival period.")
        if (self.survival or self.unless or self.backdated) and not self.on:
            raise InputError("survival applies to a lump sum paid on a move. An annuity may have a deferred period.")
        if (self.unless or self.backdated) and "survival" not in self.model_fields_set:
            raise InputError('unless and backdated apply to a survival period. Add one, as in survival = "28 days".')
        if self.survival and "sojourn" in self.amount.variables:
            raise InputError("an amount with a survival period cannot depend on sojourn.")
        if 0 in (self.limit, self.lifetime_limit):
            raise InputError("with a limit of 0 nothing is ever paid. Remove the key for no limit.")
        _check_growth(self, "escalation", "claim_escalation")
        if self.indexed and self.claim_escalation is not None:
            raise InputError(
                "an indexed amount follows prices both before and during a claim. Remove claim_escalation."
            )
        if self.ends_policy and not self.lifetime_limit:
            raise InputError("ends_policy applies when a lifetime_limit is used up, and there is none.")
        if self.while_in and (self.of_premiums or self.of_unused or self.less):
            raise InputError("of_premiums, of_unused and less apply to a lump sum, paid on a move or at_end.")
        return self

    @property
    def escalated(self) -> tuple[Rate, Rate]:
        """The amount with its escalation, as a factor fixed for each policy and one that moves."""
        scale, shape = self.amount.factors()
        if self.claim_escalation is not None:
            during = anniversaries("sojourn - deferred", self.timing)
            growth = f"before ** max(0, floor(time - sojourn)) * during ** max(0, {during})"
        elif self.escalation:
            growth = f"before ** {anniversaries('time', self.timing)}"
        else:
            return scale, shape
        rates = {"before": 1 + self.escalation, "during": 1 + (self.claim_escalation or 0), "deferred": self.deferred}
        return scale, Formula(f"amount * {growth}", {"amount": shape, **rates})

    def describe(self) -> tuple[str, str]:
        amount = f"{self.amount.describe()}{' a year' if self.while_in else ''}"
        amount += " times the premiums paid" if self.of_premiums else ""
        amount += f", times the unused share of {self.of_unused}" if self.of_unused else ""
        amount += _growth(self)
        amount += f", less what {', '.join(self.less)} paid" if self.less else ""
        if self.claim_escalation is not None:
            amount += " before a claim, and" if self.escalation else ", rising"
            amount += f" by {self.claim_escalation:.2%} a year in payment"
        if self.at_end:
            return f"at the end of the term, if in {', '.join(self.at_end)}", amount
        if self.on:
            forfeit = f" unless in {', '.join(self.unless)} by then" if self.unless else ""
            survival = f", after a survival period of {period_name(self.survival)}{forfeit}" if self.survival else ""
            return f"on {'; '.join(self.on)}{survival}{', backdated' if survival and self.backdated else ''}", amount
        when = f"{_how_often(self.frequency, self.timing)}, while in {', '.join(self.while_in)}"
        when += f", deferred {period_name(self.deferred)}" if self.deferred else ""
        when += f", for at most {period_name(self.limit)} a claim" if self.limit else ""
        when += f", for at most {period_name(self.lifetime_limit)} in all" if self.lifetime_limit else ""
        when += ", which ends the policy" if self.ends_policy else ""
        when += f", linked within {period_name(self.linked)}" if self.linked else ""
        return when, amount


class Contract(Description):
    """A premium and named benefits, for a `term` or up `to_age`. Its keys are those of the study file.

    >>> contract = Contract(term=20, benefits={"death": {"on": "* -> dead", "amount": "sum_assured"}})
    >>> contract.benefits["death"].describe()
    ('on * -> dead', 'sum_assured')
    """

    term: Period | None = None
    to_age: Number | None = None
    premium: Premium = Premium()
    benefits: Mapping[str, Benefit] = {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.term is not None and self.to_age is not None:
            raise InputError("give term or to_age, not both.")
        if "policy" in self.benefits:
            raise InputError('"policy" cannot name a benefit: tables of results use it for the policy.')
        annuities = [name for name, benefit in self.benefits.items() if benefit.while_in]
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
                self._check_path(name, benefit)
        return self

    def _check_path(self, name: str, benefit: Benefit) -> None:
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

    def describe(self) -> pd.DataFrame:
        rows = [
            ("premium", *self.premium.describe()),
            *((name, *each.describe()) for name, each in self.benefits.items()),
        ]
        return pd.DataFrame(rows, columns=["payment", "when", "amount"])
