"""Occupancy and transition probabilities, and the engines that pricing also uses."""

from msmodel.projection.expectancies import health_expectancies
from msmodel.projection.occupancy import Projection, project, transition_matrix
from msmodel.projection.paths import claim_probabilities, path_probabilities
from msmodel.projection.sojourns import project_sojourns

__all__ = [
    "Projection",
    "claim_probabilities",
    "health_expectancies",
    "path_probabilities",
    "project",
    "project_sojourns",
    "transition_matrix",
]
