import math

import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.model import Formula, RateTable
from msmodel.model.fields import as_years


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2 ** 2 + 10 / 4", -1.5),
        ("max(1, age, 3) + min(age, 3) + floor(2.9) + sqrt(exp(log(4)))", 47),
        ("where(30 < age <= 40 and not age == 35, 1, 2)", 1),
        ("(age > 30) + (age > 35) - (age > 50)", 2),
        ("where((age < 30) | (sex != 'MALE'), 1, 2)", 2),
        ("level *\r\n age", 20),
        (" + ".join(["0.5"] * 300), 150),
    ],
)
def test_formulas_mean_what_they_say(text, expected):
    assert Formula(text, {"level": 0.5})(age=40, sex="male") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "not allowed"),
        ("__import__('os')", 'calls "__import__"'),
        ("import os", "cannot be read"),
        ("age.real", "not allowed"),
        ("[age][0]", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("epx(age)", 'Did you mean "exp"'),
        ("10 ^ age", r"as \*\*"),
        ("0,05", "decimal point"),
        ("age > 1 & time < 2", '"and"'),
        ("where(age, 1)", "takes 3"),
        ("1" + " + 1" * 500, "limit is 2,000"),
        ("-" * 1500 + "1", "too deeply|too complex"),
        ("9 ** 9 ** 9", "overflows"),
        ("'a' * 3", "is text"),
        ("0.01 - 0.02", "negative"),
        ("log(-1)", "not a number"),
    ],
)
def test_bad_formulas_are_refused_with_their_cause(text, message):
    with pytest.raises(ms.InputError, match=message):
        ms.Model({"a -> b": text})


def test_thresholds_are_found():
    formula = Formula("where(age < limit, 1, 2) * max(0, 3 - age / 20) * floor(2 * time)", {"limit": 47.3})
    assert formula.breaks("age") == pytest.approx([47.3, 60], abs=1e-11)
    assert formula.breaks("time")[:3] == pytest.approx([0.5, 1, 1.5], abs=1e-11)


def test_an_amount_splits_into_size_and_shape():
    size, shape = Formula("0.5 * income * 1.03 ** time / (12 * (1 + age))").factors()
    assert (size.variables, shape.variables) == ({"income"}, {"time", "age"})
    assert size(income=48) * shape(time=1, age=1) == pytest.approx(1.03)


def test_where_asks_a_table_only_for_its_own_ages():
    young = RateTable(pd.DataFrame({"age": [20, 30], "rate": [0.1, 0.2]}), "intensity")
    assert Formula("where(age < 40, young, 1)", {"young": young})(age=[25, 35, 80]).tolist() == [0.1, 0.2, 1]


def test_a_function_for_one_life_at_a_time_works():
    model = ms.Model({"a -> b": lambda age: math.exp(-age) if age < 2 else 0.5})
    assert model.rates["a -> b"](age=np.array([0, 3])).tolist() == [1, 0.5]


def test_periods_may_be_text():
    assert [as_years(each) for each in ("13 weeks", "28 days", "6 Months", 2)] == pytest.approx(
        [91 / 365.25, 28 / 365.25, 0.5, 2]
    )
