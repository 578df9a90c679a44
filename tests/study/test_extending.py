import pytest

import msmodel as ms

BASE = """
title = "Base"
states = ["well", "sick", "dead"]
[parameters]
share = { value = 0.25, min = 0, max = 1 }
rest = { value = "1 - share" }
[rates]
standard = { table = "q.csv", holds = "intensity" }
loaded = "2 * standard"
[transitions]
"well -> sick, dead" = "standard"
"sick -> dead" = "loaded + rest"
[contract]
term = 10
benefits.death = { on = "* -> dead", amount = 100 }
benefits.income = { while_in = "sick", amount = "1000 * standard" }
[basis]
interest = 0.04
[policies]
age = [30]
"""


@pytest.fixture
def child(tmp_path):
    for name in ("base", "child"):
        (tmp_path / name).mkdir()
    (tmp_path / "base/study.toml").write_text(BASE)
    (tmp_path / "base/q.csv").write_text("age,rate\n0,0.01\n100,0.5\n")

    def load(text, overrides=None):
        (tmp_path / "child/study.toml").write_text(f'extends = "../base"\n{text}')
        return ms.load_study(tmp_path / "child", overrides)

    return load


def test_a_child_changes_only_what_it_says(child):
    study = child("""
remove = ["contract.benefits.death"]
parameters = { share = 0.5, recovery = 3 }
transitions = { "well -> dead" = 0.2, "sick -> well" = "recovery" }
contract.to_age = 60
""")
    assert study.model.generator(40).to_numpy()[:2].ravel() == pytest.approx([-0.21, 0.01, 0.2, 3, -3.52, 0.52])
    assert (study.title, study.contract.term, list(study.contract.benefits)) == ("child", None, ["income"])
    assert study.contract.benefits["income"].amount(age=40) == pytest.approx(10)
    assert [path.parent.name for path in study.inputs] == ["child", "base", "base"]


def test_a_bundled_study_can_be_extended(tmp_path):
    (tmp_path / "mine.toml").write_text('extends = "critical_illness"\nbasis.interest = 0.03')
    study = ms.load_study(tmp_path / "mine.toml")
    premiums = ms.price(study.model, study.contract, study.policies, study.basis).premiums
    assert premiums.net_premium[0] == pytest.approx(6.148186)


def test_a_named_fit_is_listed_with_the_move_that_uses_it():
    changes = {
        "rates.onset": {"fit": "constant", "move": "first -> second"},
        "transitions.first -> second": "2 * onset",
    }
    study = ms.load_study("critical_illness", changes)
    assert study.model.rates["first -> second"](age=40) == 2 * study.fits["first -> second: onset"](age=40)


@pytest.mark.parametrize(
    ("text", "overrides", "message"),
    [
        ("parameters.share = 1.2", None, "share: 1.2 is out of range. It must be at least 0 and at most 1"),
        ("", {"parameters.share": -1}, "out of range"),
        ('remove = ["contract.benefits.deth"]', None, 'Did you mean "death"'),
        ('rates.standard = "loaded"', None, "circle: standard -> loaded -> standard"),
        ("rates.share = 1", None, "same name"),
    ],
)
def test_faults_are_named(child, text, overrides, message):
    with pytest.raises(ms.InputError, match=message):
        child(text, overrides).check()


def test_a_circle_of_studies_is_named(child, tmp_path):
    (tmp_path / "base/study.toml").write_text('extends = "../child/study.toml"')
    with pytest.raises(ms.InputError, match=r"circle: child/study.toml -> base/study.toml -> child/study.toml"):
        child("")
