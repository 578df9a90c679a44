"""Extracts with a row for each policy or claim, from files and from frames."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import msmodel as ms
from msmodel.errors import ModelWarning
from msmodel.experience import actual_expected, crude_rates, episodes, read_histories, read_payments, split_exposure
from msmodel.graduation import graduate

ILLNESS = ["well -> ill, dead", "ill -> well, dead"]
CENSUS = """policy,status,issued,age,ended
1,Active,2016-01-01,56,NA
2,Surrender,2016-01-01,71,2018-01-01
3,Death,2018-01-01,62,2019-01-01
"""
CENSUS_KEYS = """window = [2016-01-01, 2020-01-01]
labels = { Death = "dead" }
columns = { id = "policy", to = "status", start_date = "issued", end_date = "ended", issue_age = "age" }
"""


@pytest.fixture
def load(tmp_path):
    def load(states, text, keys, fit='fit = "constant"', kind="histories"):
        (tmp_path / "data.csv").write_text(text)
        (tmp_path / "study.toml").write_text(
            f'states = {states}\n[transitions]\n"{states[0]} -> {", ".join(states[1:])}" = {{ {fit} }}\n'
            f'[[data]]\nkind = "{kind}"\nfile = "data.csv"\n{keys}'
        )
        return ms.load_study(tmp_path / "study.toml")

    return load


def totals(counts):
    return counts.groupby(["from", "to"], sort=False)[["events", "exposure"]].sum()


@pytest.mark.parametrize(("basis", "shift"), [("", 0), ("age_basis = 'last'", 0.5), ("age_basis = 'next'", -0.5)])
def test_a_census_needs_no_from_and_no_date_of_birth(load, basis, shift):
    study = load(["active", "dead", "surrender"], CENSUS, CENSUS_KEYS + basis)
    np.testing.assert_allclose(totals(study.experience), [[1, 2557 / 365.25]] * 2)
    assert study.data.stays["start_age"].tolist() == [56 + shift, 71 + shift, 62 + shift]
    assert ("whole_age" in study.data.quality[0].table["kind"].tolist()) == (not basis)


def test_a_status_with_no_label_is_named_before_the_end_that_it_lacks(load):
    with pytest.raises(ms.InputError, match=r'names no state.*"In force"'):
        _ = load(["active", "dead", "surrender"], CENSUS.replace("Active", "In force"), CENSUS_KEYS).experience


def test_claims_with_no_id_are_each_a_life_even_if_alike(load):
    text = "born,onset,entry,exit,outcome\n1970-01-01,2020-01-01,2020-01-31,2020-03-01,recovered\n"
    text += "1980-01-01,2020-06-01,2020-06-01,2020-08-10,open\n" * 2
    keys = """labels = { open = "" }
