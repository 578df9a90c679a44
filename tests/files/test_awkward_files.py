"""Files that would lose rows, give wrong values or fill the memory."""

import csv
import datetime
import re
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xlsxwriter
from pyarrow import parquet

import msmodel as ms
from msmodel.errors import InputError, ModelWarning
from msmodel.files import parse_dates, read_table
from msmodel.files.safe_csv import write_csv


@pytest.fixture
def path(tmp_path):
    return tmp_path / "lives"


@pytest.fixture
def read(path):
    def read(text=None, **settings):
        if text is not None:
            path.write_text(text)
        return read_table(path, **{"required": ["age"], "numbers": ["age"]} | settings)

    return read


def workbook(path, rows=(["age", "x"], [40, 1], [41, 2]), **options):
    book = xlsxwriter.Workbook(path, options)
    sheet = book.add_worksheet("Lives")
    for number, row in enumerate(rows):
        sheet.write_row(number, 0, row)
    return book, sheet


def rewrite_sheet(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, change(text) if name.endswith("sheet1.xml") else text)


@pytest.mark.parametrize("closing", ['"Scheme 9', 'Scheme 9"', "Scheme 9"])
@pytest.mark.parametrize("between", [0, 5])
def test_stray_quotes_lose_no_rows(read, closing, between):
    lines = ["policy,age,name", "p0,40,a", 'p1,41,"Scheme 1', *["p2,42,b"] * between, f"p9,49,{closing}", "p10,50,c"]
    with pytest.raises(InputError, match="lives, row 3: a quotation mark"):
        read("\n".join(lines))


def test_notes_of_several_lines_and_very_long_cells_are_cells(read):
    notes = ["Flat 2,\n14 High St, Leeds,\nUK", "seen, paid, closed\nthen, later, reopened", "x" * 140_000, '5" nail']
    limit, frame = csv.field_size_limit(), pd.DataFrame({"policy": "p1", "age": 40, "note": notes})
    assert read(frame.to_csv(index=False))["note"].tolist() == notes
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize(
    "text",
    [
        "A title, with a comma\n\n  age   sum_assured   x\n   40          1000   1\n   41                 2\n",
        "age  Sum assured  x\n40   1000         1\n41                2\n",
        '"age" "sum assured" "x"\n40 1000 1\n41 NA 2\n',
    ],
)
def test_columns_set_out_with_spaces_are_found_and_a_blank_keeps_its_place(read, text):
    np.testing.assert_array_equal(read(text, optional=["sum_assured"]), [[40, 1000, 1], [41, np.nan, 2]])


def test_a_blank_that_spaces_cannot_place_is_refused(read):
    with pytest.raises(InputError, match="row 3: it has 2 cells for 3 columns"):
        read("age a b\n40 1 2\n41 33333\n")


def test_a_file_has_its_own_marks_for_no_value(read):
    assert read("age,x\n..,a\n-99,..\n3,b", missing=["..", "-99"]).fillna(0).values.tolist() == [
        [0, "a"], [0, ""], [3, "b"]
    ]  # fmt: skip


def test_a_formula_stored_with_0_and_never_calculated_is_no_zero(read, path):
    workbook(path, [["age", "x"], [40, 1], [41, "=B2*2"]])[0].close()
    with pytest.raises(InputError, match=r'row 3: x is "=B2\*2".*never calculated. Open the workbook'):
        read(optional=["x"])
    with pytest.warns(ModelWarning, match="x has no value"):
        read()
    book, sheet = workbook(path)
    sheet.write_formula("B3", "=B2*2", value=2)
    book.close()
    assert read(optional=["x"])["x"].tolist() == [1, 2]


@pytest.mark.parametrize(
    "change",
    [
        lambda text: re.sub(r'<c (r="\w+") (t="\w+")', r"<c \2 \1", text),
        lambda text: re.sub(r"<(/?)(?=\w)", r"<\1x:", text).replace("xmlns=", "xmlns:x="),
    ],
)
def test_an_error_is_seen_however_the_xml_is_written(read, path, change):
    book, sheet = workbook(path)
    sheet.write_formula("A3", "=Gone!A1", value="#REF!")
    book.close()
    rewrite_sheet(path, change)
    with pytest.raises(InputError, match='row 3: age is "#REF!"'):
        read()


def test_a_merged_cell_holds_for_each_of_its_rows(read, path):
    book, sheet = workbook(path, [[], ["age", "sex"], [40], [41], [42, "M"]])
    sheet.merge_range("A1:B1", "In force")
    sheet.merge_range("B3:B4", "F")
    book.close()
    assert read()["sex"].tolist() == ["F", "F", "M"]


