"""What it costs to sell and run a policy."""

from collections.abc import Mapping
from typing import Self

from pydantic import model_validator

from msmodel.errors import InputError
from msmodel.model.description import Description
from msmodel.model.fields import Amount, ByState, GradedAmount, Number, Period, period_name
from msmodel.model.rates import DURATIONS, Constant, Rate

NOTHING = Constant(0)


def is_nothing(amount: Rate) -> bool:
    return not amount.variables and float(amount()) == 0


def check_range(section: Description, most: float, *keys: str, least: float = 0) -> None:
    """Refuse a share or rate that is out of range, which is most often a percentage."""
    for key in keys:
        if (value := getattr(section, key)) is not None and not isinstance(value, Rate) and not least <= value <= most:
            raise InputError(f"{key} is {value:g}, but should lie between {least:g} and {most:g}. Write 5% as 0.05.")


def check_amounts(amounts: Mapping[str, Rate], most: float = 1e30) -> None:
    """For amounts that are read once a step, whatever the sojourn. A formula's range is checked where it is used."""
    for key, amount in amounts.items():
        if not amount.variables.isdisjoint(DURATIONS):
            raise InputError(f"{key} cannot depend on sojourn.")
        if not amount.variables and not 0 <= (value := float(amount())) <= most:
            fix = "Write a cost as a positive number" if value < 0 else f"The most is {most:g}: write 5% as 0.05"
            raise InputError(f"{key} is {value:g}. {fix}.")


class BenefitExpenses(Description):
    """What one benefit costs to handle, on top of the expenses of all benefits."""

    claim: Amount = NOTHING
    """An amount as each claim starts to be paid."""
    running: Amount = NOTHING
    """An amount a year while an annuity is in payment."""
    share: Number = 0
    """A share of what the benefit pays."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_range(self, 1, "share")
        check_amounts({"claim": self.claim, "running": self.running})
        return self


class Expenses(Description):
    """Amounts are for one policy in today's money, and rise by `inflation`."""

    initial: Amount = NOTHING
    """An amount at issue."""
    initial_share: Number = 0
    """A share of a year's premium, at issue."""
    renewal: GradedAmount = NOTHING
    """An amount a year while in force, or a table of such amounts by state."""
    renewal_share: Number = 0
    """A share of each premium."""
    renewal_from: Period = 0
    """The time since issue from which the renewal expenses run."""
    claim: Amount = NOTHING
    """An amount as any benefit starts to be paid."""
    claim_share: Number = 0
    """A share of all benefits."""
    by_benefit: Mapping[str, BenefitExpenses] = {}
    """Further expenses of single benefits, by name."""
    inflation: Number = 0
    """The yearly rise of the amounts, from today."""
    in_reserves: bool | None = None
    """Whether `reserve` counts these expenses. If this is not said, it leaves them out and warns."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_range(self, 3, "initial_share")
        check_range(self, 1, "renewal_share", "claim_share")
        check_range(self, 0.99, "inflation", least=-0.5)
        check_amounts({"initial": self.initial, "renewal": self.renewal, "claim": self.claim})
        if isinstance(self.renewal, ByState):
            check_amounts({f"renewal.{state}": each for state, each in self.renewal.amounts.items()})
        return self

    @property
    def _amounts(self) -> dict[str, Rate]:
        amounts = {"at issue": self.initial, "a year": self.renewal, "a claim": self.claim}
        for name, each in self.by_benefit.items():
            amounts |= {f"a claim for {name}": each.claim, f"a year while {name} is paid": each.running}
        return amounts

    @property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*(amount.variables for amount in self._amounts.values()))

    def share_of(self, benefit: str) -> float:
        return self.claim_share + (self.by_benefit[benefit].share if benefit in self.by_benefit else 0)

    def describe(self) -> str:
        later = f" after {period_name(self.renewal_from)}" if self.renewal_from else ""
        amounts = {when + later * (when == "a year"): each for when, each in self._amounts.items()}
        parts = [f"{each.describe()} {when}" for when, each in amounts.items() if not is_nothing(each)]
        shares = {
            "of a year's premium at issue": self.initial_share,
            f"of each premium{later}": self.renewal_share,
            "of benefits": self.claim_share,
            **{f"of {name}": each.share for name, each in self.by_benefit.items()},
            "inflation": self.inflation,
        }
        return ", ".join(parts + [f"{100 * each:.6g}% {text}" for text, each in shares.items() if each]) or "nothing"
