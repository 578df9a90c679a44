import pandas as pd
import pytest

import msmodel as ms
from msmodel.pricing import sensitivities

STUDY = """
states = ["well", "sick", "dead"]
[parameters]
recovery = 0.5
[transitions]
"well -> sick, dead" = 0.02
"sick -> well" = "recovery"
[contract]
term = 10
[contract.benefits.income]
while_in = ["sick"]
amount = "income"
[basis]
interest = 0.04
[policies]
age = [30, 40]
income = [100, 200]
"""


@pytest.fixture
def load(tmp_path):
    def load(text=STUDY, overrides=None):
        (tmp_path / "study.toml").write_text(text, encoding="utf-8")
        return ms.load_study(tmp_path / "study.toml", overrides)

    return load


def compared(study):
    return sensitivities(study.model, study.contract, study.policies, study.basis, study.scenarios).sensitivity


def test_disability_income_gives_dicksons_premium_and_its_spread():
    study = ms.load_study("disability_income")
    inputs = study.model, study.contract, study.policies, study.basis
    assert ms.price(*inputs).premiums.net_premium[0] == pytest.approx(1310.78, abs=0.005)
    assert ms.reserve(*inputs).reserves.sd[0] == pytest.approx(69778.47, abs=0.005)


def test_critical_illness_gives_the_independent_premiums():
    study = ms.load_study("critical_illness")
    expected = pd.read_csv(study.path.with_name("expected.csv"))
    columns = ["scenario", "single_premium", "net_premium"]
    pd.testing.assert_frame_equal(compared(study)[columns], expected[columns], rtol=1e-6, atol=0)


def test_lists_form_a_grid(load):
    assert load().policies.to_numpy().tolist() == [[1, 30, 100], [2, 30, 200], [3, 40, 100], [4, 40, 200]]


def test_a_file_of_policies_may_spell_its_headers_in_any_case(load, tmp_path):
    (tmp_path / "book.csv").write_text("Policy;AGE;Income\n007;30,5;100\n")
    assert load(overrides={"policies.file": "book.csv"}).policies.to_numpy().tolist() == [["007", 30.5, 100]]


def test_an_override_changes_one_of_several_moves_that_share_a_key(load):
    study = load(overrides=['transitions."well->dead"=0.001 * age', "parameters.recovery=2", "contract.to_age=65"])
    assert study.model.generator(50).to_numpy()[:2].ravel() == pytest.approx([-0.07, 0.02, 0.05, 2, -2, 0])
    assert (study.contract.term, study.contract.to_age) == (None, 65)


def test_a_sensitivity_equals_the_study_that_it_describes(load):
    sections = """
[sensitivities.mixed]
interest = 0.01
parameters.recovery = 1
"contract.term" = 15
scale = { "well -> sick" = 2 }
ages = [35, 45]
"""
    changes = {"basis.interest": 0.01, "parameters.recovery": 1, "contract.term": 15}
    direct = load(overrides={**changes, "transitions.well -> sick": "where(35 <= age < 45, 0.04, 0.02)"})
    result = compared(load(STUDY + sections)).query("scenario == 'mixed'")
    assert result.net_premium.tolist() == pytest.approx(compared(direct).net_premium.tolist(), rel=1e-10)


def test_a_variant_refits_only_what_it_changes():
    study = ms.load_study("critical_illness")
    variant = study.with_overrides({"transitions.first -> dead.fit": "constant"})
    assert [move for move, fit in study.fits.items() if variant.fits[move] is not fit] == ["first -> dead"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("interest", "intrest", 'basis: unknown key "intrest". Did you mean "interest"'),
        ('"sick -> well"', '"sick -> wel"', 'Did you mean "well"'),
        ('"sick -> well"', '"well -> dead"', "given twice"),
        ('["sick"]', '["sik"]', 'Did you mean "sick"'),
        ('= "recovery"', '= "recover"', '"recover"'),
        ("= 0.02", '= { table = "gone.csv", holds = "intensity" }', "gone.csv.* does not exist"),
        ("= 0.02", '= { fitt = "constant" }', 'Did you mean "fit"'),
        ("= 0.02", '= { fit = "constant" }', "no data"),
        ("= 0.02", '= "0.35 - age / 100"', "negative.*at age"),
        ("0.04", "4", "Write 4% as 0.04"),
        ("0.04", "4%", "line 14"),
        ("income = [100, 200]", "income = [100]\ntrem = [5]", 'Did you mean "term"'),
        ("income = [100, 200]", "income = [100]\n[sensitivities.x]\nscales = 2", 'Did you mean "scale"'),
    ],
)
def test_a_fault_is_named(load, old, new, message):
    with pytest.raises(ms.InputError, match=message):
        load(STUDY.replace(old, new)).check()


@pytest.mark.parametrize("override", ["parameters.recover=1", "basis.intrest=0.1", "policies.incom=3", "basis"])
def test_a_misspelt_override_is_refused(load, override):
    with pytest.raises(ms.InputError, match=r"Did you mean|key=value"):
        load(overrides=[override])
