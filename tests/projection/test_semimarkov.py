"""The semi-Markov engine against the Markov one, hidden-state twins, closed forms and quadrature."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import msmodel as ms
from msmodel.model import RateTable
from msmodel.pricing.sickness import sickness_table
from msmodel.projection.semimarkov import sharing
from msmodel.projection.sojourns import project_sojourns

TOLERANCE = 1e-4
BASIS, FORCE = ms.Basis(interest=0.04), np.log(1.04)
NEW = pd.DataFrame({"age": [40.3]})


def single(model, term, policies=NEW, basis=BASIS, **benefit):
    contract = ms.Contract(term=term, benefits={"b": {"amount": 1, **benefit}})
    return ms.price(model, contract, policies.assign(premium=0), basis).premiums.single_premium.to_numpy()


def sickness(onset, recovery, death=0.02):
    return ms.Model({"well -> sick": onset, "sick -> well": recovery, "well, sick -> dead": death})


def assert_close(found, expected, scale=None):
    expected = np.atleast_1d(expected)
    floor = 1e-2 * (np.abs(expected).max() if scale is None else scale)
    assert np.atleast_1d(found) == pytest.approx(expected, rel=TOLERANCE, abs=TOLERANCE * floor)


def test_the_bundled_study_gives_the_independent_values():
    study = ms.load_study("income_protection")
    expected = pd.read_csv(study.path.with_name("expected.csv"))
    found = ms.price(study.model, study.contract, study.policies, study.basis).premiums
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=TOLERANCE, atol=0)


@pytest.mark.parametrize("seed", range(12))
def test_a_rate_that_ignores_sojourn_gives_the_markov_answer(seed):
    rng = np.random.default_rng(seed)
    rates = {
        "well -> sick": f"{rng.choice([0.05, 0.5, 20])} * exp(0.05 * (age - 40)) * where(age < 42.77, 1, 1.5)",
        "sick -> well": f"{rng.choice([0.3, 4, 25, 100])} * where(time < 1.5, 1, 0.7)",
        "well -> dead": "0.0005 * age",
        "sick -> dead": "0.1",
    }
    frequency = ["continuous", "monthly", "annual"][seed % 3]
    contract = ms.Contract(
        term=rng.choice([4, 3.6]),
        premium={"frequency": frequency, "term": 3},
        benefits={
            "income": {"while_in": "sick", "amount": 100, "escalation": 0.05}
            | ({"frequency": "quarterly", "timing": "arrears"} if seed % 4 == 1 else {}),
            "death": {"on": "* -> dead", "amount": "200 - 10 * time"},
            "end": {"at_end": "well", "amount": 30},
        },
    )
    policies = pd.DataFrame({"age": [40.3, 42], "time": [0, 1.7], "state": ["well", "sick"], "sojourn": [0, 0.4]})
    basis = ms.Basis(interest=[0.04, 0, -0.01, {1: 0.01, 2.5: 0.05}][seed % 4])
    markov = ms.Model(rates), contract, policies, basis
    semi = ms.Model({move: f"{rate} + 0 * sojourn" for move, rate in rates.items()}), contract, policies, basis
    for column in ("single_premium", "premium_annuity", "net_premium"):
        assert_close(ms.price(*semi).premiums[column], ms.price(*markov).premiums[column], 0)
    found, expected = ms.reserve(*semi).reserves, ms.reserve(*markov).reserves
    assert_close(found.reserve, expected.reserve, 100 * expected.sd.max())
    assert_close(found.sd, expected.sd)
    assert_close(found.probability, expected.probability)
    assert found.skewness.to_numpy() == pytest.approx(expected.skewness.to_numpy(), rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_a_mixture_of_exponential_sojourns_gives_its_markov_twin(seed):
    rng = np.random.default_rng(seed)
    share, fast, slow = rng.uniform(0.5, 0.95), rng.choice([3, 12, 60]), rng.uniform(0.1, 1)
    odds = f"{share / (1 - share)} * exp({slow - fast} * sojourn)"
    onset, death = "0.3 * exp(0.03 * (age - 40))", "0.0005 * age"
    semi = sickness(onset, f"({fast} * {odds} + {slow}) / ({odds} + 1)", death)
    twin = ms.Model(
        {
            "well -> short": f"{share} * {onset}",
            "well -> long": f"{1 - share} * {onset}",
            "short -> well": fast,
            "long -> well": slow,
            "well, short, long -> dead": death,
        }
    )

    def reserves(model, sick, policies):
        benefits = {"income": {"while_in": sick, "amount": 100}, "death": {"on": "* -> dead", "amount": 50}}
        contract = ms.Contract(term=6, premium={"frequency": "annual"}, benefits=benefits)
        return ms.reserve(model, contract, policies, BASIS).reserves.set_index(["state", "time"])

    claim = pd.DataFrame({"age": [42.9], "time": 2.6, "state": "sick", "sojourn": rng.uniform(0, 0.5)})
    for policies, twins in ((NEW, NEW), (claim, claim.assign(state="long"))):
        found, hidden = reserves(semi, "sick", policies), reserves(twin, ["short", "long"], twins)
        short, long, sick = hidden.loc["short"], hidden.loc["long"], found.loc["sick"]
        mix = 1 / (1 + (1 - share) / share * np.exp((fast - slow) * sick.sojourn))
        mean = mix * short.reserve + (1 - mix) * long.reserve
        second = mix * (short.sd**2 + short.reserve**2) + (1 - mix) * (long.sd**2 + long.reserve**2)
        assert_close(sick.reserve, mean, 100 * sick.sd.max())
        assert_close(sick.sd, np.sqrt(second - mean**2))
        assert_close(found.loc["well"].sd, hidden.loc["well"].sd)
        if policies is NEW:
            assert_close(sick.probability, short.probability + long.probability)


def chance_of_claim(model, time, deferred, limit):
    """Sick at `time`, for between `deferred` and `deferred + limit`: sick then, and staying since."""
    generator = model.generator().to_numpy()

    def at_least(sojourn):
        return expm(generator * (time - sojourn))[0, 1] * np.exp(generator[1, 1] * sojourn) if time > sojourn else 0

    return at_least(deferred) - at_least(deferred + limit)


@pytest.mark.parametrize(("recovery", "deferred"), [(0.5, 91), (8, 91), (8, 200), (50, 7), (100, 10)])
@pytest.mark.parametrize("frequency", ["continuous", "monthly"])
def test_a_deferred_period_off_every_grid_keeps_its_accuracy(recovery, deferred, frequency):
    model, wait, term = sickness(0.4, recovery), deferred / 365.25, 3.4

    def paid(time):
        return np.exp(-FORCE * time) * chance_of_claim(model, time, wait, 1.1)

    monthly = sum(map(paid, np.arange(0, term, 1 / 12))) / 12
    expected = (
        monthly if frequency == "monthly" else sum(quad(paid, *ends)[0] for ends in pairwise([wait, wait + 1.1, term]))
    )
    assert_close(
        single(model, term, while_in="sick", deferred=f"{deferred} days", limit=1.1, frequency=frequency), expected
    )


def test_a_waiver_starts_only_when_the_benefit_does():
    contract = ms.Contract(
        term=5,
        premium={"while_in": ["well", "sick"], "waiver": "income"},
        benefits={"income": {"while_in": "sick", "amount": 1, "deferred": "13 weeks", "limit": 1}},
    )
    result = ms.price(sickness(0.4, 1), contract, NEW, BASIS).premiums
    assert_close(result.premium_annuity + result.single_premium, -np.expm1(-5 * (0.02 + FORCE)) / (0.02 + FORCE))


def test_escalation_before_and_during_a_claim():
    claim = pd.DataFrame({"age": [45], "time": 3.2, "state": "sick", "sojourn": 0.7})
    found = single(sickness(0, 0.3), 6, claim, while_in="sick", deferred=0.25, escalation=0.1, claim_escalation=0.05)
    spans = enumerate(pairwise([0, 0.55, 1.55, 2.55, 2.8]))
    assert_close(
        found, sum(1.1**2 * 1.05**k * quad(lambda t: np.exp(-(0.32 + FORCE) * t), *ends)[0] for k, ends in spans)
    )


def test_a_survival_period_is_lost_only_by_death():
    model = ms.Model({"well -> ill": 0.05, "ill -> dead": 0.8, "ill -> lapsed": 0.3})
    wait, decay = 0.25, 1.1 + FORCE

    def claim(time):
        left = min(wait, 10 - time)
        return 0.05 * np.exp(-(0.05 + FORCE) * time) * (np.exp(-decay * left) - 0.3 * np.expm1(-decay * left) / decay)

    assert_close(single(model, 10, on="well -> ill", survival=wait), quad(claim, 0, 10, points=[10 - wait])[0])
    pending = pd.DataFrame({"age": 45, "time": 2, "state": "ill", "sojourn": [0.1, 0.3]})
    found = single(model, 10, pending, on="well -> ill", survival=wait, unless=["dead", "lapsed"])
    assert_close(found, [np.exp(-decay * 0.15), 0])
    backdated = single(model, 10, pending, on="well -> ill", survival=wait, unless=["dead", "lapsed"], backdated=True)
    assert_close(backdated, [np.exp(-1.1 * 0.15 + FORCE * 0.1), 0])


@pytest.mark.parametrize(("recovery", "frequency"), [(0.4, "continuous"), (6, "continuous"), (0.4, "monthly")])
def test_a_claim_runs_on_through_a_move_between_its_states(recovery, frequency):
    split = ms.Model(
        {
            "well -> mild": 0.3,
            "mild -> severe": 0.8,
            "mild, severe -> well": recovery,
            "well, mild, severe -> dead": 0.02,
        }
    )
    terms = {"deferred": "13 weeks", "limit": 1.5, "frequency": frequency}
    assert_close(
        single(split, 3, while_in=["mild", "severe"], **terms),
        single(sickness(0.3, recovery), 3, while_in="sick", **terms),
    )


def test_a_linked_relapse_serves_no_new_deferred_period():
    explicit = ms.Model(
        {
            "well -> sick": 0.6,
            "sick -> well": "2 * (sojourn < 0.3)",
            "sick -> recovered": "2 * (sojourn >= 0.3)",
            "recovered -> relapsed": "0.6 * (sojourn < 0.5)",
            "recovered -> sick": "0.6 * (sojourn >= 0.5)",
            "relapsed -> recovered": 2,
            "well, sick, recovered, relapsed -> dead": 0.02,
        }
    )
    expected = single(explicit, 5, while_in="sick", deferred=0.3) + single(explicit, 5, while_in="relapsed")
    assert_close(single(sickness(0.6, 2), 5, while_in="sick", deferred=0.3, linked=0.5), expected)


def test_claims_that_are_always_linked_share_one_limit():
    """Without death or interest the benefit is the time spent sick, capped; its law is a Poisson mixture of gammas."""
    from scipy.stats import gamma, poisson

    onset, recovery, term, limit, relapses = 0.7, 1.5, 4, 1.25, np.arange(60)

    def longer_than(sick):  # The healthy time needed to gather that much sickness is below what the term leaves.
        return poisson.pmf(relapses, recovery * sick) @ gamma.cdf(term - sick, relapses + 1, scale=1 / onset)

    contract = ms.Contract(term=term, benefits={"b": {"while_in": "sick", "amount": 1, "limit": limit, "linked": 10}})
    found = ms.reserve(
        sickness(onset, recovery, 0), contract, NEW.assign(premium=0), ms.Basis(interest=0)
    ).reserves.iloc[0]
    mean, second = quad(longer_than, 0, limit)[0], quad(lambda sick: 2 * sick * longer_than(sick), 0, limit)[0]
    assert_close([found.reserve, found.sd], [mean, np.sqrt(second - mean**2)])


@pytest.mark.parametrize(
    ("rate", "hazard"),
    [
        ("0.6 / sqrt(sojourn)", lambda u: 1.2 * np.sqrt(u)),
        (lambda sojourn: np.where(sojourn < 0.37, 5, 0.2), lambda u: 0.2 * u + 4.8 * min(u, 0.37)),
        (
            RateTable(pd.DataFrame({"sojourn": [0, 0.8], "rate": [0.5, 1]}), "probability", extend=True),
            lambda u: u * np.log(2) if u < 0.8 else np.inf,
        ),
    ],
    ids=["singular", "hidden jump", "closed table"],
)
def test_awkward_laws_of_sojourn(rate, hazard):
    def annuity(years):
        return quad(lambda u: np.exp(-FORCE * u - hazard(u)), 0, years, points=[min(years, 0.37), min(years, 0.8)])[0]

    expected = quad(lambda t: 0.3 * np.exp(-(0.3 + FORCE) * t) * annuity(3 - t), 0, 3, points=[2.2, 2.63])[0]
    assert_close(single(ms.Model({"well -> sick": 0.3, "sick -> over": rate}), 3, while_in="sick"), expected)


def test_occupancy_by_sojourn():
    model = sickness(0.4, 3)
    table = project_sojourns(model, NEW, 2, ["13 weeks", 1]).query("time == 2")
    edges = [0, 91 / 365.25, 1, 9]
    assert_close(
        table.query("state == 'sick'").probability, [chance_of_claim(model, 2, a, b - a) for a, b in pairwise(edges)]
    )
    assert table.probability.sum() == pytest.approx(1, abs=1e-9)


def mixed_book(size):
    rng = np.random.default_rng(1)
    time = np.where(np.arange(size) % 2, 0, rng.uniform(0, 3, size))
    sick = (time > 0) & (rng.random(size) < 0.5)
    return pd.DataFrame(
        {
            "age": rng.uniform(40, 41, size) + time,
            "time": time,
            "state": np.where(sick, "sick", "well"),
            "sojourn": time * rng.random(size),
            "income": rng.uniform(1, 5, size),
            "premium": rng.uniform(0, 1, size),
        }
    )


@pytest.mark.parametrize("cover", [{"term": 5}, {"to_age": 46}])
def test_sharing_changes_no_result(cover, monkeypatch):
    contract = ms.Contract(
        **cover, benefits={"b": {"while_in": "sick", "amount": "income", "deferred": 0.5, "limit": 2}}
    )
    inputs = sickness("0.005 * age", "0.2 + 4 * exp(-2 * sojourn)"), contract, mixed_book(60), BASIS
    shared = ms.price(*inputs).premiums.single_premium
    monkeypatch.setattr(sharing, "_CELL_WIDTHS", ())
    assert_close(shared, ms.price(*inputs).premiums.single_premium, 0)


def test_portfolio_totals_agree_with_the_markov_engine():
    contract = ms.Contract(to_age=46, benefits={"b": {"while_in": "sick", "amount": "income"}})
    found = ms.reserve(sickness("0.005 * age", "2 + 0 * sojourn"), contract, mixed_book(250), BASIS).reserves
    expected = ms.reserve(sickness("0.005 * age", 2), contract, mixed_book(250), BASIS).reserves
    for column in ("reserve", "sd", "lives"):
        assert_close(found[column], expected[column])


def test_both_traditional_forms_give_the_single_premium():
    model = sickness(0.4, 2)
    contract = ms.Contract(term=8, benefits={"b": {"while_in": "sick", "amount": 100, "deferred": 0.25, "limit": 2}})
    table, value = (
        sickness_table(model, contract, NEW, BASIS, "b"),
        ms.price(model, contract, NEW, BASIS).premiums.single_premium[0],
    )
    assert_close(table.cost.sum(), value)
    assert table.cost_by_inception.sum() == pytest.approx(value, rel=0.01)  # It takes claims to start in mid-year.
    year, decay = table.iloc[3], 2.02 + FORCE
    starts = quad(lambda t: 0.4 * expm(model.generator().to_numpy() * (t - 0.25))[0, 0] * np.exp(-2.02 * 0.25), 3, 4)[0]
    assert_close(year.inception_rate * year.exposed, starts)
    assert_close(year.claim_annuity, -100 * np.expm1(-2 * decay) / decay)
    assert_close(
        year.weeks_paid * year.exposed * 7 / 365.25, quad(lambda t: chance_of_claim(model, t, 0.25, 2), 3, 4)[0]
    )
