"""From events and exposure to smooth intensities: laws, their fits, and tests of fit."""

from msmodel.graduation.fit import Fit, graduate
from msmodel.graduation.laws import check_law

__all__ = ["Fit", "check_law", "graduate"]
