"""A claim through several states on the continuous clock, against its twin in one state, which interpolates nothing."""

import re

import pandas as pd
import pytest

import msmodel as ms
from msmodel.errors import ModelWarning

SPLIT = ms.Model(
    {"well -> mild": 0.3, "mild -> severe": 2, "mild, severe -> well": 0.4, "well, mild, severe -> dead": 0.02}
)
WHOLE = ms.Model({"well -> mild": 0.3, "mild -> well": 0.4, "well, mild -> dead": 0.02})
BASIS, NEW = ms.Basis(interest=0.04), pd.DataFrame({"age": [40.3], "premium": 0})


def twins(function, policies, **terms):
    for model, states in ((SPLIT, ["mild", "severe"]), (WHOLE, "mild")):
        benefit = {"while_in": states, "amount": 1, "deferred": 0.25} | terms
        yield function(model, ms.Contract(term=3, benefits={"care": benefit}), policies, BASIS)


@pytest.mark.parametrize("limit", [0.001, 0.02, 0.1, 0.4])
@pytest.mark.parametrize("amount", ["1.0 * (age < 41)", "where(time < 2, 1, 3)"])
def test_a_short_limit_keeps_its_accuracy_where_the_amount_jumps(amount, limit):
    found, exact = (each.premiums.single_premium.item() for each in twins(ms.price, NEW, amount=amount, limit=limit))
    assert found == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    "terms",
    [
        {"frequency": "monthly"},
        {"frequency": "monthly", "timing": "arrears", "linked": 0.5},
        {"amount": "3 - floor(time)"},
    ],
)
def test_a_claim_in_force_keeps_its_own_clock_as_it_changes_state(terms):
    claims = pd.DataFrame({"age": 42, "time": [1.03, 1.03, 2.51], "state": "mild", "sojourn": [0.03, 0.31, 0.1]})
    found, exact = (each.premiums.reserve for each in twins(ms.price, claims.assign(premium=0), limit=0.4, **terms))
    assert found.to_numpy() == pytest.approx(exact.to_numpy(), rel=1e-4)


@pytest.mark.filterwarnings("ignore:On the continuous clock, instalments")
def test_so_does_the_reserve_for_a_claim_that_has_just_begun():
    found, exact = (each.reserves for each in twins(ms.reserve, NEW, limit=0.4, frequency="monthly"))
    for state in ("mild", "severe"):
        ours, theirs = found[found.state == state], exact[exact.state == "mild"]
        assert ours.reserve.to_numpy() == pytest.approx(theirs.reserve.to_numpy(), rel=1e-4)
        assert ours.sd.to_numpy() == pytest.approx(theirs.sd.to_numpy(), rel=1e-4)


@pytest.mark.parametrize("limit", [0.1, 0.4, 0.5])
def test_instalments_on_a_short_cover_warn_of_no_less_than_their_error(limit):
    with pytest.warns(ModelWarning, match="may be out by") as caught:
        found, exact = (
            each.premiums.single_premium.item() for each in twins(ms.price, NEW, limit=limit, frequency="monthly")
        )
    stated = float(re.search(r"([\d.]+)%", str(caught[0].message))[1]) / 100
    assert stated / 10 < abs(found / exact - 1) < stated
