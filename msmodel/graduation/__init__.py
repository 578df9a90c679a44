"""From events and exposure, or bare rates, to smooth intensities: laws, their fits, and tests of fit."""

from msmodel.graduation.cells import centres
from msmodel.graduation.comparison import band_table, compare_fits, fit_tables, plot_fits
from msmodel.graduation.fit import Fit, graduate
from msmodel.graduation.fitting import warn_if_rejected
from msmodel.graduation.goodness import theil
from msmodel.graduation.laws import check_law
from msmodel.graduation.storage import load_fits, save_fits

__all__ = [
    "Fit",
    "band_table",
    "centres",
    "check_law",
    "compare_fits",
    "fit_tables",
    "graduate",
    "load_fits",
    "plot_fits",
    "save_fits",
    "theil",
    "warn_if_rejected",
]
