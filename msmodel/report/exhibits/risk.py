"""Exhibits of the risk step."""

from typing import Any

import pandas as pd

from msmodel.display import in_words
from msmodel.model import Model
from msmodel.report.display import Exhibit
from msmodel.risk import Economy, PremiumRisk, Simulation, Uncertainty
from msmodel.risk.views import with_errors

_SHARES = {"sd": 0, "share": ".1%"}
_MOST_PREMIUMS, _MOST_SCENARIOS = 20_000, 1000
_LINES = ("premiums", "paid_claims", "incurred_claims", "policy_reserve", "claim_reserve", "profit")


def _some(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """The rows of a few periods, ever further apart, and of the last."""
    return table[table[column].isin([1, 2, 5, 10, 20, 40, 80, table[column].max()])]


def doubts(model: Model, uncertainty: Uncertainty, economy: Economy | None) -> Exhibit:
    """What each scenario draws, and what is left out."""
    out = Exhibit()
    if len(drawn := uncertainty.describe(model)):
        out.show(drawn, caption="What each scenario draws. Any other rate is taken as known")
    else:
        out.say("No rate of this study is drawn, so **parameter risk is left out**. `[risk.rates]` can add it.")
    if economy is None:
        out.say("The assets earn the basis's interest, so **interest risk is left out**. `[risk.interest]` can add it.")
    else:
        out.say("Each scenario takes {economy}.", economy=economy.describe())
    return out


def losses(result: Simulation, study: Any) -> Exhibit:
    """The lifetime loss and its measures. They reach the front page if the `study` has a `[risk]` section."""
    out, confidence = Exhibit(), study.risk.confidence
    out.save("risk_simulations", result.simulations, "Present values for the whole portfolio, in each scenario")
    measures = result.measures(confidence).reset_index()
    out.save("risk_measures", measures, "Lifetime measures of risk, with their standard errors")
    stated = study.contract.premium.amount is not None or "premium" in study.policies
    answer = result.describe(confidence, f"{'stated' if stated else 'net'} premiums")
    drawn = len(study.uncertainty.describe(study.model)) > 0
    kinds = ["process", *["parameter"] * drawn, *["interest"] * (result.paths is not None)]
    front = "Risk" if "risk" in study.document else None
    out.show(answer.then("This allows for {kinds} risk, before any expenses.", kinds=kinds), front=front)
    out.show(result.plot(confidence), front=front)
    out.show([result.view(confidence), result.view(confidence, ratios=True)])
    return out


def risk_split(split: pd.DataFrame, lives: float) -> Exhibit:
    """A simulation's `variance_split`, for a portfolio of so many `lives`."""
    out = Exhibit()
    out.save(
        "risk_split", split, "The standard deviation of the loss from each kind of risk, and its share of variance"
    )
    out.show(with_errors(split, _SHARES, "Standard deviation of the loss, and share of its variance"))
    process, parameter, *_ = split["sd"]
    if process > 0 and parameter > 0:
        out.say(
            "Parameter risk grows in proportion to the portfolio, and process risk only as its square root. "
            "They would be equal at roughly **{lives:,.0f}** lives like these.",
            lives=float(f"{lives * (process / parameter) ** 2:.1g}"),
        )
    return out


def premium_intervals(prices: PremiumRisk) -> Exhibit:
    """Each premium's interval, the moves that cause it, and the premiums of any rival laws."""
    out = Exhibit()
    if not len(prices.by_move):
        return out
    about = f"Up to {_MOST_PREMIUMS:,} net premiums, with {100 * prices.confidence:g}% confidence intervals"
    out.save("risk_premiums", prices.premiums.head(_MOST_PREMIUMS), about)
    out.save("risk_moves", prices.by_move, "The spread of the expected loss when one move alone is drawn")
    if prices.premiums["low"].notna().any():
        out.show(prices.view())
    if prices.by_move["sd"].any():
        out.show(prices.describe(), front="Risk")
        out.show(prices.plot())
        out.show(with_errors(prices.by_move, _SHARES, "Standard deviation of the expected loss, with one move drawn"))
    if len(rivals := prices.rivals):
        out.save("risk_rivals", rivals, "Net premiums under the best rivals of each law that its data rejects")
        shown = rivals[
            ["fit", "law", "policy", "age", "net_premium", "low", "high", "rival_premium", "change", "outside"]
        ]
        formats = dict.fromkeys(["net_premium", "low", "high", "rival_premium"], 2) | {"change": "+.1%"}
        out.show(shown, formats, caption="Where the data rejects a law: the premium under its rivals")
    return out


def accounts(result: Simulation, period: str = "year") -> Exhibit:
    """The range of each line of the accounts by `period`, and of interest and inflation."""
    out, summary = Exhibit(), result.summary(period)
    out.save("risk_accounts", summary, f"The mean and standard deviation of each line of the accounts, by {period}")
    scenarios = result.accounts(period).query(f"simulation <= {_MOST_SCENARIOS}")
    out.save("risk_scenarios", scenarios, f"The accounts of up to {_MOST_SCENARIOS:,} scenarios, by {period}")
    lines = [name for name in _LINES if summary.loc[summary["item"] == name, "sd"].any()] or [_LINES[0]]
    out.show(result.plot_fans(lines, period))
    rows = _some(summary[summary["item"].isin(lines)], "period").rename(columns={"period": period})
    out.show(with_errors(rows.assign(item=rows["item"].map(in_words)), 0))
    if result.paths is not None:
        out.show(result.plot_economy())
        out.show(with_errors(_some(result.economy_summary(), "year"), ".2%"))
    return out


def margins(result: Simulation, period: str = "year", confidence: float = 0.95) -> Exhibit:
    """How far each `period`'s results may stray, at this `confidence`."""
    out, table, level = Exhibit(), result.margins(period, confidence), f"{100 * confidence:g}% confidence"
    out.save("risk_margins", table, f"PCM, LRM and PRM by {period}, at {level}")
    rows = _some(table, "period").rename(columns={"period": period})
    out.show(with_errors(rows, ",.1%", f"Margins at {level}. A blank has nothing to divide by"))
    return out


def monitor(result: Simulation, study: Any) -> Exhibit:
    """The `study`'s actual results beside their limits."""
    out, risk = Exhibit(), study.risk
    if study.actual_results is None:
        return out
    watch = result.monitor(study.actual_results, risk.actual.period, risk.confidence)
    out.save("risk_monitor", watch, "Actual results beside their limits")
    alarms = watch[watch["two_in_a_row"]].itertuples()
    places = [f"{in_words(row.item)} in {risk.actual.period} {row.period}" for row in alarms]
    template = "Actual results that break their limit for a second period running: **{places}**."
    out.say(template, places=places, front="Risk")
    for item, rows in watch.groupby("item", sort=False):
        formats = dict.fromkeys(["actual", "expected", "limit"], ".2%" if item.endswith("ratio") else 0)
        out.show(with_errors(rows.drop(columns="item"), formats | {"false_alarm": ".1%"}, in_words(item), 120))
    return out
