"""Occupancy and transition probabilities, and the engines that pricing also uses."""

from msmodel.projection.occupancy import Projection, project, transition_matrix

__all__ = ["Projection", "project", "transition_matrix"]
