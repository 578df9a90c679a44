"""Studies whose rates come from matrices, a panel or prevalence."""

import numpy as np
import pandas as pd
import pytest
import tomli_w

import msmodel as ms
from msmodel import bundled
from msmodel.errors import InputError, ModelWarning
from msmodel.graduation import save_fits

VISITS = bundled.root() / "data" / "studies" / "dementia_panel" / "visits.csv"
LIFE = {"age": 75, "sex": "male"}


@pytest.fixture(scope="module")
def dementia():
    return ms.load_study("dementia_panel")


@pytest.fixture
def write(tmp_path):
    def write(document, **files):
        for name, text in files.items():
            (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
        (tmp_path / "study.toml").write_text(tomli_w.dumps(document), encoding="utf-8")
        return ms.load_study(tmp_path / "study.toml")

    return write


def premiums(study):
    return ms.price(study.model, study.contract, study.policies, study.basis).premiums["net_premium"].tolist()


def test_a_panel_fit_is_saved_with_its_joint_covariance_and_priced_without_the_data(dementia, write, tmp_path):
    save_fits(dementia.fits, tmp_path / "fits.json")
    document = {key: dementia.document[key] for key in ("states", "contract", "basis", "policies")}
    saved = write(document | {"transitions": {move: {"saved": "fits.json"} for move in dementia.fits}})
    assert [path.name for path in saved.inputs] == ["study.toml", "fits.json"]
    assert premiums(saved) == pytest.approx(premiums(dementia), rel=1e-12)

    panel = dementia.observations.panel
    assert len({fit.joint for fit in saved.fits.values()}) == 1
    root = np.vstack([fit.groups[0].curve.root for fit in saved.fits.values()])
    assert root @ root.T == pytest.approx(panel.covariance.to_numpy())
    errors = pd.concat([fit.parameters for fit in saved.fits.values()])["std_error"]
    assert errors.tolist() == pytest.approx(panel.parameters["std_error"].tolist())


def test_a_scenario_that_leaves_the_panel_alone_does_not_fit_it_again(dementia):
    assert dementia.with_overrides({"basis.interest": 0.01}).observations.panel is dementia.observations.panel


def test_a_lapse_added_to_the_product_does_not_bias_the_panel(dementia):
    lapses = {"states": [*dementia.states, "lapsed"], 'transitions."healthy -> lapsed"': 0.1}
    with pytest.warns(ModelWarning, match=r'shows no life in lapsed.*without = \["lapsed"\]'):
        lapsing = dementia.with_overrides(lapses).model
    assert lapsing.rates["healthy -> dead"](**LIFE) == pytest.approx(dementia.fits["healthy -> dead"](**LIFE))
    with pytest.raises(InputError, match='without: a move of "dead" is to be fitted'):
        dementia.with_overrides({"data.0.without": ["dead"]}).check()


def test_dates_and_codes_give_the_same_fit_as_times_and_names(dementia, write):
    visits = pd.read_csv(VISITS).query("id <= 300")
    study = {"states": ["healthy", "impaired", "dementia", "dead"], "transitions": {}}
    study["transitions"] = {move: {"fit": "GM(0,2)"} for move in dementia.document["transitions"]}
    section = {"kind": "panel", "file": "v.csv", "exact": ["dead"], "censored": {"alive": study["states"][:3]}}
    plain = write(study | {"data": [section]}, v=visits.to_csv(index=False)).model.generator(75)

    date = pd.Timestamp("2001-01-01") + pd.to_timedelta(visits["time"] * 365.25, "D")
    born = (date - pd.to_timedelta(visits["age"] * 365.25, "D")).groupby(visits["id"]).transform("first")
    codes = {str(code): state for code, state in enumerate(study["states"])}
    state = visits["state"].replace({state: code for code, state in codes.items()})
    dated = pd.DataFrame({"ID": visits["id"], "Date": date.dt.date, "Birth date": born.dt.date, "State": state})
    found = write(study | {"data": [section | {"labels": codes}]}, v=dated[::-1].to_csv(index=False, sep=";"))
    assert found.model.generator(75).to_numpy() == pytest.approx(plain.to_numpy(), rel=2e-3)


def test_a_law_that_a_panel_cannot_take_is_refused(dementia):
    with pytest.raises(InputError, match=r'"impaired -> healthy": "perks" cannot be fitted to a panel'):
        dementia.with_overrides({'transitions."impaired -> healthy".fit': "perks"}).check()


def survival(*ages):
    chances = {(sex, age): np.exp(-2 * level * np.exp(0.1 * (age + 1))) for sex, level in LEVELS for age in ages}
    rows = [f"{sex},{age},alive,alive,{p}\n{sex},{age},alive,dead,{1 - p}\n" for (sex, age), p in chances.items()]
    return "sex,age,from,to,probability\n" + "".join(rows)


LEVELS = [("female", 1e-5), ("male", 2e-5)]
MATRICES = {
    "states": ["alive", "dead", "lapsed"],
    "data": [{"kind": "matrices", "file": "m.csv", "period": "24 months", "floor": 0.001}],
    "transitions": {"alive -> dead": {"fit": "GM(0,2)", "by": ["sex"]}, "alive -> lapsed": 0.05},
}


def test_matrices_are_graduated_at_the_middle_of_their_period_with_no_regard_to_lapses(write):
    study = write(MATRICES, m=survival(50, 60, 70, 80))
    assert study.fits["alive -> dead"](**LIFE) == pytest.approx(2e-5 * np.exp(7.5), rel=1e-6)
    assert set(study.rate_table()["sex"]) == {"female", "male"}


def test_a_fault_is_laid_to_its_file_and_row(write):
    with pytest.raises(InputError, match=r'^m\.csv, the matrix from row 2 .*"alive" sums to 1\.1'):
        write(MATRICES, m=survival(50, 60).replace("\nfemale,50,alive,dead,0.0", "\nfemale,50,alive,dead,0.1")).check()


def test_prevalence_in_bands_gives_inceptions_and_follows_the_known_rates(write):
    rows = "".join(f"{age}-{age + 4},ill,{-np.expm1(-0.02 * (age + 2.5 - 50))}\n" for age in (50, 55, 60))
    document = {
        "states": ["able", "ill", "dead"],
        "parameters": {"extra": 0},
        "data": [{"kind": "prevalence", "file": "p.csv"}],
        "transitions": {"able -> ill": {"fit": "crude"}, "able -> dead": 0.01, "ill -> dead": "0.01 + extra"},
    }
    study = write(document, p="age,state,share\n" + rows)
    assert study.fits["able -> ill"](age=[53, 62]) == pytest.approx(0.02)
    assert (study.with_overrides({"parameters.extra": 0.1}).fits["able -> ill"](age=[53, 62]) > 0.025).all()

    lapses = {"states": [*study.states, "lapsed"], 'transitions."able -> lapsed"': 0.1}
    with pytest.warns(ModelWarning, match="as if its lives could leave to dead and lapsed"):
        study.with_overrides(lapses).check()
    fits = study.with_overrides(lapses | {"data.0.without": ["lapsed"]}).fits
    assert fits["able -> ill"](age=53) == pytest.approx(0.02)
    with pytest.raises(InputError, match="would each fix the same rates"):
        write(document | {"data": document["data"] * 2})
