import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.model import RateTable

ROWS = pd.DataFrame({"age": [20, 25, 30], "rate": [0.1, 0.2, 0.3]})


def test_a_row_covers_the_range_up_to_the_next_key():
    assert RateTable(ROWS, "intensity")(age=[20, 24.99, 25, 35]).tolist() == [0.1, 0.1, 0.2, 0.3]


def test_a_probability_becomes_a_constant_intensity():
    assert RateTable(ROWS, "probability")(age=22) == pytest.approx(-np.log(0.9))


def test_age_nearest_birthday_starts_half_a_year_earlier():
    assert RateTable(ROWS, "intensity", age_basis="nearest")(age=[24.4, 24.6]).tolist() == [0.1, 0.2]


def test_outside_its_range_a_table_must_be_extended():
    with pytest.raises(ms.InputError, match=r"age 36 is outside .* 20 up to 35"):
        RateTable(ROWS, "intensity")(age=36)
    assert RateTable(ROWS, "intensity", extend=True)(age=[1, 99]).tolist() == [0.1, 0.3]


def test_each_group_has_its_own_rows():
    table = RateTable(
        pd.concat([ROWS.assign(sex="Male"), ROWS[::2].assign(sex="female", rate=[0.5, 0.6])]), "intensity"
    )
    assert table(age=26, sex=["male", "FEMALE"]).tolist() == [0.2, 0.5]
    with pytest.raises(ms.InputError, match='no rows for sex "mal"'):
        table(age=26, sex="mal")


def test_a_missing_cell_is_named():
    select = RateTable(pd.DataFrame({"age": [20, 20, 21], "time": [0, 1, 0], "rate": [1, 2, 3]}), "intensity")
    with pytest.raises(ms.InputError, match="no row at age 21, time 1"):
        select(age=21, time=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rate": [0.1, -0.2, 0.3]}, "row 1.*negative"),
        ({"rate": [0.1, 0.2, 3]}, "row 2.*above 1"),
        ({"age": [20, 20, 30]}, "repeats"),
    ],
)
def test_bad_rows_are_named(change, message):
    with pytest.raises(ms.InputError, match=message):
        RateTable(ROWS.assign(**change), "probability")
