"""The released names of what is now in `cohorts`."""

from msmodel.projection.simulation.cohorts import Cohort as Cell
from msmodel.projection.simulation.cohorts import scenario_keys

__all__ = ["Cell", "scenario_keys"]
