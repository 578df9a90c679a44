"""What a profit test assumes beyond the contract and the basis. The keys are those of a study's `[profit]`."""

import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, PrivateAttr, ValidationInfo, WithJsonSchema, model_validator

from msmodel.errors import InputError
from msmodel.model import Basis, Contract, Model, Rate
from msmodel.model.basis import Interest, as_interest
from msmodel.model.description import Description
from msmodel.model.expenses import NOTHING, Expenses, check_amounts, check_range, is_nothing
from msmodel.model.fields import (
    MAX_YEARS,
    Amount,
    Names,
    Number,
    Period,
    PolicyNumber,
    PolicyPeriod,
    as_number,
    describe_term,
    period_name,
)
from msmodel.model.moves import move_name, select_moves
from msmodel.model.policies import Book
from msmodel.model.rates import MOVING, Constant, Floats
from msmodel.pricing.profit.loadings import Loading, loaded
from msmodel.projection.tables import MOST_LISTED


def _most_tested(value: object) -> float:
    if isinstance(value, str) and value.strip().casefold() == "all":
        return math.inf
    if not isinstance(value, Real) or not float(value) >= MOST_LISTED:
        raise InputError(f'should be a number of policies, at least {MOST_LISTED}, or "all". It is {value!r:.40}.')
    return float(value)


MostTested = Annotated[float, PlainValidator(_most_tested), WithJsonSchema({"type": ["number", "string"]})]


def _discount_rate(value: Any, info: ValidationInfo) -> float | dict[float, float]:
    if hasattr(value, "items"):
        return as_interest(value, info)
    if not -0.5 <= (rate := as_number(value, info.context)) <= 0.99:
        raise InputError(f"{rate:g} is no annual rate between -50% and 99%. Write 5% as 0.05.")
    return rate


DiscountRate = Annotated[
    Interest, PlainValidator(_discount_rate), WithJsonSchema({"type": ["number", "string", "object"]})
]


class Changes(Description):
    """How one basis differs from the pricing basis. `expenses` replaces only the keys that it gives."""

    interest: Interest | None = None
    """Its rate of interest, or yield curve."""
    expenses: Expenses | None = None
    """The expenses that differ."""
    transitions: Mapping[str, Amount] = {}
    """The rates that differ, by move."""
    scale: Mapping[str, Number] = {}
    """Factors on the intensities of moves."""
    _contract: Contract | None = PrivateAttr(None)  # if a study's parameters change that too

    def contract_for(self, contract: Contract) -> Contract:
        return self._contract or contract

    def applied(self, model: Model, basis: Basis) -> tuple[Model, Basis]:
        if self.transitions:
            rates = dict(model.rates)
            for pattern, rate in self.transitions.items():
                moves = select_moves([pattern], model.states, model.moves)
                rates.update({move_name(*model.moves[move]): rate for move in moves})
            model = Model(rates, model.states)
        if self.interest is not None:
            basis = basis.model_copy(update={"interest": self.interest})
        if self.expenses is not None:
            given = {key: getattr(self.expenses, key) for key in self.expenses.model_fields_set}
            basis = basis.model_copy(update={"expenses": basis.expenses.model_copy(update=given)})
        return model.scaled(self.scale) if self.scale else model, basis


