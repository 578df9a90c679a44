"""Premiums, reserves, profit tests and sensitivities."""

from msmodel.pricing.comparison import Comparison
from msmodel.pricing.key_rates import KeyRates, key_rates
from msmodel.pricing.premiums import Prices, price
from msmodel.pricing.profit import Profits, ProfitTerms, profit_test
from msmodel.pricing.reserves import Reserves, reserve
from msmodel.pricing.sensitivity import Scenario, Sensitivities, sensitivities, standard_scenarios
from msmodel.pricing.shocks import Shock
from msmodel.pricing.sickness import sickness_table
from msmodel.pricing.surrender import with_reserves
from msmodel.pricing.tariffs import premium_rates
from msmodel.pricing.values import Values, value

__all__ = [
    "Comparison",
    "KeyRates",
    "Prices",
    "ProfitTerms",
    "Profits",
    "Reserves",
    "Scenario",
    "Sensitivities",
    "Shock",
    "Values",
    "key_rates",
    "premium_rates",
    "price",
    "profit_test",
    "reserve",
    "sensitivities",
    "sickness_table",
    "standard_scenarios",
    "value",
    "with_reserves",
]
