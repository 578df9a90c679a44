"""Engines that can value a study agree."""

from unittest.mock import patch

import numpy as np

import msmodel as ms
from msmodel.model import Formula
from msmodel.model.expenses import Expenses
from msmodel.pricing.profit import ProfitTerms
from msmodel.pricing.valuation import Valuation
from msmodel.projection import portfolio
from msmodel.projection.discrete import continuous
from msmodel.risk import simulate
from tests.audit.invariants.case import SOLVED, benefits_of, first_policy, invariant
from tests.audit.results import require_close


@invariant(3)
def simulation_agrees(case):
    if {"joint", "by sojourn"} <= case.traits:  # A simulation refuses to follow two sojourns.
        return False
    policies = case.charged().assign(count=400)
    net = case.study.basis.model_copy(update={"expenses": Expenses()})  # Without terms, a simulation bears none.
    prices = ms.price(*case.parts(policies)[:3], net).premiums
    simulation = simulate(*case.parts(policies), simulations=40)
    paths = simulation.simulations
    if case.by_equations:  # A new policy holds no reserve, whatever its premium.
        held = 400 * prices["reserve"].to_numpy() @ (np.asarray(policies.get("time", 0 * policies["age"])) > 0)
        slack = 400 * case.exact * prices["single_premium"].sum()
        require_close(simulation.opening_reserve, held, "the reserve held today", case.exact, slack)
    for name, expected in (("pv_benefits", "single_premium"), ("pv_premiums", "premium_annuity")):
        total = 400 * (prices[expected] * (prices["premium"] if name == "pv_premiums" else 1)).sum()
        own = 400 * np.linalg.norm(prices.get("single_premium_std_error", [0]))
        error = np.hypot(paths[name].std() / np.sqrt(len(paths)), own)
        require_close(paths[name].mean(), total, f"simulated {name}", 1e-3, 5.5 * error)


@invariant(2)
def solver_by_sojourn_agrees(case):
    """A rate that reads the sojourn, to no effect, sends the study to another solver or layout."""
    model = case.study.model
    if not case.by_equations or not case.traits.isdisjoint({"dependent", "joint", "whole life"}):
        return False
    moves = [each for each in model.rates if not each.startswith("paidup")]  # Its reserve may not read the sojourn.
    move = case.random.choice(moves)
    timed = Formula("rate * (1 + 0 * sojourn)", {"rate": model.rates[move]})
    found = ms.price(ms.Model(model.rates | {move: timed}, model.states), *case.parts()[1:])
    require_close(benefits_of(found), benefits_of(case.prices), "by sojourn", max(case.exact, 1e-6))


@invariant(4)
def monthly_clock_is_near(case):
    """Each move, and each start or end of payment, is out by at most a step."""
    if "continuous" not in case.traits or case.on_its_own_reserve:
        return False
    model, contract, policies, basis = case.parts()
    monthly = ms.price(model, contract, policies, basis.model_copy(update={"clock": "monthly"}))
    for name, benefit in contract.benefits.items():
        exact, allowed = case.prices.by_benefit[name].to_numpy(), 0.0
        if benefit.is_annuity:
            yearly = 2 * 2.5 * 2000 * 1.08**8  # The most that the strategies give.
            claims = np.where(policies.get("state", "well") == case.study.states[0], 0.5, 1.5)
            allowed = yearly * claims / 12 / 4
        require_close(monthly.by_benefit[name], exact, f"{name} by months", 2 / 12, allowed)


@invariant(20)
def independent_lives_multiply(case):
    """Unless one life's state reaches the other, a second death is worth what the two lives' own tables give."""
    if "joint" not in case.traits or "by other" in case.traits or case.document["joint"] or "scale" in case.document:
        return False
    unwanted = ("joint", "contract", "profit", "risk", "sensitivities", "comparisons")
    single = case.study.with_overrides({key: None for key in unwanted if key in case.document})
    pair, basis = first_policy(case).assign(state="well & well"), case.study.basis
    second = pair.assign(age=pair["age_2"], **{"sex": pair["sex_2"]} if "sex" in pair else {})

    def at_end(model, life):
        return ms.project(model, life, years=3, basis=basis).occupancy["probability"].to_numpy()[-len(model.states) :]

    lives = [at_end(single.model, each.assign(state="well")) for each in (pair, second)]
    require_close(at_end(case.study.model, pair), np.outer(*lives).ravel(), "the states of two lives", case.exact)


@invariant(5)
def fine_steps_agree_with_the_equations(case):
    """Large books in continuous time, and all their cash flows, come from fine steps."""
    if "continuous" not in case.traits or not case.by_equations or "whole life" in case.traits:
        return False
    valuation = Valuation(*case.parts(case.charged()), terms=case.study.profit or ProfitTerms())
    for rows, plan, book in portfolio.parts(valuation.costs.plan, valuation.book):
        if plan.needs_steps or not continuous.suits(plan, book):
            return False
        with patch.object(continuous, "_MOST_HALVINGS", 3):
            found, errors = continuous.present_values(plan, book)
        for k, stream in enumerate(plan.streams):
            same = [each.benefit == stream.benefit for each in plan.streams]
            size = np.abs(valuation.shapes[rows][:, same]).sum(axis=1)
            allowed = size * (SOLVED + 3e-4 * stream.counts_claims + 6 * errors)
            require_close(found[:, k], valuation.shapes[rows, k], f"{stream.benefit} on fine steps", 0, allowed)
