"""The first release's name for the likelihood."""

from msmodel.graduation.likelihood import CellLikelihood as Evidence

__all__ = ["Evidence"]
