"""Descriptions only: states and rates, the contract, the basis and the policies."""

from msmodel.model.basis import Basis
from msmodel.model.contract import Contract
from msmodel.model.formula import Formula
from msmodel.model.joint import joint_model
from msmodel.model.model import Model
from msmodel.model.predicted import Predicted
from msmodel.model.probability import Probability
from msmodel.model.rates import Rate
from msmodel.model.table import RateTable

__all__ = ["Basis", "Contract", "Formula", "Model", "Predicted", "Probability", "Rate", "RateTable", "joint_model"]