columns = { to = "outcome", birth_date = "born", entered_date = "onset", start_date = "entry", end_date = "exit" }"""
    study = load(["sick", "recovered"], text, keys)
    np.testing.assert_allclose(totals(study.experience), [[1, 170 / 365.25]])
    assert study.data.stays["start_sojourn"].tolist() == pytest.approx([30 / 365.25, 0, 0])


def test_later_rows_with_no_from_start_where_the_last_move_led():
    rows = pd.DataFrame({"id": 1, "to": ["dead", "ill", ""], "start_age": [43, 40, 42], "end_age": [44, 42, 43]})
    assert read_histories(rows, moves=ILLNESS).stays["from"].tolist() == ["well", "ill", "ill"]


@pytest.mark.parametrize("form", ["dates", "decimal years", "ages"])
def test_a_column_for_each_event_gives_the_stays_that_were_written_out(form):
    random, wide, long = np.random.default_rng(0), [], []
    for life in range(150):
        born, start, end = int(random.integers(0, 3000)), 20_000, int(random.integers(20_000, 20_012))
        onset, recovery, death = np.sort(random.integers(19_995, 20_015, 3)).astype(float)
        death = max(death, start) if life % 2 else np.nan
        recovery = recovery if life % 3 else np.nan
        wide.append((life, born, start, end, onset, recovery, death))
        state, since, entered = "well", start, start
        for day, target in ((onset, "ill"), (recovery, "well"), (death, "dead")):
            if day <= end:
                if day > start or target == "dead":
                    long.append((life, state, target, born, since, day, entered))
                state, since, entered = target, max(day, start), day
        if state != "dead" and (since < end or end == start):
            long.append((life, state, "", born, since, end, entered))
    wide = pd.DataFrame(wide, columns=["id", "birth_date", "start_date", "end_date", "onset", "recovery", "death"])
    long = pd.DataFrame(long, columns=["id", "from", "to", "birth_date", "start_date", "end_date", "entered_date"])
    days = wide.columns[1:]
    if form == "dates":
        wide[days] = wide[days].apply(pd.to_datetime, unit="D")
    elif form == "decimal years":
        wide[days] = 1970 + wide[days] / 365.25
    else:
        wide = (wide[days[1:]].sub(wide["birth_date"], axis=0) / 365.25).rename(
            columns=lambda x: x.replace("date", "age")
        )
    events = {"dead": "death", "well": "recovery", "ill": "onset"}
    stays = read_histories(wide, moves=ILLNESS, events=events, anniversaries=False).stays
    assert stays[["from", "to"]].values.tolist() == long[["from", "to"]].values.tolist()
    spans = [("start_date", "birth_date"), ("end_date", "birth_date"), ("start_date", "entered_date")]
    expected = np.column_stack([(long[late] - long[early]) / 365.25 for late, early in spans])
    np.testing.assert_allclose(stays[["start_age", "end_age", "start_sojourn"]], expected, atol=1e-9)


def test_events_that_are_not_counted_are_listed():
    rows = pd.DataFrame({"start_age": 40, "end_age": 45, "onset": [41, 46, 41], "again": [42, None, None]})
    with pytest.warns(ModelWarning, match="row 0: an event was passed over"):
        found = read_histories(rows, moves=ILLNESS, events={"ill": ["onset", "again"]})
    assert found.quality.rows[["row", "kind"]].values.tolist() == [[1, "after_end"], [0, "no_such_move"]]


def test_an_open_stay_in_decimal_years_runs_to_the_end_of_the_window():
    rows = pd.DataFrame({"birth_date": 1950.25, "start_date": [2000.5, 2001.125], "death": [2002.75, None]})
    found = read_histories(rows, moves="alive -> dead", events={"dead": "death"}, window=[2000, "2003-01-01"])
    np.testing.assert_allclose(totals(found.counts()), [[1, 2.25 + 1.875]])


def test_an_event_in_the_year_9999_has_not_happened():
    rows = pd.DataFrame({"age": [40, 41, 42, 43, "x"], "issue_date": "2020-01-01", "died": "9999-12-31"})
    with pytest.warns(ModelWarning):
        found = read_histories(rows, moves="a -> b", events={"b": "died"}, window=[2020, 2021], exclude="missing")
    np.testing.assert_allclose(totals(found.counts()), [[0, 4 * 366 / 365.25]])


def test_years_and_months_are_not_taken_for_decimal_years():
    rows = pd.DataFrame(
        {"birth_date": ["1950.03", "1951.11"], "start_date": "2000.01", "end_date": "2001.07", "to": ""}
    )
    with pytest.raises(ms.InputError, match="or years and months"):
        read_histories(rows, moves="alive -> dead")


def test_a_frame_is_checked_as_a_file_is_and_its_rows_keep_their_labels():
    rows = pd.DataFrame({"To": ["Dead", None, "ded"], "start_age": 40, "end_age": [41, 42, 43]}, index=[7, 5, 9])
    with pytest.raises(ms.InputError, match=r'the table has faults.* Row 9 names no state.*Did you mean "dead"'):
        read_histories(rows, moves="alive -> dead")
    with pytest.warns(ModelWarning, match="1 of 3 rows were excluded"):
        found = read_histories(rows.assign(sex=["<F>", "NA", "F"]), ["alive -> dead"], exclude="unknown_state")
    assert found.stays["sex"].tolist() == ["<F>", ""]
    assert "alive -&gt; dead" in found._repr_html_()
    axes = Figure().add_subplot()
    assert found.plot(ax=axes) is axes.figure
    assert axes.lines[0].get_xydata().tolist() == [[40.5, 0.5]]


def test_lives_of_implausible_age_are_pointed_out():
    ages = np.r_[np.linspace(25, 60, 200), 1, 148]
    found = read_histories(pd.DataFrame({"to": "", "start_age": ages, "end_age": ages + 0.5}), moves="sick -> well")
    with pytest.warns(ModelWarning, match=r"row 200: the age of 1 .* 2 of the stays.*ages = \[25, 61\]"):
        found.counts()


def test_a_misspelt_state_is_not_taken_for_censoring():
    stays = pd.DataFrame({"from": "alive", "to": ["dead", "Dead", "dead ", ""], "start_age": 40.0, "end_age": 40.5})
    assert split_exposure(stays, "alive -> dead")["events"].sum() == 3
    with pytest.raises(ms.InputError, match='Did you mean "dead"'):
        split_exposure(stays.replace("Dead", "ded"), "alive -> dead")
    with pytest.warns(ModelWarning, match="No move names lapsed"):
        assert split_exposure(stays.replace("Dead", "lapsed"), "alive -> dead")["events"].sum() == 2


def test_a_stay_of_no_length_alone_in_its_cell_is_fitted_with_half_a_day():
    stays = pd.DataFrame({"from": "well", "to": "ill", "start_age": [40, 50.5], "end_age": [41.5, 50.5]})
    counts, years = split_exposure(stays, "well -> ill"), 1.5 + 0.5 / 365.25
    assert actual_expected(counts, 1.0)["expected"].item() == pytest.approx(years)
    assert graduate(counts, "constant")(age=41) == pytest.approx(2 / years)


def test_days_of_one_very_old_life_in_an_open_band_do_not_move_the_fit():
    random = np.random.default_rng(1)
    start = random.uniform(50, 85, 30_000)  # the true rate is exp(-10 + 0.09 age)
    death = np.log(np.exp(0.09 * start) + 0.09 * np.exp(10) * random.exponential(size=len(start))) / 0.09
    ends = {"to": np.where(death < start + 5, "dead", ""), "end_age": np.minimum(death, start + 5)}
    stays = pd.DataFrame({"from": "alive", "start_age": start, **ends})
    old = pd.concat([stays, stays.head(1).assign(to="", start_age=104.0, end_age=104.01)])
    banded, with_old, by_years = (
        graduate(split_exposure(each, "alive -> dead", {"age": bands}), "gompertz")(age=75)
        for each, bands in ((stays, range(50, 85, 5)), (old, range(50, 85, 5)), (stays, 1))
    )
    assert with_old == pytest.approx(banded, rel=1e-4)
    assert banded == pytest.approx(by_years, rel=0.025)


def test_an_open_last_band_of_sojourn_is_fitted_near_the_exact_likelihood(load):
    share = (np.arange(2000) + 0.5) / 2000  # quantiles of stays with the rate 2 exp(-0.4 sojourn), seen for 3 years
    years = np.fmin(-np.log(np.maximum(1 + 0.2 * np.log1p(-share), 1e-9)) / 0.4, 3)
    text = "to,start_age,end_age\n" + "".join(f"{'well' * bool(each < 3)},40,{40 + each}\n" for each in years)
    fit = 'fit = "glm", terms = "sojourn", extend = true'
    rate = load(["sick", "well"], text, "split = { sojourn = [0, 0.25, 0.5, 1] }", fit).fits["sick -> well"]
    assert rate(age=40, sojourn=np.arange(3)) == pytest.approx(2 * np.exp(-0.4 * np.arange(3)), rel=0.03)


def test_a_wide_band_has_the_centre_of_its_exposure():
    stays = pd.DataFrame({"from": "a", "to": "", "start_age": [80, 80, 104], "end_age": [82, 86, 104.5]})
    counts = split_exposure(stays.assign(start_sojourn=0.0), "a -> b", {"age": [80], "sojourn": [0, 1]})
    np.testing.assert_allclose(counts["centre"], [(161 + 104.25 / 2) / 2.5, (81.5 + 5 * 83.5) / 6])
    np.testing.assert_allclose(counts["sojourn_centre"], [(1 + 0.125) / 2.5, (1.5 + 5 * 3.5) / 6])
    assert actual_expected(counts, "age")["expected"].item() == pytest.approx(2 * 81 + 6 * 83 + 104.25 / 2)


def test_equal_amounts_give_the_limits_and_credibility_of_lives(load):
    text = "to,start_age,end_age,Sum Assured\n" + "dead,40,41,100000\n" * 4 + ",40,41,100000\n" * 396
    keys = 'amount = "Sum Assured"\n[expected.a]\nmove = "alive -> dead"\nrate = 0.01\namounts = true'
    study = load(["alive", "dead"], text, keys)
    row = study.actual_expected["a"][()].iloc[0]
    expected = [400_000, 400_000, 0.2725, 2.5604, 0.0608]
    assert row[["actual", "expected", "lower", "upper", "credibility"]].tolist() == pytest.approx(expected, abs=1e-4)
    by_lives, by_amounts = (crude_rates(study.experience, amounts=each)[["lower", "upper"]] for each in (False, True))
    np.testing.assert_allclose(by_amounts, by_lives)
    with pytest.raises(ms.InputError, match='amount = "sum_assured"'):
        actual_expected(study.experience[["age", "events", "exposure"]], 0.01, amounts=True)


def test_limits_by_amounts_cover_where_those_of_lives_would_not():
    random, lives, books = np.random.default_rng(2), 1000, 400
    sizes, death = random.lognormal(11, 1, lives), random.exponential(1 / 0.04, lives * books)
    stays = pd.DataFrame({"from": "a", "to": np.where(death < 1, "b", ""), "start_age": 40.0})
    stays = stays.assign(
        end_age=40 + death.clip(max=1), size=np.tile(sizes, books), book=np.arange(len(death)) // lives
    )
    counts = split_exposure(stays, "a -> b", covariates="book", amount="size")
    table, plain = (actual_expected(counts, 0.04, by="book", amounts=each) for each in (True, False))
    assert 0.93 < ((table["lower"] < 1) & (table["upper"] > 1)).mean() < 0.99
    assert ((table["ratio"] - 1).abs() < (plain["upper"] - plain["lower"]) / 2).mean() < 0.87


def test_another_cause_is_an_incident_only_after_its_own_gap():
    dates = ["2020-01-01", "2020-01-20", "2020-02-09", "2020-01-02"]
    paid = pd.DataFrame({"id": [1, 1, 1, 2], "date": dates, "cause": ["cancer", "stroke", "heart", "stroke"]})
    payments, _ = read_payments(paid.assign(end_date=["2020-01-10", None, None, None]))
    assert episodes(payments)["incident"].tolist() == [1, 2, 3, 1]
    assert episodes(payments, other_gap="30 days")["incident"].tolist() == [1, 0, 2, 1]


def test_a_panel_whose_times_contradict_its_ages_is_refused(load):
    text = "id,time,age,state\n1,0,70,well\n1,24,72,dead\n2,0,75,well\n2,36,78,well\n"
    with pytest.raises(ms.InputError, match="row 3: the age of id 1 does not keep pace with time"):
        _ = load(["well", "dead"], text, 'exact = ["dead"]', kind="panel").model


def test_a_panel_needs_no_covariate_at_a_last_visit_and_may_exclude_others(load):
    text = "id,time,state,smoker\n1,0,well,y\n1,2,dead,\n2,0,well,n\n2,4,dead,n\n3,0,well,n\n3,4,well,NA\n"
    options = {"fit": 'fit = "glm", terms = "smoker"', "kind": "panel"}
    rate = load(["well", "dead"], text, 'exact = ["dead"]', **options).fits["well -> dead"]
    assert [rate(age=0, smoker="n"), rate(age=0, smoker="y")] == pytest.approx([0.125, 0.5], rel=1e-5)
    with pytest.raises(ms.InputError, match="row 8: smoker is empty"):
        _ = load(["well", "dead"], text + "3,2,well,NA", 'exact = ["dead"]', **options).model
    with pytest.warns(ModelWarning, match="which lack a covariate: 8"):
        rate = load(["well", "dead"], text + "3,2,well,NA", 'exact = ["dead"]\nexclude = true', **options).fits
    assert rate["well -> dead"](age=0, smoker="n") == pytest.approx(0.125, rel=1e-5)
