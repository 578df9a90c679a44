"""`ms.value` on books in force, with exact ages and terms of their own."""

import re
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodel as ms
from benchmarks import books, loop
from msmodel.cluster import connect
from msmodel.pricing import Scenario, sensitivities
from msmodel.projection import work
from msmodel.projection.discrete import last_steps

COLUMNS = ["premiums", "benefits", "expenses", "commission"]
REINSURED = {"commission": {"initial": 0.8, "renewal": 0.02}, "reinsurance": {"share": 0.3, "commission": 0.1}}
SICKNESS = ms.Model({"well -> sick": "0.002 * age", "sick -> well": "0.3 + exp(-sojourn)", "well -> dead": 0.01})
TERM = ms.Contract(term=10, premium={"frequency": "monthly"}, benefits={"sum": {"on": "alive -> dead", "amount": 1e4}})
DYING = ms.Model({"alive -> dead": 0.02})


def study(**overrides):
    return ms.load_study(loop.FOLDER / "study.toml", overrides=overrides)


def valued(given, policies=None, **options):
    policies = given.policies if policies is None else policies
    return ms.value(given.model, given.contract, policies, given.basis, **{"terms": given.profit, **options})


def mixed(size):
    """In force, new, still to be issued, and claimants with an instalment due today."""
    book = books.income_protection(size).assign(count=np.arange(size) % 3 + 1)
    for rows, time in ((slice(0, 2), 0), (slice(3, 5), -0.6), (slice(6, 7), 3)):
        book.loc[rows, "age"] += time - book.loc[rows, "time"]
        book.loc[rows, ["time", "state", "sojourn"]] = (time, "sick", 1.5) if time > 0 else (time, "healthy", 0)
    return book


