import datetime

import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.errors import ModelWarning
from msmodel.experience import read_policies

STUDY = """
states = ["alive", "sick", "dead"]
transitions = { "alive -> dead" = "0.00005 * exp(0.09 * age)", "sick -> dead" = 0.1 }
contract = { term = 20, benefits.death = { on = "* -> dead", amount = 100000 } }
basis = { interest = 0.04 }
[policies]
"""
BOOK = """Policy No;DOB;Issue Date;Expiry Date;Status;Entered Date;Sum Assured;count
A;01.07.1980;01.07.2016;01.07.2036;IF;;1000;2
B;16.04.1970;01.01.2020;31.12.9999;CL;01.04.2026;500;1
C;01.01.1990;01.10.2026;01.10.2036;IF;01.10.2026;200;1
D;01.01.1960;01.01.2000;01.01.2025;IF;;40;1
E;01.01.1960;01.01.2000;01.01.2035;LA;;8;1
"""
OPTIONS = {
    "columns": {"policy": "Policy No", "birth_date": "DOB", "state": "Status"},
    "labels": {"IF": "alive", "CL": "sick", "LA": ""},
    "states": ["alive", "sick", "dead"],
}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "book.csv").write_text(text)
        return read_policies(tmp_path / "book.csv", "2026-07-01", **OPTIONS | options)

    return read


@pytest.fixture
def load(tmp_path):
    def load(keys, text=None, study=STUDY):
        (tmp_path / "study.toml").write_text(study + keys + ('\nfile = "book.csv"' if text else ""))
        (tmp_path / "book.csv").write_text(text or "")
        return ms.load_study(tmp_path / "study.toml")

    return load


def test_dates_give_the_clocks(read):
    found = read(BOOK).policies
    assert found["state"].tolist() == ["alive", "sick", "alive", "alive"]
    expected = [
        [46, 10, 20, np.nan, 2026.5],
        [56 + 2.5 / 12, 6.5, np.nan, 0.25, 2026.5],
        [36.5, -0.25, 10, 0, 2026.5],
        [66.5, 26.5, 25, np.nan, 2026.5],
    ]
    np.testing.assert_allclose(found[["age", "time", "term", "sojourn", "year"]], expected)


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ("", "policy,birth_date,issue_date\nA,1980-07-01,2016-07-01"),
        ("", "policy,issue_age,issue_date\nA,36,2016-07-01"),
        ("", "policy,age,issue_date\nA,46,1 July 2016"),
        ("issue_date = 2016-07-01", "policy,birth_date\nA,1980-07-01"),
        ("birth_date = 1980-07-01\nissue_date = [2016-07-01]", None),
    ],
)
def test_a_dated_study_is_priced_as_the_same_policy_in_years(load, keys, text):
    study = load(f"valuation_date = 2026-07-01\n{keys}", text)
    premiums = ms.price(study.model, study.contract, study.policies, study.basis).premiums
    assert premiums["net_premium"].item() == pytest.approx(316.22, abs=0.005)


def test_dates_without_a_valuation_date_are_refused_or_remarked_on(load):
    with pytest.raises(ms.InputError, match="valuation_date = "):
        _ = load("", "birth_date\n1980-07-01").policies
    with pytest.warns(ModelWarning, match="issue_date.*valuation_date") as remarks:
        _ = load("", "age,issue_date\n46,2016-07-01").policies
    assert len(remarks) == 1
    with pytest.warns(ModelWarning, match="expiry_date went unused"):
        _ = load("", "age,expiry_date\n46,2036-07-01").policies
    with pytest.warns(ModelWarning, match='taken as new.*issue_date = "Commenced"'):
        _ = load("valuation_date = 2026-07-01", "age,Commenced\n46,2016-07-01").policies


@pytest.mark.parametrize("today", ["2024-02-29", "2025-02-28", "2025-03-30", "2025-12-31", "2026-01-01", "2026-04-30"])
def test_monthly_dates_and_ages_at_issue_agree_with_the_calendar(today):
    random, today = np.random.default_rng(1), pd.Timestamp(today)
    births = [*pd.date_range("1980-01-26", "1980-03-03"), *pd.date_range("1981-01-26", "1981-03-03")]
    pairs = [
        (born, born + pd.DateOffset(years=int(random.integers(30, 40)), days=gap))
        for born in births
        for gap in (-1, 0, 1)
    ]
    found = read_policies(pd.DataFrame(pairs, columns=["birth_date", "issue_date"]), today).policies
    for (born, issued), age, time in zip(pairs, found["age"], found["time"], strict=True):
        years = issued.year - born.year
        birthday = born + pd.DateOffset(years=years)
        assert np.floor(round(age - time, 11)) == years - (issued < birthday)
        assert issued != birthday or round(age - time, 11) == years
        months = int(np.ceil(round(12 * time, 9)))  # the number of the next monthly date
        assert issued + pd.DateOffset(months=months - 1) < today <= issued + pd.DateOffset(months=months)


