"""Scenarios of interest and inflation, and what they do to the results."""

from math import exp, log, sqrt

import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.risk import Academy, Economy, premium_risk, simulate

BASIS = ms.Basis(interest=0.04)


def table(rates, months):
    rows = [(name, month, rate) for name, rate in enumerate(rates) for month in range(1, months + 1)]
    return pd.DataFrame(rows, columns=["scenario", "month", "short"])


@pytest.mark.parametrize("start", [0.012, 0.04, 0.19])
def test_the_generator_follows_the_academys_equations(start):
    normal = np.random.default_rng(1).standard_normal((1, 120, 3))
    curve = {1: start - 0.01, 10: start + 0.002, 20: start}
    found = Academy(curve=curve, long_term=0.035).yields([10], normal, BASIS)[0, 0]

    def f(term):
        return (1 - exp(-0.4 * term)) / (0.4 * term)

    long, slope, volatility, fitted = start, 0.01, 0.0287, []
    for z1, other, z3 in [*normal[0], (0, 0, 0)]:
        fitted.append(long + slope * (f(10) - f(20)) / (f(20) - f(1)))
        z2 = -0.19197 * z1 + sqrt(1 - 0.19197**2) * other
        drift = 0.00509 * log(0.035 / long) + 0.25164 * (0.01 - slope)
        slope += 0.02685 * (0.01 - slope) + 0.0002 * log(long / 0.035) + 0.04148 * long * z2
        long = min(max(long * exp(drift), 0.0115), 0.18) * exp(volatility * z1)
        volatility *= exp(0.04001 * log(0.0287 / volatility) + 0.11489 * z3)
    expected = [rate + (curve[10] - fitted[0]) * max(1 - month / 12, 0) for month, rate in enumerate(fitted)]
    assert found == pytest.approx(expected, rel=1e-12)


def test_the_portfolio_earns_a_rolling_mean_and_prices_follow_the_short_rate():
    economy = Economy(table([0.06, 0.2], 36), {"rolling": 2, "spread": 0.01, "opening_yield": 0.03})
    paths = economy.paths(BASIS, 3, 2, seed=1)
    assert paths.earned[0, [0, 11, 23, 35]] == pytest.approx([0.04 + 0.03 / 24, 0.055, 0.07, 0.07])
    assert paths.inflation[:, 5] == pytest.approx([0.0145 + 0.345 * 0.06, 0.0145 + 0.345 * 0.12])


@pytest.mark.parametrize("clock", ["continuous", "annual"])
def test_a_sure_endowment_gains_the_extra_interest_on_its_reserve(clock):
    cover = ms.Contract(term=3, premium={"frequency": "single"}, benefits={"sum": {"at_end": "alive", "amount": 1000}})
    study = ms.Model({"alive -> dead": 0}), cover, pd.DataFrame({"age": [40]}), ms.Basis(interest=0.04, clock=clock)
    result = simulate(*study, simulations=2, economy=Economy(table([0.04, 0.06], 36)))
    assert result.simulations.loss_ratio.tolist() == pytest.approx([1, 1])
    assert result.simulations.loss_ratio_sr.tolist() == pytest.approx([1, (1.04 / 1.06) ** 3])
    periods = 3 if clock == "annual" else 36
    gain = 1000 / 1.04**3 * periods * ((1.06 / 1.04) ** (3 / periods) - 1)
    assert result.simulations.pv_profit.tolist() == pytest.approx([0, gain], abs=1e-6)
    assert result.variance_split(premium_risk(*study, simulations=2)).share.tolist() == pytest.approx([0, 0, 1])
    assert result.economy_summary().query("item == 'short rate'")["mean"].tolist() == pytest.approx([0.05] * 3)


def test_a_longer_term_or_more_scenarios_leave_a_path_as_it_was():
    short, longer = Economy().paths(BASIS, 2, 3, seed=5), Economy().paths(BASIS, 4, 6, seed=5)
    assert np.array_equal(short.earned, longer.earned[:3, :24])
