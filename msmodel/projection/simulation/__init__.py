"""The simulation engine. It prices the benefits that depend on a life's whole history, and serves `risk`.

With U uniform, a stay in state j from time s ends at the t for which integral from s to t of sum_k mu_jk = -log U.
A price is the mean present value over such lives. `grid` lays out the steps, `hazards` and `amounts` tabulate on them,
and `cohorts` runs the kernels of `engine/scenarios.py`.
"""

from msmodel.projection.simulation.prices import CAUTION, present_values, price_errors, replicated_values
from msmodel.projection.simulation.through_time import profiles

__all__ = ["CAUTION", "present_values", "price_errors", "profiles", "replicated_values"]
