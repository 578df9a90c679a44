"""Each study in numbers/ gives its right value, which is worked out here another way, or its remark.

test_scenarios.py has those on bases and sensitivities, and tests/risk/test_large_books.py those on risk.
"""

import numpy as np
import pytest
from scipy.integrate import quad

import msmodel as ms
from msmodel.errors import ModelWarning

YEARS = np.arange(10)


def parts(study):
    return study.model, study.contract, study.policies, study.basis


def priced(study, column="single_premium"):
    return ms.price(*parts(study)).premiums[column].tolist()


def profits(study):
    return ms.profit_test(*parts(study), study.profit)


def standard_survival(age, years):
    """Makeham's law, as the joint cases have it."""
    return np.exp(-0.00022 * years - 2.7e-6 * 1.124**age * (1.124**years - 1) / np.log(1.124))


@pytest.mark.parametrize("clock", ["continuous", "monthly", "annual"])
@pytest.mark.parametrize(("frequency", "each"), [("monthly", 1000), ("quarterly", 3000), ("annual", 12000)])
def test_only_one_instalment_in_arrears_is_due_on_an_anniversary(case, clock, frequency, each):
    study = case("arrears_year_counted_again", {"basis.clock": clock, "contract.benefits.pension.frequency": frequency})
    assert priced(study, "reserve") == pytest.approx([60000 + each, 60000 + each, 60000])


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({}, 24000),
        ({"policies.time": 4, "policies.sojourn": 0.5}, 18000),
        ({"basis.clock": "monthly", 'transitions."home -> facility"': 10, "policies.time": 3.96}, 24000),
        ({"basis.clock": "continuous", "policies.sojourn": 0.3}, 20400),
        ({"policies.sojourn": 0.3, "contract.benefits.care.deferred": 1.5}, 24000),
    ],
)
def test_a_claim_keeps_its_duration_through_a_move(case, overrides, expected):
    assert priced(case("claim_clock_rounded", overrides)) == pytest.approx([expected], rel=1e-4)


def test_an_experience_basis_has_its_own_benefits(case):
    alive = np.exp(-0.01 * YEARS) / 1.04**YEARS
    npv = alive @ (1500 + 1e5 * 1.1**YEARS * np.expm1(-0.01) / 1.04)
    assert npv == pytest.approx(264.32, abs=0.005)
    assert profits(case("experience_parameters_ignored")).portfolio.npv == pytest.approx(npv)
    reserving = case("experience_parameters_ignored", {"profit": None}).with_overrides(
        {"profit.reserving.parameters.inflation": 0.1}
    )
    assert profits(reserving).signature.reserve[0] == pytest.approx(-npv)


def test_an_escalating_premium_in_force_says_at_which_date_it_is_stated(case):
    alive = np.exp(-0.01 * YEARS) / 1.04**YEARS
    benefits, premiums = -1e5 * np.expm1(-0.01) / 1.04 * alive.sum(), 1000 * alive @ 1.05**YEARS
    with pytest.warns(ModelWarning, match="stated_at"):
        assert priced(case("in_force_escalating_premium"), "reserve") == pytest.approx([benefits - 1.05**10 * premiums])
    today = case("in_force_escalating_premium", {"contract.premium.stated_at": "today"})
    assert priced(today, "reserve") == pytest.approx([benefits - premiums])
    assert benefits - premiums == pytest.approx(-2237.19, abs=0.005)


def test_a_life_still_in_its_first_state_has_been_there_since_issue(case):
    def annuity(start, end):
        return quad(lambda time: np.exp(-0.01 * time) / 1.04**time, start, end)[0]

    reserve = 10000 * (annuity(5, 35) - annuity(20, 50) / annuity(0, 20) * annuity(0, 5))
    assert reserve == pytest.approx(102160.59, abs=0.005)
    assert priced(case("in_force_no_sojourn"), "reserve") == pytest.approx([reserve], rel=1e-4)


@pytest.mark.parametrize(("term", "expected"), [(10, 2251.05), (5, 372.31)])
def test_both_lives_may_die_in_one_step(case, term, expected):
    years = np.arange(term + 1)
    value = 1e6 * np.diff((1 - standard_survival(60, years)) ** 2) @ 1.05 ** -years[1:].astype(float)
    assert value == pytest.approx(expected, abs=0.005)
    assert priced(case("joint_annual_clock", {"contract.term": term})) == pytest.approx([value])


