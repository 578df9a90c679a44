"""Faults that the audit found, each on the smallest input that shows it."""

import pandas as pd
import pytest

import msmodel as ms


def test_reinsurance_commission_does_not_lower_the_gross_premium():
    cover = ms.Contract(term=5, benefits={"death": {"on": "* -> dead", "amount": 1000}})
    terms = {"commission": {"renewal": 0.2, "initial": 0.2}, "reinsurance": {"share": 0.5, "commission": 0.1}}
    found = ms.value(
        ms.Model({"alive -> dead": 0.02}), cover, pd.DataFrame({"age": [40]}), ms.Basis(interest=0.03), terms
    )
    assert found.policies.premium.item() == pytest.approx(20 / 0.8)
