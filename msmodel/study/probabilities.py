"""A rate that a study gives as a probability."""

from typing import Self

from pydantic import model_validator

from msmodel.errors import InputError
from msmodel.model import Rate
from msmodel.model.description import Description
from msmodel.model.fields import Amount, Period
from msmodel.model.fractional import UniformExits, WithinYear
from msmodel.model.moves import Move
from msmodel.model.probability import Probability, ReadAt
from msmodel.study.context import Context
from msmodel.study.data import Data
from msmodel.study.tables import ImprovementSection


class ProbabilityEntry(Description):
    """The chance of a move within one period, if no other move competed with it."""

    probability: Amount
    """A number or a formula."""
    period: Period = 1
    """The time that it is for, such as "1 month"."""
    read_at: ReadAt | None = None
    """Whether a formula is read at each "moment", or at the "start" of each period since issue, as textbooks do."""
    within_year: WithinYear = "constant force"
    """How a year's exits fall within it: at a "constant force", or "uniform"."""
    improvement: ImprovementSection | None = None
    """The scale by which it falls each calendar year."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.within_year == "uniform" and self.period != 1:
            raise InputError('within_year = "uniform" spreads an annual probability. Remove it, or period.')
        return self

    @property
    def files(self) -> list[str]:
        return self.improvement.files if self.improvement else []

    def build(self, move: Move | None, context: Context, data: Data) -> Rate:
        rate: Rate = Probability(self.probability, self.period, read_at=self.read_at or "moment")
        rate = self.improvement.applied(rate, context) if self.improvement else rate
        return UniformExits(rate) if self.within_year == "uniform" else rate
