import pytest

from msmodel import load_study
from msmodel.study.sources import sourced_assumptions

STUDY = """
states = ["alive", "lapsed", "dead"]
parameters = { lapse = 0.1 }
transitions = { "alive -> dead" = { table = "tables/q.csv", holds = "intensity" }, "alive -> lapsed" = "lapse" }
contract = { term = 5, benefits.death = { on = "* -> dead", amount = 1000 } }
basis = { interest = 0.04 }

[sources]
"q.csv" = "National table"
lapse = "Our lapses"
transitions = "Assumed"
basis = "Committee"
Review = "None yet"
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "tables").mkdir()
    (tmp_path / "tables/q.csv").write_text("age,rate\n0,0.01\n60,0.02\n")
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def sources(path, overrides=None):
    return {name: source for name, _, source in sourced_assumptions(load_study(path, overrides)) if source}


def test_each_source_stands_beside_its_assumption_and_none_is_lost(path):
    assert sources(path) == {
        "Parameter lapse": "Our lapses",
        "alive -> dead": "National table",
        "alive -> lapsed": "Assumed",
        "Basis": "Committee",
        "Review": "None yet",
    }


def test_an_overridden_value_is_not_credited_to_the_old_source(path):
    changes = {"basis.interest": 0.03, "parameters.lapse": 0.2, 'transitions."alive -> dead"': 0.01}
    assert sources(path, changes) == {"alive -> lapsed": "Assumed", "Review": "None yet"}
    assert sources(path, changes | {"sources.basis": "Mine"})["Basis"] == "Mine"


def test_a_study_that_extends_another_keeps_the_sources_of_what_it_leaves_alone(path):
    (child := path.parent / "child").mkdir()
    text = 'extends = "../study.toml"\nbasis.interest = 0.03\nsources."* -> lapsed" = "Judgement"'
    (child / "study.toml").write_text(text)
    found = sources(child)
    assert (found["alive -> dead"], found["alive -> lapsed"]) == ("National table", "Judgement")
    assert "Basis" not in found
