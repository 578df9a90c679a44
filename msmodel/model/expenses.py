"""What it costs to sell and run a policy."""

from typing import Self

from pydantic import model_validator

from msmodel.errors import InputError
from msmodel.model.description import Description
from msmodel.model.fields import Amount, Number, Period
from msmodel.model.rates import Constant, Rate

NOTHING = Constant(0)


def is_nothing(amount: Rate) -> bool:
    return not amount.variables and float(amount()) == 0


def check_range(section: Description, most: float, *keys: str, least: float = 0) -> None:
    """Refuse a share or rate that is out of range, which is most often a percentage."""
    for key in keys:
        if (value := getattr(section, key)) is not None and not least <= value <= most:
            raise InputError(f"{key} is {value:g}, but should lie between {least:g} and {most:g}. Write 5% as 0.05.")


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
        return self
