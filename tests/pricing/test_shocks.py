import math

import pandas as pd
import pytest

import msmodel as ms
from msmodel.model import Probability
from msmodel.pricing import Shock

MODEL = ms.Model({"alive -> dead": 0.02})
COVER = ms.Contract(term=12, benefits={"death": {"on": "alive -> dead", "amount": 1000}})
POLICIES = pd.DataFrame({"age": [40, 50.3], "time": [2, 4.5], "premium": 30})


def value(shock, model=MODEL, contract=COVER, **basis):
    model, contract, basis = shock.applied(model, contract, ms.Basis(interest=0, **basis))
    return ms.value(model, contract, POLICIES, basis).policies


@pytest.mark.parametrize("clock", ["continuous", "monthly"])
@pytest.mark.parametrize("change", [3, "rate + 0.04"])
def test_a_shock_lasts_from_today_and_not_from_issue(clock, change):
    found = value(Shock(rates={"* -> dead": change}, lasts="6 months"), clock=clock).pv_benefits
    assert found.tolist() == pytest.approx([1000 * (1 - math.exp(-0.02 * left - 0.02)) for left in (10, 7.5)])


def test_an_amount_is_shocked_for_the_stated_time():
    found = value(Shock(amounts={"death": 2}, lasts=1)).pv_benefits - value(Shock()).pv_benefits
    assert found.tolist() == pytest.approx([1000 * (1 - math.exp(-0.02))] * 2)


def test_every_kind_of_expense_is_reached():
    costs = {
        "renewal": {"alive": 5},
        "renewal_share": 0.1,
        "claim": 7,
        "by_benefit": {"death": {"claim": 3, "share": 0.2}},
    }
    base, dearer = (
        value(each, expenses=costs).pv_expenses for each in (Shock(), Shock(expenses=1.1, expense_shares=1.1))
    )
    assert dearer.tolist() == pytest.approx(1.1 * base)


def test_dependent_probabilities_can_be_shocked():
    model = ms.Model({"alive -> dead": Probability(0.02), "alive -> lapsed": Probability(0.1)})
    settings = {"clock": "monthly", "decrements": "dependent"}
    found = value(Shock(rates={"* -> dead": 2}), model, **settings).pv_benefits
    assert found.tolist() == pytest.approx(value(Shock(), model.scaled({"* -> dead": 2}), **settings).pv_benefits)


@pytest.mark.parametrize(
    ("shock", "cause"),
    [
        ({"rates": {"* -> dead": -0.1}}, "negative"),
        ({"rates": {"* -> daed": 2}}, '"dead"'),
        ({"amounts": {"deth": 2}}, '"death"'),
        ({"expenses": 1.1, "lasts": 1}, "of their own"),
    ],
)
def test_a_wrong_shock_is_refused(shock, cause):
    with pytest.raises(ms.InputError, match=cause):
        value(Shock(**shock))