class Commission(Description):
    """Shares of each premium: `initial` in the `initial_period`, and `renewal` after it.

    On `indemnity` terms all the initial commission is paid at issue, discounted at `indemnity_interest`. On the moves
    `clawback_on` the part not yet earned is owed back, or all of it within `full_clawback`. The share `recovered`
    of that is paid.
    """

    initial: PolicyNumber = 0
    """The share of each premium in the initial period."""
    initial_period: PolicyPeriod = 1
    """How long the initial share lasts."""
    renewal: PolicyNumber = 0
    """The share of each later premium."""
    indemnity: bool = False
    """Whether all the initial commission is paid at issue."""
    indemnity_interest: Number = 0
    """The rate at which that is discounted."""
    clawback_on: Names = ()
    """The moves on which its unearned part is owed back."""
    full_clawback: Period = 0
    """The period in which all of it is owed."""
    recovered: Number = 1
    """The share of such a debt that is paid."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_range(self, 3, "initial")
        check_range(self, 1, "renewal", "indemnity_interest", "recovered")
        if not self.indemnity and (self.clawback_on or self.indemnity_interest):
            raise InputError("clawback_on and indemnity_interest apply to commission paid ahead. Add indemnity = true.")
        if not self.clawback_on and (self.full_clawback or self.recovered != 1):
            raise InputError('say on which moves commission is clawed back, as in clawback_on = "* -> lapsed".')
        if (self.initial or self.indemnity) and not (self.initial and self.initial_period):
            raise InputError("initial commission needs both initial and an initial_period above 0.")
        return self

    def check(self, book: Book) -> None:
        """The ranges of those keys that are formulas of the policies' columns."""
        for key, most in (("initial", 3), ("renewal", 1), ("initial_period", MAX_YEARS)):
            if isinstance(formula := getattr(self, key), Rate):
                wrong = ~((found := book.fixed(formula)) >= 0) | (found > most)
                book.refuse(
                    wrong, f"its commission.{key} is {found[wrong.argmax()]:g}, but should lie between 0 and {most}."
                )


class Tax(Description):
    """Rates of tax on `interest` and of `relief` on expenses and commission, and then of tax on `profit`."""

    profit: Number = 0
    """The rate on what is left, before the change in the solvency margin."""
    interest: Number = 0
    """The rate on interest."""
    relief: Number = 0
    """The rate of relief on expenses and commission."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_range(self, 0.99, "profit", "interest", "relief")
        return self


class Solvency(Description):
    """Capital held as shares of the `reserve` and of the `sum_at_risk`. It earns `interest`, or else what assets do."""

    reserve: Number = 0
    """Capital as a share of a positive reserve."""
    sum_at_risk: Number = 0
    """Capital as a share of the largest lump sum that a move pays, less what is held for it."""
    interest: Number | None = None
    """What that capital earns; by default the experience rate."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_range(self, 1, "reserve", "sum_at_risk")
        check_range(self, 0.99, "interest", least=-0.5)
        return self


class Reinsurance(Description):
    """A quota `share` of premiums and benefits, on the original terms.

    The reinsurer pays `initial_commission` on a year's ceded premium at issue and `commission` on every ceded premium.
    If it `shares_expenses`, it also bears its quota of the expenses.
    """

    share: Amount
    """The quota of premiums and benefits that is ceded."""
    initial_commission: Number = 0
    """What the reinsurer pays at issue, as a share of a year's ceded premium."""
    commission: Number = 0
    """What it pays as a share of each ceded premium."""
    shares_expenses: bool = False
    """Whether it also bears its quota of the expenses."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_range(self, 3, "initial_commission")
        check_range(self, 1, "commission")
        check_amounts({"share": self.share}, most=1)
        if not self.share.variables.isdisjoint(MOVING):
            raise InputError("a quota share is fixed for each policy, so it can depend only on the policy's columns.")
        return self

    def quota(self, book: Book) -> Floats:
        wrong = ~((quota := book.fixed(self.share)) >= 0) | (quota > 1)
        book.refuse(wrong, f"the reinsured share is {quota[wrong.argmax()]:g}. Write 50% as 0.5.")
        return quota

    def cedes(self, item: str) -> bool:
        """Whether the reinsurer takes its quota of this item of the accounts."""
        shared = item == "expenses" and self.shares_expenses
        return shared or item in ("premiums", "claims", "allocation", "charges", "units_released")


class Fund(Description):
    """`pays` maps lump sums to shares of the fund. Each pays the greater of its own amount and that share."""

    pays: Mapping[str, Amount]
    """For each lump sum that the fund pays, its share of the fund."""

    @model_validator(mode="after")
    def _check_shares(self) -> Self:
        if not self.pays:
            raise InputError("pays names the benefits that the fund pays, as in pays = { maturity = 1 }.")
        check_amounts({f"pays.{name}": share for name, share in self.pays.items()}, most=3)
        return self


class Units(Fund):
    """The `allocation` of each premium buys units, less the bid-offer `spread`.

    The fund pays a `policy_charge` a year, a `risk_charge` a year on what a guaranteed sum exceeds it by, and a
    `management_charge` a year as a share of itself. Before charges it earns `growth`, or else each basis's interest.
    """

    allocation: Amount = Constant(1)
    """The share of each premium that buys units."""
    spread: Number = 0
    """The bid-offer spread."""
    policy_charge: Amount = NOTHING
    """An amount a year, taken from the fund."""
    risk_charge: Amount = NOTHING
    """A share a year of what a guaranteed sum exceeds the fund by."""
    management_charge: Number = 0
    """A share of the fund a year."""
    growth: Number | None = None
    """The fund's growth before charges; by default each basis's interest."""
    reserving_growth: Number | None = None
    """Its growth on the reserving basis."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_range(self, 0.99, "spread", "management_charge")
        check_range(self, 0.99, "growth", "reserving_growth", least=-0.5)
        check_amounts({"allocation": self.allocation}, most=2)
        check_amounts({"risk_charge": self.risk_charge}, most=1)
        check_amounts({"policy_charge": self.policy_charge})
        return self


