"""A key that would change nothing is refused, or draws a warning."""

import pandas as pd
import pytest

import msmodel as ms
from msmodel.errors import ModelWarning

STUDY = """
states = ["well", "sick", "dead"]
transitions = { "well -> sick" = 0.1, "well, sick -> dead" = 0.02 }
basis = { interest = 0.04 }
policies = { age = [40] }

[contract]
term = 5
benefits.income = { while_in = "sick", amount = 100 }
benefits.death = { on = "* -> dead", amount = 100 }
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path


@pytest.mark.parametrize(
    "setting, message",
    [
        ('basis.at_step_end="well -> lapsed"', "basis.at_step_end: .*lapsed"),
        ("basis.interest={ 0.5 = 0.03 }", "needs quotes"),
        ('contract.benefits.death.unless="sick"', "apply to a survival period"),
        ("contract.benefits.death.backdated=true", "apply to a survival period"),
        ("contract.benefits.death.claim_escalation=0", "applies to a while_in benefit"),
        ("sensitivities.dearer.profit.discount_rate=0.1", "which profit cannot change"),
    ],
)
def test_refused(path, setting, message):
    with pytest.raises(ms.InputError, match=message):
        ms.load_study(path, setting)


@pytest.mark.parametrize(
    "setting, message",
    [
        ('basis.decrements="uniform"', "changes nothing in continuous time"),
        ("contract.benefits.income.deferred=13", "deferred for 13 years"),
        ("contract.benefits.income.waiting=90", "waiting period of 90 years"),
        ("contract.benefits.income.linked=1", "linked changes nothing"),
        ('contract.benefits.death.paid="middle"', 'paid of "death" changes nothing in continuous time'),
        ("policies.term=8", "contract.term = 5 changes nothing"),
        ("sensitivities.dearer.basis.expenses.initial=100", "changes expenses"),
    ],
)
def test_warned_of(path, setting, message):
    with pytest.warns(ModelWarning, match=message):
        ms.load_study(path, setting).check()


def test_an_issue_age_does_not_stand_in_for_the_time_since_issue(path):
    study, policies = ms.load_study(path), pd.DataFrame({"age": [43.5], "issue_age": [40]})
    with pytest.raises(ms.InputError, match='a column "time"'):
        ms.price(study.model, study.contract, policies, study.basis)
    assert ms.price(study.model, study.contract, policies.assign(time=3.2), study.basis).premiums.reserve[0] < 0


def test_setting_a_parameter_that_nothing_reads_draws_a_warning(path):
    (path / "study.toml").write_text("parameters.spare = 1" + STUDY)
    with pytest.warns(ModelWarning, match='reads the parameter "spare"'):
        ms.load_study(path, "parameters.spare=2")
