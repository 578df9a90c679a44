import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import msmodel as ms
from msmodel.errors import InputError
from msmodel.projection import health_expectancies

RATES = {"well -> ill": 0.1, "well -> dead": 0.02, "ill -> well": 0.5, "ill -> dead": 0.2}


@pytest.mark.parametrize("recovery", [0.5, "0.5 + 0 * sojourn"])
def test_years_and_first_entries_match_closed_forms_under_recovery(recovery):
    lives = pd.DataFrame({"age": 40.5, "state": ["well", "ill"]})
    found = health_expectancies(ms.Model(RATES | {"ill -> well": recovery}), lives, 12)
    generator = np.array([[-0.12, 0.1, 0.02], [0.5, -0.7, 0.2], [0, 0, 0]])
    both = expm(12 * np.block([[generator, np.eye(3)], [np.zeros((3, 6))]]))
    assert found["expected_years"].to_numpy() == pytest.approx(both[:2, 3:].ravel(), rel=1e-4)
    ever = [1, 0.1 / 0.12 * -np.expm1(-0.12 * 12), both[0, 2], 0.5 / 0.7 * -np.expm1(-0.7 * 12), 1, both[1, 2]]
    assert found["ever"].tolist() == pytest.approx(ever, rel=1e-4)


@pytest.mark.parametrize("clock", ["continuous", "monthly", "annual"])
def test_the_years_add_up_to_the_cover_that_is_left(clock):
    contract = ms.Contract(to_age=65, benefits={"death": {"on": "* -> dead", "amount": 1}})
    lives, basis = pd.DataFrame({"age": [40, 55], "time": [0, 3]}), ms.Basis(interest=0.05, clock=clock)
    found = health_expectancies(ms.Model(RATES), lives, contract=contract, basis=basis)
    assert found.groupby("policy")["expected_years"].sum().tolist() == pytest.approx([25, 10])


def test_it_asks_how_far_to_look():
    with pytest.raises(InputError, match="say how far to look"):
        health_expectancies(ms.Model(RATES), pd.DataFrame({"age": [40]}))
