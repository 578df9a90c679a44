"""Targets out of reach, returns with no one value, and terms that make no sense."""

import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.errors import ModelWarning
from msmodel.pricing.profit import measures

MODEL = ms.Model({"well -> dead, lapsed": 0.02, "well -> sick": 0.1, "sick -> well": 1})
BENEFITS = {"death": {"on": "* -> dead", "amount": 1000}, "income": {"while_in": "sick", "amount": 100}}
BASIS = ms.Basis(interest=0.03, clock="annual", expenses={"initial": 50, "renewal_share": 0.2})


def run(terms, policies=None, basis=BASIS, **contract):
    contract = ms.Contract(**{"term": 10, "benefits": BENEFITS, **contract})
    return ms.profit_test(MODEL, contract, pd.DataFrame(policies or {"age": [40]}), basis, terms)


@pytest.mark.parametrize("zeroise", [False, True])
def test_a_margin_out_of_reach_names_the_highest_there_is(zeroise):
    with pytest.raises(ms.InputError, match=r'"1": no premium gives a margin of 85%.*only approaches 80.0%'):
        run({"target": {"margin": 0.85}, "zeroise": zeroise})


def test_a_stated_premium_is_still_tested_when_the_target_is_out_of_reach():
    with pytest.warns(ModelWarning, match="No premium gives policy"):
        summary = run({"target": {"margin": 0.85}}, {"age": [40], "premium": [70]}).summary
    assert summary.premium[0] == 70
    assert np.isnan(summary.target_premium[0])


def test_a_return_that_is_not_unique_lists_its_rates():
    """-100, 230 and -132 are worth 0 at both 10% and 20%."""
    contract = ms.Contract(term=2, premium={"frequency": "single"}, benefits={"end": {"at_end": "a", "amount": 132}})
    given = ms.Model({"a -> b": 0}), contract, pd.DataFrame({"age": 40, "premium": [230, 400]})
    with pytest.warns(ModelWarning, match='policy "1" is not unique: its profits are worth 0 at 10.00% and at 20.00%'):
        found = ms.profit_test(
            *given, ms.Basis(interest=0, clock="annual", expenses={"initial": 100}), {"reserves": "none"}
        )
    assert found.summary.irr_note.tolist() == ["not unique", ""]
    assert found.summary.irr.tolist() == pytest.approx([np.nan, 1 + np.sqrt(2.68)], nan_ok=True)


def test_returns_are_the_roots_of_the_polynomial():
    signatures = np.random.default_rng(1).normal(0.3, 1, (300, 7)) - [2, 0, 0, 0, 0, 0, 0]
    found = measures.returns(np.tile(np.arange(7.0), (300, 1)), signatures)
    for signature, rates in zip(signatures, found.candidates, strict=True):
        roots = np.roots(signature)
        expected = np.sort(roots[(roots.imag == 0) & (roots.real > 0.1) & (roots.real < 101)].real - 1)
        assert np.sort(rates[np.isfinite(rates)]) == pytest.approx(
            expected[expected >= 0] if (expected >= 0).any() else expected
        )
    assert {0, 1, 3, 4} <= set(found.note)


def test_payback_waits_for_the_last_shortfall():
    discounted = np.array([[-1, 2, -3, 5.0], [1, 1, 1, 1], [-5, 1, 1, 1]])
    assert measures.payback(np.tile(np.arange(4.0), (3, 1)), discounted) == pytest.approx([3, 0, np.nan], nan_ok=True)


def test_the_gap_between_monthly_steps_and_continuous_time_is_reported():
    with pytest.warns(ModelWarning, match=r"monthly steps, .* worth \d\.\d% more than in continuous time"):
        run({}, basis=ms.Basis(interest=0.03), benefits={"income": BENEFITS["income"]})


@pytest.mark.parametrize(
    ("terms", "more", "message"),
    [
        ({"target": {"irr": 0.1}}, {}, "no premium gives a return of 10%.*needs an early loss"),
        ({"target": {"npv": -1e6}}, {}, "A premium of 0 already gives more"),
        ({"commission": {"renewal": 1}}, {}, "no premium balances its benefits and expenses. However high"),
        ({}, {"policies": {"age": [40], "state": "sick"}, "premium": {"frequency": "single"}}, "never pays one"),
        ({"target": {"margin": 0.1, "irr": 0.1}}, {}, "exactly one of"),
        ({"target": {"margin": 10}}, {}, "Write 5% as 0.05"),
        ({"discount_rate": 10}, {}, "Write 5% as 0.05"),
        ({"zeroize": True}, {}, 'Did you mean "zeroise"'),
        ({"fee": -5}, {}, "fee is -5"),
        ({"fee": "20 - 5 * time"}, {}, 'policy "1": the fee is -5'),
        ({"fee": "size"}, {}, '"size", which is no parameter and no column'),
        ({"reinsurance": {"share": 50}}, {}, "write 5% as 0.05"),
        ({"reinsurance": {"share": "issue_age"}}, {}, "the reinsured share is 40"),
        ({"commission": {"initial": 0.5, "clawback_on": "* -> lapsed"}}, {}, "Add indemnity = true"),
        ({"commission": {"initial": 0.5, "indemnity": True, "clawback_on": "* -> sick"}}, {}, "may still be paid"),
        ({"reserving": {"scale": {"* -> ded": 2}}}, {}, 'reserving: "ded" names no state'),
        ({"loadings": {"* -> dead": {"age": 2.5}}}, {}, "whole years"),
        ({"loadings": {"* -> dead": {"percent": -200}}}, {}, "the rate is negative"),
        ({"units": {"pays": {"deth": 1}}}, {}, 'Did you mean "death"'),
        ({"units": {"pays": {"income": 1}}}, {}, "needs a lump sum that ends the policy"),
        ({"asset_share": {"pays": {"death": 1}}}, {"policies": {"age": [40], "time": 2}}, 'a column "asset_share"'),
    ],
)
def test_what_cannot_be_done_is_explained(terms, more, message):
    with pytest.raises(ms.InputError, match=message):
        run(terms, **more)