def test_a_book_has_the_values_of_the_engine_that_solved_each_policy_alone():
    expected = pd.read_csv(loop.FOLDER / "expected.csv").drop(columns="policy")
    assert_allclose(valued(study()).policies[expected.columns], expected, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_a_book_large_enough_to_share_tables_agrees_with_a_loop_written_for_it():
    book = books.income_protection(6000)
    found = valued(study(), book).policies[["pv_benefits", "pv_premiums"]]
    assert_allclose(found, loop.present_values(book), rtol=1e-10, atol=1e-8)


def test_rates_from_shared_tables_are_those_worked_out_for_each_policy():
    given = study(**{'transitions."sick -> healthy"': books.RECOVERY_FORMULA})
    book = books.income_protection(900).assign(deferred_weeks=13).eval("term = time + 3.3")
    alone = [valued(given, book.iloc[[row]]).policies.best_estimate[0] for row in range(0, 900, 150)]
    assert_allclose(valued(given, book).policies.best_estimate[::150], alone, rtol=1e-9)


@pytest.mark.parametrize("clock", ["monthly", "annual", pytest.param("continuous", marks=pytest.mark.slow)])
def test_at_no_interest_the_cash_flows_add_up_to_the_values(clock):
    book = mixed(12).assign(deferred_weeks=52).eval("term = time + 4.3")
    found = valued(study(**{"basis.interest": 0, "basis.clock": clock}), book, terms=REINSURED, by="sex")
    totals = found.policies.filter(like="pv_").mul(book["count"], axis=0).groupby(book.sex).sum()
    assert_allclose(found.cash_flows.groupby("sex")[COLUMNS].sum(), totals, rtol=1e-9)
    assert_allclose(found.cash_flows.net.sum(), -found.total.best_estimate, rtol=1e-9)
    assert_allclose(found.benefits.income, found.cash_flows.benefits)


def test_months_are_the_calendars_whatever_the_day_of_issue():
    book = pd.DataFrame({"age": 50, "time": [2, 2.01, 2.08], "premium": 1200, "id": list("abc")})
    found = ms.value(DYING, TERM, book, ms.Basis(interest=0.05, clock="monthly"), by="id")
    for name, wait in zip("abc", (0, 1 / 12 - 0.01, 1 / 12 - 0.08), strict=True):
        premiums = found.cash_flows.premiums[found.cash_flows.id == name][:12]
        assert_allclose(premiums, 100 * np.exp(-0.02 * (wait + np.arange(12) / 12)))


def test_the_run_off_is_the_value_of_the_lives_that_are_left():
    basis, book = ms.Basis(interest=0.05, clock="monthly"), pd.DataFrame({"age": [50], "time": 2, "premium": 150})
    found, later = ms.value(DYING, TERM, book, basis), ms.value(DYING, TERM, book.assign(age=53, time=5), basis)
    assert_allclose(found.lives.alive[:96], np.exp(-0.02 * np.arange(96) / 12))
    assert_allclose(found.moves["alive -> dead"][:95], -np.diff(found.lives.alive[:96]))
    expected = [found.total.best_estimate, np.exp(-0.06) * later.total.best_estimate, 0]
    assert_allclose(found.run_off.liability[[0, 36, 96]], expected, atol=1e-9)


@pytest.mark.parametrize("clock", ["monthly", "annual", "continuous"])
def test_a_policy_still_to_be_issued_is_discounted_and_one_that_has_expired_is_worth_nothing(clock):
    book = pd.DataFrame({"age": [40, 38.5, 55], "time": [0, -1.5, 15], "premium": 150})
    with pytest.warns(UserWarning, match='policy "3" has already ended'):
        found = ms.value(DYING, TERM, book, ms.Basis(interest=0.05, clock=clock, expenses={"initial": 80}))
    new, pending, expired = found.policies.best_estimate
    assert (pending, expired) == (pytest.approx(new / 1.05**1.5), 0)
    assert found.cash_flows.query("expenses > 0").month.tolist() == [1, 19]


@pytest.mark.filterwarnings("ignore:The return of")
def test_the_best_estimate_is_the_loss_in_a_profit_test_with_no_reserves():
    given, book = study(), mixed(20).drop([6, 7])
    terms = {**REINSURED, "reserves": "none", "discount_rate": 0.04}
    tested = ms.profit_test(given.model, given.contract, book, given.basis, terms)
    assert_allclose(valued(given, book, terms=terms).policies.best_estimate, -tested.summary.npv, rtol=1e-10)


def test_on_the_continuous_clock_the_values_are_those_of_price():
    given, book = study(**{"basis.clock": "continuous"}), mixed(9).eval("term = time + 3").iloc[[0, 8]]
    prices = ms.price(given.model, given.contract, book, given.basis).premiums
    assert_allclose(valued(given, book).policies.pv_benefits, prices.single_premium, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:In continuous time this contract")
@pytest.mark.parametrize("clock", ["monthly", pytest.param("continuous", marks=pytest.mark.slow)])
def test_terms_in_columns_give_each_policy_the_value_of_its_own_contract(clock):
    book = pd.DataFrame(
        {"age": [41.3, 44], "time": [1.3, 0], "premium": 90, "wait": [0.25, 0.5], "most": [1, 2], "link": [0.5, 0]}
        | {"rise": [0, 0.02], "claim_rise": [0.04, 0.01], "until": [44, 47.5], "pays": [2, 3], "often": [12, 4]}
        | {"paid": [0.5, 0.9]}
    )

    def best_estimates(policies, own):
        income = {"while_in": "sick", "amount": 1000, "deferred": own("wait"), "limit": own("most")}
        income |= {"linked": own("link"), "claim_escalation": own("claim_rise")}
        death = {"on": "well -> dead", "amount": 1000, "escalation": own("rise")}
        premium = {"term": own("pays"), "frequency": own("often")}
        contract = ms.Contract(to_age=own("until"), premium=premium, benefits={"income": income, "death": death})
        terms = {"commission": {"initial": own("paid")}}
        return ms.value(
            SICKNESS, contract, policies, ms.Basis(interest=0.03, clock=clock), terms
        ).policies.best_estimate

    alone = [best_estimates(book.iloc[[row]], lambda name, row=row: book[name][row].item())[0] for row in book.index]
    assert_allclose(best_estimates(book, str), alone, rtol=1e-9)


def recalculated(path, changes=()):
    """The sheet's best estimate from its formulas, which only add and multiply, after any changes to its inputs."""
    sheet = openpyxl.load_workbook(path).active
    known = dict(changes)

    def cell(name):
        if name not in known:
            text = sheet[name].value
            formula = isinstance(text, str) and re.sub(r"[A-Z]+\d+", r"cell('\g<0>')", text[1:])
            known[name] = eval(formula, {"cell": cell}) if formula else text
        return known[name]

    column, first, last = re.fullmatch(r"=SUM\(([A-Z]+)(\d+):[A-Z]+(\d+)\)", sheet["B3"].value).groups()
    return sum(cell(f"{column}{row}") for row in range(int(first), int(last) + 1))


@pytest.mark.parametrize("policy", [1, 4, 7, 9])
def test_a_policys_working_adds_up_to_its_value_and_so_do_the_formulas_of_its_sheet(policy, tmp_path):
    found = valued(study(), mixed(9).eval("term = time + 3.2"), terms=REINSURED)
    working = found.trace(policy, tmp_path / "trace.xlsx")
    expected = found.policies.best_estimate[policy - 1]
    assert working.present_value.sum() == pytest.approx(expected, rel=1e-10)
    assert recalculated(tmp_path / "trace.xlsx") == pytest.approx(expected, rel=1e-10)
    assert recalculated(tmp_path / "trace.xlsx", {"H8": 0.5}) != pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("by", "message"), [("sexes", 'Did you mean "sex"'), ("month", "name of a result")])
def test_a_wrong_column_to_group_by_is_refused(by, message):
    with pytest.raises(ms.InputError, match=message):
        valued(study(), mixed(9).assign(month=1), by=by)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These reserves leave out")
def test_a_cluster_gives_the_same_figures(monkeypatch):
    monkeypatch.setattr(work, "_FEWEST_SENT", 0)
    given, book = study(), mixed(400)

    def figures():
        found, tested = valued(given, book), books.call(ms.profit_test, given, book)
        return [found.policies, found.cash_flows, tested.summary, books.call(ms.reserve, given, book).reserves]

    here = figures()
    with connect(workers=1):
        for ours, theirs in zip(here, figures(), strict=True):
            pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


@pytest.mark.parametrize("states", [["sick"], ["well", "sick"]])
@pytest.mark.parametrize("conditions", [{}, {"limit": 5}])
def test_an_instalment_in_arrears_that_is_due_today_is_counted(conditions, states):
    income = {"while_in": "sick", "amount": 12, "frequency": "monthly", "timing": "arrears", **conditions}
    book = pd.DataFrame({"age": 42, "time": 2, "state": states, "sojourn": 1, "premium": 0})
    cover, basis = ms.Contract(term=3, benefits={"income": income}), ms.Basis(interest=0, clock="monthly")
    found = ms.value(ms.Model({"well -> sick": 0.1, "sick -> well": 1e-12}), cover, book, basis)
    assert found.policies.pv_benefits.iloc[-1] == pytest.approx(13)


def test_sensitivities_with_no_profit_test_have_the_valuations_best_estimate():
    given, book = study(), mixed(20)
    slower = given.model.scaled({"sick -> healthy": 0.9})
    parts = given.contract, book, given.basis
    found = sensitivities(given.model, *parts, {"Slower": Scenario(slower)}, terms=given.profit, profit=False).summary
    expected = [ms.value(model, *parts, given.profit).total.best_estimate for model in (given.model, slower)]
    assert_allclose(found.best_estimate, expected)
    assert "npv" not in found


@pytest.mark.parametrize("jump", ["1", "where(sojourn < 0.52, 2, 1)", "where(age < 64.96, 1, 3)"])
def test_last_steps_that_are_shared_are_those_worked_out_for_each_policy(jump, monkeypatch):
    rate = f'{books.RECOVERY_FORMULA} * where(sex == "F", 0.8, 1) * {jump}'
    model = ms.Model({"well -> sick": 0.3, "sick -> well": rate})
    cover = ms.Contract(to_age=65, benefits={"sum": {"at_end": ["sick"], "amount": 1}})
    random = np.random.default_rng(0)
    book = pd.DataFrame({"age": random.uniform(63, 64.99, 200), "time": random.random(200), "sex": ["F", "M"] * 100})
    given = model, cover, book.assign(premium=0), ms.Basis(interest=0.03, clock="monthly")
    shared = ms.value(*given).policies.pv_benefits
    monkeypatch.setattr(last_steps, "_FEWEST_KEYS", np.inf)
    alone = ms.value(*given).policies.pv_benefits
    assert_allclose(shared, alone, rtol=1e-10)
    assert "age" in jump or not shared.equals(alone)  # They did come another way.


@pytest.mark.slow
@pytest.mark.filterwarnings("error::msmodel.errors.ModelWarning")
def test_on_fine_steps_todays_claim_meets_a_lump_sums_thresholds_where_they_fall():
    model = ms.Model({"well -> sick": 0.09, "sick -> care": 0.6, "well, sick, care -> dead": 0.1})
    given = (
        pd.DataFrame({"age": [54], "time": 2, "state": "sick", "sojourn": 0.486, "premium": 0}),
        ms.Basis(interest=0.03),
    )
    income = {"income": {"while_in": ["sick", "care"], "amount": 1270, "claim_escalation": 0.08}}
    lump = {"lump": {"on": "sick -> care", "amount": 14000, "moratorium": 0.25, "runs_on": 2}}
    force = 0.7 + np.log(1.03)
    expected = 14000 * 0.6 * -np.expm1(-force * (2 - 0.486)) / force
    expected += ms.price(model, ms.Contract(term=3.25, benefits=income), *given).premiums.single_premium[0]
    both = model, ms.Contract(term=3.25, benefits=income | lump), *given
    assert ms.price(*both).premiums.single_premium[0] == pytest.approx(expected, rel=1e-5)
    assert ms.reserve(*both).reserves.query("state == 'sick'").reserve.iloc[0] == pytest.approx(expected, rel=1e-5)


def test_reserves_that_would_not_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr("msmodel.projection.discrete.batches._ROOMY", 0)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=1000))
    with pytest.raises(ms.InputError, match="reserves through time would need"):
        ms.reserve(DYING, TERM, pd.DataFrame({"age": [40]}), ms.Basis(interest=0.03, clock="monthly"))
