"""What a notebook uses to speak to its reader. The other modules here turn notebooks into a report."""

from importlib import import_module
from typing import Any

from msmodel.errors import warn
from msmodel.report.display import say, show
from msmodel.report.scorecard import Scorecard
from msmodel.report.specimen import Agreement, Specimen, running
from msmodel.report.step import Step, collected_warnings

__all__ = [
    "Agreement",
    "Scorecard",
    "Specimen",
    "Step",
    "collected_warnings",
    "exhibits",
    "running",
    "say",
    "show",
    "warn",
]


def __getattr__(name: str) -> Any:
    if name != "exhibits":
        raise AttributeError(f"module 'msmodel.report' has no attribute {name!r}")
    return import_module("msmodel.report.exhibits")  # on first use, since it loads the whole package