class Target(Description):
    """What the premium is solved to give each policy: a `margin`, a return `irr`, or a net present value `npv`."""

    margin: Number | None = None
    """The net present value as a share of the value of premiums."""
    irr: Number | None = None
    """The internal rate of return."""
    npv: Amount | None = None
    """The net present value."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(each is not None for each in (self.margin, self.irr, self.npv)) != 1:
            raise InputError("give exactly one of margin, irr and npv, as in target = { margin = 0.1 }.")
        check_range(self, 1, "margin", least=-1)
        check_range(self, 1, "irr", least=-0.5)
        if self.npv is not None and "sojourn" in self.npv.variables:
            raise InputError("npv cannot depend on sojourn.")
        return self

    def describe(self) -> str:
        if self.npv is not None:
            return f"a net present value of {self.npv.describe()}"
        return f"a return of {_percent(self.irr)}" if self.margin is None else f"a margin of {_percent(self.margin)}"


class ProfitTerms(Description):
    """Profits are valued at `discount_rate`, or else at the interest earned. See docs/profit-testing.md for each key.

    >>> ProfitTerms(discount_rate=0.1, tax={"profit": 0.25}).describe()[-1]
    ('Tax', '25% of profit')
    """

    discount_rate: DiscountRate | None = None
    """The risk discount rate, or a yield curve; by default the interest earned."""
    target: Target | None = None
    """What a premium that is not stated is solved to give."""
    experience: Changes = Changes()
    """How what is expected to happen differs from the pricing basis."""
    reserving: Changes = Changes()
    """How what reserves assume differs from the pricing basis."""
    reserves: Literal["gross premium", "net premium", "none"] = "gross premium"
    """Which reserves are held."""
    zeroise: bool = False
    """Whether to hold no negative reserve."""
    run_off: Number = 0
    """Stop once the chance of being in force is below this."""
    most_tested: MostTested | None = None
    """Test a sample if there are more different policies than this."""
    fee: Amount = NOTHING
    """A year's policy fee, paid on top of the premium and waived with it."""
    loadings: Mapping[str, Loading] = {}
    """Underwriting loadings, by move."""
    commission: Commission = Commission()
    """What intermediaries are paid."""
    tax: Tax = Tax()
    """Rates of tax."""
    solvency: Solvency = Solvency()
    """The capital that is held beside the reserves."""
    reinsurance: Reinsurance | None = None
    """A quota share treaty."""
    units: Units | None = None
    """A unit fund."""
    asset_share: Fund | None = None
    """A fund of all cash flows, shared among the policies in force."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_range(self, 0.5, "run_off")
        check_amounts({"fee": self.fee})
        if self.units and self.asset_share:
            raise InputError("a policy has units or an asset_share, not both.")
        if self.fund and self.reserves == "net premium":
            raise InputError('a net premium reserve knows nothing of a fund. Use reserves = "gross premium".')
        if self.reserves == "none" and (self.zeroise or self.reserving.model_fields_set):
            raise InputError('with reserves = "none", zeroise and a reserving basis have no effect. Remove them.')
        return self

    def loaded(self, model: Model) -> Model:
        return loaded(model, self.loadings)

    @property
    def fund(self) -> Fund | None:
        return self.units or self.asset_share

    @property
    def fund_column(self) -> str:
        """The policies' column that holds today's fund."""
        return "fund" if self.units else "asset_share"

    @property
    def variables(self) -> frozenset[str]:
        """The names that its formulas use."""
        return frozenset().union(*(rate.variables for rate in _rates(self)))

    def describe(self) -> list[tuple[str, str]]:
        """Headings and plain words for what it says, but for its two bases."""
        rate = f"{_percent(self.discount_rate)} a year" if isinstance(self.discount_rate, float) else "a yield curve"
        rate = "the interest earned" if self.discount_rate is None else rate
        premium = f"solved for {self.target.describe()}" if self.target else "solved by equivalence"
        end = f"; it ends when under {_percent(self.run_off)} of policies are in force" if self.run_off else ""
        lines = {
            "Profit test": f"profits discounted at {rate}; a premium that is not stated is {premium}{end}",
            "Reserves held": self.reserves + ", with negative ones zeroised" * self.zeroise,
            "Policy fee": "" if is_nothing(self.fee) else f"{self.fee.describe()} a year",
            **{f"Loading on {moves}": each.describe() for moves, each in self.loadings.items()},
            "Commission": _commission(self.commission),
            "Tax": _shares(self.tax, profit="of profit", interest="of interest", relief="relief on expenses"),
            "Solvency margin": _shares(
                self.solvency, reserve="of the reserve", sum_at_risk="of the sum at risk", interest="interest on it"
            ),
            "Reinsurance": _reinsurance(self.reinsurance) if self.reinsurance else "",
            "Unit fund" if self.units else "Asset share": _fund(self.fund) if self.fund else "",
        }
        return [(heading, text) for heading, text in lines.items() if text]


def _rates(value: object) -> Iterator[Rate]:
    if isinstance(value, Rate):
        yield value
    elif isinstance(value, Description | Mapping):
        for each in dict(value).values():
            yield from _rates(each)


def _percent(share: float | Rate | None) -> str:
    return describe_term(share or 0, lambda each: f"{100 * each:.6g}%")


def _shares(section: Description, **words: str) -> str:
    return ", ".join(f"{_percent(share)} {text}" for key, text in words.items() if (share := getattr(section, key)))


def _commission(terms: Commission) -> str:
    period = describe_term(terms.initial_period)
    text = _shares(terms, initial=f"of premiums for {period}", renewal=f"of premiums after {period}")
    if terms.indemnity:
        text += f"; the initial part is paid at issue, discounted at {_percent(terms.indemnity_interest)}"
    if terms.clawback_on:
        text += (
            f", and {_percent(terms.recovered)} of what is unearned is clawed back on {'; '.join(terms.clawback_on)}"
        )
    return text + (f" (none is earned for {period_name(terms.full_clawback)})" if terms.full_clawback else "")


def _reinsurance(terms: Reinsurance) -> str:
    paid = _shares(terms, initial_commission="initial commission", commission="commission on each premium")
    shared = "premiums, benefits and expenses" if terms.shares_expenses else "premiums and benefits"
    return f"a share of {terms.share.describe()} of {shared}" + (f", for {paid}" if paid else "")


def _fund(fund: Fund) -> str:
    parts = [f"{name} pays at least {share.describe()} times the fund" for name, share in fund.pays.items()]
    if isinstance(fund, Units):
        parts.append(f"allocation of {fund.allocation.describe()}, also while premiums are waived")
        charges = {"policy": fund.policy_charge, "risk": fund.risk_charge}
        parts += [
            f"{name} charge of {each.describe()} a year" for name, each in charges.items() if not is_nothing(each)
        ]
        rates = {"spread": "spread", "management_charge": "management charge", "growth": "growth"}
        parts.append(_shares(fund, **rates, reserving_growth="growth for reserving"))
    return "; ".join(filter(None, parts))
