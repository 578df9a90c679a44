"""Exhibits of the projection and pricing steps, which follow one policy or quote new ones."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from msmodel import charts
from msmodel.errors import InputError
from msmodel.model import Basis, Contract, Model
from msmodel.model.moves import select_states
from msmodel.model.policies import read_book
from msmodel.model.rates import DURATIONS
from msmodel.pricing import Prices, price, reserve, sickness_table
from msmodel.projection import project, project_sojourns
from msmodel.report.display import Exhibit
from msmodel.report.specimen import running

_BANDS = {0: "under 3 months", 0.25: "3 to 12 months", 1: "1 to 5 years", 5: "5 years or more"}
_CLOCKS = ["age", "age_2", "year"]


def horizon(model: Model, contract: Contract | None, policies: pd.DataFrame, basis: Basis | None) -> int | None:
    """None if the policies' cover ends. Otherwise the years, up to 30, for which the rates last."""
    if contract is not None or "term" in policies:
        return None
    for years in (30, 20, 10, 5):
        with suppress(InputError):
            project(model, policies, years, basis=basis, step=years)
            return years
    return 1


def sojourn_split(
    model: Model, contract: Contract | None, policies: pd.DataFrame, basis: Basis | None, years: float | None = None
) -> Exhibit:
    """The first policy's probabilities by band of sojourn, for up to 20 years, on the continuous clock."""
    out, (sources, targets) = Exhibit(), zip(*model.moves, strict=True)
    passing = [state for state in model.states if state in sources and state in targets]
    if not passing or (basis is not None and basis.step):
        return out
    life = running(policies, 1, contract)
    cover = read_book(life, model.states, (), contract, years)
    life = life if years else life.assign(term=cover.end)
    split = project_sojourns(model, life, min((cover.end - cover.start).item(), 20), list(_BANDS))
    out.save("occupancy_by_sojourn", split, "The first policy's probabilities, by the start of a band of sojourn")
    split = split.pivot_table("probability", ["state", "time"], "sojourn").rename(columns=_BANDS)
    title = "Probability of each state, by the time already spent in it"
    chart, panels = charts.panels(title, passing[:12], "Years since issue", "Probability", sharex=True)
    shades = [charts.tint(charts.PALETTE[0], (place + 1) / len(_BANDS)) for place in range(len(_BANDS))]
    for axes, state in zip(panels, passing, strict=False):
        layers = axes.stackplot(split.loc[state].index, split.loc[state].T, colors=shades)
        charts.percent_axis(axes.yaxis)
    charts.legend(chart, dict(zip(_BANDS.values(), layers, strict=True)))
    out.show(chart)
    end = split.index.get_level_values("time").max()
    out.show(split.xs(end, level="time").loc[passing], ".3%", caption=f"Probability at time {end:.4g}, by sojourn")
    return out


def premium_scale(prices: Prices, model: Model, contract: Contract, basis: Basis) -> Prices:
    """`prices` if they have four ages at issue or more. Otherwise its first policies, quoted at nearby ages."""
    policies = prices.premiums
    issue_ages = (policies["age"] - (policies["time"].fillna(0) if "time" in policies else 0)).round(6).unique()
    quotes: dict[float, pd.DataFrame] = {}
    for spacing in (5, 1):  # single years, if the rates cover too little for steps of five
        if len(issue_ages) >= 4 or len(quotes) >= 4:
            break
        kept = policies.columns.intersection([*prices.covariates, "year", "term"])
        lives = policies[kept].assign(age=0).drop_duplicates().head(8)
        for age in np.union1d(issue_ages, np.round(np.median(issue_ages)) + spacing * np.arange(-2, 5)):
            with suppress(InputError):  # These are not the study's policies, so its rates need not cover them.
                quotes[age] = price(model, contract, lives.assign(age=age), basis).premiums
    return replace(prices, premiums=pd.concat(quotes, ignore_index=True)) if quotes else prices


def _incomes(model: Model, contract: Contract) -> dict[str, list[int]]:
    """The benefits that are paid during a claim, with their states."""
    states = {name: select_states(each.while_in, model.states) for name, each in contract.benefits.items()}
    return {name: each for name, each in states.items() if each and 0 not in each}


