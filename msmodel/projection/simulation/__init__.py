"""The simulation engine. It prices the benefits that depend on a life's whole history, and serves `risk`."""

from msmodel.projection.simulation.prices import CAUTION, present_values, price_errors, replicated_values
from msmodel.projection.simulation.through_time import profiles

__all__ = ["CAUTION", "present_values", "price_errors", "profiles", "replicated_values"]
