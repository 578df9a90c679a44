"""A rate that a study gives as a probability."""

from msmodel.model import Rate
from msmodel.model.description import Description
from msmodel.model.fields import Amount, Period
from msmodel.model.moves import Move
from msmodel.model.probability import Probability
from msmodel.study.context import Context
from msmodel.study.data import Data


class ProbabilityEntry(Description):
    probability: Amount
    period: Period = 1

    @property
    def files(self) -> list[str]:
        return []

    def build(self, move: Move, context: Context, data: Data) -> Rate:
        return Probability(self.probability, self.period)
