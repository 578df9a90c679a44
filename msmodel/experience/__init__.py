"""What happened to the lives observed: events and exposure by move, age and covariates."""

from msmodel.experience.counts import read_counts

__all__ = ["read_counts"]
