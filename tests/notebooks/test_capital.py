"""The capital notebook, against a book that was solved apart by matrix exponentials, and against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel import bundled

WORKED = """
states = ["active", "disabled", "lapsed", "dead"]
basis = { interest = 0.03, expenses = { renewal = 50 } }
policies = { file = "policies.csv" }
contract = { term = 20, benefits.income = { while_in = "disabled", amount = 20000 } }
[transitions]
"active -> disabled" = 0.01
"active -> dead" = 0.005
"active -> lapsed" = 0.06
"disabled -> active" = 0.4
"disabled -> dead" = 0.03
[capital]
module = "health"
deaths = "* -> dead"
inceptions = "active -> disabled"
recoveries = "disabled -> active"
lapses = "active -> lapsed"
simulations = 0
"""
POLICIES = "policy,age,state,premium,count\nA,40,active,600,1000\nB,40,active,300,200\nC,40,disabled,600,20\n"
CHARGES = {
    "mortality": 0,
    "longevity": 57_756.47,
    "disability": 2_439_010.89,
    "expense": 100_032.29,
    "revision": 0,
    "lapse_up": 253_005.79,
    "lapse_down": 57_320.59,
    "mass_lapse": 473_151.38,
    "lapse": 473_151.38,
    "catastrophe": 0,
    "total": 2_548_303.63,
}


@pytest.fixture
def run(run_cells, tmp_path):
    def run(study=WORKED, policies=POLICIES):
        (tmp_path / "study.toml").write_text(study)
        (tmp_path / "policies.csv").write_text(policies)
        return run_cells("09_capital", tmp_path / "study.toml")

    return run


def test_the_worked_book_and_the_aggregation_and_the_risk_margin(run, tmp_path):
    names = run()
    found = pd.read_csv(tmp_path / "tables/capital.csv")
    assert found.columns.tolist() == ["risk", "charge"] and found.risk.tolist() == list(CHARGES)
    assert found.charge.tolist() == pytest.approx(list(CHARGES.values()), abs=0.01)
    assert names["future"].iloc[0] == pytest.approx(CHARGES["total"]) and names["future"].is_monotonic_decreasing
    assert names["combined"](np.array([100, 80, 300, 50, 20, 200, 0])) == pytest.approx(446.766158, abs=1e-6)
    for rules, margin in {"eu_2016": 84.426140, "uk": 27.699673, "eu_2027": 47.681308}.items():
        figures = ms.load_study(tmp_path, {"capital.rules": rules}).rules.of("health")
        rule = {name: figure.value for name, figure in figures.items()}
        cost = names["yearly_cost"](100 * (1 - np.arange(40) / 40), rule, ms.Basis(interest=0.03).discount)
        assert cost.sum() == pytest.approx(margin, abs=1e-6)


def test_the_life_module_with_two_causes_of_death_and_a_surrender_value(run):
    study = """
    states = ["alive", "lapsed", "ill death", "other death"]
    transitions = { "alive -> ill death, other death" = 0.005, "alive -> lapsed" = 0.04 }
    basis = { interest = 0 }
    policies = { file = "policies.csv" }
    capital = { module = "life", deaths = "* -> ill death, other death", lapses = "* -> lapsed", simulations = 0 }
    [contract]
    term = 12
    benefits.death = { on = "* -> ill death, other death", amount = 1000 }
    benefits.surrender = { on = "* -> lapsed", amount = "20 * units" }
    """

    def best(death, years=10, after=0):
        stays = math.exp(-(death + 0.04) * years)
        return (1000 * death + 40 * 0.04 - 30) * (1 - stays) / (death + 0.04) + stays * after

    names = run(study, "age,time,premium,units\n40,2,30,2\n")
    expected = [best(0.0115), best(0.0115, 1, best(0.01, 9)), 0.6 * best(0.01) + 0.4 * 40]
    found = names["charges"][["mortality", "catastrophe", "mass_lapse"]]
    assert found.tolist() == pytest.approx(np.subtract(expected, best(0.01)), rel=1e-5)
    assert names["combined"](np.array([100, 80, 300, 50, 20, 200, 60])) == pytest.approx(471.911009, abs=1e-6)


@pytest.mark.parametrize(("unit", "shocked"), [("annual", 0.640), ("monthly", 0.615)])
def test_the_threshold_depends_on_the_unit_of_time(run, unit, shocked):
    study = WORKED.replace("= 0.4", "= { probability = 0.7 }").replace("= 0.06", "= { probability = 0.6 }")
    names = run(study + f'shocks_on = "{unit} probability"')

    def probability(risk, move):
        model = names["shocks"][risk].applied(names["model"], names["contract"], names["basis"])[0]
        return 1 - math.exp(-model.rates[move]())

    assert probability("disability", "disabled -> active") == pytest.approx(shocked, abs=5e-4)
    assert unit != "annual" or probability("lapse_down", "active -> lapsed") == pytest.approx(0.4)


def test_edited_rules_a_revision_and_a_given_catastrophe_reach_the_total(run, tmp_path):
    rules = (bundled.root() / "data/rules/eu_2016.toml").read_text()
    (tmp_path / "mine.toml").write_text(rules.replace("mass_lapse = { value = 0.4", "mass_lapse = { value = 0.7"))
    names = run(WORKED + 'rules = "mine.toml"\nrevised = "income"\ncatastrophe = 1e6')
    charges = names["charges"]
    assert tmp_path / "mine.toml" in names["step"].study.inputs
    assert charges["lapse"] == pytest.approx(CHARGES["lapse"] * 7 / 4)
    assert charges["revision"] == pytest.approx(0.04 * 20 * names["base"].policies.pv_benefits[2])
    slt = names["combined"](np.append(charges[names["RISKS"][:6]], 0))
    assert charges["total"] == pytest.approx(math.sqrt(slt**2 + 0.5 * slt * 1e6 + 1e12))


def test_the_simulated_quantile_is_the_binomials(run):
    study = """
    states = ["alive", "dead"]
    transitions = { "alive -> dead" = { probability = 0.1 } }
    basis = { interest = 0 }
    policies = { age = [40], count = [400], premium = [0] }
    capital = { module = "life", deaths = "* -> dead", simulations = 4000 }
    contract = { term = 1, benefits.death = { on = "* -> dead", amount = 1 } }
    """
    assert run(study)["beside"]["quantile"].iloc[1:].tolist() == pytest.approx([56 - 40] * 2, abs=1.5)


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ('lapses = "active -> lapsed"', 'lapses = "active -> *"', "both the deaths and the lapses"),
        ("simulations = 0", 'rules = "eu_2072"', '"eu_2027"'),
        ("simulations = 0", 'revised = "incme"', '"income"'),
        ("mortality = { value = 1.15", "mortality = { value = 0.15", "factor of 1.15"),
        ("longevity =", "longevty =", '"longevity"'),
        ("[1, -0.25,", "[1, 0.25,", "symmetric"),
    ],
)
def test_a_mistake_is_refused_as_the_study_is_read(tmp_path, right, wrong, cause):
    rules = (bundled.root() / "data/rules/uk.toml").read_text()
    (tmp_path / "mine.toml").write_text(rules.replace(right, wrong))
    (tmp_path / "study.toml").write_text(WORKED.replace(right, wrong) + 'rules = "mine.toml"' * (right in rules))
    with pytest.raises(ms.InputError, match=cause):
        ms.load_study(tmp_path)
