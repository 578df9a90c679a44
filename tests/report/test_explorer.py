"""The explorer's widgets, moved from Python. tests/browser moves them in JupyterLab."""

import math

import nbformat
import pandas as pd
import pytest

import msmodel as ms
from msmodel import bundled
from msmodel.graduation import graduate
from msmodel.report.explorer import Explorer
from msmodel.report.explorer.case import Case
from msmodel.report.explorer.plots import plot_laws, plot_outcome

STUDY = """
states = ["well", "ill", "dead"]
transitions = { "well -> ill" = 0.02, "well, ill -> dead" = 0.01 }
contract = { term = 10, benefits.income = { while_in = ["ill"], amount = "income" } }
basis = { interest = 0.03 }
policies = { file = "policies.csv" }
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "policies.csv").write_text("policy,age,time,state,income\nA,40,0,well,1000\nB,53,3,ill,2000\n")
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def by_hand(term=10, interest=0.03, onset=0.02, deferred=0.0, income=1000):
    """With no recovery and one mortality, a claim is in payment at t if it began before t less the deferred period."""
    force = math.log1p(interest) + 0.01

    def annuity(force, years):
        return -math.expm1(-force * years) / force

    paid = annuity(force, term - deferred) - annuity(force + onset, term - deferred)
    return income * math.exp(-force * deferred) * paid / annuity(force + onset, term)


def shown(explorer):
    return next(iter(explorer.outcome.figures.values()))


def priced(study):
    return ms.price(study.model, study.contract, study.policies, study.basis).premiums.net_premium.iloc[0]


def test_each_slider_gives_the_closed_form_and_the_saved_study_gives_it_again(path):
    explorer = Explorer(ms.load_study(path))
    assert shown(explorer) == pytest.approx(by_hand(), rel=1e-6)
    for name, value in {"Term": 20, "Interest": 0.05, "Scale of well -> ill": 1.5}.items():
        explorer.controls[name].value = value
    assert shown(explorer) == pytest.approx(by_hand(20, 0.05, 0.03), rel=1e-6)
    assert explorer.outcome.proportions.loc[20, "well"] == pytest.approx(math.exp(-0.8), rel=1e-6)
    assert explorer.outcome.reserves.loc[19, "ill"] == pytest.approx(971.2, abs=0.05)
    explorer.controls["Deferred period"].value = "6 months"
    expected = by_hand(20, 0.05, 0.03, 0.5)
    assert f"{expected:,.2f}" in explorer.answer.value
    assert f"from {by_hand():,.2f}" in explorer.answer.value
    explorer.save.click()
    assert priced(ms.load_study(path.with_name("explored.toml"))) == pytest.approx(expected, rel=1e-4)


def test_the_figure_names_its_lines(path):
    base = Case(ms.load_study(path)).base
    (legend,) = plot_outcome(base, base).legends
    assert [text.get_text() for text in legend.texts] == ["well", "ill", "dead", "base case"]


def test_a_policy_in_force_is_quoted_as_it_stood_at_issue(path):
    explorer = Explorer(ms.load_study(path))
    explorer.policy.index = 1
    assert (explorer.controls["Age"].value, shown(explorer)) == (50, pytest.approx(by_hand(income=2000), rel=1e-6))
    assert "in force" in explorer.notes.value


def test_a_scale_multiplies_the_studys_own_and_a_yield_curve_shifts(path):
    changes = {"scale": {"* -> ill": 2, "well -> ill": 1.5}, "basis.interest": {1: 0.03, 10: 0.03}}
    case = Case(ms.load_study(path, changes))
    outcome = case.outcome({"Scale of well -> ill": 0.5, "Shift of the yield curve": 0.01})
    expected = pytest.approx(by_hand(interest=0.04, onset=0.03), rel=1e-6)
    assert outcome.figures["Net premium a year"] == expected
    assert priced(ms.load_study(case.save(outcome, path.parent / "elsewhere/new"))) == expected


def test_switching_the_law_refits_and_keeps_the_sexes_apart(tmp_path):
    explorer = Explorer(ms.load_study("starter"), tmp_path)
    explorer.controls["Law of healthy -> sick"].value = "constant"
    counts = explorer.case.study.experience.query("`from` == 'healthy' and to == 'sick' and sex == 'female'")
    crude = {'transitions."healthy -> sick"': counts.events.sum() / counts.exposure.sum()}
    assert shown(explorer) == pytest.approx(priced(ms.load_study("starter", crude)), rel=1e-6)
    assert "rejects the constant fit" in explorer.notes.value
    explorer.reset.click()
    assert "constant" not in explorer.notes.value


def test_a_setting_that_cannot_be_valued_takes_the_old_premium_away():
    explorer = Explorer(ms.load_study("critical_illness"))
    explorer.controls["Age"].value = 16
    assert "outside" in explorer.answer.value
    assert ("6.10" in explorer.answer.value, explorer.figure.value, explorer.save.disabled) == (False, "", True)
    explorer.reset.click()
    assert ("6.10" in explorer.answer.value, explorer.save.disabled) == (True, False)


def test_a_file_that_is_not_a_study_is_named_and_another_can_be_chosen(path):
    explorer = Explorer(ms.load_study(path))
    explorer.file.value = "missing.toml"
    assert "missing.toml does not exist" in explorer.answer.value
    explorer.chooser.value = "disability_income"
    assert "1,310.78" in explorer.answer.value


def test_saving_replaces_no_file_and_refuses_a_study_that_has_changed(path):
    explorer = Explorer(ms.load_study(path))
    explorer.target.value = "study.toml"
    explorer.save.click()
    assert (path.read_text(), "study-2.toml" in explorer.saved.value) == (STUDY, True)
    (path.parent / "policies.csv").unlink()
    path.write_text("states = [")
    explorer.save.click()
    assert "Not saved" in explorer.saved.value
    assert not path.with_name("study-3.toml").exists()


def test_a_study_with_only_states_and_rates_shows_its_proportions(path):
    path.write_text(STUDY.partition("contract")[0])
    explorer = Explorer(ms.load_study(path))
    explorer.save.click()
    assert explorer.outcome.proportions.loc[10, "dead"] == pytest.approx(1 - math.exp(-0.1))
    assert "Saved as" in explorer.saved.value


@pytest.mark.parametrize("name", bundled.studies())
def test_every_bundled_study_opens_at_the_premium_of_its_first_policy_at_issue(name):
    study = ms.load_study(name)
    first = study.policies.head(1)
    if "time" in first:
        first = first.assign(**{name: first[name] - first["time"] for name in ("age", "year") if name in first})
        first = first.drop(columns=["time", "state", "sojourn", "premium"], errors="ignore")
    expected = ms.price(study.model, study.contract, first, study.basis).premiums.net_premium.item()
    assert next(iter(Case(study).base.figures.values())) == pytest.approx(expected, rel=1e-6)


def test_the_notebook_is_saved_with_a_picture_and_no_dead_widget():
    cells = nbformat.read(bundled.root() / "notebooks/explore.ipynb", 4).cells
    (output,) = (output for cell in cells for output in cell.get("outputs", ()))
    assert set(output.data) == {"image/png", "text/plain"}
    assert output.data["text/plain"] == Explorer(ms.load_study("critical_illness"))._repr_mimebundle_()[0]["text/plain"]


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_rate_is_scaled_from_a_chosen_age(path, in_memory):
    study = ms.load_study(path)
    explorer = Explorer(study.model, study.contract, study.policies, study.basis) if in_memory else Explorer(study)
    for name, value in {"Scale of well -> ill": 2, "Scale from age": 44}.items():
        explorer.controls[name].value = value
    assert explorer.outcome.proportions.loc[10, "well"] == pytest.approx(math.exp(-0.1 - 4 * 0.02 - 6 * 0.04))
    assert explorer.save.disabled == in_memory
    if not in_memory:
        explorer.save.click()
        assert priced(ms.load_study(path.with_name("explored.toml"))) == pytest.approx(shown(explorer))


def test_a_model_in_memory_has_the_same_controls(path):
    study = ms.load_study(path)
    explorer = Explorer(study.model, contract=study.contract, policies=study.policies, basis=study.basis)
    settings = {"Term": 20, "Interest": 0.05, "Scale of well -> ill": 1.5, "Deferred period": "6 months", "Age": 30}
    for name, value in settings.items():
        explorer.controls[name].value = value
    assert shown(explorer) == pytest.approx(by_hand(20, 0.05, 0.03, 0.5), rel=1e-4)


def test_a_law_in_memory_is_switched_and_drawn_against_its_data():
    counts = pd.DataFrame({"age": range(40, 60), "events": range(10, 50, 2), "exposure": 1000})
    explorer = Explorer(ms.Model({"alive -> dead": graduate(counts, "GM(0,2)")}))
    assert explorer.laws.value == ""
    explorer.controls["Law of alive -> dead"].value = "constant"
    assert explorer.outcome.proportions.loc[10, "alive"] == pytest.approx(math.exp(-0.29))
    assert "Changed rates against their data" in explorer.laws.value
    now = plot_laws(explorer.outcome, explorer.case.base).axes[0].lines[-2]
    assert now.get_ydata() == pytest.approx(0.029)
