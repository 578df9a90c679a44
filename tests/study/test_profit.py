"""The `[profit]` section of a study."""

import pandas as pd
import pytest

import msmodel as ms

STUDY = """
states = ["alive", "dead"]
parameters = { force = 0.02, cost = 10 }
transitions = { "alive -> dead" = "force" }
contract = { term = 5, benefits.death = { on = "* -> dead", amount = 1000 } }
basis = { interest = 0.03, clock = "annual", expenses = { initial = "cost * size", renewal = 2 } }
policies = { age = [40], size = [3] }
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "heavy.csv").write_text("age,rate\n30,0.03\n60,0.03\n")

    def load(more="", **overrides):
        (tmp_path / "study.toml").write_text(STUDY + more)
        return ms.load_study(tmp_path / "study.toml", overrides)

    return load


def profits(study):
    return ms.profit_test(study.model, study.contract, study.policies, study.basis, study.profit)


def test_the_bundled_study_meets_its_target_and_describes_itself():
    study = ms.load_study("profit_test")
    assert profits(study).summary.margin.tolist() == pytest.approx([0.08] * 3)
    lines = dict(study.describe())
    assert lines["Reserving basis"].startswith("recovery = 1.35; healthy -> sick times 1.1")
    assert "clawed back on healthy -> lapsed" in lines["Commission"]


def test_expenses_alone_ask_for_a_gross_premium(load):
    assert ms.load_study("disability_income").profit is None
    assert profits(load()).by_year().expenses[0] == -30
    assert "cost * size at issue" in dict(load().describe())["Expenses"]


@pytest.mark.parametrize(
    "change",
    [
        "parameters = { force = 0.03, cost = 20 }",
        'scale = { "* -> dead" = 1.5 }\nexpenses.initial = 60',
        'transitions."alive -> dead" = { table = "heavy.csv", holds = "intensity" }\nexpenses.initial = 60',
    ],
)
def test_a_basis_changes_only_what_it_names(load, change):
    study = load(f'[profit]\nreserves = "none"\n[profit.experience]\n{change}', **{"policies.premium": 50})
    same = load('[profit]\nreserves = "none"', **{"policies.premium": 50, "parameters": {"force": 0.03, "cost": 20}})
    pd.testing.assert_frame_equal(profits(study).cash_flows, profits(same).cash_flows)
    assert profits(study).summary.gross_premium[0] == pytest.approx(profits(load()).summary.gross_premium[0])
    assert ("heavy.csv" in [path.name for path in study.inputs]) == ("heavy" in change)


def test_funds_and_loadings_are_read_from_a_file_of_policies(load, tmp_path):
    (tmp_path / "book.csv").write_text("Age,Time,Size,Fund,Rated,Premium\n40,0,1,,0,300\n42,2,1,550,50,300\n")
    more = '[profit]\nunits.pays.death = 1\nloadings."* -> dead".percent = "rated"'
    with pytest.warns(match="maturity in alive, so the insurer keeps them"):
        found = profits(load(more, **{"policies.file": "book.csv"}))
    assert found.signature.query("period == 0").fund.tolist() == [0, 550]
    assert found.signature.query("period == 2").in_force.tolist() == pytest.approx([0.980199, 0.970446], abs=1e-6)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("[profit]\ntarget.margin = 1", 'study.toml: profit: policy "1": no premium gives a margin of 100%'),
        ("[profit.reserving]\nparameters.forse = 1", 'profit: reserving: .*Did you mean "force"'),
        ("[profit.reserving]\nintrest = 0.01", 'Did you mean "interest"'),
        ('[profit.reserving.transitions]\n"alive -> dead" = { probability = 1.2 }', "the probability is 1.2"),
    ],
)
def test_check_raises_what_a_run_would(load, more, message):
    with pytest.raises(ms.InputError, match=message):
        load(more).check()
