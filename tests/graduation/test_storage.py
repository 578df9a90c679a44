import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w

import msmodel as ms
from msmodel.errors import InputError, ModelWarning
from msmodel.graduation import graduate, load_fits, save_fits, storage

VERSION_1 = Path(__file__).with_name("fits_version_1.json")
AT = {"age": np.array([40, 47.3, 55.5, 63]), "sex": np.array(["female", "male"] * 2), "year": 2021.2}
LAWS = {
    "constant": {},
    "crude": {"by": ["sex"]},
    "loglinear": {},
    "GM(0,2)": {"by": ["sex"], "overdispersion": True},
    "GM(1,2)": {"extend": True},
    "LGM(0,2)": {},
    "perks": {"blend": 58, "degree": 2},
    "whittaker": {"terms": "age + year"},
    "glm": {"terms": "spline(age, 3) * sex + factor(year)"},
    "best": {"candidates": ["GM(0,1)", "GM(0,2)", "whittaker"], "by": ["sex"]},
}


def truth(age):
    return 0.004 + np.exp(-9.5 + 0.1 * age)


@pytest.fixture(scope="module")
def counts():
    levels = {"sex": ["female", "male"], "year": [2020, 2021, 2022], "age": range(40, 65)}
    cells = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False).assign(exposure=5e3)
    return cells.assign(events=np.random.default_rng(1).poisson(5e3 * truth(cells["age"] + 0.5)))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fits.json"


def assert_reopens(fit, path):
    save_fits({"a -> b": fit}, path)
    again = load_fits(path)["a -> b"]
    z = np.random.default_rng(2).standard_normal(fit.dimension)
    assert (again.describe(), again.variables, again.aic) == (fit.describe(), fit.variables, fit.aic)
    np.testing.assert_array_equal(again(**AT), fit(**AT))
    np.testing.assert_array_equal(again.breaks("age"), fit.breaks("age"))
    np.testing.assert_allclose(again.band(**AT), fit.band(**AT), rtol=1e-9)
    np.testing.assert_allclose(again.drawn(z)(**AT), fit.drawn(z)(**AT), rtol=1e-9)
    for table in ("parameters", "covariance", "table", "tests", "candidates"):
        pd.testing.assert_frame_equal(getattr(again, table), getattr(fit, table), check_dtype=False, rtol=1e-8)
    save_fits({"a -> b": again}, copy := path.with_name("copy.json"))
    assert json.loads(copy.read_text()) == json.loads(path.read_text())


@pytest.mark.filterwarnings("ignore::msmodel.errors.ModelWarning")
@pytest.mark.parametrize("law", LAWS)
def test_a_fit_to_counts_reopens_with_its_rates_bands_draws_and_tests(law, counts, path):
    assert_reopens(graduate(counts, law, **LAWS[law]), path)


@pytest.mark.parametrize("law", ["loglinear", "GM(1,2)", "whittaker"])
def test_a_fit_to_bare_rates_reopens(law, path):
    ages = np.arange(40, 66)
    rates = truth(ages) * np.random.default_rng(3).lognormal(0, 0.03, len(ages))
    assert_reopens(graduate(pd.DataFrame({"age": ages, "rate": rates}), law), path)


def test_a_file_of_version_1_still_opens_and_gives_the_rates_of_its_own_cells():
    """The file holds each form of curve, fitted to the expected counts of exp(-9 + 0.1 age). Never write it again."""
    fits = load_fits(VERSION_1)
    assert {type(fit.groups[0].curve.form) for fit in fits.values()} == set(storage._FORMS.values())
    for fit in fits.values():
        assert fit(age=[40.5, 44.5]) == pytest.approx(np.exp(-9 + 0.1 * np.array([40.5, 44.5])), rel=1e-4)
        assert fit.dimension > 0


def test_a_file_that_an_editor_laid_out_anew_still_opens(path):
    text = json.dumps(json.loads(VERSION_1.read_text()), indent=4, sort_keys=True)
    path.write_text(text, encoding="utf-16", newline="\r\n")
    for name, fit in load_fits(VERSION_1).items():
        pd.testing.assert_frame_equal(load_fits(path)[name].table, fit.table, check_like=True)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged or cut short"),
        (lambda text: "", "damaged or cut short"),
        (lambda text: text.replace('"extend": false', '"extend": true', 1), "does not match its checksum"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "saved by a newer msmodel"),
        (lambda text: '{"seed": 1}', "not a file of saved fits"),
        (lambda text: "age,rate\n40,0.1", "not a file of saved fits"),
    ],
)
def test_a_spoilt_file_is_refused_with_its_cause(path, spoil, message):
    path.write_text(spoil(VERSION_1.read_text()))
    with pytest.raises(InputError, match=f"^fits.json .*{message}"):
        load_fits(path)


def test_a_draw_is_not_saved_as_if_it_were_the_fit(counts, path):
    with pytest.raises(InputError, match="one draw"):
        save_fits({"a -> b": graduate(counts, "GM(0,2)").drawn(np.ones(2))}, path)
    assert not path.exists()


@pytest.fixture
def study_with(counts, tmp_path):
    def study_with(rate, age=45):
        document = {
            "states": ["alive", "dead"],
            "data": [{"kind": "counts", "file": "counts.csv"}] * ("fit" in rate),
            "transitions": {"alive -> dead": rate},
            "contract": {"term": 10, "benefits": {"death": {"on": "alive -> dead", "amount": 1000}}},
            "basis": {"interest": 0.03},
            "policies": {"age": [age], "sex": ["female", "male"]},
        }
        (tmp_path / "study.toml").write_text(tomli_w.dumps(document))
        return ms.load_study(tmp_path / "study.toml")

    counts.assign(**{"from": "alive", "to": "dead"}).to_csv(tmp_path / "counts.csv", index=False)
    return study_with


def premiums(study):
    return ms.price(study.model, study.contract, study.policies, study.basis).premiums["net_premium"].tolist()


def test_another_study_prices_from_saved_fits_without_the_data(study_with, path):
    fitted = study_with({"fit": "GM(1,2)", "by": ["sex"]})
    extended = premiums(study_with({"fit": "GM(1,2)", "by": ["sex"], "extend": True}, age=60))
    save_fits(fitted.fits, path)
    path.with_name("counts.csv").unlink()
    assert premiums(study_with({"saved": path.name})) == premiums(fitted)
    assert premiums(study_with({"saved": path.name, "extend": True}, age=60)) == extended
    with pytest.raises(InputError, match="outside the data"):
        premiums(study_with({"saved": path.name}, age=60))
    with pytest.raises(InputError, match=r'no fit of "alive -> deaf"\. Did you mean "alive -> dead"'):
        premiums(study_with({"saved": path.name, "name": "alive -> deaf"}))


def test_a_study_warns_of_a_fit_that_its_data_rejects_even_once_it_is_saved(study_with, path):
    with warnings.catch_warnings(action="error"):
        study_with({"fit": "GM(1,2)", "by": ["sex"]}).check()
    flat = study_with({"fit": "constant", "by": ["sex"]})
    save_fits(flat.fits, path)
    for study in (flat, study_with({"saved": path.name})):
        with pytest.warns(ModelWarning, match="alive -> dead, sex female: the data rejects the constant fit"):
            study.check()
