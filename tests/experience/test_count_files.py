"""Deaths and exposures in two files, laid out as the Human Mortality Database does. The figures are made up."""

import pandas as pd
import pytest

import msmodel as ms
from msmodel.errors import ModelWarning
from msmodel.experience import read_counts

HEAD = "Nowhere, {} (period 1x1), \tChanged: 01 Jan 2026;  version 1\n\n  Year    Age    Female    Male    Total\n"
DEATHS = [(2019, 109, 1, 2, 3), (2020, 108, 30, 6, 36), (2020, 109, 15, 4, 19), (2020, "110+", 10, 1, 11)]
EXPOSURES = [(2020, 108, 50, 12, 62), (2020, 109, 20, 8, 28), (2020, "110+", 12, 1, 13), (2019, 109, 5, 4, 9)]
STUDY = """states = ["alive", "dead"]
transitions = { "alive -> dead" = { fit = "constant" } }
[[data]]
kind = "counts"
file = "Deaths.txt"
"""
MEN = 'exposure = "Exposures.txt"\ncolumns = { events = "Male" }\n'


@pytest.fixture
def load(tmp_path):
    def load(keys, exposures=EXPOSURES):
        for name, rows in (("Deaths", DEATHS), ("Exposures", exposures)):
            lines = ["{:>6}{:>7}{:>10.2f}{:>8.2f}{:>9.2f}".format(*row) for row in rows]
            (tmp_path / f"{name}.txt").write_text(HEAD.format(name) + "\n".join(lines))
        (tmp_path / "study.toml").write_text(STUDY + keys)
        return ms.load_study(tmp_path / "study.toml")

    return load


@pytest.mark.parametrize("keys", [MEN, MEN.replace('"Exposures.txt"', '{ file = "Exposures.txt" }\nseparator = " "')])
def test_one_sex_is_read_from_both_files_and_the_last_band_is_left_out_with_a_remark(load, keys, tmp_path):
    study = load(keys + "window = [2020, 2021]")
    with pytest.warns(ModelWarning, match=r'"110\+" .* left out with its 1 events'):
        assert study.experience.values.tolist() == [
            ["alive", "dead", 108, 1, 6, 12, 2020], ["alive", "dead", 109, 1, 4, 8, 2020]
        ]  # fmt: skip
    assert study.fits["alive -> dead"](age=109) == pytest.approx(0.5)
    (tmp_path / "child").mkdir()
    (tmp_path / "child" / "study.toml").write_text('extends = "../study.toml"')
    assert tmp_path / "Exposures.txt" in ms.load_study(tmp_path / "child").inputs


def test_the_sexes_side_by_side_become_a_covariate(load):
    keys = 'exposure = "Exposures.txt"\nacross = { sex = ["Female", "Male"] }\nages = [109, 110]\ncovariates = ["sex"]'
    found = load(keys).experience
    assert list(found.columns[4:]) == ["events", "exposure", "sex"]
    assert found.iloc[:, 4:].values.tolist() == [[1, 5, "Female"], [15, 20, "Female"], [2, 4, "Male"], [4, 8, "Male"]]


@pytest.mark.parametrize(
    ("exposures", "message"),
    [
        (EXPOSURES[1:], "Deaths.txt, row 5: Exposures.txt has no row with its year and age"),
        ([*EXPOSURES, (2018, 109, 5, 4, 9)], "Exposures.txt, row 8: Deaths.txt has no row"),
        ([*EXPOSURES, EXPOSURES[0]], "Exposures.txt, row 8: an earlier row"),
    ],
)
def test_a_row_with_no_one_partner_is_refused(load, exposures, message):
    with pytest.raises(ms.InputError, match=message):
        _ = load(MEN, exposures).experience


def test_an_open_band_at_an_ordinary_age_needs_its_centre_or_to_be_left_out():
    counts = pd.DataFrame({"age": ["80-84", "85+"], "events": [50, 90], "exposure": [1000, 600]})
    with pytest.raises(ms.InputError, match=r"open_band = 90, or leave it out with ages = \[0, 85\]"):
        read_counts(counts, moves="alive -> dead")
    assert read_counts(counts, move="alive -> dead", ages=[0, 85])["age"].tolist() == [80]
    assert read_counts(counts, move="alive -> dead", open_band=89.5)[["age", "width"]].values.tolist()[1] == [85, 9]
    with pytest.raises(ms.InputError, match="is cut by the limits"):
        read_counts(counts, move="alive -> dead", ages=[0, 82])
    with pytest.raises(ms.InputError, match='add move = "alive -> dead"'):
        read_counts(counts, moves="alive -> dead, lapsed")
