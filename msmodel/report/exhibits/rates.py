"""Exhibits of the graduation and generator steps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msmodel import charts
from msmodel.errors import InputError
from msmodel.generator import Matrices, Nonparametric, PanelFit
from msmodel.graduation import Fit, fit_tables, warn_if_rejected
from msmodel.model import Model
from msmodel.report.display import Exhibit

_MOST_PANELS = 12


def fit_verdicts(fits: Mapping[str, Fit]) -> Exhibit:
    """The tests of each of the `fits`. One that its data rejects gives a warning."""
    out, tests = Exhibit(), {move: found for move, fit in fits.items() if len(found := fit.tests)}
    for move, found in tests.items():
        out.show(found, {"statistic": 3, "p_value": 3}, rows=48, caption=move)
        warn_if_rejected(fits[move])
    if tests:
        out.save("fit_tests", fit_tables(fits, "tests"), "Tests of each fit against its data")
        doubtful = [move for move, found in tests.items() if (found["p_value"] < 0.05).any()]
        template = "Fits that pass every test at the 5% level: **{passed} of {tested}**."
        template += " At least one test fails for {moves}." * bool(doubtful)
        out.say(template, passed=len(tests) - len(doubtful), tested=len(tests), moves=doubtful, front="The fits")
    if joint := [move for move, fit in fits.items() if fit.joint]:
        out.say("A panel has no counts of moves, so the generator step tests these instead: {moves}.", moves=joint)
    if untested := [move for move in fits if move not in [*tests, *joint]]:
        out.say("These fits pass through their data, or have too little of it to be tested: {moves}.", moves=untested)
    return out


def rival_laws(fits: Mapping[str, Fit]) -> Exhibit:
    """Each of the `fits` beside other laws on the same data."""
    out, tables = Exhibit(), []
    formats: dict[str, int | str] = dict.fromkeys(["log_likelihood", "aic", "bic", "delta_aic", "statistic"], 1)
    formats |= {"parameters": ".3g", "p_value": 3}
    for move, fit in fits.items():
        table = fit_tables({move: fit}, "comparison").rename(columns={"fit": "law"})
        out.show(table.drop(columns=["from", "to", "part"], errors="ignore"), formats, rows=40, caption=move)
        best, gap = table["delta_aic"].idxmin(), table["delta_aic"].iloc[0]
        if gap > 2:
            template = "By AIC, {best} is better than the study's {law} fit by {gap:,.1f}."
        else:
            template = "No rival is clearly better by AIC than the study's {law} fit."
        out.say(template, best=table["law"][best], gap=gap, law=fit.law)
        tables.append(table.assign(best=table.index == best).replace({"law": {"as fitted": fit.law}}))
        if fit.law == "best":
            out.show(fit.candidates, formats, rows=40, caption=f"{move}: the laws that the study chose among")
    if tables:
        out.save("fit_candidates", pd.concat(tables), "Each fit, followed by rival laws on the same data")
    return out


def _by_age(rates: pd.DataFrame, life: Mapping[str, Any]) -> pd.DataFrame:
    for name in rates.columns.intersection(list(life)):
        rates = rates[rates[name].isna() | (rates[name] == life[name])]
    return rates.pivot_table(index="age", columns=["from", "to"], values="rate", sort=False).sort_index()


def _values(life: Mapping[str, Any]) -> list[str]:
    return [f"{name} = {value}" for name, value in life.items()]


def rates_by_age(model: Model, rates: pd.DataFrame, life: Mapping[str, Any]) -> Exhibit:
    """The intensities in `rates`, a study's `rate_table()`, for a life with these covariates."""
    out, by_age = Exhibit(), _by_age(rates, life)
    if clocks := sorted(model.variables & {"time", "sojourn"}):
        out.say("The rates also depend on {clocks}, taken here as 0.", clocks=clocks)
    if life:
        out.say("The life shown has {values}.", values=_values(life))
    live = [state for state in model.states if state in by_age.columns.get_level_values("from")]
    names = [f"From {state}" for state in live[:_MOST_PANELS]]
    chart, panels = charts.panels("Intensity of each move, by age", names, "Age", "Intensity a year", sharey=True)
    colours, lines = charts.state_colours(model.states), {}
    for axes, source in zip(panels, live, strict=False):
        for target, curve in by_age[source].items():
            (lines[f"to {target}"],) = axes.plot(curve.dropna(), color=colours[target], linewidth=2)
    charts.log_axis_if_wide(panels[0])
    charts.legend(chart, lines)
    out.show(chart)
    every = 10 if len(by_age) > 45 else 5 if len(by_age) > 9 else 1
    caption = "Intensity a year, by age" + f" (the figure has the first {len(names)} states)" * (len(live) > len(names))
    out.show(by_age[by_age.index % every == 0].T, ".5f", rows=100, caption=caption)
    return out


