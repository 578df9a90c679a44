"""The bundled study whose histories are simulated from known rates."""

import runpy

import numpy as np
import pytest

import msmodel as ms

pytestmark = pytest.mark.filterwarnings("ignore:.*rows were excluded")


@pytest.fixture(scope="module")
def study():
    return ms.load_study("sickness_histories")


@pytest.fixture(scope="module")
def script(study):
    return runpy.run_path(str(study.path.with_name("simulate.py")))


def test_its_file_is_what_its_script_writes(study, script):
    written = script["histories"]().to_csv(index=False, lineterminator="\n")
    assert written == study.path.with_name("histories.csv").read_text()


def test_its_fits_recover_the_rates_that_it_was_simulated_from(study, script):
    for move in script["TRUTH"]:
        cells = study.data.of_move(move)
        for sex, rows in cells.groupby("sex"):
            ages = rows["age"] + 0.5
            truth = script["intensity"](move, ages, sex)
            error = np.log(study.model.rates[" -> ".join(move)](age=ages, sex=sex) / truth)
            # Weighted by expected events, squared errors sum to a chi-square on at most three parameters.
            assert (truth * rows["exposure"]) @ error**2 < 11.3


def test_its_reference_table_is_found_a_quarter_too_heavy(study):
    ((_, tables),) = study.actual_expected.items()
    assert tables[()]["lower"][0] < 1 / 1.25 < tables[()]["upper"][0] < 1
    assert tables["time",]["time"].tolist() == [0, 2, 5, 10]
    for table in tables.values():
        assert table[["actual", "expected"]].sum().tolist() == pytest.approx(
            tables[()].loc[0, ["actual", "expected"]].tolist()
        )
