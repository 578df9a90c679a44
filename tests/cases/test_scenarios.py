"""What a basis, a sensitivity or a comparison changes reaches every figure, or draws a remark."""

import numpy as np
import pytest

import msmodel as ms
from msmodel.errors import ModelWarning
from msmodel.pricing import Scenario, sensitivities, standard_scenarios

pytestmark = pytest.mark.filterwarnings("error::msmodel.errors.ModelWarning")


def parts(study):
    return study.model, study.contract, study.policies, study.basis


def profits(study):
    return ms.profit_test(*parts(study), study.profit)


def varied(study, scenarios=None):
    return sensitivities(*parts(study), scenarios or study.scenarios, terms=study.profit).summary.set_index("scenario")


def loss(force, interest=0.04, premium=1500, growth=0):
    """By direct sum: ten years' cover of 100,000, paid at the end of the year, for a yearly premium."""
    k, v = np.arange(10), 1 / (1 + interest)
    alive = np.exp(-force * k) * v**k
    return alive @ (1e5 * (1 + growth) ** k * -np.expm1(-force) * v - premium)


def opening_reserve(study):
    return profits(study).signature.reserve[0]


def test_the_studys_scale_spares_a_basis_its_own_rate(case):
    assert loss(0.02) == pytest.approx(3139.65, abs=0.005)
    assert opening_reserve(case("scale_leaks_into_reserving")) == pytest.approx(loss(0.02))


@pytest.mark.parametrize(
    ("overrides", "force"),
    [
        ({"profit.reserving.transitions": {"* -> dead": 0.02}}, 0.02),
        ({"profit.reserving.transitions": {"alive -> dead": {"probability": 0.02}}}, -np.log(0.98)),
        ({"profit.reserving.scale": {"* -> dead": 1.5}}, 0.03),
        ({"scale_from_age.30": {"* -> dead": 3}}, 0.02),
        ({"profit.reserving": {"scale": {"* -> dead": 3}}}, 0.015),
    ],
)
def test_each_scale_reaches_the_rates_that_it_is_written_for(case, overrides, force):
    assert opening_reserve(case("scale_leaks_into_reserving", overrides)) == pytest.approx(loss(force))


def test_the_scale_of_joint_lives_spares_a_basis_its_own_rate(case):
    overrides = {"joint.shock": {"alive -> dead": 0.1}, "scale": None, "contract.benefits.death.on": "* -> dead & dead"}
    study = case("scale_leaks_into_reserving", overrides).with_overrides({"scale": {"* -> *": 0.5}})
    rates = study.profit.reserving.applied(study.model, study.basis)[0].generator().loc["alive & alive"]
    assert rates.tolist() == pytest.approx([-0.09, 0.02, 0.02, 0.05])


def test_a_basis_reads_its_own_parameters_in_its_own_keys(case):
    changes = {"parameters": {"inflation": 0.06}, "interest": "inflation"}
    study = case(
        "experience_parameters_ignored", {"contract.benefits.death.escalation": 0, "profit.experience": changes}
    )
    assert profits(study).portfolio.npv == pytest.approx(-loss(0.01, interest=0.06))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"contract.benefits.death.escalation": 0}, 'changes "inflation", which no rate, benefit or expense reads'),
        ({"profit.commission.renewal": "inflation"}, "profit.commission is the same on every basis"),
    ],
)
def test_a_parameter_that_a_basis_cannot_use_draws_a_remark(case, overrides, message):
    with pytest.warns(ModelWarning, match=message):
        _ = case("experience_parameters_ignored", overrides).profit


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({}, 'every policy has a column "term", which takes precedence'),
        ({"sensitivities.Shorter": {"contract.to_age": 50}}, 'a column "term"'),
        ({"sensitivities.Shorter.interest": 0.05}, 'a column "term"'),
        ({"sensitivities.Shorter": {"contract.premium.amount": 9}, "policies.premium": 5}, 'a column "premium"'),
        ({"sensitivities.Shorter": {"scale": {"* -> dead": 2}, "ages": [70, 80]}}, "changes no result"),
        ({"sensitivities.Shorter": {"interest": 0.04}}, "changes no result"),
    ],
)
def test_a_sensitivity_that_misses_the_policies_draws_a_remark(case, overrides, message):
    with pytest.warns(ModelWarning, match=message):
        varied(case("sensitivity_changes_nothing", overrides))


