"""What a profit test assumes beyond the contract and the basis. The keys are those of a study's `[profit]`."""

import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Annotated, Literal, Self

from pydantic import PlainValidator, WithJsonSchema, model_validator

from msmodel.errors import InputError
from msmodel.model import Basis, Model, Rate
from msmodel.model.basis import Interest
from msmodel.model.description import Description
from msmodel.model.expenses import NOTHING, Expenses, check_amounts, check_range, is_nothing
from msmodel.model.fields import Amount, Names, Number, Period, period_name
from msmodel.model.moves import move_name, select_moves
from msmodel.model.rates import CLOCKS, Constant
from msmodel.pricing.profit.loadings import Loading
from msmodel.projection.tables import MOST_LISTED


def _most_tested(value: object) -> float:
    if isinstance(value, str) and value.strip().casefold() == "all":
        return math.inf
    if not isinstance(value, Real) or not float(value) >= MOST_LISTED:
        raise InputError(f'should be a number of policies, at least {MOST_LISTED}, or "all". It is {value!r:.40}.')
    return float(value)


MostTested = Annotated[float, PlainValidator(_most_tested), WithJsonSchema({"type": ["number", "string"]})]


class Changes(Description):
    """How one basis differs from the pricing basis. `expenses` replaces only the keys that it gives."""

    interest: Interest | None = None
    expenses: Expenses | None = None
    transitions: Mapping[str, Amount] = {}
    scale: Mapping[str, Number] = {}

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

    initial: Number = 0
    initial_period: Period = 1
    renewal: Number = 0
    indemnity: bool = False
    indemnity_interest: Number = 0
    clawback_on: Names = ()
    full_clawback: Period = 0
    recovered: Number = 1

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


class Tax(Description):
    """Rates of tax on `interest` and of `relief` on expenses and commission, and then of tax on `profit`."""

    profit: Number = 0
    interest: Number = 0
    relief: Number = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_range(self, 0.99, "profit", "interest", "relief")
        return self


class Solvency(Description):
    """Capital held as shares of the `reserve` and of the `sum_at_risk`. It earns `interest`, or else what assets do."""

    reserve: Number = 0
    sum_at_risk: Number = 0
    interest: Number | None = None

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
    initial_commission: Number = 0
    commission: Number = 0
    shares_expenses: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_range(self, 3, "initial_commission")
        check_range(self, 1, "commission")
        check_amounts({"share": self.share}, most=1)
        if not self.share.variables.isdisjoint(CLOCKS):
            raise InputError("a quota share is fixed for each policy, so it can depend only on the policy's columns.")
        return self


class Fund(Description):
    """`pays` maps lump sums to shares of the fund. Each pays the greater of its own amount and that share."""

    pays: Mapping[str, Amount]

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
    spread: Number = 0
    policy_charge: Amount = NOTHING
    risk_charge: Amount = NOTHING
    management_charge: Number = 0
    growth: Number | None = None
    reserving_growth: Number | None = None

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
    irr: Number | None = None
    npv: Amount | None = None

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

    discount_rate: Number | None = None
    target: Target | None = None
    experience: Changes = Changes()
    reserving: Changes = Changes()
    reserves: Literal["gross premium", "net premium", "none"] = "gross premium"
    zeroise: bool = False
    run_off: Number = 0
    most_tested: MostTested | None = None
    fee: Amount = NOTHING
    loadings: Mapping[str, Loading] = {}
    commission: Commission = Commission()
    tax: Tax = Tax()
    solvency: Solvency = Solvency()
    reinsurance: Reinsurance | None = None
    units: Units | None = None
    asset_share: Fund | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_range(self, 0.99, "discount_rate", least=-0.5)
        check_range(self, 0.5, "run_off")
        check_amounts({"fee": self.fee})
        if self.units and self.asset_share:
            raise InputError("a policy has units or an asset_share, not both.")
        if self.fund and self.reserves == "net premium":
            raise InputError('a net premium reserve knows nothing of a fund. Use reserves = "gross premium".')
        if self.reserves == "none" and (self.zeroise or self.reserving.model_fields_set):
            raise InputError('with reserves = "none", zeroise and a reserving basis have no effect. Remove them.')
        return self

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
        rate = "the interest earned" if self.discount_rate is None else f"{_percent(self.discount_rate)} a year"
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


def _percent(share: float | None) -> str:
    return f"{100 * (share or 0):.6g}%"


def _shares(section: Description, **words: str) -> str:
    return ", ".join(f"{_percent(share)} {text}" for key, text in words.items() if (share := getattr(section, key)))


def _commission(terms: Commission) -> str:
    period = period_name(terms.initial_period)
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