def _at_issue(prices: Prices, contract: Contract) -> pd.DataFrame:
    """The first policy as it was at issue, with the premium that it pays."""
    new = running(prices.premiums, 1, contract)
    results = ["single_premium", "premium_annuity", "net_premium", "reserve", *new.filter(like="_std_error")]
    time = new["time"].fillna(0).item() if "time" in new else 0
    new = new.assign(**{name: new[name] - time for name in new.columns.intersection(_CLOCKS)})
    return new.drop(columns=["time", "state", *DURATIONS, *results], errors="ignore")


def claim_reserves(prices: Prices, model: Model, contract: Contract, basis: Basis) -> Exhibit:
    """The reserve of the first policy of `prices`, put into claim halfway through its term, at several sojourns."""
    out, incomes = Exhibit(), _incomes(model, contract)
    if not incomes:
        return out
    new = _at_issue(prices, contract)
    midway = min(read_book(new, model.states, (), contract).end.item() / 2, 30)
    midway = np.floor(midway) or midway
    periods = [(contract.benefits[name].deferred, contract.benefits[name].limit or 0) for name in incomes]
    # A period that differs by policy is a formula, and marks no one sojourn.
    edges = [np.cumsum(each) for each in periods if all(isinstance(period, int | float) for period in each)]
    sojourns = np.union1d([0, 0.25, 0.5, 1, 2, 3, 5, 10], edges)
    states = [model.states[state] for state in sorted(set().union(*incomes.values()))][:3]
    grid = pd.MultiIndex.from_product([states, sojourns[sojourns <= midway]], names=["state", "sojourn"])
    claims = new.merge(grid.to_frame(index=False), how="cross").assign(policy=range(len(grid)), time=midway)
    claims[list(claims.columns.intersection(_CLOCKS))] += midway
    try:
        today = reserve(model, contract, claims, basis).today()
    except InputError as error:  # These are not the study's policies, so its rates need not cover them.
        out.say("These claims cannot be valued: {error}", error=str(error))
        return out
    table = claims[["time", "state", "sojourn"]].join(today[["reserve", "sd"]]).dropna(subset="reserve")
    out.save("claim_reserves", table, "The first policy's reserve in claim, by sojourn")
    if np.allclose(table["reserve"], table.groupby("state")["reserve"].transform("first")):
        out.say("In this study an old claim needs the same reserve as a new one.")
        out.show(table.drop_duplicates("state").drop(columns="sojourn"), 2, caption="Reserve for a claim")
        return out
    chart, axes = charts.figure(f"Reserve for a claim, {midway:.4g} years after issue", "Sojourn, years", "Reserve")
    colours = charts.state_colours(model.states)
    for state, line in table.groupby("state", sort=False):
        axes.plot(line["sojourn"], line["reserve"], "o-", color=colours[state], label=charts.label(state))
    axes.axhline(0, color=charts.MUTED, linewidth=0.8)
    charts.money_axis(axes.yaxis)
    charts.legend(chart)
    out.show(chart)
    out.show(table, 2, rows=40, caption="Reserve for a claim, by sojourn")
    return out


def sickness_figures(prices: Prices, model: Model, contract: Contract, basis: Basis) -> Exhibit:
    """Manchester Unity and inception-annuity figures for each income of the first policy of `prices`."""
    out, forms = Exhibit(), {}
    for name in _incomes(model, contract):
        try:
            forms[name] = form = sickness_table(model, contract, _at_issue(prices, contract), basis, name)
        except InputError as error:
            out.say("There are no such figures for **{name}**: {error}", name=name, error=str(error))
            continue
        formats = {"exposed": 4, "weeks_paid": 3, "inception_rate": 5, "claim_annuity": 2}
        rows = form[["age", *formats]].iloc[:: 1 if len(form) <= 16 else 5]
        out.show(rows, formats, caption=f"{name}: the first policy, from issue")
        out.say(
            "The payments, year by year, are worth **{paid:,.2f}**. The claims that start in each year, valued as if "
            "in mid-year, come to **{started:,.2f}**.",
            paid=form["cost"].sum(),
            started=form["cost_by_inception"].sum(),
        )
    if forms:
        table = pd.concat(forms, names=["benefit", None]).reset_index("benefit")
        out.save("sickness", table, "Inception-annuity and Manchester Unity figures for the first policy")
    return out
