import numpy as np
import pandas as pd
import pytest

from msmodel.errors import InputError
from msmodel.report import Step


@pytest.mark.parametrize(
    "overrides", [{"basis.interest": 0.03}, ["basis.interest=0.03"], "basis.interest=0.03", '{"basis.interest": 0.03}']
)
def test_overrides_may_come_as_papermill_injects_them(overrides):
    assert Step("pricing", "disability_income", overrides).study.basis.discount(1) == pytest.approx(1 / 1.03)


@pytest.mark.parametrize(("name", "value"), [("study", None), ("overrides", 3), ("overrides", "{a"), ("out", False)])
def test_a_parameter_of_the_wrong_kind_is_named(name, value):
    with pytest.raises(InputError, match=f"^{name} "):
        Step("pricing", **{"study": "disability_income", name: value})


@pytest.mark.parametrize("rows", [4, 60_000])
def test_a_table_of_any_length_reads_back_unrounded(tmp_path, rows):
    names = np.resize(["007", 'a "b", c', "two\nlines", "=1+1 é"], rows)
    table = pd.DataFrame({"policy": names, "value": np.random.default_rng(0).lognormal(0, 20, rows), "count": 3})
    table.loc[1, "value"] = np.nan
    Step("pricing", "disability_income", out=tmp_path).save("values", table)
    found = pd.read_csv(tmp_path / "tables/values.csv", float_precision="round_trip")
    pd.testing.assert_frame_equal(found, table.replace({"=1+1 é": "'=1+1 é"}), rtol=1e-13, atol=0)
    assert pd.read_parquet(tmp_path / "tables/values.parquet")["policy"].tolist() == names.tolist()
