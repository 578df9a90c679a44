import numpy as np
import openpyxl
import pandas as pd
import pytest

from msmodel.errors import InputError
from msmodel.report import Step, workbook

TEXTS = ["=1+1", "007", "<r>a</r>", "https://example.org", "{=A1}"]


@pytest.fixture
def step(tmp_path):
    return Step("pricing", "disability_income", {}, tmp_path / "out")


def test_numbers_are_numbers_and_text_is_never_a_formula(step):
    premiums = [1310.7812345678, 0.5, np.nan, np.inf, -2]
    step.save("premiums", pd.DataFrame({"policy": TEXTS, "net_premium": premiums}), "Each policy")
    workbook.write_workbook(step.out, "=title", [("=a", "=b")], ["pricing"])
    book = openpyxl.load_workbook(step.out / "results.xlsx")
    sheet = book["premiums"]
    assert book.sheetnames == ["Contents", "premiums"]
    assert [cell.value for cell in sheet["A"][1:]] == TEXTS
    assert [cell.value for cell in sheet["B"][1:]] == [1310.7812345678, 0.5, None, "inf", -2]
    assert (sheet["B2"].number_format, sheet.freeze_panes) == ("#,##0.00", "A2")
    assert not any(cell.data_type == "f" for each in book for row in each for cell in row)
    assert pd.read_parquet(step.out / "tables" / "premiums.parquet")["policy"].tolist() == TEXTS
    assert pd.read_csv(step.out / "tables/premiums.csv", dtype=str).policy.tolist() == ["'=1+1", *TEXTS[1:]]


def test_dates_percentages_small_rates_and_large_sums_can_be_read(step):
    columns = {"day": pd.to_datetime(["2024-02-29"] * 2), "margin": [0.08, 0.1], "rate": [0.1234567, 1.23e-6]}
    step.save("kinds", pd.DataFrame(columns | {"npv": [-123456789012.5, 1], "empty": np.nan}))
    (table,) = workbook.write_workbook(step.out, "Title", [("Basis", "4%", "Assumed")], ["pricing"])
    book = openpyxl.load_workbook(step.out / "results.xlsx")
    sheet = book["kinds"]
    assert [cell.number_format for cell in sheet[2][:4]] == ["yyyy-mm-dd", "0.00%", "#,##0.00000000", "#,##0.00"]
    assert sheet["A2"].value == pd.Timestamp("2024-02-29")
    assert sheet.column_dimensions["D"].width > len("-123,456,789,012.50") + 2
    assert list(book["Contents"].values)[-1] == ("Basis", "4%", "Assumed")
    assert book["Contents"]["A4"].hyperlink.location == "'kinds'!A1"
    assert not table["formula_like"]


def test_a_table_too_long_for_a_sheet_stays_whole_in_files_and_the_workbook_says_so(step):
    step.save("long", pd.DataFrame({"x": np.arange(2**20)}))
    workbook.write_workbook(step.out, "Title", [], ["pricing"])
    book = openpyxl.load_workbook(step.out / "results.xlsx")
    assert book.sheetnames == ["Contents"]
    assert "tables/long.csv and tables/long.parquet" in book["Contents"]["B4"].value
    assert len(pd.read_csv(step.out / "tables/long.csv")) == 2**20
    assert len(pd.read_parquet(step.out / "tables/long.parquet")) == 2**20


def test_a_table_name_cannot_lead_out_of_the_folder(step):
    with pytest.raises(InputError, match="cannot name a table"):
        step.save("../x", pd.DataFrame())
