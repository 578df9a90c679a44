"""What it costs to sell and run a policy."""

from collections.abc import Mapping
from typing import Self

from pydantic import model_validator

from msmodel.errors import InputError
from msmodel.model.description import Description
from msmodel.model.fields import Amount, Number, Period, period_name
from msmodel.model.rates import Constant, Rate

NOTHING = Constant(0)


def is_nothing(amount: Rate) -> bool:
    return not amount.variables and float(amount()) == 0


def check_range(section: Description, most: float, *keys: str, least: float = 0) -> None:
    """Refuse a share or rate that is out of range, which is most often a percentage."""
    for key in keys:
        if (value := getattr(section, key)) is not None and not least <= value <= most:
            raise InputError(f"{key} is {value:g}, but should lie between {least:g} and {most:g}. Write 5% as 0.05.")


def check_amounts(amounts: Mapping[str, Rate], most: float = 1e30) -> None:
    """For amounts that are read once a step, whatever the sojourn. A formula's range is checked where it is used."""
    for key, amount in amounts.items():
        if "sojourn" in amount.variables:
            raise InputError(f"{key} cannot depend on sojourn.")
        if not amount.variables and not 0 <= (value := float(amount())) <= most:
            fix = "Write a cost as a positive number" if value < 0 else f"The most is {most:g}: write 5% as 0.05"
            raise InputError(f"{key} is {value:g}. {fix}.")


class Expenses(Description):
    """Amounts are for one policy in today's money, and rise by `inflation`.

    `initial` and `initial_share` (of a year's premium) fall at issue. `renewal` (a year, while in force) and
    `renewal_share` (of each premium) run from `renewal_from`. `claim` falls as each claim starts to be paid, and
    `claim_share` is a share of all benefits.
    """

    initial: Amount = NOTHING
    initial_share: Number = 0
    renewal: Amount = NOTHING
    renewal_share: Number = 0
    renewal_from: Period = 0
    claim: Amount = NOTHING
    claim_share: Number = 0
    inflation: Number = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_range(self, 3, "initial_share")
        check_range(self, 1, "renewal_share", "claim_share")
        check_range(self, 0.99, "inflation", least=-0.5)
        check_amounts(self._amounts)
        return self

    @property
    def _amounts(self) -> dict[str, Rate]:
        return {"initial": self.initial, "renewal": self.renewal, "claim": self.claim}

    @property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*(amount.variables for amount in self._amounts.values()))

    def describe(self) -> str:
        later = f" after {period_name(self.renewal_from)}" if self.renewal_from else ""
        words = {"initial": "at issue", "renewal": f"a year{later}", "claim": "a claim"}
        parts = [f"{each.describe()} {words[key]}" for key, each in self._amounts.items() if not is_nothing(each)]
        shares = {
            "of a year's premium at issue": self.initial_share,
            f"of each premium{later}": self.renewal_share,
            "of benefits": self.claim_share,
            "inflation": self.inflation,
        }
        return ", ".join(parts + [f"{100 * each:.6g}% {text}" for text, each in shares.items() if each]) or "nothing"
