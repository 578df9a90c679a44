"""The valuation notebook, on a book whose values have a closed form."""

import math

import pandas as pd
import pytest

STUDY = """
states = ["well", "sick", "dead"]
transitions = { "well, sick -> dead" = 0.02 }
basis = { interest = 0, expenses = { renewal = 10 } }
policies = { file = "policies.csv" }
contract = { term = 5, benefits.income = { while_in = "sick", amount = 1000 } }
profit = { reserves = "none" }
sensitivities.Dearer.basis.expenses.renewal = 12
"""
YEARS = (1 - math.exp(-0.02 * 4)) / 0.02
IN_ADVANCE = sum(math.exp(-0.02 * month / 12) for month in range(48)) / 12  # The profit test steps by months.


def test_groups_and_cash_flows_and_a_sensitivity_to_expenses(run_cells, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "policies.csv").write_text("age,time,state,premium,count\n40,1,well,100,30\n50,1,sick,100,2\n")
    (tmp_path / "tables").mkdir()
    (tmp_path / "tables/sensitivity_totals.csv").write_text("scenario,best_estimate\nof another book,1\n")
    names = run_cells("08_valuation", tmp_path / "study.toml")
    expected = {"active lives": -30 * 90 * YEARS, "claims in payment": 2 * 1010 * YEARS, "all": -680 * YEARS}
    assert names["totals"].best_estimate.to_dict() == pytest.approx(expected)
    assert pd.read_csv(tmp_path / "tables/valuation.csv").best_estimate.tolist() == pytest.approx(
        [-90 * YEARS, 1010 * YEARS]
    )
    assert pd.read_csv(tmp_path / "tables/cash_flows.csv").net.sum() == pytest.approx(680 * YEARS)
    changes = names["changes"].loc["Dearer", ["best_estimate_change", "npv_change"]]
    assert changes.tolist() == pytest.approx([64 * YEARS, -64 * IN_ADVANCE], rel=1e-5)
