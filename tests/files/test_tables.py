import warnings

import numpy as np
import pandas as pd
import pytest
import xlsxwriter

from msmodel.errors import InputError, ModelWarning
from msmodel.files import Source, grids, read_table, read_text

CLEAN = "policy,age,sum_assured,rate\n007,40.5,1250000,0.0007\nZoë,41,2000.25,0.125\n"
EXPECTED = {"policy": ["007", "Zoë"], "age": [40.5, 41], "sum_assured": [1250000, 2000.25], "rate": [0.0007, 0.125]}
ROWS = [list(EXPECTED), *zip(*EXPECTED.values(), strict=True)]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "lives.csv"


@pytest.fixture
def read(path):
    def read(content=None, **settings):
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        names = {"required": ["age"], "optional": ["sum_assured", "rate"], "numbers": ["age"], "text": ["policy"]}
        return read_table(path, **names | settings)

    return read


def write_workbook(path, sheets):
    with xlsxwriter.Workbook(path) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 1, row)


SAVED = {
    "clean": CLEAN,
    "mark and Windows lines": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "loose accent": CLEAN.replace("ë", "e\u0308"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "named separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "title and gaps": 'Age\n"In force, at\nyear end",,,\n\n' + CLEAN.replace("\n", "\n,,,\n\n"),
    "units": CLEAN.replace("rate\n", "rate\n,(years),[£],---\n"),
    "spaces": CLEAN.replace(",", " ,\u00a0"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "header repeated": CLEAN.replace("Zoë", "policy,age,sum_assured,rate\nZoë"),
    "row numbers": ",policy,age,sum_assured,rate\n0,007,40.5,1250000,0.0007\n1,Zoë,41,2000.25,0.125",
    "as displayed": 'Policy, AGE, Sum Assured, Rate\n="007", 40.5, "£1,250,000", 0.07%\nZoë, 41, "£2,000.25", 12.5 %',
    "German": "policy;age;sum_assured;rate\n007;40,5;1.250.000 €;7E-04\nZoë;41;2.000,25 €;,125",
    "French": "policy;age;sum_assured;rate\n007;40,5;1\u202f250\u202f000;0,7‰\nZoë;41;2 000,25;0,125",
    "Swiss and Indian": "policy;age;sum_assured;rate\n007;40.5;12,50,000;0.0007\nZoë;+41;2'000.25;0.125",
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, form):
    with warnings.catch_warnings(action="error"):
        assert read(SAVED[form]).to_dict("list") == EXPECTED


def test_workbooks_and_parquet_read_the_same_whatever_their_name(read, path):
    write_workbook(path, {"Notes": [["Read me"]], "Lives": [["In force"], [], *ROWS]})
    assert read().to_dict("list") == EXPECTED
    assert list(read().index) == [4, 5]
    pd.DataFrame(EXPECTED, index=[7, 3]).astype({"rate": "float32", "policy": "category"}).to_parquet(path)
    assert read().to_dict("list") == EXPECTED


def test_a_stored_number_is_never_taken_for_thousands(read, path):
    write_workbook(path, {"Lives": [["age", "policy"], [1.125, 12], ["40,5", 13]]})
    assert read().to_dict("list") == {"age": [1.125, 40.5], "policy": ["12", "13"]}


def test_rival_sheets_need_the_sheet_setting(read, path):
    write_workbook(path, {"Men": ROWS[:2], "Women": ROWS})
    with pytest.raises(InputError, match=r'several sheets.*sheet = "Men"'):
        read()
    assert len(read(sheet="women")) == len(read(sheet=2)) == 2
    with pytest.raises(InputError, match='Did you mean "Women"'):
        read(sheet="Woman")


def test_a_code_page_is_read_with_a_caution_that_the_setting_removes(read):
    with pytest.warns(ModelWarning, match='cp1252, which gives "Zoë".*encoding ='):
        assert read(CLEAN.encode("cp1252")).to_dict("list") == EXPECTED
    with warnings.catch_warnings(action="error"):
        assert read("policy,age\nŁódź,4".encode("cp1250"), encoding="cp1250")["policy"].item() == "Łódź"


def test_a_doubtful_decimal_mark_is_settled_by_the_file_or_the_setting(read):
    with pytest.raises(InputError, match=r'row 2: sum_assured is "1\.250".*decimal = ","'):
        read("age;sum_assured\n40;1.250")
    assert read(**Source(decimal=",").settings)["sum_assured"].item() == 1250
    assert read(decimal=".")["sum_assured"].item() == 1.25
    assert read("age;sum_assured\n40,5;1.250")["sum_assured"].item() == 1250
    assert read("age;sum_assured\n40.5;1.250")["sum_assured"].item() == 1.25


@pytest.mark.parametrize(("group", "decimal"), [("", "."), (",", "."), (".", ","), (" ", ","), ("'", ".")])
def test_random_numbers_survive_each_convention_exactly(read, group, decimal):
    random = np.random.default_rng(3)
    written = [
        f"{value:,.{random.integers(6)}f}" for value in random.normal(size=300) * 10 ** random.uniform(-2, 9, 300)
    ]
    local = [text.translate({ord(","): group, ord("."): decimal}) for text in written]
    table = read("\n".join(["age;x", *(f"{text};{text}" for text in local)]))
    assert list(table["age"]) == list(table["x"]) == [float(text.replace(",", "")) for text in written]


def test_other_columns_take_the_type_of_their_cells(read):
    table = read("age,n,gaps,smoker,code,region\n1,(2),NA,TRUE,01,NA\n,3,4,false,02,EU")
    assert table.drop(columns=["age", "gaps"]).values.tolist() == [[-2, True, "01", "NA"], [3, False, "02", "EU"]]
    np.testing.assert_array_equal(table[["age", "gaps"]], [[1, np.nan], [np.nan, 4]])


def test_a_state_named_total_is_no_row_of_totals(read):
    assert len(read("state,age\npartial,40\npartial,41\ntotal,42")) == 3


def test_a_chosen_column_displaces_one_with_our_name(read):
    assert read("age,Age Now\n30,35", columns={"age": "age now"}).to_dict("list") == {"age_in_file": [30], "age": [35]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("age,x\n1,2\n\nSource: our records", "from row 4, was taken for notes"),
        ("age,x\n1,1\n2,2\n3,3\n4,4O", 'row 5: x is "4O" among numbers'),
        ("policy,age,state\na,1,sick\nb,2,sick\nTotal,4,", "row 4: this row of totals"),
        ("policy;age\na;1,5\nb;2\nGrand total;3,5", "row 4: this row of totals"),
        ("age,,x\n1,a,2", "column 2 has no name"),
    ],
)
def test_nothing_is_set_aside_silently(read, content, message):
    with pytest.warns(ModelWarning, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("", {}, "is empty"),
        ("age\n", {}, "no rows"),
        ("Ages,x\n1,2", {}, 'no column "age".*columns = { age = "Ages" }'),
        ("age,Age\n1,2", {}, "two columns"),
        ("years\n1", {"columns": {"age": "yeras"}}, 'Did you mean "years"'),
        ("Title\nage,x\n\n1,2\n\nforty,2", {}, 'row 6: age is "forty", which is not a number'),
        ("age\n\n1\n\ninf", {}, "row 5: .*not a number"),
        ("age\n1e999", {}, "too large"),
        ("age;x\n1.5;1\n2.5;1\n3,5;1", {}, 'row 4: age is "3,5", but the rest of the column'),
        ("age,sum_assured\n40,10,000", {}, "row 2: .*beyond the last column"),
        ('age,x\n1,"a\n2,b\n3,c', {}, "never closed"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", {}, "not a text file"),
        (b"PK\x03\x04 cut short", {}, "cannot be read as a workbook"),
        ("policy,age\nZoë,1\n".encode() + b"\xe9,2", {}, "line 3: a character is not UTF-8"),
        (b"PAR1 cut short", {}, "cannot be read as a Parquet"),
        (CLEAN, {"sheet": "Lives"}, "not a workbook"),
        (CLEAN, {"encoding": "utf-9"}, "not an encoding"),
        (CLEAN, {"encoding": "ascii"}, "not valid ascii"),
        (CLEAN, {"separator": "comma"}, "one character"),
        ("age" + ",x" * 2000 + "\n1", {}, "limits are 2,000 columns"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(read, content, settings, message):
    with pytest.raises(InputError, match=f"^lives.csv.*{message}"):
        read(content, **settings)


def test_a_file_past_its_limit_is_refused_unread(read, path):
    with path.open("wb") as file:
        file.truncate(grids.MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="limit for a text file is 1,000 MB"):
        read()
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "age")
        sheet.write("XFD1048576", "stray")
    with pytest.raises(InputError, match="1,048,576 rows and 16,384 columns"):
        read()


def test_a_missing_file_suggests_its_neighbour(path):
    path.write_text(CLEAN, encoding="utf-8")
    with pytest.raises(InputError, match=r'no such file. Did you mean "lives\.csv"'):
        read_table(path.with_name("live.csv"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_a_study_saved_by_a_windows_editor_reads_as_typed(path, encoding):
    path.write_bytes('title = "£100 \u2013 cover"\r\nstates =\u00a0[]\r\n'.encode(encoding))
    assert read_text(path) == 'title = "£100 \u2013 cover"\nstates = []\n'


@pytest.mark.parametrize(("formula", "shown"), [("=1/0", "#DIV/0!"), ("=Gone!A1", "#REF!")])
def test_an_error_in_a_workbook_is_not_taken_for_an_empty_cell(read, path, formula, shown):
    with xlsxwriter.Workbook(path) as book:
        book.add_worksheet("Notes").write_formula("B3", "=NA()", value="#NUM!")
        sheet = book.add_worksheet("Lives & more")
        for number, row in enumerate([["policy", "age"], ["A", 40], ["B"]], 1):
            sheet.write_row(number, 26, row)
        sheet.write_formula("AB4", formula, value=shown)
    with pytest.raises(InputError, match=f'row 4: age is "{shown}", which is not a number'):
        read()


def test_a_formula_that_was_never_calculated_is_not_taken_for_an_empty_cell(read, path):
    pd.DataFrame({"policy": ["A", "B"], "age": [40, "=B2+1"]}).to_excel(path.with_suffix(".xlsx"), engine="openpyxl")
    with pytest.raises(InputError, match=r'row 3: age is "=B2\+1", which is not a number'):
        read(path.with_suffix(".xlsx").read_bytes())
