"""The risk notebook on a study that uses all of its sections, and on ones that leave it little to do."""

import pandas as pd
import pytest

from msmodel import bundled

STUDY = """
states = ["well", "sick", "dead"]
transitions = { "well -> sick" = 0.1, "sick -> well" = 0.5, "well, sick -> dead" = 0.02 }
contract = { term = 3, benefits.income = { while_in = ["sick"], amount = 100 } }
basis = { interest = 0.04 }
"""
EVERYTHING = """
policies = { age = [40], count = [500] }
[risk]
simulations = 30
rates.onset = { moves = "well -> sick", sd = 0.1 }
interest = {}
actual = { file = "actual.csv", period = "quarter" }
"""


def written(folder, text):
    (folder / "study.toml").write_text(STUDY + text)
    return folder / "study.toml"


def test_every_section_reaches_the_tables(run_cells, tmp_path):
    (tmp_path / "actual.csv").write_text("period,paid_claims\n1,0\n2,9000\n3,9000\n")
    run_cells("07_risk", written(tmp_path, EVERYTHING))
    tables = {path.stem.removeprefix("risk_"): pd.read_csv(path) for path in (tmp_path / "tables").glob("*.csv")}
    assert (len(tables["simulations"]), len(tables["scenarios"])) == (30, 90)
    assert (tables["split"].sd > 0).all()
    assert tables["premiums"].eval("low < net_premium < high").all()
    assert tables["moves"].move.tolist() == ["well -> sick"]
    assert tables["monitor"].two_in_a_row.tolist() == [False, False, True]


def test_a_book_of_claims_with_no_premiums_has_a_loss_but_no_ratios(run_cells, tmp_path):
    policies = 'policies = { age = [40], time = [2.5], state = ["sick"], premium = [0], count = [200] }\n'
    names = run_cells("07_risk", written(tmp_path, policies + 'risk.rates.a = { moves = "sick -> well", sd = 0.1 }'))
    assert names["value"]["sd_loss"] > 0
    assert "SDLR" not in names["value"]


@pytest.mark.parametrize(
    "policies, reason", [("", "no policies"), ("policies = { age = [40], count = [1e8] }", "at most")]
)
def test_a_study_that_cannot_be_simulated_says_so(run_cells, tmp_path, policies, reason):
    assert reason in run_cells("07_risk", written(tmp_path, policies))["stopped"]


def test_joint_lives_whose_rates_read_sojourn_stop_the_step_and_not_the_run(run_cells):
    assert "second duration" in run_cells("07_risk", bundled.root() / "data/papers/gatenby1994/couple.toml")["stopped"]
