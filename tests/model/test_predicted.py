import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import msmodel as ms
from msmodel.errors import InputError, ModelWarning
from msmodel.graduation import graduate
from msmodel.model.formula import as_rate

pytestmark = pytest.mark.filterwarnings("error::msmodel.errors.ModelWarning")

LEVELS = {"age": range(40, 70), "sex": ["F", "M"], "smoker": [False, True]}
COUNTS = pd.MultiIndex.from_product(LEVELS.values(), names=LEVELS).to_frame(index=False).assign(exposure=3000.0)
COUNTS["events"] = np.random.default_rng(1).poisson(3000 * np.exp(-9 + 0.08 * COUNTS["age"] + 0.5 * COUNTS["smoker"]))
CENTRED = COUNTS.assign(age=COUNTS["age"] + 0.5, expected=np.exp(0.08 * COUNTS["age"]))


def poisson(formula, rows=CENTRED, **scale):
    return smf.glm(formula, rows, family=sm.families.Poisson(), **scale).fit()


def premiums(rate):
    cover = ms.Contract(term=10, benefits={"death": {"on": "alive -> dead", "amount": 1e5}})
    policies = pd.DataFrame({"age": [45, 52.3], "sex": ["f", "M"], "smoker": [True, False]})
    return ms.price(ms.Model({"alive -> dead": rate}), cover, policies, ms.Basis(interest=0.03)).premiums["net_premium"]


@pytest.mark.parametrize("scale", [{"exposure": COUNTS["exposure"]}, {"offset": np.log(COUNTS["exposure"])}])
def test_a_statsmodels_result_prices_as_the_same_graduation_does(scale):
    result = poisson("events ~ age + I(age ** 2) + C(sex) * smoker", **scale)
    np.testing.assert_allclose(premiums(result), premiums(graduate(COUNTS, "glm", terms="poly(age, 2) + sex * smoker")))


def test_a_factor_of_age_holds_until_the_next_age():
    result = poisson("events ~ C(age)", COUNTS, exposure=COUNTS["exposure"])
    np.testing.assert_allclose(premiums(result), premiums(graduate(COUNTS, "crude")), rtol=1e-6)


def test_a_result_without_a_formula_and_any_other_predictor_are_rates():
    class Gompertz:
        def predict(self, frame):
            return np.exp(result.params["const"] + result.params["age"] * frame["age"])

    columns = sm.add_constant(CENTRED[["age"]])
    result = sm.GLM(CENTRED["events"], columns, sm.families.Poisson(), exposure=CENTRED["exposure"].to_numpy()).fit()
    for fitted in (result, Gompertz()):
        np.testing.assert_allclose(premiums(fitted), premiums(graduate(COUNTS, "gompertz")))


@pytest.mark.parametrize(
    ("rows", "scale", "message"),
    [
        (COUNTS, {"exposure": COUNTS["exposure"]}, "fitted to whole ages"),
        (CENTRED, {}, "predicts counts"),
        (CENTRED, {"offset": np.log(CENTRED["expected"])}, "without its offset"),
    ],
)
def test_a_result_that_may_not_predict_an_intensity_at_an_exact_age_draws_a_warning(rows, scale, message):
    with pytest.warns(ModelWarning, match=message):
        as_rate(poisson("events ~ age", rows, **scale))


def test_lives_unlike_those_fitted_are_named():
    rate = as_rate(poisson("events ~ age + sex", exposure=COUNTS["exposure"]))
    with pytest.raises(InputError, match='no lives with sex "X"'):
        rate(age=50, sex="X")
    with pytest.warns(ModelWarning, match="outside its data"):
        rate(age=90, sex="F")
