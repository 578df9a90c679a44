"""What a notebook uses to speak to its reader. The modules beside this one turn notebooks into a report."""

from msmodel.report.display import say, show
from msmodel.report.step import Step

__all__ = ["Step", "say", "show"]
