"""A book is the sum of its policies."""

from contextlib import ExitStack
from unittest.mock import patch

import numpy as np

import msmodel as ms
from msmodel.projection.discrete import sheets
from msmodel.projection.tables import MOST_LISTED
from msmodel.risk import simulate
from tests.audit.invariants.case import invariant
from tests.audit.results import require_close

# The sizes at which a book is cut up, shares work, or goes to another solver, lowered so that a few policies pass them.
LOWERED = {
    "pricing.profit.selection.MOST_LISTED": 2,
    "projection.ages._LEAST_STEPS": 1,
    "projection.discrete.batches._FEWEST": 3,
    "projection.discrete.batches._MOST": 3,
    "projection.discrete.sheets._FEWEST_TABULATED": 1,
    "projection.discrete.sheets._FEWEST_WITH_LABELS": 0,
    "projection.discrete.sheets._LARGEST_TABLE": 0,
    "projection.discrete.sheets._MOST_CELLS": 2000,
    "projection.portfolio.MOST_LISTED": 2,
    "projection.portfolio._PART": 5,
    "projection.portfolio._PART_WITH_SOJOURNS": 3,
    "projection.semimarkov.mesh._MOST_STARTS": 0,
    "projection.semimarkov.sharing._MOST_CLAIMS": 1,
    "projection.semimarkov.sharing._MOST_RESULTS": 2,
    "projection.semimarkov.sharing._MOST_STANDINGS": 2,
    "projection.sharing._LEAST_MEMBERS": 2,
    "projection.sharing._LEAST_STEPS": 0,
    "projection.surfaces._LEAST_MEMBERS": 1,
}


@invariant(3)
def a_book_is_the_sum_of_its_policies(case):
    """Each policy alone, with any terms of its own written into the contract."""
    policies, study = case.study.policies, case.study
    if len(policies) == 1 or not case.by_equations:
        return False
    npv = 0.0
    for row in range(len(policies)):
        one = policies.iloc[[row]]
        own = {key: one.iloc[0][rate.describe()] for key, rate in study.contract.by_policy.items()}
        own = {key: each if isinstance(each, str) else float(each) for key, each in own.items()}
        parts = study.model, study.contract.with_terms(own), one, study.basis
        found = ms.price(*parts).premiums
        for column in ("single_premium", "net_premium", "reserve"):
            expected = case.prices.premiums[column].iloc[[row]]
            slack = case.exact * case.prices.premiums["single_premium"].iloc[row]
            require_close(found[column], expected, f"{column} alone", case.exact, 10 * slack)
        npv += ms.profit_test(*parts, study.profit).portfolio["npv"] if study.profit else 0
    if study.profit and "run_off" not in case.document.get("profit", {}):
        require_close(npv, case.profits.portfolio["npv"], "npv", 1e-6, 1e-6 * case.profits.portfolio["pv_premiums"])


def _varied_book(case, size):
    """Policies of all ages, at all stages: new, in force, on a date, in claim, not yet issued, and expired."""
    random, policies = np.random.default_rng(case.draft.seed), case.charged()
    book = policies.iloc[np.arange(size) % len(policies)].assign(policy=np.arange(size)).reset_index(drop=True)
    kinds = [np.zeros(size), random.integers(1, 36, size) / 12, random.uniform(0, 3, size), -random.uniform(0, 1, size)]
    time = np.choose(random.choice(4, size, p=[0.2, 0.25, 0.5, 0.05]), kinds)
    issue_age = np.where(random.random(size) < 0.3, 50, random.uniform(50, 51.5, size))
    state = np.where(time > 0, random.choice(["well", "well", *case.draft.claim_states], size), "well")
    sojourn = time.clip(0) * np.where(state == "well", 1, random.random(size))
    if "joint" in case.traits:
        state, book["age_2"] = np.char.add(state, " & well"), issue_age + time + random.choice([-2, 1.3], size)
    funds = {name: 1000 * time.clip(0) for name in ("fund", "asset_share") if name in book}
    return book.assign(age=issue_age + time, time=time, state=state, sojourn=sojourn, **funds)


