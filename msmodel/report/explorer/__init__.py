"""Live exploration of a study: the controls, what they change, and the widgets that show it."""

from msmodel.report.explorer.widgets import Explorer

__all__ = ["Explorer"]
