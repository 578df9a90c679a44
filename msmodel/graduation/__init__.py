"""From events and exposure, or bare rates, to smooth intensities: laws, their fits, and tests of fit."""

from msmodel.graduation.fit import Fit
from msmodel.graduation.fitting import graduate
from msmodel.graduation.goodness import theil
from msmodel.graduation.laws import check_law
from msmodel.graduation.storage import load_fits, save_fits

__all__ = ["Fit", "check_law", "graduate", "load_fits", "save_fits", "theil"]
