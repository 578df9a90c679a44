"""What happened to the lives observed: events and exposure by move, age and covariates."""

from msmodel.experience.counts import read_counts
from msmodel.experience.crude import crude_rates

__all__ = ["crude_rates", "read_counts"]
