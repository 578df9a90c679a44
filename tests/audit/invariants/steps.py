"""The steps of a report agree on the figures that they share."""

import numpy as np
import pandas as pd

import msmodel as ms
from msmodel.graduation import load_fits, save_fits
from msmodel.study.edits import EditedStudy
from tests.audit.invariants.case import benefits_of, first_policy, invariant
from tests.audit.results import Results, require_close


@invariant(4)
def steps_share_their_figures(case):
    premiums, study = case.prices.premiums, case.study
    size, count = premiums["single_premium"].max(), premiums["count"].to_numpy()
    require_close(benefits_of(case.prices).sum(axis=1), premiums["single_premium"], "the sum of the benefits")
    if not case.by_equations:
        return None
    today = pd.DataFrame({"policy": premiums["policy"], "state": premiums["state"]})
    reserves = today.merge(case.reserves).groupby("policy", sort=False)["reserve"].first()
    reserves *= study.basis.discount(np.maximum(-np.asarray(premiums.get("time", 0)), 0))  # They start at issue.
    value = case.value.policies
    spent, expenses = 0, study.basis.expenses
    if expenses.in_reserves:  # The table of reserves starts once the initial expenses have been paid.
        without = study.with_overrides({"basis.expenses.initial": 0, "basis.expenses.initial_share": 0}).basis
        parts = case.parts(study.policies.assign(premium=premiums["premium"].to_numpy()))[:3]
        spent = ms.price(*parts, study.basis).premiums["reserve"] - ms.price(*parts, without).premiums["reserve"]
        spent = spent.to_numpy() * (np.asarray(premiums.get("time", 0)) <= 0)
    require_close(reserves + spent, premiums["reserve"], "reserve against price", case.exact, case.exact * size)
    if case.document.get("profit", {}).keys().isdisjoint({"fee", "reinsurance", "loadings"}):
        income = value["premium"] * premiums["premium_annuity"]
        require_close(value["pv_benefits"], premiums["single_premium"], "value against price", case.exact)
        require_close(value["pv_premiums"], income, "the premiums of value against price", case.exact)
    if case.profits and study.basis.step:
        require_close(value["premium"], case.profits.summary["premium"], "value against the profit test", 1e-6)
    if study.scenarios:
        base = case.scenarios.summary.iloc[0]
        require_close(base["net_premium"], count @ premiums["net_premium"], "sensitivity against price")
        require_close(
            base["best_estimate"], count @ value["best_estimate"], "sensitivity against value", slack=1e-7 * size
        )
        if case.profits:
            require_close(base["npv"], case.profits.portfolio["npv"], "sensitivity against the profit test")
    if "risk" in case.document:
        require_close(case.premium_risk.premiums["net_premium"], premiums["net_premium"], "risk against price")


@invariant(2)
def cash_flows_add_up_to_the_value(case):
    if not case.by_equations:
        return False
    value = case.overridden({"basis.interest": 0, "basis.between_terms": "constant forward"}).value
    count, flows = value.policies["count"].to_numpy(), value.cash_flows
    for name in ("premiums", "benefits", "expenses", "commission"):
        require_close(flows[name].sum(), count @ value.policies[f"pv_{name}"], f"undiscounted {name}", case.exact)


@invariant(3)
def profit_at_the_earned_rate_is_minus_the_best_estimate(case):
    """Whatever reserves a new policy holds, they only move profit between years."""
    if not case.study.basis.step or case.on_its_own_reserve or "between_terms" in case.document["basis"]:
        return False
    keys = {key: value for key, value in case.document.get("profit", {}).items() if key in ("commission", "fee")}
    keys["reserves"] = case.random.choice(["gross premium", "net premium", "none"])
    parts = case.parts(case.charged().head(1))
    profits, value = ms.profit_test(*parts, keys), ms.value(*parts, terms=keys).policies
    size = value["pv_benefits"].max()
    require_close(
        profits.summary["npv"], -value["best_estimate"], f"npv on {keys['reserves']} reserves", slack=1e-6 * size
    )


@invariant(1.5)
def a_new_policy_holds_no_net_premium_reserve(case):
    state = case.random.choice(["well", *case.draft.claim_states])
    if "joint" in case.traits or case.on_its_own_reserve:
        return False
    premium = {"frequency": "annual", "while_in": ["well", *case.draft.claim_states]}
    study = case.study.with_overrides(
        {"contract.premium": premium, "contract.benefits.spare": {"on": "* -> dead", "amount": 99}}
    )
    policy = first_policy(case).assign(state=state)
    profits = ms.profit_test(study.model, study.contract, policy, study.basis, {"reserves": "net premium"})
    require_close(
        profits.signature["reserve"].iloc[0], 0, f"at issue in {state}", slack=1e-6 * profits.portfolio["pv_premiums"]
    )


@invariant(30)
def units_are_bought_with_premiums(case):
    if "units" not in case.document.get("profit", {}):
        return False
    flows = case.profits.cash_flows.groupby("state")[["premiums", "allocation"]].sum()
    require_close(flows.query("premiums == 0")["allocation"].sum(), 0, "units bought with no premium")


@invariant(3)
def saved_fits_give_the_same_prices(case):
    if not case.study.fits:
        return False
    save_fits(case.study.fits, case.folder / "handed.json")
    case.require_same(Results(case.study.with_fits(load_fits(case.folder / "handed.json"))), "from saved fits")


@invariant(2)
def an_edit_in_a_notebook_is_the_study_that_it_describes(case):
    study = case.study
    written = case.overridden({"basis.interest": 0.033, "contract.benefits.added": {"on": "* -> *", "amount": 99}})
    edits = {name: (getattr(study, name), getattr(written.study, name)) for name in ("basis", "contract")}
    edited = Results(EditedStudy(study, edits))
    for (name, found), expected in zip(edited.money().items(), written.money().values(), strict=True):
        require_close(found, expected, f"edited in a notebook: {name}")


@invariant(4)
def a_valuations_tables_agree(case):
    if not case.by_equations or "whole life" in case.traits:
        return False
    value = ms.value(*case.parts(), terms=case.study.profit, by="policy")
    policies = value.policies.set_index("policy").sort_index()
    expected, size = policies["count"] * policies["best_estimate"], policies["count"] * policies["pv_benefits"]
    opening = value.run_off.query("month == 0")["liability"]
    require_close(opening, expected, "the run-off today", 0, case.exact * (size + expected.abs()).to_numpy())
    flows = value.cash_flows
    require_close(value.benefits.iloc[:, 2:].sum(axis=1), flows["benefits"], "the sum of the benefits by month")
    trace, one = value.trace(policy := policies.index[-1]), policies.iloc[-1]
    slack = case.exact * (one["pv_benefits"] + one["pv_premiums"])
    require_close(trace["present_value"].sum(), one["best_estimate"], "the trace's value", slack=slack)
    own = flows[flows["policy"] == policy]
    require_close(trace["net"].sum() * one["count"], own["net"].sum(), "its flows", slack=slack * one["count"])
    if not (case.study.profit and case.study.profit.loadings):
        lives = value.lives.query("month == 24").iloc[0][list(case.study.states)].astype(float)
        later = ms.project(case.study.model, first_policy(case), years=2, basis=case.study.basis).occupancy
        found = lives / policies["count"].iloc[0]
        require_close(found, later.query("time == 2")["probability"], "lives against project", case.exact)
