import datetime

import pandas as pd
import pytest

from msmodel.errors import InputError, ModelWarning
from msmodel.files import parse_dates, read_table


def parse(*texts, **settings):
    written = pd.DataFrame({"date": texts}, index=range(2, len(texts) + 2))
    return parse_dates("f.csv", written, **settings)["date"].dt.strftime("%Y-%m-%d").fillna("").tolist()


@pytest.mark.parametrize(
    "text",
    [
        *("2020-03-25", "2020/3/25", "2020.03.25", "20200325", "20200325.0", "25032020", "3252020", "2020年3月25日"),
        *("25/03/2020", "3/25/2020", "25.3.2020", "25. 3. 2020", "25-03-2020", "'25/03/2020", "2020-Mar-25"),
        *("25 March 2020", "25-Mar-2020", "25MAR2020", "Mar 25, 2020", "Wednesday, March 25th, 2020"),
        *("25. März 2020", "25 de marzo de 2020", "25 mars 2020", "25MAR2020:00:00:00", "3/25/2020 11:59:00 PM"),
        *("2020-03-25T00:00:00Z", "2020-03-25 23:30:00.000+01:00", "2020-03-25 00:00:00 UTC"),
    ],
)
def test_every_spelling_gives_the_same_date(text):
    assert parse(text) == ["2020-03-25"]


def test_an_ambiguous_date_names_the_setting_that_settles_it():
    with pytest.raises(InputError, match=r'row 3: date is "03/04/2020".*2020-04-03 or 2020-03-04.*date_order'):
        parse("01/01/2020", "03/04/2020")
    assert parse("03/04/2020", date_order="mdy") == ["2020-03-04"]


def test_one_date_in_any_column_settles_the_order_of_all():
    found = parse_dates("f.csv", pd.DataFrame({"a": ["03/04/2020"], "b": ["04/13/2020"]}))
    assert found["a"][0] == pd.Timestamp("2020-03-04")


def test_both_orders_in_one_file_are_refused_unless_one_is_chosen():
    with pytest.raises(InputError, match=r"row 2.*day first.*row 3.*month first"):
        parse("13/04/2020", "04/13/2020")
    assert parse("13/04/2020", "04/13/2020", date_order="dmy") == ["2020-04-13", ""]


def test_dates_that_a_spreadsheet_half_converted_are_refused():
    with pytest.raises(InputError, match="exchanged day and month"):
        parse(*(f"{day}/01/2020" for day in range(13, 19)), *(f"2020-{day:02}-01" for day in range(2, 8)))


@pytest.mark.parametrize(
    "text", ["", "NULL", "2021-02-29", "31/04/2020", "2020", "March 2020", "00000000", "1 jui 2020"]
)
def test_what_is_no_date_is_left_empty(text):
    assert parse(text) == [""]


def test_years_of_two_digits_are_announced_and_births_come_first():
    written = pd.DataFrame({"birth_date": ["25/03/40"], "date": ["01/02/15"]})
    with pytest.warns(ModelWarning, match="two digits.*last_year"):
        assert parse_dates("f.csv", written).iloc[0].dt.year.tolist() == [1940, 2015]
    assert parse("25-Mar-40", last_year=2025) == ["1940-03-25"]


def test_day_numbers_of_excel_are_announced():
    with pytest.warns(ModelWarning, match="Excel"):
        assert parse("43915", "43915.75", "9000") == ["2020-03-25", "2020-03-25", "1924-08-21"]


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_dates_stored_as_dates_need_no_order(tmp_path, suffix):
    frame = pd.DataFrame({"day": [datetime.date(2020, 3, 4), None], "moment": pd.Timestamp("2020-03-04 12:00")})
    getattr(frame, "to_excel" if suffix == "xlsx" else "to_parquet")(path := tmp_path / f"f.{suffix}", index=False)
    found = parse_dates(path, read_table(path, text=list(frame)))
    assert found.iloc[0].tolist() == [pd.Timestamp("2020-03-04")] * 2
    assert found["day"].isna().tolist() == [False, True]


def test_an_order_that_is_not_known_is_refused():
    with pytest.raises(InputError, match='not "DMY"'):
        parse_dates("claims", pd.DataFrame({"paid": ["25/03/2020"]}), "DMY")
