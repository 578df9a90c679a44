import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.pricing import sickness_table

LIFE = pd.DataFrame({"age": [40]})
ONE = ms.Model({"well -> sick": 0.3, "sick -> well": 0.8, "well, sick -> dead": 0.02})
# The same lives, with their sickness split into two states that it cannot tell apart.
TWO = ms.Model(
    {"well -> a": 0.1, "well -> b": 0.2, "a -> b": 1, "b -> a": 2, "a, b -> well": 0.8, "well, a, b -> dead": 0.02}
)


def table(model, clock="continuous", interest=0.04, **benefit):
    states = [each for each in model.states if each not in ("well", "dead")]
    contract = ms.Contract(term=4, benefits={"income": {"while_in": states, "amount": 100, **benefit}})
    given = model, contract, LIFE, ms.Basis(interest=interest, clock=clock)
    return sickness_table(*given, "income"), ms.price(*given).premiums.single_premium.item()


@pytest.mark.parametrize("deferred", [0, 0.25])
def test_a_claim_that_runs_through_two_states_is_one_claim(deferred):
    one, two = (table(model, deferred=deferred)[0] for model in (ONE, TWO))
    assert two.to_numpy() == pytest.approx(one.to_numpy(), rel=1e-4)


@pytest.mark.parametrize("clock", ["continuous", "monthly"])
@pytest.mark.parametrize("timing", ["advance", "arrears"])
def test_both_forms_add_up_to_the_single_premium_of_instalments(clock, timing):
    model = TWO if clock == "monthly" else ONE
    found, value = table(model, clock, {1: 0.02, 4: 0.05}, deferred=0.5, frequency="monthly", timing=timing)
    assert found.cost.sum() == pytest.approx(value, rel=1e-4)
    assert found.cost_by_inception.sum() == pytest.approx(value, rel=0.03)  # It takes claims to start in mid-year.


def test_on_an_annual_clock_a_claim_is_a_geometric_annuity():
    found, value = table(ONE, "annual")
    ratio = np.exp(-0.82) / 1.04
    assert found.claim_annuity.tolist() == pytest.approx(100 * (1 - ratio ** np.arange(4, 0, -1)) / (1 - ratio))
    assert found.cost_by_inception.sum() == pytest.approx(value)


def test_a_claim_in_whole_steps_is_a_geometric_annuity_in_arrears():
    found, value = table(ONE, "monthly", frequency="monthly", timing="arrears", whole_steps=True, limit=0.25)
    ratio = (np.exp(-0.82) / 1.04) ** (1 / 12)
    assert found.claim_annuity.tolist() == pytest.approx([100 / 12 * (ratio + ratio**2 + ratio**3)] * 4)
    assert found.cost.sum() == pytest.approx(value)


def test_linked_claims_have_no_such_form():
    with pytest.raises(ms.InputError, match="depends on earlier ones"):
        table(ONE, deferred=0.25, linked=1)


@pytest.mark.parametrize(
    ("clock", "benefit"),
    [
        ("continuous", {"deferred": "wait", "escalation": "rise", "waiting": 0.75}),
        ("monthly", {"amount": {"a": 50, "b": 100}, "deferred": 0.25, "claim_escalation": 0.2, "waiting": 0.5}),
    ],
)
def test_both_forms_add_up_with_grades_waiting_periods_and_terms_by_policy(clock, benefit):
    model, states = (TWO, ["a", "b"]) if "claim_escalation" in benefit else (ONE, ["sick"])
    contract = ms.Contract(term=4, benefits={"income": {"while_in": states, "amount": 100, **benefit}})
    given = model, contract, LIFE.assign(wait="6 months", rise=0.03), ms.Basis(interest=0.04, clock=clock)
    found, value = sickness_table(*given, "income"), ms.price(*given).premiums.single_premium.item()
    assert found.cost.sum() == pytest.approx(value, rel=1e-4)
    assert found.cost_by_inception.sum() == pytest.approx(value, rel=0.04)


@pytest.mark.parametrize(("benefit", "message"), [({"at_rate": 0.1}, "no annuity"), ({"runs_on": 1}, "past the term")])
def test_what_is_no_annuity_within_the_term_is_refused(benefit, message):
    with pytest.raises(ms.InputError, match=message):
        table(ONE, **benefit)
