"""A change of assumptions from today, to value beside the base case."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import model_validator

from msmodel.errors import InputError, suggest
from msmodel.model import Basis, Contract, Formula, Model, Rate
from msmodel.model.description import Description
from msmodel.model.expenses import is_nothing
from msmodel.model.fields import Number, Period
from msmodel.model.moves import select_moves


class Shock(Description):
    """New `rates` and `amounts`, for good or while it `lasts`, and dearer `expenses`.

    Value the policies with and without it, at the same premiums, to see what it does to each.

    >>> shock = Shock(rates={"* -> dead": "rate + 0.0015"}, lasts="12 months")
    >>> cover = Contract(term=5, benefits={"death": {"on": "alive -> dead", "amount": 1000}})
    >>> model, contract, basis = shock.applied(Model({"alive -> dead": 0.01}), cover, Basis(interest=0.03))
    >>> model.rates["alive -> dead"](from_today=[0.5, 1.5])
    array([0.0115, 0.01  ])
    """

    rates: Mapping[str, float | str] = {}
    """For moves, a factor on the intensity, or a formula of the old `rate` and of `from_today`, in years."""
    amounts: Mapping[str, float | str] = {}
    """For benefits, a factor, or a formula of the old `amount`."""
    lasts: Period | None = None
    """How long from today the rates and amounts are changed. By default, for good."""
    expenses: Number = 1
    """A factor on the expenses that are amounts."""
    expense_shares: Number = 1
    """A factor on those that are shares of premiums or benefits. Commission is no expense."""
    inflation: Number = 0
    """What is added to the yearly inflation of expenses."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, factor in {**self.rates, **self.amounts, "expenses": min(self.expenses, self.expense_shares)}.items():
            if not isinstance(factor, str) and factor < 0:
                raise InputError(f'the factor {factor:g} of "{name}" is negative. For a fall of 10%, write 0.9.')
        if self.lasts is not None and (self.expenses, self.expense_shares, self.inflation) != (1, 1, 0):
            raise InputError("lasts applies to rates and amounts. Put expenses in a shock of their own.")
        return self

    def applied(self, model: Model, contract: Contract, basis: Basis) -> tuple[Model, Contract, Basis]:
        """Shocked copies of the `model`, `contract` and `basis`. A move that two patterns match takes both."""
        rates, names, benefits = dict(model.rates), list(model.rates), dict(contract.benefits)
        for pattern, change in self.rates.items():
            for name in (names[move] for move in select_moves([pattern], model.states, model.moves)):
                rates[name] = self._changed("rate", rates[name], change)
        for name, change in self.amounts.items():
            if name not in benefits:
                raise InputError(f'amounts: "{name}" names no benefit. {suggest(name, benefits)}')
            amount = self._changed("amount", benefits[name].amount, change)
            benefits[name] = benefits[name].model_copy(update={"amount": amount})
        return (
            Model(rates, model.states),
            contract.model_copy(update={"benefits": benefits}),
            basis.model_copy(update={"expenses": self._costs(basis.expenses)}),
        )

    def _costs(self, costs: Description) -> Any:
        new: dict[str, Any] = {}
        for name, cost in costs:
            if name == "inflation":
                new[name] = cost + self.inflation
            elif name.endswith("share"):
                new[name] = cost * self.expense_shares
            elif isinstance(cost, Mapping):
                new[name] = {key: self._costs(each) for key, each in cost.items()}
            elif isinstance(cost, Rate) and self.expenses != 1 and not is_nothing(cost):
                new[name] = self._changed("amount", cost, self.expenses)
        return costs.model_copy(update=new)

    def _changed(self, name: str, old: Rate, change: float | str) -> Rate:
        # Written as products, so that an engine can tabulate the old rate alone.
        if self.lasts is None:
            text = change if isinstance(change, str) else f"{name} * {change!r}"
        elif isinstance(change, str):
            text = f"where(from_today < {self.lasts!r}, {change}, {name})"
        else:
            text = f"{name} * where(from_today < {self.lasts!r}, {change!r}, 1)"
        return _Shocked(text, name, old)


class _Shocked(Formula):
    def __init__(self, text: str, name: str, rate: Rate) -> None:
        super().__init__(text, {name: rate})
        self.name, self.rate = name, rate  # Dependent decrements ask what period the rate beneath was given for.

    def describe(self) -> str:
        return f"{self.text}, where {self.name} is {self.rate.describe()}"
