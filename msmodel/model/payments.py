"""The premium and the benefits of a contract, as a study describes them."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, ValidationInfo, WithJsonSchema, model_validator

from msmodel.errors import InputError, suggest
from msmodel.model.description import Description
from msmodel.model.fields import (
    Amount,
    GradedAmount,
    Names,
    Number,
    Period,
    PolicyNumber,
    PolicyPeriod,
    by_policy,
    describe_term,
    period_name,
)
from msmodel.model.formula import Formula, product
from msmodel.model.rates import Rate

Timing = Literal["advance", "arrears"]
Paid = Literal["start", "middle", "end", "year end"]
PAYMENTS_A_YEAR = {"continuous": 0, "monthly": 12, "quarterly": 4, "half-yearly": 2, "annual": 1, "single": 1}
_OTHER_SPELLINGS = ("yearly", "annually", "weekly", "daily", "once", "semiannual")


def as_frequency(value: Any, parameters: Mapping[str, Any] | None = None) -> str:
    """From its name, or the number of payments a year."""
    value = (parameters or {}).get(value, value) if isinstance(value, str) else value
    for name, count in PAYMENTS_A_YEAR.items():
        if not isinstance(value, bool) and (value == count or str(value).strip().casefold() == name):
            return name
    raise InputError(f'"{value}" is not known. {suggest(value, PAYMENTS_A_YEAR)}')


def _frequency(value: Any, info: ValidationInfo) -> str | Rate:
    if isinstance(value, str) and get_close_matches(value, [*PAYMENTS_A_YEAR, *_OTHER_SPELLINGS], cutoff=0.8):
        return as_frequency(value, info.context)  # It is a slip, and no column.
    return by_policy(as_frequency).func(value, info)  # type: ignore[call-arg]


Frequency = Annotated[Any, PlainValidator(_frequency), WithJsonSchema({"type": ["string", "number"]})]


def anniversaries(clock: str, timing: str) -> str:
    """A formula for the rises so far. An instalment in arrears on an anniversary belongs to the year that ends."""
    return f"max(0, -floor(-({clock})) - 1)" if timing == "arrears" else f"floor({clock})"


def _how_often(frequency: str | Rate, timing: str) -> str:
    if isinstance(frequency, Rate):
        return f"as often as {frequency.describe()} says, in {timing}"
    return {"continuous": "continuously", "single": "once, at issue"}.get(frequency, f"{frequency} in {timing}")


def _check_timing(frequency: str | Rate, timing: str) -> None:
    if timing == "arrears" and frequency in ("continuous", "single"):
        raise InputError(f'a {frequency} payment cannot be in arrears. Give a frequency such as "monthly".')


def _check_growth(payment: "Premium | Benefit", *keys: str) -> None:
    for key in keys:
        if not isinstance(rate := getattr(payment, key) or 0, Rate) and not -1 < rate < 1:
            raise InputError(f"{key} is {rate:g}, which is no annual rate. Write 3% as 0.03.")
    if payment.indexed and "escalation" not in payment.model_fields_set:
        raise InputError("an indexed amount needs the inflation that its price assumes. Add escalation = 0.025, say.")


def _percent(rate: float | Rate) -> str:
    return describe_term(rate, "{:.2%}".format)


def _growth(payment: "Premium | Benefit") -> str:
    rate = _percent(payment.escalation)
    if payment.indexed:
        return f", following the price index on each policy anniversary (priced at {rate} a year)"
    return f", rising by {rate} on each policy anniversary" if payment.escalation else ""


class Premium(Description):
    """What the policy charges. It is solved for, unless `amount`, `net_multiple` or the policies state it.

    Its arguments are the keys of `[contract.premium]`. `Premium.model_fields` and docs/contracts.md describe each.

    >>> Premium(frequency="monthly", term=10).describe()
    ('monthly in advance, while in the first state, for 10 years', 'solved for')
    """

    while_in: Names | None = None
    """The states that pay; by default the first."""
    frequency: Frequency = "continuous"
    """Continuous, monthly, quarterly, half-yearly, annual or single; or a column or formula of payments a year."""
    timing: Timing = "advance"
    """Whether instalments are paid in advance or in arrears."""
    share: Mapping[str, Amount] = {}
    """The part of the premium that a state pays."""
    term: PolicyPeriod | None = None
    """How long premiums last; by default as long as the cover."""
    amount: Amount | None = None
    """A year's premium, as a number or a formula, which may read a tariff."""
    net_multiple: Number | None = None
    """Charge this multiple of the net premium."""
    rounded: Number | None = None
    """Round each instalment to a multiple of this, such as 0.01."""
    waiver: Names = ()
    """Benefits during whose payment no premium is due."""
    escalation: PolicyNumber = 0
    """The rise on each policy anniversary."""
    indexed: bool = False
    """Whether a simulation of risk puts its price index in the place of `escalation`."""
    stated_at: Literal["issue", "today"] | None = None
    """Whether the policies' column `premium` holds a changing premium's level at issue, the default, or today."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_timing(self.frequency, self.timing)
        _check_growth(self, "escalation")
        if self.term == 0 or self.while_in == ():
            raise InputError("no premium is ever payable. Give it a term above 0 and at least one state.")
        if self.amount is not None and self.net_multiple is not None:
            raise InputError("give an amount or a net_multiple, not both.")
        for key in ("net_multiple", "rounded"):
            if (value := getattr(self, key)) is not None and value <= 0:
                raise InputError(f"{key} is {value:g}, but should be above 0.")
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
        when += f", for {describe_term(self.term, '{:g}'.format)} years" if self.term else ""
        when += f", waived during {', '.join(self.waiver)}" if self.waiver else ""
        solved = f"{self.net_multiple:g} times the net premium" if self.net_multiple else "solved for"
        rounded = f", with each instalment rounded to {self.rounded:g}" if self.rounded else ""
        return when, (self.amount.describe() if self.amount else solved) + rounded + _growth(self)


class Benefit(Description):
    """An `amount` paid `on` moves, `while_in` states (a year's worth), or `at_end` of the term in states.

    Its arguments are the keys of `[contract.benefits.NAME]`. `Benefit.model_fields` and docs/contracts.md describe
    each. Claim conditions and escalation may be formulas of the policies' columns.

    >>> Benefit(while_in="sick", amount=12000, deferred="3 months").deferred
    0.25
    """

    amount: GradedAmount
    """A number, a formula, or a table of them by state. For an annuity it is a year's worth."""
    on: Names = ()
    """The moves on which a lump sum is paid."""
    while_in: Names = ()
    """The states in which an annuity is paid, or in which claims arise `at_rate`."""
    at_end: Names = ()
    """The states in which a lump sum is paid when the term ends."""
    at_rate: Amount | None = None
    """The intensity of lump sum claims that leave the state unchanged."""
    frequency: Frequency = "continuous"
    """How often an annuity is paid, as for the premium."""
    timing: Timing = "advance"
    """Whether its instalments are paid in advance or in arrears."""
    whole_steps: bool = False
    """On a monthly or annual clock, pay arrears only to lives that were in payment through the whole step."""
    paid: Paid | None = None
    """When a lump sum is paid: at the start, middle or end of its step, or at the end of the policy year."""
    deferred: PolicyPeriod = 0
    """An annuity starts once the claim has lasted this long."""
    limit: PolicyPeriod | None = None
    """The longest period of payment for each claim."""
    linked: PolicyPeriod = 0
    """A relapse within this period resumes the earlier claim, if its payment had begun."""
    survival: PolicyPeriod = 0
    """A lump sum is paid when this period is over."""
    unless: Names | None = None
    """States whose entry during the survival period forfeits the sum."""
    backdated: bool = False
    """Value a sum that has a survival period as if it were paid at the move."""
    waiting: PolicyPeriod = 0
    """Nothing is paid for a claim that begins within this period from issue."""
    moratorium: PolicyPeriod = 0
    """Nothing is paid for a move within this period of entering the state, as before a second claim."""
    runs_on: Period = 0
    """After the term, lives already in its states stay covered until their stay has lasted this long."""
    escalation: PolicyNumber = 0
    """The rise on each policy anniversary."""
    claim_escalation: PolicyNumber | None = None
    """The rise on each anniversary of payment. `escalation` then stops when the claim starts."""
    indexed: bool = False
    """Whether a simulation of risk puts its price index in the place of `escalation`."""
    lifetime_limit: Period | None = None
    """The longest period of payment over all claims."""
    ends_policy: bool = False
    """Whether the policy ends when the lifetime limit is used up."""
    of_premiums: bool = False
    """The amount is a multiple of the premiums paid."""
    of_reserve: bool = False
    """The amount is a share of the reserve, as a surrender value is."""
    of_unused: str | None = None
    """The amount shrinks with the unused share of this annuity's lifetime limit."""
    less: Names = ()
    """Benefits whose earlier payments are taken off this one."""

    @property
    def is_annuity(self) -> bool:
        return bool(self.while_in) and self.at_rate is None

    def _given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) != Benefit.model_fields[key].default]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(map(bool, (self.on, self.while_in, self.at_end))) != 1:
            raise InputError("a benefit needs exactly one of on, while_in and at_end.")
        if self.at_rate is not None and not self.while_in:
            raise InputError("at_rate needs while_in: the states in which such claims arise.")
        if self.at_rate is not None and not self.at_rate.variables and float(self.at_rate()) < 0:
            raise InputError("at_rate is negative. It is the number of claims that a life makes in a year.")
        self._check_annuity() if self.is_annuity else self._check_lump_sum()
        for key in () if self.on else self._given("moratorium", "of_reserve"):
            raise InputError(f"{key} applies to a lump sum paid on a move.")
        if self._given("survival", "unless", "backdated") and not self.on:
            raise InputError("survival applies to a lump sum paid on a move. An annuity may have a deferred period.")
        _check_growth(self, "escalation", "claim_escalation")
        return self

    def _check_annuity(self) -> None:
        _check_timing(self.frequency, self.timing)
        if self.frequency == "single":
            raise InputError('an annuity cannot be "single". For one payment, use on or at_end.')
        if self.paid:
            raise InputError("paid applies to a lump sum. An annuity has frequency and timing.")
        if self.whole_steps and self.timing != "arrears":
            raise InputError('whole_steps applies to instalments in arrears. Add timing = "arrears".')
        if 0 in (self.limit, self.lifetime_limit):
            raise InputError("with a limit of 0 nothing is ever paid. Remove the key for no limit.")
        if self.indexed and self.claim_escalation is not None:
            raise InputError(
                "an indexed amount follows prices both before and during a claim. Remove claim_escalation."
            )
        if self.ends_policy and not self.lifetime_limit:
            raise InputError("ends_policy applies when a lifetime_limit is used up, and there is none.")
        if self._given("of_premiums", "of_unused", "less"):
            raise InputError("of_premiums, of_unused and less apply to a lump sum, paid on a move or at_end.")
        if self.linked and (self.waiting or self.runs_on or (self.escalation and self.claim_escalation is not None)):
            raise InputError(
                "a linked claim does not remember when it first began, which waiting, runs_on and escalation "
                "together with claim_escalation all need. Remove one of them."
            )

    def _check_lump_sum(self) -> None:
        if self._given("frequency", "timing", "whole_steps"):
            raise InputError(
                "a lump sum is paid when it falls due. Only a while_in benefit has frequency and timing; for when "
                "a lump sum is paid within its step, use paid."
            )
        for key in self._given("deferred", "limit", "lifetime_limit", "linked", "claim_escalation"):
            raise InputError(f"{key} applies to a while_in benefit. A lump sum may have a survival period.")
        if self.ends_policy:
            raise InputError("ends_policy applies when a lifetime_limit is used up, and there is none.")
        if self.on and (self.unless or self.backdated) and "survival" not in self.model_fields_set:
            raise InputError('unless and backdated apply to a survival period. Add one, as in survival = "28 days".')
        if self.survival and ("sojourn" in self.amount.variables or self.moratorium or self.runs_on):
            raise InputError(
                "an amount with a survival period cannot depend on sojourn, nor have a moratorium or runs_on."
            )
        if self.survival and self.paid:
            raise InputError("a sum with a survival period is paid when that is over. Remove paid, or use backdated.")
        for key in self._given("paid", "waiting", "runs_on") if self.at_end else ():
            raise InputError(f"{key} does not apply to a sum that is paid at the end of the term.")
        for key in self._given("of_premiums", "of_unused", "less") if self.at_rate or self.of_reserve else ():
            raise InputError(f"{key} cannot be used with at_rate or of_reserve.")
        if self.of_reserve and self._given("escalation", "indexed", "survival"):
            raise InputError("a share of the reserve can have no escalation and no survival period.")

    def growth(self, duration: str = "sojourn") -> Rate | None:
        """The factor by which the amount has risen, where `duration` names the claim's clock."""
        if self.claim_escalation is not None:
            text = f"(1 + during) ** max(0, {anniversaries(f'{duration} - deferred', self.timing)})"
            text += f" * (1 + before) ** max(0, floor(time - {duration}))" if self.escalation else ""
        elif self.escalation:
            text = f"(1 + before) ** {anniversaries('time', self.timing)}"
        else:
            return None
        return Formula(text, {"before": self.escalation, "during": self.claim_escalation, "deferred": self.deferred})

    @property
    def escalated(self) -> tuple[Rate, Rate]:
        """The amount with its escalation, as a fixed factor and one that moves. Released notebooks read it."""
        scale, shape = self.amount.factors()
        return scale, product(shape, growth) if (growth := self.growth()) else shape

    def describe(self) -> tuple[str, str]:
        amount = f"{self.amount.describe()}{' a year' if self.is_annuity else ''}"
        amount += " times the premiums paid" if self.of_premiums else " times the reserve" if self.of_reserve else ""
        amount += f", times the unused share of {self.of_unused}" if self.of_unused else ""
        amount += _growth(self)
        amount += f", less what {', '.join(self.less)} paid" if self.less else ""
        if self.claim_escalation is not None:
            amount += " before a claim, and" if self.escalation else ", rising"
            amount += f" by {_percent(self.claim_escalation)} a year in payment"
        when = self._when()
        when += f", except within {describe_term(self.waiting)} of issue" if self.waiting else ""
        when += f", after a moratorium of {describe_term(self.moratorium)}" if self.moratorium else ""
        when += f", running on past the term for stays of up to {period_name(self.runs_on)}" if self.runs_on else ""
        if self.paid:
            when += (
                f", paid at the {'end of the policy year' if self.paid == 'year end' else f'{self.paid} of the step'}"
            )
        return when, amount

    def _when(self) -> str:
        if self.at_end:
            return f"at the end of the term, if in {', '.join(self.at_end)}"
        if self.at_rate is not None:
            return f"at a rate of {self.at_rate.describe()} a year, while in {', '.join(self.while_in)}"
        if self.on:
            forfeit = f" unless in {', '.join(self.unless)} by then" if self.unless else ""
            survival = f", after a survival period of {describe_term(self.survival)}{forfeit}" if self.survival else ""
            return f"on {'; '.join(self.on)}{survival}{', backdated' if survival and self.backdated else ''}"
        when = f"{_how_often(self.frequency, self.timing)}, while in {', '.join(self.while_in)}"
        when += ", for whole steps only" if self.whole_steps else ""
        when += f", deferred {describe_term(self.deferred)}" if self.deferred else ""
        when += f", for at most {describe_term(self.limit)} a claim" if self.limit else ""
        when += f", for at most {period_name(self.lifetime_limit)} in all" if self.lifetime_limit else ""
        when += ", which ends the policy" if self.ends_policy else ""
        when += f", linked within {describe_term(self.linked)}" if self.linked else ""
        return when
