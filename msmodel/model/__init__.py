"""Descriptions only: states and rates, the contract, the basis and the policies."""

from msmodel.model.basis import Basis
from msmodel.model.contract import Contract
from msmodel.model.formula import Formula
from msmodel.model.fractional import UniformExits
from msmodel.model.improvement import Improved
from msmodel.model.joint import joint_model
from msmodel.model.model import Model
from msmodel.model.moves import select_moves, select_states
from msmodel.model.payments import Benefit, Premium
from msmodel.model.predicted import Predicted
from msmodel.model.probability import Probability
from msmodel.model.rates import Rate
from msmodel.model.table import RateTable

__all__ = [
    "Basis",
    "Benefit",
    "Contract",
    "Formula",
    "Improved",
    "Model",
    "Predicted",
    "Premium",
    "Probability",
    "Rate",
    "RateTable",
    "UniformExits",
    "joint_model",
    "select_moves",
    "select_states",
]
