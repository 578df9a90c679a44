"""Each feature of a contract against its closed form, under constant intensities."""

import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.model import RateTable
from msmodel.pricing import sensitivity

MU, INTEREST = 0.03, 0.05
FORCE = np.log1p(INTEREST)
DECAY = MU + FORCE
LIFE, BASIS = ms.Model({"alive -> dead": MU}), ms.Basis(interest=INTEREST)
DEATH = {"death": {"on": "alive -> dead", "amount": 1000}}


def priced(policies=None, model=LIFE, basis=BASIS, **contract):
    frame = pd.DataFrame({"age": [40.0], **(policies or {})})
    return ms.price(model, ms.Contract(**{"term": 10, "benefits": DEATH, **contract}), frame, basis).premiums.iloc[0]


def continuous(years):
    return -np.expm1(-DECAY * years) / DECAY


@pytest.mark.parametrize(("frequency", "per_year"), [("monthly", 12), ("quarterly", 4), ("annual", 1)])
@pytest.mark.parametrize("timing", ["advance", "arrears"])
def test_periodic_payments_fall_on_dates_counted_from_issue(frequency, per_year, timing):
    dates = (np.arange(10 * per_year) + (timing == "arrears")) / per_year
    annuity = {"while_in": "alive", "frequency": frequency, "timing": timing}
    result = priced(premium=annuity, benefits={"pension": {**annuity, "amount": 7}})
    assert result.premium_annuity == pytest.approx(np.exp(-DECAY * dates).sum() / per_year, rel=1e-9)
    assert result.net_premium == pytest.approx(7)


def test_a_single_premium_is_the_value_of_the_benefits():
    result = priced(premium={"frequency": "single"})
    assert result.premium_annuity == 1
    assert result.net_premium == pytest.approx(1000 * MU * continuous(10), rel=1e-9)


def test_premiums_stop_at_their_own_term():
    assert priced(premium={"term": "42 months"}).premium_annuity == pytest.approx(continuous(3.5), rel=1e-9)
    annual = priced(premium={"term": 3, "frequency": "annual"})
    assert annual.premium_annuity == pytest.approx(np.exp(-DECAY * np.arange(3)).sum(), rel=1e-9)


def test_a_waiver_stops_premiums_while_its_benefit_is_paid():
    model = ms.Model({"well -> sick": 0.1, "sick -> well": 0.5})
    benefits = {"income": {"while_in": "sick", "amount": 1}}
    waived = priced(model=model, benefits=benefits, premium={"while_in": ["well", "sick"], "waiver": "income"})
    assert waived.premium_annuity + waived.single_premium == pytest.approx(-np.expm1(-10 * FORCE) / FORCE, rel=1e-9)


def test_cover_runs_to_an_age_unless_the_policy_has_its_own_term():
    assert priced({"age": [50.25]}, term=None, to_age=65).premium_annuity == pytest.approx(continuous(14.75))
    assert priced({"term": 3}, term=None, to_age=65).premium_annuity == pytest.approx(continuous(3))


def test_a_policy_in_force_keeps_the_premium_solved_at_issue():
    endowment = {"maturity": {"at_end": "alive", "amount": 1000}}
    premium = 1000 * np.exp(-10 * DECAY) / continuous(10)
    result = priced({"time": 6.5}, benefits=endowment)
    assert result.net_premium == pytest.approx(premium, rel=1e-9)
    assert result.reserve == pytest.approx(1000 * np.exp(-3.5 * DECAY) - premium * continuous(3.5), rel=1e-9)
    assert priced({"time": 6.5, "premium": 12}, benefits=endowment).net_premium == 12


def test_a_stated_premium_is_charged_and_may_escalate():
    result = priced(premium={"amount": "0.5 * age * exp(0.02 * time)"})
    times = np.linspace(0, 10, 20001)
    income = np.trapezoid(0.5 * (40 + times) * np.exp((0.02 - DECAY) * times), times)
    assert result.premium == pytest.approx(20)
    assert result.reserve == pytest.approx(result.single_premium - income, rel=1e-6)


def test_a_yield_curve_runs_from_today():
    basis = ms.Basis(interest={1: 0.02, 5: 0.04})
    endowment = {"maturity": {"at_end": "alive", "amount": 1}}
    at_three = np.sqrt(1.02 * 1.04**5)
    for time, growth in [(0, 1.04**10), (5, 1.04**5), (7, at_three)]:
        result = priced({"time": time}, basis=basis, benefits=endowment)
        assert result.single_premium == pytest.approx(np.exp(-MU * (10 - time)) / growth, rel=1e-9)
    annuity = priced({"time": 8.7}, basis=basis).premium_annuity
    times = np.linspace(0, 1.3, 13001)
    assert annuity == pytest.approx(np.trapezoid(basis.discount(times) * np.exp(-MU * times), times), rel=1e-8)


def test_rates_follow_the_calendar_and_covariates():
    model = ms.Model({"alive -> dead": 'where(year < 2030.5, 0.03, 0) * where(sex == "female", 1, 2)'})
    result = priced({"year": 2026, "sex": "Female"}, model=model)
    assert result.single_premium == pytest.approx(1000 * MU * continuous(4.5), rel=1e-9)