def test_day_numbers_follow_the_workbooks_epoch(read, path):
    days = (datetime.date(2020, 3, 25) - datetime.date(1904, 1, 1)).days
    workbook(path, [["age", "date"], [40, days]], date_1904=True)[0].close()
    with pytest.warns(ModelWarning, match="a day of Excel"):
        assert parse_dates(path, read(text=None, numbers=["age"]).astype(str)[["date"]]).iat[0, 0] == pd.Timestamp(
            "2020-03-25"
        )


def test_long_ids_held_as_floats_keep_their_digits(path):
    pd.DataFrame({"id": [12345678901.0, None, 3]}).to_parquet(path)
    assert read_table(path, text=["id"])["id"].tolist() == ["12345678901", "3"]


@pytest.mark.parametrize(
    ("cell", "message"),
    [("Z1048576", "nearly all blank.*Z1048576"), ("BXY1", "2,001 columns"), ("CZ1048576", "limits")],
)
def test_a_sheet_too_large_is_named_and_refused_before_it_is_loaded(read, path, cell, message):
    book, sheet = workbook(path)
    sheet.write(cell, "stray")
    book.close()
    with pytest.raises(InputError, match=f'sheet "Lives", spans .*{message}'):
        read()


def test_far_cells_that_are_blank_or_on_another_sheet_do_no_harm(read, path):
    book, sheet = workbook(path)
    sheet.write_blank("XFD1048576", None, book.add_format({"bold": True}))
    book.add_worksheet("Notes").write("XFD1048576", "stray")
    book.close()
    assert len(read(sheet="Lives")) == 2
    with pytest.warns(ModelWarning, match='sheet "Notes"'):
        assert len(read()) == 2


def test_text_that_is_stored_once_is_measured_before_it_is_spelt_out(read, path):
    long = "x" * 32_000
    workbook(path, [["age"], [long]])[0].close()
    rows = "".join(f'<row r="{n}"><c r="A{n}" t="s"><v>1</v></c></row>' for n in range(3, 20_000))
    rewrite_sheet(path, lambda text: text.replace("</sheetData>", rows + "</sheetData>"))
    with pytest.raises(InputError, match="MB of text"):
        read()
    column = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), [long])
    parquet.write_table(pa.table({"age": column}), path, store_schema=False, write_statistics=False)
    with pytest.raises(InputError, match=r"3,200\.0 MB"):
        read()


@pytest.mark.parametrize("repeats", [1, 6000])
def test_csv_guards_text_that_a_spreadsheet_would_run_and_parquet_keeps_it(tmp_path, repeats):
    run, plain = ["=1+1", " @SUM(A1)", "+A1", "-2+3", "\tx"], ["-1.5", "-", "a=b", "007"]
    table = pd.DataFrame({"=name": (run + plain) * repeats, "amount": -1.5})
    assert write_csv(table, tmp_path / "t.csv")
    written = pd.read_csv(tmp_path / "t.csv")
    assert written["'=name"].tolist() == ([f"'{text}" for text in run] + plain) * repeats
    assert (written["amount"] == -1.5).all()
    assert pd.read_parquet(tmp_path / "t.parquet").to_dict("list") == table.to_dict("list")
    assert not write_csv(pd.DataFrame({"name": [*plain, None]}), tmp_path / "plain.csv")
    assert not (tmp_path / "plain.parquet").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (r'policies = { file = "rates\table.csv" }', r'"rates\\table.csv", the backslash'),
        ("a" + ".a" * 3000 + " = 1", "nested too deeply"),
        ("a = { " + "a." * 3000 + "a = 1 }", "nested too deeply"),
        ("a = " + "9" * 5000, "too many digits"),
        ("a = [" + "9" * 400 + "]", "too many digits"),
    ],
    ids=range(5),
)
def test_a_study_file_that_cannot_be_meant_is_refused_in_words(path, line, message):
    path.write_text(line)
    with pytest.raises(InputError, match=message):
        ms.load_study(path)


def test_a_column_of_durations_is_not_ignored_in_silence():
    cover = ms.Contract(term=20, benefits={"death": {"on": "* -> dead", "amount": 1}})
    policies = pd.DataFrame({"age": [46], "duration": 10})
    with pytest.warns(ModelWarning, match='valued as new, although they have "duration"'):
        ms.price(ms.Model({"alive -> dead": 0.01}), cover, policies, ms.Basis(interest=0.04))
