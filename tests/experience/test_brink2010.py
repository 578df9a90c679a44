"""The experience tables of Brink (2010), each from the inputs that the paper prints."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from msmodel.experience import (
    SettlementPattern,
    actual_expected,
    central_exposure,
    crude_rates,
    develop,
    exposure_shares,
    in_force,
)

FOLDER = Path(__file__).parents[2] / "data" / "papers" / "brink2010"
ALL_AGES = "20-89"


def printed(number, index, columns, values="value", **options):
    rows = pd.read_csv(next(FOLDER.glob(f"table{number:02}_*.csv")), **options)
    return rows.pivot(index=index, columns=columns, values=values)


def crude(events, exposure):
    return crude_rates(pd.DataFrame({"events": events, "exposure": exposure}))["crude"]


def assert_within_rounding(ratio, top, bottom, published, last_digit):
    """`published` is a rounding of the ratio of some pair that rounds to the printed whole numbers."""
    low, high = ratio((top - 0.5).clip(0), bottom + 0.5), ratio(top + 0.5, (bottom - 0.5).clip(1e-9))
    assert len(published) > 20
    assert published.between(low - last_digit / 2, high + last_digit / 2).all()


def test_table_5_cancer_incidence():
    table = printed(5, "age_band", "measure")
    errors = pd.DataFrame(
        {
            over: crude(table[f"count_over_{over}"], table["exposure"]) - table[f"rate_over_{over}"]
            for over in (0, 2000, 10000)
        }
    ).stack()
    # That one rate was worked out with Table 38's exposure, not the one printed beside it.
    errors = errors.drop(("35-39", 2000)).dropna()
    assert len(errors) >= 41
    assert errors.abs().max() <= 0.0001
    assert table.loc["35-39", "count_over_2000"] / 176_395 == pytest.approx(
        table.loc["35-39", "rate_over_2000"], abs=1e-4
    )


def test_table_7_actual_against_expected():
    table = printed(7, ["age_band", "condition"], "measure")

    def percent(actual, expected):
        counts = pd.DataFrame({"events": actual, "expected": expected}).reset_index()
        return 100 * actual_expected(counts, by=table.index.names).set_index(table.index.names)["ratio"]

    assert_within_rounding(percent, table["actual"], table["expected"], table["ae_percent"], 1)


def test_tables_8_and_39_first_incidence():
    counts = printed(31, "age_band", "condition").drop(ALL_AGES).drop(columns="exposure_thousands")
    exposure = printed(38, "age_band", "year", "exposure")["all_net"].drop(ALL_AGES)
    # The paper exchanges these two rows.
    counts = counts.rename(columns={"heart_valve": "aorta_graft", "aorta_graft": "heart_valve"})
    errors = 10_000 * counts.apply(crude, exposure=exposure) - printed(39, "age_band", "condition").drop(ALL_AGES)
    assert errors.count().sum() == 14 * 30
    assert errors.abs().max(axis=None) <= 0.07


@pytest.mark.parametrize(("number", "counts"), [(9, 33), (10, 32)], ids=["table 9", "table 10"])
def test_tables_9_and_10_second_incidence(number, counts):
    table = printed(number, ["first_condition", "age_band"], "measure")
    events, exposure = (printed(each, "condition", "age_band").stack().reindex(table.index) for each in (counts, 40))
    # Table 40's row for all conditions is not the exposure that the rates were made from.
    exposure = exposure.where(table.index.get_level_values(0) != "all_ci", table["exposure"])
    errors = crude(events, exposure) - table["rate"]
    assert errors.count() == len(table) == 75
    assert errors.abs().max() <= 0.003


@pytest.mark.parametrize("number", [16, 17], ids=["table 16", "table 17"])
def test_tables_16_and_17_deaths_and_withdrawals_after_a_first_incident(number):
    table = printed(number, ["first_condition", "age_band"], "measure")
    assert_within_rounding(crude, table["count"], table["exposure"], table["rate"], 0.001)


@pytest.mark.parametrize("number", [44, 45, 46], ids=["table 44", "table 45", "table 46"])
def test_tables_44_to_46_incidence_by_duration(number):
    table = printed(44, ["table", "age_band", "duration_years"], "measure").loc[number].dropna()
    assert_within_rounding(crude, table["count"], table["exposure"], table["rate_per_10000"] / 10_000, 0.0001)


def test_table_35_portfolio_size():
    table = printed(35, "year", "measure")
    lapses = pd.read_csv(FOLDER / "table36_lapse_rates.csv")["lapse_percent"] / 100
    found = in_force(table["new_joiners"], lapses)
    np.testing.assert_allclose(
        found[["cumulative_joiners", "cumulative_lapses", "in_force"]],
        table[["cumulative_joiners", "cumulative_lapses", "estimated_in_force"]],
        rtol=0,
        atol=0.5,
    )


def test_table_37_shares_of_exposure_in_2002_to_2007():
    known = printed(34, "age_band", "year").drop(["total", "female_percent"]).stack().rename("exposure").reset_index()
    found = exposure_shares(known).set_index(["age_band", "year"])["share"]
    published = printed(37, "age_band", "year", "share_percent").stack()[found.index]
    assert len(found) == 96
    np.testing.assert_allclose(100 * found, published, rtol=0, atol=0.05)


def test_table_38_net_exposure():
    table = printed(38, "age_band", "year", "exposure").drop([ALL_AGES, "35-39"])  # 35-39 does not add up as printed
    incidents = printed(31, "age_band", "condition")["all_ci"][table.index]
    found = central_exposure(table.drop(columns="all_net").sum(axis=1), incidents)
    np.testing.assert_allclose(found, table["all_net"], rtol=0.01)


def test_section_12_4_development_of_one_claim():
    shares = printed(3, "days_since_diagnosis", "basis", "percent_settled")["morbidity"] / 100
    pattern = SettlementPattern({f"{days} days": share for days, share in shares.items()})
    assert pattern.settled([90, 365]) == pytest.approx([0.485, 0.908], abs=0.0005)
    valuation = pd.Timestamp("2007-12-31")
    claim = pd.DataFrame(
        {"date": [valuation - pd.Timedelta(days=90)], "healthy_date": valuation - pd.Timedelta(days=365)}
    )
    found = develop(claim, pattern, valuation).iloc[0]
    assert found["settled"] == pytest.approx(0.697, abs=0.0005)
    assert found["events"] == pytest.approx(1.44, abs=0.005)