def typical_age(rates: pd.DataFrame, life: Mapping[str, Any], policies: pd.DataFrame | None) -> int | None:
    """The whole age nearest to the policies' median, among those whose whole year has every rate. None if none has."""
    covered = _by_age(rates, life).dropna().index
    if not len(ages := covered[np.isin(covered + 1, covered)].to_numpy()):
        return None
    return int(ages[np.abs(ages - np.median(ages if policies is None else policies["age"])).argmin()])


def histories_check(histories: tuple[Nonparametric, Model] | None) -> Exhibit:
    """Nelson-Aalen and Aalen-Johansen estimates beside the model, from `study.observations.histories`."""
    out = Exhibit()
    if histories is None:
        return out
    estimates, stays = histories[0], histories[0].stays
    fitted: Model | None = histories[1]
    start = next(state for state in estimates.states if (stays["from"] == state).any())
    # Start and end where enough lives are at risk: one move among a handful would shift the whole curve.
    first = stays.loc[stays["from"] == start, "start_age"].quantile(0.05)
    first = round(min(first, stays.loc[stays["to"] != "", "end_age"].median() - 0.1), 1)
    ages = np.linspace(first, max(first, stays["end_age"].quantile(0.95)), 5)[1:].round(1)
    try:
        table = estimates.nelson_aalen(first, ages=ages, model=fitted)
    except InputError as error:
        out.say("The model cannot be drawn beside the histories: {reason}", reason=str(error))
        table, fitted = estimates.nelson_aalen(first, ages=ages), None
    if "events" in stays and (stays["events"] > 1).any():
        out.say("These estimates count only settled claims. The model also allows for late ones, so it is higher.")
    out.show(estimates.plot_intensities(first, model=fitted))
    out.save("nelson_aalen", table, "Cumulative intensities from the histories, and those of the model")
    out.show(table[table["age"] == ages[-1]], 4, rows=60, caption=f"Cumulative intensity since age {first:g}")

    out.show(estimates.plot(first, start, model=fitted))
    table = estimates.aalen_johansen(first, start, ages=ages, model=fitted)
    out.save("aalen_johansen", table, "State probabilities from the histories, and those of the model")
    out.show(table, 4, rows=60, caption=f"Probability of each state, from {start} at age {first:g}, with 95% limits")
    if fitted:
        table = table[table["std_error"] > 1e-9]
        inside = table["model"].between(table["lower"], table["upper"]).sum()
        out.say("The model lies within the limits in **{inside} of {count}** cases.", inside=inside, count=len(table))
    return out


