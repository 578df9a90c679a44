"""The semi-Markov engine: rates, amounts and claim conditions that depend on the time spent in a state."""

from msmodel.projection.semimarkov.book import occupancy_by_sojourn, present_values, profiles

__all__ = ["occupancy_by_sojourn", "present_values", "profiles"]
