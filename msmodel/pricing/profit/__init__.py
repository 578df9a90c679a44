"""The profit test: every cash flow of a policy, step by step, and what its profits are worth."""

from msmodel.pricing.profit.results import Profits
from msmodel.pricing.profit.run import profit_test
from msmodel.pricing.profit.terms import ProfitTerms

__all__ = ["ProfitTerms", "Profits", "profit_test"]
