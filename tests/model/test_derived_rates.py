"""Interpolation, survivors, uniform exits and improvement, against closed forms and direct sums."""

import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.model import Probability, RateTable
from msmodel.model.fractional import UniformExits
from msmodel.model.improvement import Improved
from msmodel.model.select import SelectTable

AGES, YEARS = np.arange(50, 80), np.arange(2010, 2031)
Q = pd.DataFrame({"age": AGES, "rate": 0.01 * 1.1 ** (AGES - 50)})
FALLS = pd.DataFrame([(x, z, 0.03 * np.sin(x + z)) for x in AGES for z in YEARS], columns=["age", "year", "rate"])
SCALE = RateTable(FALLS, "value")
SELECT = pd.DataFrame(
    [(x, t, 0.001 * (x - 45 + t)) for x in AGES for t in (0, 1)], columns=["issue_age", "time", "rate"]
)
KNOTS = pd.DataFrame({"age": [50, 55, 65, 80], "rate": [0.01, 0.04, 0.16, 0.2]})
TERM = ms.Contract(term=4, benefits={"sum": {"at_end": ["alive"], "amount": 1}})


def chance(rate, **at):
    return -np.expm1(-rate(**at))


def improved(q, age, year, base=2015):
    falls = [0.03 * np.sin(age + min(z, 2030)) for z in range(min(base, year) + 1, max(base, year) + 1)]
    return q * np.prod(1 - np.array(falls)) ** np.sign(year - base)


def survival(rate, policies, clock="continuous", contract=TERM):
    prices = ms.price(ms.Model({"alive -> dead": rate}), contract, policies, ms.Basis(interest=0, clock=clock))
    return prices.premiums["single_premium"].to_numpy()


def test_the_published_example_of_an_improvement_scale():
    """29 CFR 4044.53(c): a male annuitant aged 67."""
    falls = [52, 27, 9, -3, -10, -16, -16, -10, 0, 15, 33, 52]
    scale = RateTable(pd.DataFrame({"age": 67, "year": range(2013, 2025), "rate": np.array(falls) / 1e4}), "value")
    found = chance(Improved(Probability(0.01288), scale, 2012), age=67.5, year=[2012.9, 2024.5])
    assert found.round(5).tolist() == [0.01288, 0.01271]
    assert round(found[1] / found[0], 4) == 0.9867


def test_improvement_divides_before_its_base_and_repeats_after_its_last_year():
    rate = Improved(RateTable(Q, "probability"), SCALE, 2015)
    for year in (2011, 2015, 2030, 2050):
        assert chance(rate, age=50.5, year=year + 0.7) == pytest.approx(improved(0.01, 50, year))
    with pytest.raises(ms.InputError, match="lacks that age, or a year"):
        rate(age=50, year=2005)


def test_part_years_take_a_power_of_the_factor():
    rate = Improved(SelectTable(None, RateTable(Q, "probability")), 0.02, 2016.5, part_years=True)
    assert chance(rate, issue_age=50, time=0.5, year=2020.75) == pytest.approx(0.01 * 0.98**3.75)


@pytest.mark.parametrize("clock", ["continuous", "monthly", "annual"])
def test_an_improved_select_table_takes_the_age_and_year_of_each_anniversary(clock):
    rate = Improved(SelectTable(RateTable(SELECT, "probability"), RateTable(Q, "probability")), SCALE, 2015)
    rng = np.random.default_rng(1)
    policies = pd.DataFrame({"age": rng.uniform(50, 53, 12), "year": rng.uniform(2026, 2029, 12)})

    def direct(x, y):
        base = [0.001 * (x - 45), 0.001 * (x - 44), *(0.01 * 1.1 ** (x + t - 50) for t in (2, 3))]
        return np.prod([1 - improved(q, x + t, y + t) for t, q in enumerate(base)])

    expected = [direct(*each) for each in policies.astype(int).to_numpy()]
    assert survival(UniformExits(rate), policies, clock) == pytest.approx(expected, rel=1e-7)


def test_uniform_exits_make_survivors_linear_through_the_closing_year():
    rate = UniformExits(RateTable(pd.DataFrame({"age": [99, 100], "rate": [0.5, 1]}), "probability"))
    pension = ms.Contract(term=3, benefits={"pension": {"while_in": ["alive"], "amount": 1}})
    assert survival(rate, pd.DataFrame({"age": [99, 99.5]}), contract=pension) == pytest.approx([1, 0.75], rel=1e-6)


def test_linear_survivors_give_de_moivres_law():
    rate = RateTable(pd.DataFrame({"age": [0, 100], "rate": [1, 0]}), "survivors", interpolate="linear")
    assert rate(age=[0, 60, 99]) == pytest.approx([1 / 100, 1 / 40, 1])
    pension = ms.Contract(term=45, benefits={"pension": {"while_in": ["alive"], "amount": 1}})
    assert survival(rate, pd.DataFrame({"age": [60]}), contract=pension) == pytest.approx([20], rel=1e-6)


