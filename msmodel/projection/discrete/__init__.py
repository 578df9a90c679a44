"""The discrete engine, for monthly and annual clocks."""

from msmodel.projection.discrete.book import present_values, profiles

__all__ = ["present_values", "profiles"]
