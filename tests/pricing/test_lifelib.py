"""Four of lifelib's models, written as studies, against lifelib's own results. See lifelib/README.md."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import msmodel as ms

HERE = Path(__file__).parent / "lifelib"
OURS = ["premiums", "benefits", "expenses", "commission"]
THEIRS = ["premiums", "claims", "expenses", "commissions"]

pytestmark = pytest.mark.filterwarnings("ignore:The cover of policy")


def valued(study, policies=None, **options):
    policies = study.policies if policies is None else policies
    return ms.value(study.model, study.contract, policies, study.basis, study.profit, **options)


def assert_same(ours, theirs):
    np.testing.assert_allclose(np.asarray(ours, float), np.asarray(theirs, float), rtol=1e-9, atol=1e-6)


@pytest.mark.parametrize(("model", "net"), [("me", 215_146_132.07), ("m", 14_489_630.53)])
def test_basic_term_by_policy_and_by_month(model, net):
    study = ms.load_study("basic_term" if model == "me" else HERE / "basic_term/new_business.toml")
    policies = study.policies
    if model == "m":
        policies = policies.assign(age=(policies.age - policies.time).round(), time=0, count=1)
    found = valued(study, policies)
    assert len(found.policies) == 10_000 and round(-found.total.best_estimate, 2) == net

    by_month = pd.read_csv(HERE / f"basic_term/{model}_cash_flows.csv")[THEIRS]
    assert_same(found.cash_flows[OURS].reindex(by_month.index, fill_value=0), by_month)
    theirs, ours = pd.read_csv(HERE / f"basic_term/{model}_pv.csv"), found.policies.head(200)
    assert_same(ours[[f"pv_{name}" for name in OURS]].mul(ours["count"], axis=0), theirs[THEIRS])
    running = (policies.time < policies.term).to_numpy()[:200]
    assert_same(ours.premium[running] / 12, theirs.monthly_premium[running])


def assert_flows(ours, folder):
    """`ours` has lifelib's columns, by policy and month."""
    ours = ours.assign(policy=ours.policy.astype(int), month=ours.month - 1).set_index(["policy", "month"])
    kept = pd.read_csv(HERE / folder / "cash_flows.csv").set_index(["policy", "month"])
    totals, policies = pd.read_csv(HERE / folder / "totals.csv").set_index("policy"), ours.index.unique("policy")
    for each in (kept, totals):
        each["expenses"] += each.pop("claim_expenses") if "claim_expenses" in each else 0
    kept = kept.loc[policies]
    assert_same(ours.loc[kept.index, kept.columns], kept)
    assert_same(ours.groupby("policy")[kept.columns].sum(), totals.loc[policies, kept.columns])


def test_uk_income_protection():
    found = valued(ms.load_study(HERE / "uk_ip"), by="policy")
    assert_same(found.policies.pv_benefits, pd.read_csv(HERE / "uk_ip/pv.csv").pv_benefits)
    assert_flows(found.cash_flows.rename(columns={"benefits": "claims_benefit"}), "uk_ip")


@pytest.mark.parametrize("file", ["study.toml", "joint.toml"])
def test_uk_critical_illness(file):
    found = valued(ms.load_study(HERE / "uk_ci" / file), by="policy")
    flows, paid = found.cash_flows, found.benefits
    claims = {"claims_main": paid.main, "claims_ap": paid.lesser, "claims_child": paid.child}
    assert_flows(flows.assign(**claims, expenses=flows.expenses + paid.get("handling", 0)), "uk_ci")