@invariant(4)
def a_large_book_is_the_sum_of_its_policies(case):
    """Above 200 policies results are totals, and large books share tables of rates. Here each is worked out too."""
    stepped = bool(case.study.basis.step)
    if not case.by_equations or "whole life" in case.traits or (case.slow and not stepped):
        return False
    book = _varied_book(case, MOST_LISTED + 10)
    with patch.object(sheets, "_FEWEST_TABULATED", 1):
        whole = ms.price(*case.parts(book)).premiums
    rows = np.arange(0, len(book), 3 if stepped else 40)
    with patch.object(sheets, "_FEWEST_TABULATED", np.inf):
        few = ms.price(*case.parts(book.iloc[rows])).premiums
    for column in ("single_premium", "premium_annuity", "reserve"):
        slack = case.exact * whole["single_premium"].max() * (column == "reserve")
        require_close(whole[column].iloc[rows], few[column], f"{column} in a large book", case.exact, slack)


@invariant(6)
def size_thresholds_change_nothing(case):
    """Half of them are lowered, since one may hide another. Some policies are listed twice, and so are grouped."""
    if not case.by_equations or "whole life" in case.traits:
        return False
    costly = case.slow and ("joint" in case.traits or not case.study.basis.step)
    book = _varied_book(case, 4 if costly else 16)
    book = book.iloc[[*range(len(book)), 0, 1]].assign(policy=range(len(book) + 2)).reset_index(drop=True)

    def figures():
        found = ms.price(*case.parts(book)).premiums
        profits = case.study.profit and ms.profit_test(*case.parts(book), case.study.profit)
        return found, profits

    usual, usual_profits = figures()
    with ExitStack() as stack:
        for name in case.random.sample(list(LOWERED), len(LOWERED) // 2):
            stack.enter_context(patch(f"msmodel.{name}", LOWERED[name]))
        found, profits = figures()
    for column in ("single_premium", "premium_annuity", "reserve"):
        slack = case.exact * usual["single_premium"].max() * (column == "reserve")
        require_close(found[column], usual[column], f"{column} past the thresholds", case.exact, slack)
    if profits:
        slack = 1e-7 * usual_profits.summary["pv_premiums"].max()
        require_close(profits.summary["npv"], usual_profits.summary["npv"], "npv past the thresholds", slack=slack)


@invariant(1.5)
def a_sample_stands_for_its_book(case):
    """A simulation draws from a large book. Its benefits are those of the whole, within its error."""
    if not case.by_equations or "whole life" in case.traits or case.slow or not case.study.basis.step:
        return False
    parts = case.parts(_varied_book(case, 150).assign(count=20))
    found = simulate(*parts, simulations=60, most_simulated=50).measures().loc["mean_benefits"]
    expected = 20 * ms.price(*parts).premiums["single_premium"].sum()
    require_close(found["value"], expected, "the benefits of a sample", 1e-3, 5.5 * found["std_error"])


@invariant(3)
def totals_are_the_sum_of_what_is_listed(case):
    if not case.by_equations or "whole life" in case.traits or (case.slow and not case.study.basis.step):
        return False
    parts, terms = case.parts(book := _varied_book(case, 9)), case.study.profit
    if terms and not terms.run_off:
        with patch.object(sheets, "_FEWEST_TABULATED", 1):
            totals = ms.profit_test(*parts, terms, listed=False)
        listed = ms.profit_test(*parts, terms, listed=True)
        size = 1e-7 * abs(listed.portfolio["pv_premiums"])
        require_close(totals.portfolio["npv"], book["count"] @ listed.summary["npv"], "npv", slack=size)
        profit = listed.signature.groupby("policy")["signature"].sum() @ book["count"]
        require_close(totals.signature["signature"].sum(), profit, "undiscounted profit", slack=size)
        return None
    issued = book.query("time > 0" if case.study.basis.expenses.in_reserves else "time >= 0")  # past initial expenses
    prices = ms.price(*case.parts(issued)).premiums
    today = ms.reserve(*case.parts(issued), listed=False).reserves.query("time == 0")
    require_close(today["lives"].sum(), issued["count"].sum(), "lives today", case.exact)
    size = case.exact * (prices["count"] @ prices["single_premium"])
    require_close(today["reserve"].sum(), prices["count"] @ prices["reserve"], "reserves today", slack=size)
