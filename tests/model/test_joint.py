import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.model import RateTable, joint_model

TABLE = RateTable(pd.DataFrame({"age": range(30, 80), "rate": np.geomspace(0.001, 0.1, 50)}), "probability")


def at_end(model, years=6, **policy):
    return ms.project(model, pd.DataFrame(policy, [0]), years).occupancy.probability.to_numpy()[-len(model.states) :]


def test_independent_lives_give_the_product_of_the_single_ones():
    first = ms.Model({"well -> sick": "0.002 * age * load", "sick -> well": 0.4, "well, sick -> dead": TABLE})
    second = ms.Model({"alive -> ill": "where(age < 47, 0.01, 0.05) * load", "alive -> dead": TABLE})
    expected = np.outer(at_end(first, age=50.3, load=1), at_end(second, age=44.85, load=2)).ravel()
    assert at_end(joint_model(first, second), age=50.3, age_2=44.85, load=1, load_2=2) == pytest.approx(
        expected, rel=1e-8
    )


def test_bereavement_and_a_common_shock_in_a_study(tmp_path):
    (tmp_path / "couple.toml").write_text("""
states = ["alive", "dead"]
transitions = { "alive -> dead" = 'where(other == "dead", 0.05, 0.02)' }
joint.shock = { "alive -> dead" = 0.003 }
basis.interest = 0
policies.age = [60]
[contract]
term = 10
benefits.first_death = { on = "alive & alive -> *", amount = 1 }
benefits.survivor = { while_in = ["alive & dead", "dead & alive"], amount = 1 }
benefits.second_life = { at_end = "* & alive", amount = 1 }
""")
    study = ms.load_study(tmp_path / "couple.toml")
    values = ms.price(study.model, study.contract, study.policies, study.basis).by_benefit.iloc[0]
    named = study.with_overrides({"rates.crash": 0.001, "joint.shock": {"alive -> dead": "3 * crash"}})
    assert named.model.generator().loc["alive & alive", "dead & dead"] == pytest.approx(0.003)
    both, alone = np.exp(-0.43), np.exp(-0.5)
    assert values.first_death == pytest.approx(1 - both)
    assert values.survivor == pytest.approx(0.04 / 0.007 * ((1 - both) / 0.043 - (1 - alone) / 0.05))
    assert values.second_life == pytest.approx(both + 0.02 / 0.007 * (both - alone))


def test_what_a_pair_cannot_do_is_refused():
    life = ms.Model({"alive -> dead": "0.001 * age"})
    with pytest.raises(ms.InputError, match="age_2"):
        at_end(joint_model(life), age=50)
    with pytest.raises(ms.InputError, match="only one life moves"):
        joint_model(life, shock={"alive & alive -> alive & dead": 0.1})


COUPLE = pd.DataFrame({"age": [65.3], "age_2": [58.13]})


def both_survive(model, clock="continuous", amount=1):
    contract = ms.Contract(term=10, benefits={"end": {"at_end": "alive & alive", "amount": amount}})
    return ms.price(model, contract, COUPLE, ms.Basis(interest=0, clock=clock)).premiums.single_premium[0]


@pytest.mark.parametrize("clock", ["continuous", "monthly", "annual"])
def test_a_scale_within_ages_follows_the_life_that_moves(clock):
    model = joint_model(ms.Model({"alive -> dead": 0.01})).scaled({"* -> *": 2})
    worse = model.scaled({"* & alive -> * & dead": 3}, ages=(60, 65))
    assert both_survive(worse, clock) == pytest.approx(np.exp(-0.4 - 0.2), rel=1e-6)


@pytest.mark.parametrize("clock", ["continuous", "monthly", "annual"])
def test_the_second_life_ages_in_amounts_and_shocks(clock):
    model = joint_model(ms.Model({"alive -> dead": 0}), shock={"alive -> dead": "0.1 * (age_2 >= 65)"})
    assert both_survive(model, clock, "age_2") == pytest.approx(68.13 * np.exp(-0.313), rel=1e-6)


SICKNESS = ms.Model({"well -> sick": "0.004 * age", "sick -> well": "2 * exp(-sojourn)", "well, sick -> dead": 0.05})
CLAIMS = [{"amount": 1, "deferred": 0.5, "limit": 1}, {"amount": 1, "deferred": 0.25}]


@pytest.mark.parametrize(("clock", "within"), [("annual", 1e-8), ("monthly", 1e-8), ("continuous", 2e-4)])
def test_each_of_two_independent_lives_has_its_own_sojourn_and_claim(clock, within):
    def values(model, benefits, **policy):
        policies = pd.DataFrame({"time": 1, "premium": 0, **policy}, [0])
        found = ms.price(model, ms.Contract(term=4, benefits=benefits), policies, ms.Basis(interest=0.03, clock=clock))
        return found.by_benefit.iloc[0, 1:].tolist()

    first = values(SICKNESS, {"own": {"while_in": "sick", **CLAIMS[0]}}, age=50, state="sick", sojourn=0.3)
    second = values(SICKNESS, {"own": {"while_in": "sick", **CLAIMS[1]}}, age=44, state="sick", sojourn=0.7)
    both = {"first": {"while_in": "sick & *", **CLAIMS[0]}, "second": {"while_in": "* & sick", **CLAIMS[1]}}
    found = values(joint_model(SICKNESS), both, age=50, age_2=44, state="sick & sick", sojourn_1=0.3, sojourn_2=0.7)
    assert found == pytest.approx(first + second, rel=within)


def test_a_study_of_joint_lives_by_sojourn_lists_its_rates_as_just_entered(tmp_path):
    moves = '[transitions]\n"alive -> ill" = 0.02\n"ill -> dead" = "0.1 + exp(-sojourn)"\n'
    (tmp_path / "study.toml").write_text(f'states = ["alive", "ill", "dead"]\njoint = {{}}\n{moves}')
    rates = ms.load_study(tmp_path / "study.toml").rate_table()
    assert sorted(set(rates.rate.round(9))) == [0.02, 1.1]
