"""The state in which a model starts new policies."""

import pytest

import msmodel as ms
from msmodel.errors import ModelWarning

pytestmark = pytest.mark.filterwarnings("error::msmodel.errors.ModelWarning")


def test_a_first_state_that_comes_after_another_draws_a_remark_unless_it_is_listed():
    rates = {"ill -> dead": 0.1, "well -> ill": 0.02}
    with pytest.warns(ModelWarning, match='start in "ill", .* never reach "well"'):
        ms.Model(rates)
    assert ms.Model(rates, ["ill", "well", "dead"]).states[0] == "ill"
    assert ms.Model({"well -> ill": 0.02, "ill -> cured": 1, "cured -> well": 1}).states[0] == "well"
