"""What a notebook uses to speak to its reader. The other modules here turn notebooks into a report."""

from msmodel.report.display import say, show
from msmodel.report.scorecard import Scorecard
from msmodel.report.step import Step

__all__ = ["Scorecard", "Step", "say", "show"]
