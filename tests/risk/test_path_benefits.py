"""Benefits that depend on a life's whole path, against exact sums over every path and closed forms."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import msmodel as ms
from msmodel.errors import ModelWarning
from msmodel.risk import Economy, estimates, simulate

pytestmark = pytest.mark.filterwarnings("ignore::msmodel.errors.ModelWarning")

TERM, POOL, CARE, V = 9, 3, 100, 1 / 1.05
CHANCES = {"well": {"care": 0.25, "dead": 0.08}, "care": {"well": 0.35, "dead": 0.2}}
MODEL = ms.Model(
    {
        f"{a} -> {b}": -np.log1p(-sum(to.values())) * q / sum(to.values())
        for a, to in CHANCES.items()
        for b, q in to.items()
    }
)
ANNUAL, NEW = ms.Basis(interest=0.05, clock="annual"), pd.DataFrame({"age": [60]})
# Each rider, and what it pays on death given the years of care used and of premiums paid.
RIDERS = {
    "none": ({"amount": 0}, lambda used, paid, premium: 0),
    "refund": (
        {"amount": 1, "of_premiums": True, "less": "care"},
        lambda used, paid, premium: max(paid * premium - used * CARE, 0),
    ),
    "less": ({"amount": 250, "less": "care"}, lambda used, paid, premium: max(250 - used * CARE, 0)),
    "unused": ({"amount": 500, "of_unused": "care"}, lambda used, paid, premium: 500 * (1 - used / POOL)),
}


def contract(rider, ends_policy=False):
    care = {
        "while_in": "care",
        "amount": CARE,
        "frequency": "annual",
        "lifetime_limit": POOL,
        "ends_policy": ends_policy,
    }
    death = {"on": "* -> dead", **RIDERS[rider][0]}
    return ms.Contract(term=TERM, premium={"frequency": "annual"}, benefits={"care": care, "death": death})


def over_every_path(rider, ends_policy, premium, start=(0, "well", 0, 0)):
    """The mean and the mean square of the loss."""

    @cache
    def moments(year, state, used, paid):
        if year == TERM:
            return 0, 0
        claims = state == "care" and used < POOL
        now, used, paid = CARE * claims - premium * (state == "well"), used + claims, paid + (state == "well")
        mean = square = 0
        for target, chance in {**CHANCES[state], state: 1 - sum(CHANCES[state].values())}.items():
            if target == "dead":
                later = RIDERS[rider][1](used, paid, premium) ** np.array([1.0, 2.0])
            else:
                later = (0, 0) if ends_policy and used == POOL else moments(year + 1, target, used, paid)
            mean += chance * (now + V * later[0])
            square += chance * (now**2 + 2 * now * V * later[0] + V**2 * later[1])
        return mean, square

    return moments(*start)


@pytest.mark.parametrize("ends_policy", [False, True])
@pytest.mark.parametrize("rider", RIDERS)
def test_the_premium_and_the_spread_match_the_sum_over_every_path(rider, ends_policy):
    exact = brentq(lambda premium: over_every_path(rider, ends_policy, premium)[0], 0, 500)
    found = ms.price(MODEL, contract(rider, ends_policy), NEW, ANNUAL).premiums.iloc[0]
    assert 0 < found.net_premium_std_error < 1e-3 * exact
    assert found.net_premium == pytest.approx(exact, abs=4 * found.net_premium_std_error)

    result = simulate(MODEL, contract(rider, ends_policy), NEW.assign(count=20), ANNUAL, simulations=4000)
    variance, error = estimates.variance(result.loss)
    assert variance == pytest.approx(20 * over_every_path(rider, ends_policy, exact)[1], abs=4 * error)


@pytest.mark.parametrize("rider", ["refund", "unused"])
def test_a_claim_in_force_has_used_part_of_its_pool_and_paid_its_premiums(rider):
    claim = pd.DataFrame({"age": [65], "time": 5, "state": "care", "sojourn": 1, "premium": 70})
    found = ms.price(MODEL, contract(rider), claim, ANNUAL).premiums.iloc[0]
    assert found.reserve == pytest.approx(over_every_path(rider, False, 70, (5, "care", 1, 4))[0], rel=2e-3)


def test_reserves_by_simulation_match_the_sum_over_every_path():
    reserves = ms.reserve(MODEL, contract("refund"), NEW.assign(premium=70), ANNUAL).reserves.set_index(
        ["time", "state"]
    )
    for state in CHANCES:  # After one year, each state has only one history.
        mean, square = over_every_path("refund", False, 70, (1, state, 0, 1))
        found = reserves.loc[1, state]
        assert found.reserve == pytest.approx(mean, abs=4 * found.reserve_std_error)
        assert found.reserve_std_error < 0.03 * found.sd
        assert found.sd == pytest.approx(np.sqrt(square - mean**2), rel=0.04)


@pytest.mark.parametrize("timing", [{}, {"frequency": "monthly"}, {"frequency": "quarterly", "timing": "arrears"}])
@pytest.mark.parametrize("clock", ["continuous", "monthly"])
def test_without_recovery_a_lifetime_limit_is_a_limit_for_the_claim(clock, timing):
    model = ms.Model({"well -> care": "0.005 * age", "well -> dead": 0.05, "care -> dead": 0.3})

    def priced(key):
        care = {"while_in": "care", "amount": 100, "escalation": 0.05, "deferred": "3 months", key: 1.5, **timing}
        return ms.price(model, ms.Contract(term=6, benefits={"care": care}), NEW, ms.Basis(interest=0.04, clock=clock))

    found, exact = priced("lifetime_limit").premiums.iloc[0], priced("limit").premiums.iloc[0]
    assert found.single_premium == pytest.approx(
        exact.single_premium, abs=4 * found.single_premium_std_error + 2e-4 * exact.single_premium
    )


def test_a_continuous_refund_matches_its_integral():
    cover = {
        "sum": {"at_end": "alive", "amount": 1000},
        "refund": {"on": "alive -> dead", "amount": 1, "of_premiums": True},
    }
    with pytest.warns(ModelWarning, match="simulated"):
        found = ms.price(
            ms.Model({"alive -> dead": 0.04}), ms.Contract(term=10, benefits=cover), NEW, ms.Basis(interest=0.05)
        )
    force = 0.04 + np.log(1.05)
    kept = quad(lambda t: np.exp(-force * t) * (1 - 0.04 * t), 0, 10)[0]
    assert found.premiums.net_premium.item() == pytest.approx(1000 * np.exp(-10 * force) / kept, rel=1e-4)


def test_a_refund_that_no_premium_can_pay_for_is_refused():
    cover = {
        "sum": {"on": "alive -> dead", "amount": 10},
        "refund": {"at_end": "alive", "amount": 3, "of_premiums": True},
    }
    with pytest.raises(ms.InputError, match="refund is worth more than the premiums"):
        ms.price(ms.Model({"alive -> dead": 0.01}), ms.Contract(term=10, benefits=cover), NEW, ANNUAL)


@pytest.mark.parametrize("clock", ["annual", "continuous"])
@pytest.mark.parametrize("timing", ["advance", "arrears"])
def test_an_indexed_amount_follows_each_scenarios_prices(timing, clock):
    def run(escalation, economy=None):
        growth = {"escalation": escalation, "indexed": economy is not None}
        care = {"while_in": "care", "amount": CARE, "frequency": "quarterly", "timing": timing, **growth}
        cover = ms.Contract(term=TERM, premium={"frequency": "annual", "amount": 50, **growth}, benefits={"care": care})
        basis = ms.Basis(interest=0.05, clock=clock)
        result = simulate(MODEL, cover, NEW.assign(count=50), basis, simulations=2, economy=economy)
        return result.simulations[["pv_benefits", "pv_premiums"]].to_numpy()

    table = pd.DataFrame([(each, month, 0.05, each) for each in (0.0, 0.08) for month in range(12 * TERM)])
    indexed = run(0.02, Economy(table.set_axis(["scenario", "month", "short", "inflation"], axis=1)))
    assert indexed == pytest.approx(np.array([run(0.0)[0], run(0.08)[1]]), rel=1e-9)
