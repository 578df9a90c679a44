"""Valid generators from whatever data exists: transition matrices, panels, histories and prevalence."""

from msmodel.generator.deaths import dash_grimshaw
from msmodel.generator.embedding import Embedding, embed
from msmodel.generator.matrices import Matrices, embed_matrices
from msmodel.generator.nonparametric import Nonparametric
from msmodel.generator.panel import PanelFit, fit_panel
from msmodel.generator.prevalence import Prevalence, solve_prevalence
from msmodel.generator.readers import read_matrices, read_panel, read_prevalence

__all__ = [
    "Embedding",
    "Matrices",
    "Nonparametric",
    "PanelFit",
    "Prevalence",
    "dash_grimshaw",
    "embed",
    "embed_matrices",
    "fit_panel",
    "read_matrices",
    "read_panel",
    "read_prevalence",
    "solve_prevalence",
]
