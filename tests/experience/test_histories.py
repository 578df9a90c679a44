import pandas as pd
import pytest

import msmodel as ms
from msmodel.errors import ModelWarning
from msmodel.experience import read_histories

STATES = ["well", "sick", "dead"]
MOVES = [("well", "sick"), ("sick", "well"), ("well", "dead"), ("sick", "dead")]
CLEAN = """id,from,to,birth_date,start_date,end_date,sex
1,well,sick,1970-03-25,2010-01-01,2012-07-01,F
1,sick,dead,1970-03-25,2012-07-01,2013-01-15,F
2,well,,1980-06-01,2011-05-01,2015-01-01,M
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **settings):
        (tmp_path / "stays.csv").write_text(text, encoding="utf-8")
        return read_histories(tmp_path / "stays.csv", STATES, MOVES, **settings)

    return read


FAULTY = {
    "repeated": "2,Well,,01 Jun 1980,2011-05-01,2015-01-01,m",
    "missing": "3,well,dead,1980-06-01,2011-05-01,,M",
    "impossible_date": "3,well,,1654-06-01,2011-05-01,2012-01-01,M",
    "impossible_date ": "3,well,,1980-06-01,2011-05-01,5009-01-01,M",
    "impossible_date  ": "3,well,,1980-06-01,2011-02-30,2012-01-01,M",
    "exit_before_entry": "3,well,,1980-06-01,2011-05-01,2011-04-30,M",
    "impossible_age": "3,well,,2012-06-01,2011-05-01,2013-01-01,M",
    "unknown_state": "3,wel,,1980-06-01,2011-05-01,2013-01-01,M",
    "forbidden_move": "3,dead,well,1980-06-01,2011-05-01,2013-01-01,M",
    "conflicting_birth": "2,well,,1981-06-01,2015-01-01,2016-01-01,M",
    "overlap": "2,well,,1980-06-01,2014-01-01,2016-01-01,M",
    "broken_sequence": "1,well,,1970-03-25,2014-01-01,2016-01-01,F",
    "broken_sequence ": "2,sick,,1980-06-01,2015-01-01,2016-01-01,M",
}


@pytest.mark.parametrize("kind", FAULTY)
def test_a_fault_stops_the_run_unless_its_kind_is_excluded_and_is_then_counted(read, kind):
    text, kind = CLEAN + FAULTY[kind], kind.strip()
    for exclude in (False, ["not_covered"]):
        with pytest.raises(ms.InputError, match=rf'stays.csv .* Row 5 .* exclude = \["{kind}"\]'):
            read(text, exclude=exclude)
    with pytest.warns(ModelWarning, match="1 of 4 rows were excluded"):
        found = read(text, exclude=[kind])
    assert found.quality.rows[["row", "kind"]].values.tolist() == [[5, kind]]
    assert found.quality.table["count"].sum() == 1
    pd.testing.assert_frame_equal(found.counts(), read(CLEAN).counts())


def test_a_file_as_an_insurer_keeps_it_gives_the_same_counts(read):
    text = """Policy extract

Policy No;Status;Exit;DOB;Start Date;End Date;Sex
2; A ;In force;01.06.1980;01.05.2011;31.12.9999;M
1;C;D;25.03.1970;01.07.2012 00:00;15.01.2013;F
1;A;c;25.03.1970;01.01.2010;01.07.2012;f
"""
    columns = {"id": "Policy No", "from": "Status", "to": "Exit", "birth_date": "DOB"}
    labels = {"A": "well", "C": "sick", "D": "dead", "In force": ""}
    with pytest.warns(ModelWarning, match="exposure is overstated"):
        found = read(text, columns=columns, labels=labels, until="2015-01-01")
    pd.testing.assert_frame_equal(found.counts(["year"]), read(CLEAN).counts(["year"]))


def test_an_open_stay_needs_a_window(read):
    with pytest.raises(ms.InputError, match="give the study's window"):
        read(CLEAN.replace("2015-01-01", ""))


def test_a_window_gives_late_entry_and_censoring_and_keeps_the_clocks(read):
    stays = read(CLEAN).within(["2012-01-01", "2013-01-01"]).stays
    assert stays["to"].tolist() == ["sick", "", ""]
    assert stays["start_year"].tolist() == [2012, 2012.5, 2012]
    assert stays["start_time"].tolist() == pytest.approx([2, 2.5, 8 / 12])
    assert stays["start_sojourn"].tolist() == pytest.approx([730 / 365.25, 0, 245 / 365.25])


@pytest.mark.parametrize("cut", ["2012-07-01", "2012-02-29", 2013])
def test_two_windows_that_meet_share_out_every_event_and_day(read, cut):
    whole = read(CLEAN)
    parts = pd.concat([whole.within(window).counts() for window in ([2000, cut], [cut, 2020])])
    sums = [each.groupby(["from", "to", "age"])[["events", "exposure"]].sum() for each in (parts, whole.counts())]
    pd.testing.assert_frame_equal(*sums)


def test_ages_and_calendar_times_bound_undated_stays(read):
    found = read("id,from,to,start_age,end_age,start_year\n1,well,dead,38.5,45,2000\n").within([2000, 2004], [40, 90])
    table = found.counts(["time"]).query("to == 'dead'")
    assert table[["age", "time", "exposure"]].values.tolist() == [
        [40, 1, 0.5], [40, 2, 0.5], [41, 2, 0.5], [41, 3, 0.5], [42, 3, 0.5]
    ]  # fmt: skip
    assert table["events"].sum() == 0


def test_a_change_of_covariate_carries_on_the_sojourn_and_a_move_restarts_it(read):
    text = "id,from,to,start_age,end_age,smoker\n1,well,sick,42,43,no\n1,well,well,40,42,yes\n1,sick,NA,43,44,no\n"
    stays = read(text).stays
    assert stays[["start_time", "start_sojourn"]].values.tolist() == [[0, 0], [2, 2], [3, 0]]


def test_moves_on_one_day_may_come_in_any_order(read):
    text = "id,from,to,start_age,end_age\n1,well,dead,41,41\n1,sick,well,41,41\n1,well,sick,40,41\n"
    assert read(text).counts()["events"].sum() == 3


def test_ids_are_text_so_that_007_is_not_7(read):
    assert len(read("id,from,to,start_age,end_age\n007,well,,40,41\n7,well,,40,41\n").records) == 2


def test_a_missing_column_is_named_with_its_fix(read):
    with pytest.raises(ms.InputError, match=r'no column "birth_date".*columns = '):
        read(CLEAN.replace("birth_date", "dob"))