def panel_check(panel: PanelFit | None) -> Exhibit:
    """A panel's hazard ratios, intensities and sojourns, and its observed against expected shares."""
    out = Exhibit()
    if panel is None:
        return out
    out.say("The panel gives {fit}.", fit=panel.describe(), front="The fits")
    if len(ratios := panel.hazard_ratios):
        out.save("hazard_ratios", ratios, "The effect of each term on each intensity, with 95% limits")
        out.show(ratios, ".4g", rows=60, caption="Hazard ratios, with 95% limits")
    if typical := panel.typical_life:
        out.say("The next two tables are for a life typical of the panel, with {values}.", values=_values(typical))
    caption = "Intensities a year with 95% limits, and the moves that the panel is expected to have made, seen or not"
    formats = {"events": 0, "intensity": 4, "lower": 4, "upper": 4}
    out.show(panel.intensities(**typical), formats, rows=60, caption=caption)
    out.save("mean_sojourns", sojourns := panel.sojourns(**typical), "The mean years of one stay, for a typical life")
    out.show(sojourns, 2, caption="Mean sojourn in years, with 95% limits")

    shares = panel.prevalence
    out.save("panel_prevalence", shares, "The observed and expected share of the panel in each state")
    out.show(panel.plot())
    table = shares.round({"time": 2}).pivot_table(["observed", "expected"], "time", "state", sort=False)
    out.show(table.swaplevel(axis="columns")[shares["state"].unique()], ".1%", caption="Share in each state")
    gap = (shares["observed"] - shares["expected"]).abs().max()
    out.say("Observed and expected shares differ by at most **{gap:.1f}** percentage points.", gap=100 * gap)
    return out


def matrices_check(matrices: list[Matrices]) -> Exhibit:
    """The repair of each transition matrix, and the working of the largest."""
    out = Exhibit()
    if not matrices:
        return out
    summary = pd.concat([each.summary for each in matrices], ignore_index=True)
    out.save("matrices", summary, "What is wrong with the logarithm of each matrix, and the size of its repair")
    out.show(summary, 6, caption="Each matrix, and its repair")
    out.say(
        "**{faulty} of {count}** matrices needed a repair, which changed no probability by more than {gap:.4f}.",
        faulty=(summary["faults"] > 0).sum(),
        count=len(summary),
        gap=summary["largest_gap"].max(),
        front="The fits",
    )
    repairs = pd.concat([each.compare_repairs() for each in matrices], ignore_index=True)
    out.save("repairs", repairs, "The distance that each way of repairing a matrix would leave")
    out.show(repairs, 6, caption="The distance that each repair would leave")
    crude = pd.concat([each.rates for each in matrices], ignore_index=True)
    out.save("crude_rates", crude, "The intensities a year that the matrices give, before graduation")

    key, worst = max((pair for each in matrices for pair in each), key=lambda pair: round(pair[1].distance, 9))
    out.say("The matrix with the largest repair has {key}.", key=_values(key))
    out.show(worst.matrix, 6, caption="Its probabilities, from row to column")
    out.show(worst.eigenvalues, 6, caption="Its eigenvalues")
    if worst.logarithm is not None:
        out.show(worst.logarithm, 6, caption="Its logarithm, a year")
    if worst.faults:
        out.show(pd.DataFrame({"Why it gives no generator": worst.faults}), rows=12)
    out.show(worst.generator, 6, caption=f"Its generator, a year (repair: {worst.repair})")
    out.show(worst.residual, 6, caption="The probabilities that this generator gives, less those of the matrix")
    return out


def prevalence_check(observations: Any) -> Exhibit:
    """The rates that shares in each state give, and the shares that the model gives back, from `study.observations`."""
    out = Exhibit()
    if (prevalence := observations.prevalence) is None:
        return out
    model = observations.model
    out.save("crude_rates", prevalence.rates, "The intensities a year that the shares give, before graduation")
    out.show(prevalence.rates, {"rate": 5}, caption="Intensities a year that carry the shares from one age to the next")
    shares = prevalence.expected(model)
    out.save("prevalence", shares, "The observed share in each state, and that of the graduated model")
    out.show(prevalence.plot(model))
    out.show(shares, ".2%", caption="Observed and expected shares")
    gap = (shares["share"] - shares["expected"]).abs().max()
    out.say("The model misses no share by more than **{gap:.2f}** percentage points.", gap=100 * gap, front="The fits")
    return out