@pytest.mark.parametrize(("key", "message"), [("contract.term", 'a column "term"'), ("title", "the same net premiums")])
def test_a_comparison_that_misses_the_policies_draws_a_remark(case, key, message):
    study = case("sensitivity_changes_nothing", {"comparisons.Terms": {"vary": key, "values": ["5", "10"]}})
    with pytest.warns(ModelWarning) as remarks:
        _ = study.comparisons
    assert any(message in str(each.message) for each in remarks)


def test_the_headline_is_over_the_premiums_that_can_move(case):
    worse = varied(case("sensitivity_diluted")).loc["Mortality +50%"]
    force = 0.015 + np.log(1.04)
    assert worse.change == pytest.approx(0.5)
    assert worse.reserve_change == pytest.approx(500 * -(np.expm1(-20 * force) + 9 * np.expm1(-15 * force)) / force)


def test_a_closed_book_has_no_headline_premium(case):
    found = varied(case("sensitivity_diluted", {"policies.time": 2, "policies.premium": 1000}))
    assert found.change.isna().all() and found.reserve_change.iloc[1] > 0


def test_a_comparison_is_over_the_premiums_that_can_move(case):
    comparison = {"vary": 'transitions."alive -> dead"', "values": [0.01, 0.015]}
    changes = case("sensitivity_diluted", {"comparisons.Deaths": comparison}).comparisons["Deaths"].changes
    assert changes[0.015].tolist() == pytest.approx([0.5])


@pytest.mark.parametrize(
    "experience", [{}, {"transitions": {"alive -> dead": 0.005}}, {"scale": {"* -> dead": 1}, "interest": 0.04}]
)
def test_profit_bears_a_scenario_whatever_the_experience_basis_states(case, experience):
    overrides = {"profit.experience": experience, "sensitivities.Worse.scale": {"* -> dead": 1.1}}
    study = case("scale_leaks_into_reserving", overrides)
    standard = varied(study, standard_scenarios(study.model, study.basis, study.profit)).npv
    assert varied(study).npv.tolist() == pytest.approx([-loss(0.005), -loss(0.0055)])
    assert standard["alive -> dead +10%"] == pytest.approx(-loss(0.0055))
    assert standard["Interest +1 point"] == pytest.approx(-loss(0.005, 0.05))


def test_a_scenario_that_the_experience_basis_hides_draws_a_remark(case):
    study = case("scale_leaks_into_reserving", {"profit.experience.transitions": {"alive -> dead": 0.005}})
    with pytest.warns(ModelWarning, match="moves no profit"):
        varied(study, {"Worse": Scenario(model=study.model.scaled({"* -> dead": 2}))})


def test_profit_in_force_falls_by_the_cost_of_a_scenario_since_reserves_are_held(case):
    overrides = {"profit.reserving": {}, "policies.time": 3, "sensitivities.Worse.scale": {"* -> dead": 2}}
    worse = varied(case("scale_leaks_into_reserving", overrides)).loc["Worse"]
    assert worse.npv_change == pytest.approx(-worse.reserve_change) and worse.npv_change < -1000


def test_a_solved_premium_is_held_under_a_scenario_of_expenses_or_profit_terms(case):
    scenarios = {"Dearer": {"basis.expenses.initial": 150}, "Commission": {"profit.commission.initial": 0.5}}
    overrides = {"contract.premium.amount": None, "basis.expenses.initial": 100, "profit.target.npv": 70}
    study = case("scale_leaks_into_reserving", overrides | {"sensitivities": scenarios})
    assert varied(study).npv.tolist() == pytest.approx([70, 20, 70 - profits(study).summary.premium[0] / 2])
    assert varied(study).best_estimate.tolist() == pytest.approx(-varied(study).npv)
