"""The review notebook, on books that are moved on a year by a matrix exponential, with and without planted changes."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import msmodel as ms

STATES = np.array(["well", "sick", "lapsed", "dead"])
LAST = """
states = ["well", "sick", "lapsed", "dead"]
basis = { interest = 0.03, expenses = { renewal = 20, inflation = 0.02 } }
policies = { file = "last.csv" }
contract = { term = 6, benefits.income = { while_in = "sick", amount = "benefit" } }
risk = { simulations = 2 }
[transitions]
"well -> sick" = 0.05
"well -> lapsed" = 0.06
"well -> dead" = 0.005
"sick -> well" = 0.5
"sick -> dead" = 0.04
"""
THIS = """
extends = "last.toml"
policies = { file = "this.csv" }
basis.expenses.renewal = 20.4
review.previous = "last.toml"
"""


def generator(inception=0.05, recovery=0.5):
    rates = np.array([[0, inception, 0.06, 0.005], [recovery, 0, 0, 0.04], [0] * 4, [0] * 4])
    return rates - np.diag(rates.sum(axis=1))


def best(book, recovery=0.5, interest=0.03, years=4):
    """With expenses of 20.4 that rise by 2%."""

    def annuities(rate):
        system = generator(recovery=recovery)[:2, :2] - math.log(1 + rate) * np.eye(2)
        return np.linalg.solve(system, expm(system * years) - np.eye(2))[(book.state == "sick").astype(int)]

    plain, rising = annuities(interest), annuities((1 + interest) / 1.02 - 1)
    each = plain[:, 1] * book.benefit - plain[:, 0] * book.premium + 20.4 * rising.sum(axis=1)
    return each[book.state.isin(["well", "sick"])].sum()


def books(size=8000, inception=0.05):
    random = np.random.default_rng(1)
    benefit, state = random.uniform(500, 1500, size).round(), (random.random(size) < 0.08).astype(int)
    last = pd.DataFrame({"policy": range(size), "age": 40, "time": 1, "benefit": benefit, "premium": 0.1 * benefit})
    later = (random.random((size, 1)) > expm(generator(inception)).cumsum(axis=1)[state]).sum(axis=1)
    return last.assign(state=STATES[state]), last.assign(age=41, time=2, state=STATES[later])


@pytest.fixture
def run(run_cells, tmp_path):
    def run(last, this, more="", earlier=LAST):
        last.to_csv(tmp_path / "last.csv", index=False)
        this.to_csv(tmp_path / "this.csv", index=False)
        (tmp_path / "last.toml").write_text(earlier)
        (tmp_path / "study.toml").write_text(THIS + more)
        names = run_cells("10_review", tmp_path / "study.toml")
        lines = pd.read_csv(tmp_path / "tables/analysis_of_change.csv", index_col="item").amount
        assert lines.iloc[:-1].sum() == pytest.approx(lines["closing"], rel=1e-12)
        return names | {"lines": lines, "z": names["experience"].eval("variance / std_error")}

    return run


def test_experience_that_follows_the_basis_leaves_only_sampling_error(run):
    last, this = books()
    names = run(last, this)
    lines = names["lines"]
    assert names["z"].abs().max() < 3
    for k, move in ((0, "well -> dead"), (1, "sick -> dead")):  # Deaths by any way count, as they do in the files.
        older = last[last.state == STATES[k]]
        assert names["experience"].expected[move] == pytest.approx(-expm(generator())[k, 3] * best(older))
    assert lines["closing"] == pytest.approx(best(this))
    assert lines["interest"] == pytest.approx(0.03 * (lines["opening"] + lines["expected cash flows"] / 2), rel=0.02)
    assert lines.filter(regex="assumption|dates|data|premiums|left|new").abs().sum() < 1e-4 * abs(lines["opening"])
    assert names["update"].factor.tolist() == pytest.approx([1] * 5, abs=0.08)


def test_planted_changes_are_found_each_on_its_own_line(run, tmp_path):
    last, this = books(inception=0.07)
    sold = this.head(500).assign(policy=lambda book: book.policy + 10**6, state="well")
    this = pd.concat([this[this.state != "lapsed"], sold])
    more = 'review.exits = "lapsed"\nbasis.interest = 0.02\ntransitions."sick -> well" = 0.45\n'
    names = run(last, this, more + "review.loss_ratio = 0.6\nreview.cap = 0.2")
    lines, z = names["lines"], names["z"]
    assert z["well -> sick"] > 4 and z.drop("well -> sick").abs().max() < 3
    assert lines["new business"] == pytest.approx(best(sold))
    assert lines.filter(like="assumption").to_dict() == pytest.approx(
        {
            "assumption: sick -> well": best(this, 0.45) - best(this),
            "assumption: interest": best(this, 0.45, 0.02) - best(this, 0.45),
        }
    )
    onset = names["update"].loc["well -> sick"]
    assert onset.credibility == pytest.approx(math.sqrt(onset.expected / 1082))
    assert onset.factor == pytest.approx(1 + 0.4 * onset.credibility, abs=0.1)
    saved = ms.load_study(tmp_path / "updated_study.toml")
    assert saved.model.rates["well -> sick"]() == pytest.approx(0.05 * onset.factor)
    assert (saved.basis.interest, saved.sections.review) == (0.02, None)
    increase, ratio = names["increase"], names["increase"].loss_ratio["updated rates"]
    assert increase.increase.iloc[-2:].tolist() == pytest.approx([ratio / 0.6 - 1, 0.2], abs=1e-5)
    assert increase.loss_ratio.iloc[-2:].tolist() == pytest.approx([0.6, ratio / 1.2], abs=1e-5)


def test_a_phased_rise_with_extra_lapses_meets_its_margin_and_a_curve_rolls_forward(run):
    last, this = (each.assign(count=100) for each in books(60))
    more = 'review.margin = 0.2\nreview.phasing = 2\nreview.lapses = "* -> lapsed"\nreview.extra_lapses = 0.3\n'
    more += "review.full_credibility = 1e30\nreview.every = 1\nbasis.interest = 0.03\n"
    more += 'risk.simulations = 100\nrisk.rates.onset = { moves = "well -> sick", sd = 0.3 }'
    names = run(last, this, more, LAST.replace("0.03", f"{{ 1 = 0.01, 9 = {(1.01 * 1.03**8) ** (1 / 9) - 1} }}"))
    assert names["lines"].filter(regex="assumption|dates").abs().sum() < 1e-4 * abs(names["lines"]["opening"])

    g = math.sqrt(1 + names["needed"]) - 1
    live = this[this.state.isin(["well", "sick"])]
    lives, premiums, outgo = np.eye(2)[(live.state == "sick").astype(int)], 0, 0
    for time in np.arange(4000) / 1000:
        rates = generator()[:2, :2] - np.diag([0.3 * g * (time < 2), 0])
        premiums += 1.03**-time * (1 + g) ** min(time // 1 + 1, 2) * lives[:, 0] @ live.premium.to_numpy()
        outgo += 1.03**-time * (lives[:, 1] @ live.benefit.to_numpy() + 20.4 * 1.02**time * lives.sum())
        lives = lives + lives @ rates / 1000
    assert g > 0.05 and 1 - outgo / premiums == pytest.approx(0.2, abs=1e-3)
    cost = names["guarantee"].cost
    assert 0 < cost["mean"] < cost.iloc[-1] and cost["standard deviation"] > 0


def test_policies_that_vanish_are_named_and_change_no_rate_of_exit(run):
    last, this = books(300)
    with pytest.warns(match="policies left the file"):
        names = run(last, this[this.state != "lapsed"])
    gone = last[this.state == "lapsed"]
    assert names["lines"]["left the file, cause unknown"] == pytest.approx(-best(gone))
    assert names["update"].factor["well -> lapsed"] == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"review.previous": "lastyear.toml"}, "review.previous: .* does not exist"),
        ({"review.exits": "sick"}, "never left"),
        ({"review.period": "6 months"}, "12 apart"),
        ({"review.previous": "study.toml"}, "at least a month"),
        ({"review.margin": 0.1, "review.loss_ratio": 0.6}, "in place of"),
        ({"review.extra_lapses": 0}, "go together"),
    ],
)
def test_a_mistake_is_refused_as_the_study_is_read(change, cause):
    with pytest.raises(ms.InputError, match=cause):
        ms.load_study("in_force", change)
