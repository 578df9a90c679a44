"""Fits and counts that a caller puts in the place of the study's own."""

import pandas as pd
import pytest

import msmodel as ms
from msmodel.errors import ModelWarning
from msmodel.graduation import graduate, save_fits
from msmodel.study.edits import EditedStudy

STUDY = """
states = ["well", "sick", "dead"]
parameters = { load = 2, death = 0.01 }
data = [{ kind = "counts", file = "counts.csv" }]
rates.base = { fit = "GM(0,1)", move = "sick -> dead" }
transitions = { "well -> sick" = { fit = "GM(0,1)" }, "sick -> dead" = "load * base", "well -> dead" = "death" }
contract = { term = 5, benefits.claim = { on = "well -> sick", amount = 100 } }
basis = { interest = 0.03 }
policies = { age = [40] }
profit.experience.parameters.load = 3
sensitivities.Lighter = { parameters.load = 1 }
comparisons.Interest = { vary = "basis.interest", values = [0.01, 0.02] }
"""
COUNTS = pd.DataFrame(
    {"from": ["well", "sick"] * 10, "to": ["sick", "dead"] * 10, "age": [38 + k // 2 for k in range(20)]}
).assign(events=[10, 20] * 10, exposure=1000)


@pytest.fixture
def study(tmp_path):
    COUNTS.to_csv(tmp_path / "counts.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    return ms.load_study(tmp_path)


def rates(model):
    return pytest.approx([float(rate(age=42)) for rate in model.rates.values()])


def test_every_variant_follows_and_nothing_is_fitted_again(study, monkeypatch):
    monkeypatch.setattr("msmodel.study.fits.FitEntry.build", None)
    mine = study.with_fits({"well -> sick": 0.05, "sick -> dead: base": 0.1})
    assert rates(mine.model) == [0.05, 0.2, 0.01]
    assert rates(mine.scenarios["Lighter"].model) == [0.05, 0.1, 0.01]
    assert rates(mine.profit.experience.applied(mine.model, mine.basis)[0]) == [0.05, 0.3, 0.01]
    assert mine.comparisons["Interest"].premiums.net_premium.tolist() == pytest.approx([5, 5])


def test_a_variant_that_changes_a_replaced_rate_uses_its_own(study):
    with pytest.warns(ModelWarning, match='reaches "well -> dead"'):
        changed = study.with_fits({"well -> dead": 0.5}).with_overrides({"parameters.death": 0.03})
    assert rates(changed.model) == [0.01, 0.04, 0.03]


def test_a_fit_that_moves_share_is_replaced_in_all(study, tmp_path):
    save_fits({"shared": graduate(COUNTS[COUNTS["to"] == "dead"], "GM(0,1)")}, tmp_path / "fits.json")
    shared = study.with_overrides({'transitions."well, sick -> dead"': {"saved": "fits.json", "name": "shared"}})
    assert rates(shared.with_fits({"sick -> dead": 0.3}).with_overrides({"title": "x"}).model) == [0.01, 0.3, 0.3]


def test_edited_counts_are_fitted_afresh(study):
    assert rates(study.model) == [0.01, 0.04, 0.01]
    edited = study.with_experience(study.experience.assign(exposure=500))
    assert rates(edited.scenarios["Lighter"].model) == [0.02, 0.04, 0.01]


def test_a_model_edited_in_python_reaches_the_bases_of_the_profit_test(study):
    edited = EditedStudy(study, {"model": (study.model, study.model.scaled({"well -> sick": 2}))})
    assert rates(edited.profit.experience.applied(edited.model, edited.basis)[0]) == [0.02, 0.06, 0.01]


def test_a_basis_edited_in_python_keeps_its_amounts_by_state_in_a_variant(study):
    study = study.with_overrides({"basis.expenses.renewal": {"well": 10, "sick": 50}})
    edited = EditedStudy(study, {"basis": (study.basis, study.with_overrides({"basis.interest": 0.05}).basis)})
    basis = edited.scenarios["Lighter"].basis
    assert (basis.interest, basis.expenses.renewal.describe()) == (0.05, "10 in well, 50 in sick")


def test_an_unknown_name_is_refused(study):
    with pytest.raises(ms.InputError, match='Did you mean "well -> sick"'):
        study.with_fits({"well -> sik": 1})
