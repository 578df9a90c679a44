"""Accounts, measures of risk, their standard errors, and the monitor."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msmodel as ms
from msmodel.errors import ModelWarning
from msmodel.risk import estimates, premium_risk, simulate

MODEL = ms.Model({"well -> sick": "0.005 * age", "sick -> well": 0.6, "well, sick -> dead": 0.03})
BENEFITS = {"income": {"while_in": "sick", "amount": 120, "frequency": "monthly"}}
COVER = ms.Contract(term=6, premium={"frequency": "monthly"}, benefits=BENEFITS)
BLOCK, BASIS = pd.DataFrame({"age": [40], "count": [400]}), ms.Basis(interest=0.04)


@pytest.fixture(scope="module")
def result():
    return simulate(MODEL, COVER, BLOCK, BASIS, simulations=1000)


def within_error(values, expected, slack=0.0):
    mean, error = estimates.mean(values)
    return (np.abs(mean - expected) <= 4 * error + slack).all()


@pytest.mark.parametrize("clock", ["continuous", "monthly", "annual"])
@pytest.mark.parametrize("timing", ["advance", "arrears"])
def test_reserves_are_the_equations_and_leave_no_expected_profit(clock, timing):
    benefits = {"income": BENEFITS["income"] | {"timing": timing}, "end": {"at_end": "well", "amount": 50}}
    study = MODEL, ms.Contract(term=6, benefits=benefits), BLOCK, ms.Basis(interest=0.04, clock=clock)
    lines = simulate(*study, simulations=400).by_period()
    assert within_error(lines["profit"], 0)
    if timing == "advance":
        exact = ms.reserve(*study).reserves.eval("held = 400 * reserve * probability").groupby("time").held.sum()
        assert within_error((lines["policy_reserve"] + lines["claim_reserve"])[:, :5], exact[1.0:5.0].to_numpy())
    assert not lines["policy_reserve"][:, -1].any() and not lines["claim_reserve"][:, -1].any()
    assert lines["incurred_claims"].sum(axis=1) == pytest.approx(lines["paid_claims"].sum(axis=1))


def test_monthly_cash_follows_the_occupancy(result):
    occupancy = ms.project(MODEL, BLOCK, years=6, step="1 month").occupancy
    lives = 400 * occupancy.pivot(index="time", columns="state", values="probability").iloc[:-1]
    premium, lines = ms.price(MODEL, COVER, BLOCK, BASIS).premiums.net_premium.item(), result.by_period("month")
    assert within_error(lines["paid_claims"], 10 * lives["sick"].to_numpy(), 1e-6)
    assert within_error(lines["premiums"], premium / 12 * lives["well"].to_numpy(), 1e-6)


def test_months_add_up_to_quarters_and_years(result):
    months = result.accounts("month")
    flows = ["premiums", "interest", "paid_claims", "incurred_claims", "profit"]
    for period, length in (("quarter", 3), ("year", 12)):
        found, grouped = result.accounts(period), months.groupby([months.simulation, (months.period - 1) // length])
        assert np.allclose(found[flows], grouped[flows].sum())
        assert np.allclose(found.claim_reserve, grouped.claim_reserve.last())


def test_the_measures_follow_the_papers_definitions(result):
    year, z = result.accounts().query("period == 3"), stats.norm.ppf(0.9)
    margins, measures = result.margins(confidence=0.9).iloc[2], result.measures(0.9)["value"]
    assert margins["PCM"] == pytest.approx(z * year.paid_claims.std() / year.paid_claims.mean())
    assert margins["LRM"] == pytest.approx(z * (year.incurred_claims / year.premiums).std())
    assert margins["PRM"] == pytest.approx(z * (year.profit / year.premiums).std())
    assert measures["SDLR"] == pytest.approx((result.simulations.pv_benefits / result.simulations.pv_premiums).std())
    assert measures["tail_expectation"] == pytest.approx(np.sort(result.loss)[-100:].mean())
    assert (result.loss > measures["quantile_loss"]).sum() == 100
    assert (result.loss > measures["premium_margin"] * result.simulations.pv_premiums).sum() == 100


@pytest.mark.parametrize(
    "statistic",
    [
        estimates.mean,
        estimates.sd,
        estimates.variance,
        lambda values: estimates.quantile(values, 0.9),
        lambda values: estimates.tail_mean(values, 0.9),
        lambda values: estimates.resampled(lambda each: each.std(axis=0) / each.mean(axis=0), values),
    ],
)
def test_a_standard_error_is_the_spread_over_repeated_runs(statistic):
    found, errors = statistic(np.random.default_rng(0).gamma(6, size=(400, 500)))
    assert np.sqrt((errors**2).mean()) == pytest.approx(found.std(), rel=0.12)


def test_the_monitor_flags_the_second_breach_in_a_row(result):
    lines = result.by_period("month")
    deviations = np.array([0, 3, 0, 3, 3, -3, -3])
    actual = pd.DataFrame({"period": np.arange(13, 20)})
    for name in ("paid_claims", "loss_ratio", "profit"):
        actual[name] = lines[name][:, 12:19].mean(axis=0) + deviations * lines[name][:, 12:19].std(axis=0)
    watch = result.monitor(actual, "month")
    flagged = watch[watch.two_in_a_row]
    assert list(zip(flagged["item"], flagged.period, strict=True)) == [
        ("paid_claims", 17),
        ("loss_ratio", 17),
        ("profit", 19),
    ]
    alarms = watch.groupby("item").false_alarm.mean()
    assert alarms["loss_ratio"] < 0.01 < 0.025 < alarms["paid_claims"]
    assert not result.monitor(actual[actual.period != 16], "month").query("item == 'loss_ratio'").two_in_a_row.any()


@pytest.mark.slow
def test_a_varied_portfolio_is_grouped_and_keeps_its_expected_values():
    rng = np.random.default_rng(0)
    policies = pd.DataFrame({"age": rng.uniform(40, 48, 600), "weight": rng.uniform(0.5, 2, 600), "count": 5})
    model = ms.Model({"well -> dead": "0.002 * age * weight"})
    cover = ms.Contract(term=3, benefits={"death": {"on": "well -> dead", "amount": 100}})
    with pytest.warns(ModelWarning, match="600 kinds of life.*close in weight"):
        found = simulate(model, cover, policies, BASIS).simulations
    assert within_error(
        found.pv_benefits.to_numpy(), 5 * ms.price(model, cover, policies, BASIS).premiums.single_premium.sum()
    )
    assert within_error(found.pv_profit.to_numpy(), 0)


def test_a_fraction_of_a_policy_counts_in_the_mean():
    found = simulate(MODEL, COVER, BLOCK.assign(count=2.5), BASIS, simulations=2000).simulations.pv_benefits
    assert within_error(found.to_numpy(), 2.5 * ms.price(MODEL, COVER, BLOCK, BASIS).premiums.single_premium.item())


def test_a_wrong_request_is_named(result):
    annual = simulate(MODEL, COVER, BLOCK, ms.Basis(interest=0, clock="annual"), simulations=2)
    for call, message in (
        (lambda: result.accounts("quater"), 'Did you mean "quarter"'),
        (lambda: annual.accounts("month"), "annual clock gives results by year"),
        (lambda: result.measures(95), "Write 95% as 0.95"),
        (lambda: result.plot_fans("profits"), 'Did you mean "profit"'),
        (lambda: result.plot_economy(), "no economy"),
        (lambda: result.monitor(pd.DataFrame({"period": [7], "profit": [0]})), "from 1 to 6"),
        (lambda: result.variance_split(premium_risk(MODEL, COVER, BLOCK, BASIS)), "another number of simulations"),
        (lambda: simulate(MODEL, COVER, BLOCK.assign(count=1e9), BASIS), "at most 20,000,000"),
        (lambda: simulate(ms.Model({"well -> sick": 1e5, "sick -> well": 1e5}), COVER, BLOCK, BASIS), "moves|limit"),
    ):
        with pytest.raises(ms.InputError, match=message):
            call()