@pytest.mark.parametrize(
    ("on", "status"),
    [
        ("alive & alive -> *", lambda first, second: first * second),
        ("alive & * -> dead & *", lambda first, second: first),
        ("* & alive -> * & dead", lambda first, second: second),
    ],
)
def test_each_cover_pays_once_when_both_lives_die_in_one_step(case, on, status):
    years = np.arange(11)
    study = case("joint_annual_clock", {"contract.benefits.second_death.on": on, "policies.age_2": 85})
    lasts = status(standard_survival(60, years), standard_survival(85, years))
    assert priced(study) == pytest.approx([-1e6 * np.diff(lasts) @ 1.05 ** -years[1:].astype(float)])


def test_a_pattern_that_also_matches_the_other_lifes_move_draws_a_remark(case):
    with pytest.warns(ModelWarning, match=r'name the state that it leaves, as in "alive & \* -> dead & \*"'):
        assert priced(case("joint_wildcard")) == pytest.approx([40578.59], abs=0.005)
    with pytest.warns(ModelWarning, match="only the other life moves"):
        case("joint_annual_clock", {"scale": {"* -> * & dead": 1.1}})
    meant = case("joint_wildcard", {"contract.benefits.first_life_dies.on": "alive & * -> dead & *"})
    value = quad(lambda t: standard_survival(60, t) * (0.00022 + 2.7e-6 * 1.124 ** (60 + t)) / 1.05**t, 0, 60)[0]
    assert priced(meant) == pytest.approx([1e5 * value])


def test_a_new_policy_in_a_later_state_has_its_own_net_premium(case):
    found = profits(case("net_reserve_entry_state"))
    assert found.summary.premium[0] == pytest.approx(-1e5 * np.expm1(-0.05) / (1.04 - 0.05 * 1.1))
    assert found.signature.reserve[0] == pytest.approx(0, abs=1e-6)


def test_a_paid_up_policy_buys_no_units(case):
    found = profits(case("paid_up_units"))
    assert found.portfolio.npv == pytest.approx(626.11, abs=0.005)  # by a direct recursion
    assert not found.cash_flows.query("state == 'paidup'").allocation.any()


def test_a_probability_formula_says_when_it_is_read(case):
    with pytest.warns(ModelWarning, match="read_at"):
        assert profits(case("probability_formula")).portfolio.npv == pytest.approx(-167.51, abs=0.005)
    keys = ['transitions."alive -> dead"', 'profit.reserving.transitions."alive -> dead"']
    at_start = case("probability_formula", {f"{key}.read_at": "start" for key in keys})
    assert profits(at_start).portfolio.npv == pytest.approx(124.48, abs=0.005)  # Dickson, Hardy and Waters


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"contract.benefits.income.amount": {"well": 0, "sick": 100}},
        {'transitions."sick -> dead"': 'where(state == "sick", 0.1, 5)'},
    ],
)
def test_state_in_a_formula_is_the_state_at_that_moment(case, overrides):
    years_sick = quad(lambda time: 0.1 * time * np.exp(-0.1 * time), 0, 10)[0]
    assert priced(case("state_in_formula", overrides)) == pytest.approx([100 * years_sick])


def test_state_in_an_expense_is_the_state_at_that_moment(case):
    study = case("state_in_formula", {"basis.expenses.renewal": 'where(state == "sick", 100, 0)'})
    assert ms.value(*parts(study)).policies.pv_expenses.tolist() == pytest.approx([264.24], abs=0.03)


def test_a_survival_period_that_another_death_would_not_forfeit_draws_a_remark(case):
    with pytest.warns(ModelWarning, match="unless"):
        priced(case("survival_state_name"))
    assert priced(case("survival_state_name", {"contract.benefits.ci.unless": "dead_ci"})) == pytest.approx(
        [5884.04], rel=1e-4
    )


def test_a_key_on_a_tables_upper_edge_is_in_no_row(case):
    with pytest.raises(ms.InputError, match="sex"):
        priced(case("table_upper_edge"))