def test_a_narrow_window_set_by_a_policy_column_is_not_missed():
    model = ms.Model({"alive -> dead": "where(wait <= time < wait + 0.001, 50, 0)"})
    result = priced({"wait": 2.3}, model=model, basis=ms.Basis(interest=0))
    assert result.single_premium == pytest.approx(-1000 * np.expm1(-0.05), rel=1e-7)


def test_a_probability_of_one_closes_the_table():
    table = RateTable(pd.DataFrame({"age": [98, 99, 100], "rate": [0.3, 0.4, 1.0]}), "probability")
    result = priced({"age": [98]}, model=ms.Model({"alive -> dead": table}), premium={"frequency": "annual"})
    assert result.premium_annuity == pytest.approx(1 + 0.7 / 1.05 + 0.42 / 1.05**2, rel=1e-9)
    early = sum(
        weight * force * -np.expm1(-force - FORCE) / (force + FORCE)
        for weight, force in [(1, -np.log(0.7)), (0.7 / 1.05, -np.log(0.6))]
    )
    assert result.single_premium == pytest.approx(1000 * (early + 0.42 / 1.05**2), rel=1e-7)


def test_a_certain_payment_has_no_spread():
    contract = ms.Contract(term=20, benefits={"annuity": {"while_in": ["alive", "dead"], "amount": 100}})
    reserves = ms.reserve(LIFE, contract, pd.DataFrame({"age": [40], "premium": 0}), BASIS).reserves
    assert (reserves.sd < 1e-6).all()


def test_reserves_are_held_just_before_payments():
    contract = ms.Contract(
        term=2, premium={"frequency": "single"}, benefits={"end": {"at_end": "alive", "amount": 100}}
    )
    reserves = ms.reserve(LIFE, contract, pd.DataFrame({"age": [40]}), BASIS).reserves.query("state == 'alive'")
    assert reserves.reserve.tolist() == pytest.approx([0, 100 * np.exp(-DECAY), 100])


@pytest.mark.parametrize(
    ("policies", "contract", "message"),
    [
        ({"age": [70]}, {"term": None, "to_age": 65}, "cover has already ended"),
        ({"age": [-1]}, {}, "its age is"),
        ({"age": [np.nan]}, {}, "its age is empty"),
        ({"state": "alve"}, {}, 'Did you mean "alive"'),
        ({"state": "dead"}, {"benefits": {"x": {"while_in": "dead", "amount": 1}}}, "never pays a premium"),
        ({"age": [30, 40], "policy": "a"}, {}, "used twice"),
        ({"Term": 5}, {}, 'Name it "term"'),
        ({}, {"term": None}, "has no term"),
        ({}, {"term": 151}, "limit of 150"),
        ({}, {"benefits": {"x": {"on": "dead -> alive", "amount": 1}}}, "matches no move"),
        ({"sum_assured": 1}, {"benefits": {"x": {"on": "* -> dead", "amount": "sum_asured"}}}, '"sum_assured"'),
        ({}, {"benefits": {"x": {"on": "* -> dead", "amount": "exp(100 * age)"}}}, "overflows"),
        ({}, {"benefits": {"x": {"amount": 1}}}, "exactly one of"),
        ({}, {"premium": {"share": {"alive": 1.2}}}, "between 0 and 1"),
        ({}, {"premium": {"frequency": "montly"}}, 'Did you mean "monthly"'),
    ],
)
def test_bad_contracts_and_policies_are_refused_by_name(policies, contract, message):
    with pytest.raises(ms.InputError, match=message):
        priced(policies, **contract)


@pytest.mark.parametrize("clock", ["continuous", "monthly"])
@pytest.mark.parametrize(("frequency", "per_year"), [("annual", 1), ("quarterly", 4)])
@pytest.mark.parametrize("key", ["escalation", "claim_escalation"])
def test_instalments_in_arrears_start_at_the_stated_amount(key, frequency, per_year, clock):
    dates = {"frequency": frequency, "timing": "arrears"}
    income = {"while_in": "alive", "amount": 100, key: 0.1, **dates}
    contract = ms.Contract(term=3, premium={"escalation": 0.1, **dates}, benefits={"income": income})
    prices = ms.price(
        ms.Model({"alive -> dead": 0.2}), contract, pd.DataFrame({"age": [40]}), ms.Basis(interest=0, clock=clock)
    )
    value = sum(1.1 ** (k // per_year) * np.exp(-0.2 * (k + 1) / per_year) for k in range(3 * per_year)) / per_year
    assert prices.premiums.single_premium.item() == pytest.approx(100 * value)
    assert prices.premiums.net_premium.item() == pytest.approx(100)


def test_a_long_table_of_sensitivities_holds_the_same_as_a_short_one(monkeypatch):
    policies = pd.DataFrame({"policy": ["b", "a"], "age": [40, 50]})
    case = LIFE, ms.Contract(term=10, benefits=DEATH), policies, BASIS, sensitivity.standard_scenarios(LIFE, BASIS)
    short = sensitivity.sensitivities(*case).sensitivity
    assert short.query("scenario == 'alive -> dead +10%'").net_premium.tolist() == pytest.approx([1100 * MU] * 2)
    monkeypatch.setattr(sensitivity, "_MOST_PLAIN_ROWS", 0)
    assert sensitivity.sensitivities(*case).sensitivity.values.tolist() == short.values.tolist()