def test_values_interpolate_as_scipy_does():
    from scipy.interpolate import RegularGridInterpolator

    rng, axes = np.random.default_rng(2), ([20, 30, 55], [1e4, 5e4, 2e5, 1e6])
    values, at = rng.uniform(1, 2, (3, 4)), rng.uniform([20, 1e4], [55, 1e6], (50, 2))
    rows = pd.DataFrame(
        {"rate": values.ravel()}, pd.MultiIndex.from_product(axes, names=["age", "cover"])
    ).reset_index()
    for method, forth, back in (("linear", np.array, np.array), ("geometric", np.log, np.exp)):
        found = RateTable(rows, "value", interpolate=method)(age=at[:, 0], cover=at[:, 1])
        assert found == pytest.approx(back(RegularGridInterpolator(axes, forth(values))(at)))
    assert RateTable(rows, "value", interpolate="linear", along="age")(age=25, cover=9e4) == values[:2, 1].mean()


def test_probabilities_are_filled_in_for_whole_ages_and_bands_stand_at_their_centres():
    rate = RateTable(KNOTS, "probability", interpolate="geometric")
    assert chance(rate, age=[60, 60.9, 80.9]) == pytest.approx([0.08, 0.08, 0.2])
    bands = pd.DataFrame({"age": [20, 25], "width": 5, "rate": [0.1, 0.2]})
    assert chance(RateTable(bands, "probability", interpolate="linear"), age=[20, 22.9, 23, 29.9]) == pytest.approx(
        [0.1, 0.1, 0.12, 0.2]
    )
    assert RateTable(bands, "value", interpolate="linear")(age=[20, 25, 30]) == pytest.approx([0.1, 0.15, 0.2])


def test_only_a_moving_clock_may_touch_the_upper_edge():
    table = RateTable(Q, "probability")
    assert table(age=80) == table(age=79)
    assert SelectTable(None, table)(issue_age=75, time=5) == table(age=79)
    for rate, at in (
        (SelectTable(None, table), {"issue_age": 75, "time": 5.5}),
        (RateTable(Q.rename(columns={"age": "issue_age"}), "value"), {"issue_age": 80}),
        (RateTable(Q.rename(columns={"age": "entry_age"}), "value"), {"age": 81, "sojourn": 1}),
    ):
        with pytest.raises(ms.InputError, match="80 is outside"):
            rate(**at)


@pytest.mark.parametrize(
    ("keys", "at", "offered"),
    [
        ({"year": [2020]}, {"year": 2030}, True),
        ({"time": [0]}, {"time": 5}, True),
        ({"sojourn": [0.25]}, {"sojourn": 0}, True),
        ({"age": [100]}, {"age": 105}, True),
        ({"age": [64]}, {"age": 70}, False),
        ({"age": [20]}, {"age": 10}, False),
        ({"time": [1]}, {"time": 0}, False),
        ({"issue_age": [40], "time": [0]}, {"issue_age": 40, "time": 5}, False),
        ({"sex": [0]}, {"sex": 2}, False),
    ],
)
def test_extend_is_offered_only_where_it_is_likely_to_be_right(keys, at, offered):
    with pytest.raises(ms.InputError) as caught:
        RateTable(pd.DataFrame({**keys, "rate": 0.1}), "intensity")(**at)
    assert (f'extend = "{next(iter(at))}" to hold' in str(caught.value)) == offered == ("extend" in str(caught.value))


RATES = {
    "linear": RateTable(KNOTS, "intensity", interpolate="linear"),
    "filled in": RateTable(KNOTS, "probability", interpolate="geometric", age_basis="nearest"),
    "survivors": RateTable(KNOTS.assign(rate=[9, 7, 4, 0]), "survivors", interpolate="linear"),
    "uniform": UniformExits(RateTable(Q, "probability", age_basis="nearest")),
    "improved": Improved(RateTable(Q, "probability", age_basis="next"), SCALE, 2015),
    "part years": Improved(RateTable(Q, "probability"), SCALE, 2015.5, part_years=True),
    "select": Improved(SelectTable(RateTable(SELECT, "probability"), RateTable(Q, "probability")), SCALE, 2015),
    "by year": SelectTable(None, RateTable(FALLS.assign(rate=FALLS["rate"].abs()), "probability")),
    "held formula": Probability("where(age < 57.3, 0.0001, 0.0002) * (age + time)", "3 months", read_at="start"),
    "held": Probability(RateTable(KNOTS, "value", interpolate="linear"), "3 months", read_at="start"),
}


@pytest.mark.parametrize("rate", RATES.values(), ids=RATES)
def test_a_rate_is_smooth_between_its_breaks_and_level_where_it_says(rate):
    """Each variable moves alone, over a grid too fine for a smooth rate to turn sharply on."""
    start = {"age": 55.013, "issue_age": 53.413, "time": 1.613, "year": 2020.213}
    for name in rate.variables:
        points = start[name] + np.arange(0, 6, 1e-3) + 1e-5
        at = {**start, name: points}
        values = rate(**at)
        pieces = np.array([np.searchsorted(rate.breaks(name), points), *(guard(**at) for guard in rate.guards())])
        same = (pieces[:, 2:] == pieces[:, :-2]).all(axis=0)
        assert same.mean() > 0.95
        assert np.abs(np.diff(values, 2) / values[1:-1])[same].max() < 1e-6
        assert not rate.level(name) or np.abs(values[2:] - values[:-2])[same].max() < 1e-12
