"""The nine bundled designs of Brink (2010)."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import msmodel as ms
from msmodel import bundled
from msmodel.errors import InputError
from msmodel.model import RateTable

DESIGNS = ["saci", "aci", "esaci", "eaci", "rbaci", "rsaci", "raci", "resaci", "reaci"]
design = cache(ms.load_study)


def premiums(name, model=None, **parameters):
    study = design(name).with_overrides({"parameters": parameters} if parameters else {})
    return ms.price(model or study.model, study.contract, study.policies, study.basis).premiums.net_premium.to_numpy()


def on_the_papers_forces(name):
    forces = pd.read_csv(bundled.root() / "data/papers/brink2010/derived_all_ci_forces.csv")
    letter = {"healthy": "h", "first": "a", "second": "b", "dead": "d", "withdrawn": "w"}
    rates = {}
    for source, target in design(name).moves:
        rows = forces[forces.transition == letter[source] + letter[target]]
        rates[f"{source} -> {target}"] = RateTable(rows[["age"]].assign(rate=rows.force), "intensity")
    return ms.Model(rates, design(name).states)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("saci", [3.9, 12.4, 29.2, 51.9, 70.0]),
        ("aci", [8.6, 16.7, 34.2, 60.1, 105.9]),
        ("eaci", [6.7, 11.0, 20.8, 36.3, 73.4]),
    ],
)
def test_on_the_papers_forces_they_give_the_consistent_premiums_with_a_margin_of_20_percent(name, expected):
    assert premiums(name, on_the_papers_forces(name)) / 0.8 == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(
    ("extended", "plain"), [("esaci", "saci"), ("eaci", "aci"), ("resaci", "rsaci"), ("reaci", "raci")]
)
def test_an_extended_design_that_pays_everything_at_first_is_the_plain_one(extended, plain):
    # A second incident ends a survival period early, which is worth about 2 in a million.
    assert premiums(extended, first_share=1) == pytest.approx(premiums(plain), rel=1e-5)
    assert (premiums(extended) < 0.99 * premiums(plain)).all()


@pytest.mark.parametrize(
    ("restricted", "whole"),
    [("rbaci", "aci"), ("rsaci", "saci"), ("raci", "aci"), ("resaci", "esaci"), ("reaci", "eaci")],
)
def test_a_restricted_design_in_which_every_condition_qualifies_is_the_unrestricted_one(restricted, whole):
    everything = ["cancer", "cardiovascular", "other"]
    assert premiums(restricted, qualifying=everything) == pytest.approx(premiums(whole), rel=1e-6)
    assert (premiums(restricted) < 0.995 * premiums(whole)).all()


def test_with_no_qualifying_incident_after_another_the_standard_design_is_the_basic_one():
    assert premiums("raci", relative_risk=0) == pytest.approx(premiums("rbaci"), rel=1e-6)


def test_a_longer_survival_period_withholds_more_claims():
    none, usual, long = (premiums("saci", survival_period=each) for each in (0, "28 days", "6 months"))
    assert (none > usual).all() and (usual > long).all()
    assert usual == pytest.approx(none, rel=0.005)


def test_the_fullest_design_matches_its_forward_equations_with_every_share_in_play():
    shares = {"first_share": 0.6, "other_share": 0.9, "other_premium": 0.7}
    shares |= {"first_acceleration": 0.8, "second_acceleration": 0.5, "other_acceleration": 0.3}
    model = design("reaci").model
    paid = pd.DataFrame(0.0, model.states, model.states)
    paid.loc["healthy", ["first", "dead"]] = 0.8 * 0.6, 1
    paid.loc["first", ["second", "dead"]] = 0.5 * 0.4, 0.2 * 0.6 + 0.4
    paid.loc["other", ["late", "dead"]] = 0.3 * 0.9, 0.9
    paid.loc[["second", "late"], "dead"] = 0.5 * 0.4, 0.7 * 0.9
    charged = pd.Series({"healthy": 1, "first": 0.4, "second": 0.2, "other": 0.7, "late": 0.49})
    charged, paid = charged.reindex(model.states, fill_value=0).to_numpy(), paid.to_numpy()

    def slope(time, values, year):
        generator = model.generator(60 + min(max(time, year + 1e-9), year + 1 - 1e-9)).to_numpy()
        return [*values[:-1] @ generator, 1.05**-time * values[:-1] @ (generator * paid).sum(axis=1)]

    values, annuity = np.eye(len(model.states) + 1)[0], 0
    for year in range(10):
        annuity += 1.05**-year * values[:-1] @ charged
        values = solve_ivp(slope, (year, year + 1), values, args=[year], rtol=1e-8, atol=1e-11).y[:, -1]
    assert premiums("reaci", **shares)[-1] == pytest.approx(10_000 * values[-1] / annuity, rel=1e-6)


def test_the_comparison_starts_from_the_plain_design_and_covers_each_set_of_conditions():
    table = design("reaci").comparisons["Share reinstated"].by_age
    assert table.loc["All conditions"][0].to_numpy() == pytest.approx(premiums("aci"), rel=1e-6)
    assert table.loc["Cancer"][0].to_numpy() == pytest.approx(premiums("raci"), rel=1e-6)
    assert table.shape == (4 * 5, 5)
    assert (table.diff(axis=1).iloc[:, 1:] > 0).all(axis=None)


@pytest.mark.parametrize("name", DESIGNS)
def test_no_design_copies_the_data(name):
    assert {path.parent.name for path in design(name).inputs if path.suffix == ".csv"} <= {"saci", "esaci"}


@pytest.mark.parametrize("share", ["first_share", "second_share", "other_share", "first_acceleration", "other_premium"])
@pytest.mark.parametrize("value", [-0.1, 50])
def test_a_share_lies_between_0_and_1(share, value):
    with pytest.raises(InputError, match=f"{share}: {value} is out of range. It must be at least 0 and at most 1"):
        ms.load_study("reaci", {f"parameters.{share}": value})


def test_an_unknown_condition_is_named_with_the_nearest():
    with pytest.raises(InputError, match=r'"strok" names no cause .* Did you mean "stroke"'):
        ms.load_study("raci", {"parameters.qualifying": ["cancer", "strok"]}).check()


def test_the_examples_in_the_manual_run(tmp_path):
    page = (bundled.root() / "docs" / "critical-illness.md").read_text(encoding="utf-8")
    own = re.findall("```toml\n(.*?)```", page, re.DOTALL)[0]
    (tmp_path / "study.toml").write_text(own)
    study = ms.load_study(tmp_path)
    priced = ms.price(study.model, study.contract, study.policies, study.basis).premiums.net_premium
    assert priced.to_numpy() == pytest.approx(premiums("reaci", first_share=1, second_share=0.5))
    names = {}
    exec(re.findall("```python\n(.*?)```", page, re.DOTALL)[0], names)
    assert names["paths"].query("`from` == 'healthy'").groupby("age").probability.sum().to_numpy() == pytest.approx(1)