@pytest.mark.parametrize("today", ["2025-12-31", "2026-01-01", "2026-02-28"])
def test_each_calendar_month_holds_one_monthly_premium_of_each_policy(today):
    issued = pd.date_range("2020-01-25", "2020-03-02")
    policies = read_policies(pd.DataFrame({"birth_date": "1980-02-29", "issue_date": issued, "premium": 12}), today)
    contract = ms.Contract(term=10, premium={"frequency": 12}, benefits={"death": {"on": "a -> b", "amount": 1}})
    valued = ms.value(ms.Model({"a -> b": 0}), contract, policies.policies, ms.Basis(interest=0, clock="monthly"))
    np.testing.assert_allclose(valued.cash_flows["premiums"][:12], len(issued))


FAULTY = {
    "repeated": "A;01.07.1980;01.07.2016;01.07.2036;IF;;1000;2",
    "repeated_id": "A;01.07.1981;01.07.2016;01.07.2036;IF;;1000;2",
    "missing": "F;NULL;01.07.2016;01.07.2036;IF;;1000;2",
    "missing ": "F;01.07.1980;01.07.2016;01.07.2036;NA;;1000;2",
    "unknown_state": "F;01.07.1980;01.07.2016;01.07.2036;XX;;1000;2",
    "impossible_date": "F;31.02.1980;01.07.2016;01.07.2036;IF;;1000;2",
    "impossible_date ": "F;01.07.1980;01.07.2016;01.07.2036;CL;02.07.2026;1000;2",
    "exit_before_entry": "F;01.07.1980;01.07.2016;01.07.2006;IF;;1000;2",
    "impossible_age": "F;01.07.2017;01.07.2016;01.07.2036;IF;;1000;2",
    "impossible_age ": "F;01.07.1850;01.07.2016;01.07.2036;IF;;1000;2",
    "impossible_number": "F;01.07.1980;01.07.2016;01.07.2036;IF;;-1000;-2",
}


@pytest.mark.parametrize("kind", FAULTY)
def test_a_fault_stops_the_run_or_is_counted_listed_and_reconciled(read, kind):
    text, kind = BOOK + FAULTY[kind], kind.strip()
    with pytest.raises(ms.InputError, match=rf'^book.csv, row 7: policy .* exclude = \["{kind}"\]'):
        read(text)
    with pytest.warns(ModelWarning, match="1 of 6 rows were excluded"):
        found = read(text, exclude=[kind])
    assert sorted(found.quality.rows[["row", "kind"]].values.tolist()) == [[6, "not_in_force"], [7, kind]]
    lines = found.reconciliation.set_index("item")["Sum Assured"]
    assert sorted(lines.filter(like="Left out")) == [8, 2000]
    assert lines.drop(lines.filter(like="Left out").index).to_dict() == {
        "In the file": 4748, "To be valued": 2740, "Of which not yet issued": 200, "Of which expired": 40
    }  # fmt: skip


def test_a_word_among_sums_is_one_faulty_row_and_not_a_column_of_text(read):
    text = BOOK.replace(";500;", ";unknown;")
    with pytest.raises(ms.InputError, match='row 3: sum_assured is "unknown"'):
        read(text, needs=["sum_assured"])
    with pytest.warns(ModelWarning, match="1 impossible number"):
        assert read(text, needs=["sum_assured"], exclude=True).policies["sum_assured"].tolist() == [1000, 200, 40]


def test_a_policy_lost_from_a_result_shows_as_a_difference(read):
    found = read(BOOK)
    assert found.reconcile(found.policies).iloc[-1].tolist() == ["Difference", 0, 0, 0]
    assert found.reconcile(found.policies.iloc[1:]).iloc[-1].tolist() == ["Difference", -1, -2, -2000]
    assert "4 of the 5 rows of book.csv" in found._repr_html_()


def test_a_frame_gives_what_its_file_gives(read, tmp_path):
    from_file = read(BOOK).policies
    frame = pd.read_csv(tmp_path / "book.csv", sep=";").set_index("Policy No")
    frame["DOB"] = pd.to_datetime(frame["DOB"], dayfirst=True)
    found = read_policies(frame.astype({"Status": "category"}), datetime.date(2026, 7, 1), **OPTIONS).policies
    pd.testing.assert_frame_equal(found.reset_index(drop=True), from_file.reset_index(drop=True))


def test_na_in_a_column_of_text_is_empty_unless_it_is_a_code(load):
    study = STUDY.replace('"0.00005 * exp(0.09 * age)"', """'where(kind == "EU", 0.02, 0.01)'""")
    with pytest.raises(ms.InputError, match=r"row 3: .* its kind is empty. Faults are in 2 of the 3 rows"):
        _ = load("", "age,kind\n40,EU\n40,NA\n40,#N/A", study).policies
    with pytest.warns(ModelWarning, match='"NA", which was read as a code'):
        assert len(load("", "age,kind\n40,EU\n40,NA", study).policies) == 2
    assert load("missing = []", "age,kind\n40,EU\n40,N/A", study).policies["kind"].tolist() == ["EU", "N/A"]
