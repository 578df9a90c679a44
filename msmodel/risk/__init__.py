"""How wrong a price could be: process, parameter and interest rate risk, by simulation."""

from msmodel.risk import estimates
from msmodel.risk.amounts import UncertainAmounts
from msmodel.risk.economy import Academy, Economy, Inflation
from msmodel.risk.factors import BetaRates, FactorTable, Lognormal, tail_curves
from msmodel.risk.histories import sample_histories
from msmodel.risk.portfolio import simulate
from msmodel.risk.premiums import PremiumRisk, premium_risk
from msmodel.risk.results import Simulation
from msmodel.risk.uncertainty import Uncertainty

__all__ = [
    "Academy",
    "BetaRates",
    "Economy",
    "FactorTable",
    "Inflation",
    "Lognormal",
    "PremiumRisk",
    "Simulation",
    "UncertainAmounts",
    "Uncertainty",
    "estimates",
    "premium_risk",
    "sample_histories",
    "simulate",
    "tail_curves",
]
