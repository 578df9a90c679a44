"""Premiums, reserves and sensitivities."""

from msmodel.pricing.comparison import Comparison
from msmodel.pricing.premiums import Prices, price
from msmodel.pricing.reserves import Reserves, reserve
from msmodel.pricing.sensitivity import Scenario, Sensitivities, sensitivities, standard_scenarios
from msmodel.pricing.sickness import sickness_table

__all__ = [
    "Comparison",
    "Prices",
    "Reserves",
    "Scenario",
    "Sensitivities",
    "price",
    "reserve",
    "sensitivities",
    "sickness_table",
    "standard_scenarios",
]
