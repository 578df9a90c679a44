"""Read and validate a study file, and hand its parts to the subpackages below."""

from msmodel.study.overrides import parse_overrides
from msmodel.study.study import Study, load_study
from msmodel.study.writing import extending_text

__all__ = ["Study", "extending_text", "load_study", "parse_overrides"]
