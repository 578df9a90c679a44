"""Read and validate a study file, and hand its parts to the subpackages below."""

from msmodel.study.overrides import parse_overrides
from msmodel.study.study import Study, load_study

__all__ = ["Study", "load_study", "parse_overrides"]
