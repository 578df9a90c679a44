"""The side exhibits of the steps. Each displays itself, and is empty if the study has nothing of its kind."""

from msmodel.experience.plots import plot_crude
from msmodel.report.exhibits.data import (
    against_tables,
    exposure_by_age,
    policy_checks,
    record_checks,
    records,
    totals_by_move,
)
from msmodel.report.exhibits.extension import extended_rates
from msmodel.report.exhibits.lives import claim_reserves, horizon, premium_scale, sickness_figures, sojourn_split
from msmodel.report.exhibits.rates import (
    fit_verdicts,
    histories_check,
    matrices_check,
    panel_check,
    prevalence_check,
    rates_by_age,
    rival_laws,
    typical_age,
)
from msmodel.report.exhibits.risk import accounts, doubts, losses, margins, monitor, premium_intervals, risk_split
from msmodel.report.exhibits.waterfalls import waterfall
from msmodel.risk.portfolio import MAX_LIVES

__all__ = [
    "MAX_LIVES",
    "accounts",
    "against_tables",
    "claim_reserves",
    "doubts",
    "exposure_by_age",
    "extended_rates",
    "fit_verdicts",
    "histories_check",
    "horizon",
    "losses",
    "margins",
    "matrices_check",
    "monitor",
    "panel_check",
    "plot_crude",
    "policy_checks",
    "premium_intervals",
    "premium_scale",
    "prevalence_check",
    "rates_by_age",
    "record_checks",
    "records",
    "risk_split",
    "rival_laws",
    "sickness_figures",
    "sojourn_split",
    "totals_by_move",
    "typical_age",
    "waterfall",
]
