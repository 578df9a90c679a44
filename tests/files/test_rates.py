"""The XTbML here is made up, in the layouts that the Society of Actuaries' library uses."""

import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.errors import InputError, ModelWarning
from msmodel.files import read_rates


def part(axes, values, description=""):
    def cells(row):
        return "<Axis>" + "".join(f'<Y t="{key}">{value}</Y>' for key, value in row.items()) + "</Axis>"

    body = (
        cells(values) if len(axes) == 1 else "".join(f'<Axis t="{t}">{cells(row)}</Axis>' for t, row in values.items())
    )
    definitions = "".join(f"<AxisDef><AxisName>{axis}</AxisName></AxisDef>" for axis in axes)
    about = f"<ScalingFactor>0</ScalingFactor><TableDescription>{description}</TableDescription>{definitions}"
    return f"<Table><MetaData>{about}</MetaData><Values>{body}</Values></Table>"


def xtbml(*parts, title="Made up", content="Insured Lives Mortality"):
    about = f"<ContentType>{content}</ContentType><TableName>{title}</TableName>"
    head = f'<?xml version="1.0" encoding="utf-8"?><XTbML><ContentClassification>{about}</ContentClassification>'
    return f"{head}{''.join(parts)}</XTbML>"


ULTIMATE = part(["Age"], {40: 0.1, 41: 0.2, 42: 0.3, 43: 0.4, 44: 1})
SELECT = part(["Age", "Duration"], {40: {1: 0.01, 2: 0.02}, 41: {1: 0.03, 2: 0.04}})
TERMINATION = xtbml(
    part(["Week", "Age"], {week: {40: 0.1, 41: 0.05} for week in range(1, 14)}),
    part(["Month", "Age"], {month: {40: 0.02, 41: 0.02} for month in range(4, 25)}),
    part(["Year", "Age"], {3: {40: 0.3, 41: 0.3}, 4: {40: 0.2, 41: ""}}),
    content="Claim Termination",
)


@pytest.fixture
def read(tmp_path):
    def read(text, *holds, saved_as="utf-8", **settings):
        (tmp_path / "rates").write_text(text, encoding=saved_as)
        return read_rates(tmp_path / "rates", *holds, **settings)

    return read


def survival(rate, years, **policy):
    occupancy = ms.project(ms.Model({"in -> out": rate}), pd.DataFrame([policy]), years=years).occupancy
    return occupancy.query("state == 'in'")["probability"].tolist()[1:]


@pytest.mark.parametrize("dash", ["-", " \u2013 ", "\u2014", " to "])
def test_age_bands_with_any_dash_cover_their_last_age(read, dash):
    rate = read(f"Age,Rate\n20{dash}24,1%\n25{dash}34,2%\n", "intensity")
    assert rate(age=[20, 24.9, 25, 35]).tolist() == [0.01, 0.01, 0.02, 0.02]
    with pytest.raises(InputError, match="20 up to 35"):
        rate(age=35.1)


def test_bands_may_be_open_at_either_end(read):
    assert read("age,rate\nunder 20,1\n20-89,2\n90+,3\n", "intensity")(age=[0, 89.9, 140]).tolist() == [1, 2, 3]


def test_a_gap_between_bands_is_refused(read):
    with pytest.raises(InputError, match=r'row 2: age "20-24" does not end where'):
        read("age,rate\n20-24,1\n30-34,2\n", "intensity")


@pytest.mark.parametrize("keys", [("0-0.25", "0.25-2", "2+"), ("0", "3 months", "2 years")])
def test_durations_may_be_bands_or_periods(read, keys):
    rate = read("sojourn,rate\n" + "".join(f"{key},{n}\n" for n, key in enumerate(keys)), "intensity")
    assert rate(sojourn=[0.24, 0.26, 2.1]).tolist() == [0, 1, 2]


def test_one_column_of_a_wide_table_per_thousand(read):
    rate = read("x;Men;Women\n40;1,5;1,2\n", "intensity", columns={"age": "x", "rate": "Women"}, keys=["age"], per=1000)
    assert rate(age=40.5) == pytest.approx(0.0012)


def test_a_plain_table_must_say_what_it_holds(read):
    with pytest.raises(InputError, match="holds is missing"):
        read("age,rate\n40,0.1\n")


@pytest.mark.parametrize("saved_as", ["utf-8", "utf-8-sig", "utf-16"])
def test_xtbml_holds_probabilities_and_its_last_age_closes_it(read, saved_as):
    rate = read(xtbml(ULTIMATE), saved_as=saved_as)
    assert survival(rate, 6, age=40) == pytest.approx(np.cumprod([0.9, 0.8, 0.7, 0.6, 0, 0]), abs=1e-7)


def test_xtbml_carries_its_age_basis(read):
    text = xtbml(ULTIMATE, title="Made up, ANB")
    with pytest.warns(ModelWarning, match="age nearest birthday.*age_at"):
        assert read(text)(age=[40.4, 40.6]) == pytest.approx(-np.log([0.9, 0.8]))
    assert survival(read(text, age_at="anniversary"), 2, age=40.7) == pytest.approx([0.8, 0.8 * 0.7])


@pytest.mark.parametrize(
    ("title", "age", "deaths"),
    [("ALB", 40.7, [0.01, 0.02, 0.3, 0.4]), ("ANB", 40, [0.01, 0.02, 0.3, 0.4]), ("ANB", 40.7, [0.03, 0.04, 0.4, 1])],
)
def test_a_life_follows_its_select_row_and_then_the_ultimate_column(read, title, age, deaths):
    found = survival(read(xtbml(SELECT, ULTIMATE, title=title)), 4, age=age)
    assert found == pytest.approx(np.cumprod(1 - np.array(deaths)), abs=1e-7)


def test_a_select_table_laid_out_by_attained_age_is_read_along_its_diagonals(read):
    select = SELECT.replace("<TableDescription>", "<TableDescription>values of q[x-t]+t")
    assert read(xtbml(select, ULTIMATE))(issue_age=40, time=[0.5, 1.5]) == pytest.approx(-np.log([0.99, 0.96]))


def test_a_termination_table_runs_in_weeks_then_months_then_years_from_the_age_at_disablement(read):
    rate = read(TERMINATION)
    assert rate(age=41.1, sojourn=[0.2, 0.05]) == pytest.approx(-np.log([0.9, 0.95]) * 365.25 / 7)
    two_years = 0.9**13 * 0.98**21
    expected = [0.9**13 * 0.98**9, two_years, two_years * 0.7]
    model = ms.Model({"in -> out": read(TERMINATION, extend=True)})
    found = ms.project(model, pd.DataFrame({"age": [40.5]}), years=3).occupancy.query("state == 'in'")
    assert found["probability"].tolist()[1:] == pytest.approx(expected, rel=1e-4)


def test_alternative_parts_need_a_choice(read):
    text = xtbml(part(["Duration"], {1: 0.1}, "by number"), part(["Duration"], {1: 0.2}, "by amount"))
    with pytest.raises(InputError, match=r"part = 1 .* 1: by number; 2: by amount"):
        read(text)
    assert read(text, part=2)(time=0.5) == pytest.approx(-np.log(0.8))


def test_central_ages_stand_for_their_bands(read):
    with pytest.warns(ModelWarning, match="such as 25-29"):
        rate = read(xtbml(part(["Age"], {22: 0.1, 27: 0.2})), "intensity")
    assert rate(age=[20, 24.9, 25, 30]).tolist() == [0.1, 0.1, 0.2, 0.2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<?xml version="1.0"?><!DOCTYPE x [<!ENTITY a "b">]><XTbML>&a;</XTbML>', "entities"),
        (xtbml(ULTIMATE)[:-20], "not well-formed"),
        ('<?xml version="1.0"?><Workbook/>', "no XTbML table"),
        (xtbml(ULTIMATE, content="Projection Scale"), "not rates of decrement"),
        (xtbml(ULTIMATE.replace("0.3", "high")), '"high" is not a number'),
        (xtbml(part(["Week"], {4: 0.1}, "Months 4-36")), "axis is in weeks"),
    ],
)
def test_xtbml_that_cannot_be_trusted_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_study_names_an_xtbml_file_as_any_other_table(tmp_path):
    (tmp_path / "t.xml").write_text(xtbml(SELECT, ULTIMATE))
    (tmp_path / "study.toml").write_text(
        'states = ["in", "out"]\n[transitions]\n"in -> out" = { table = "t.xml" }\n[policies]\nage = 40\nterm = 3\n'
    )
    study = ms.load_study(tmp_path)
    study.check()
    assert study.rate_table()["rate"].tolist()[:2] == pytest.approx(-np.log([0.99, 0.97]))


def test_columns_that_tell_no_rows_apart_are_not_keys(read):
    with pytest.warns(ModelWarning, match="notes, lx was not taken for a key"):
        rate = read("age,sex,lx,rate,Notes\n40,male,1000,0.1,\n41,male,900,0.2,estimate\n", "intensity")
    assert rate.variables == {"age", "sex"}


def test_select_rates_that_only_look_laid_out_by_attained_age_are_asked_about(read):
    text = xtbml(part(["Age", "Duration"], {40: {1: 0.01}, 41: {1: 0.03, 2: 0.02}, 42: {2: 0.04}}), ULTIMATE)
    with pytest.raises(InputError, match="select_by"):
        read(text)
    assert read(text, select_by="attained age")(issue_age=40, time=1.5) == pytest.approx(-np.log(0.98))


def test_an_ultimate_column_laid_out_by_issue_age_is_asked_about(read):
    select = part(
        ["Age", "Duration"], {age: {n: 1e-5 * 1.1 ** (age + n - 1) for n in range(1, 16)} for age in (40, 41)}
    )
    text = xtbml(select, part(["Age"], {age: 1e-5 * 1.1 ** (age + 15) for age in range(40, 60)}))
    with pytest.raises(InputError, match="ultimate_by"):
        read(text)
    assert read(text, ultimate_by="issue age")(issue_age=40, time=17.5) == pytest.approx(-np.log(1 - 1e-5 * 1.1**57))


def test_an_axis_is_what_its_description_or_the_user_says(read):
    assert read(xtbml(part(["Duration"], {19: 0.1, 20: 0.2}, "Minimum Attained Age: 19"))).variables == {"age"}
    rate = read(xtbml(part(["Week"], {4: 0.1}, "Months 4-36")), columns={"month": "Week"})
    assert rate(time=0.3) == pytest.approx(-12 * np.log(0.9))


def test_rows_numbered_from_1_take_the_ages_described(read):
    with pytest.warns(ModelWarning, match="ages 10 to 11"):
        rate = read(xtbml(part(["Age"], {1: 0.1, 2: 0.2}, "Minimum Age: 10. Maximum Age: 11")), "intensity")
    assert rate(age=11) == 0.2


def test_monthly_rates_need_their_period(read):
    text = xtbml(part(["Age"], {40: 0.2, 41: 0.3}, "Monthly Mortality Rates per Thousand"))
    with pytest.raises(InputError, match=r'period = "1 month".*per = 1000'):
        read(text)
    assert read(text, period="1 month", per=1000)(age=40) == pytest.approx(-12 * np.log(0.9998))
    assert read(xtbml(part(["Duration"], {1: 0.2}, "Monthly Premium Lapse Rates")))(time=0) == pytest.approx(
        -np.log(0.8)
    )


def test_quarters_take_the_place_of_the_year_that_they_make_up(read):
    quarters = part(["Month", "Age"], {month: {40: 0.1} for month in range(9, 24, 3)}, "Quarterly Rates")
    rate = read(xtbml(quarters, part(["Year", "Age"], {2: {40: 0.3}, 3: {40: 0.2}}), content="Claim Termination"))
    sojourn = np.array([0.8, 1.9, 2.1])
    assert rate(age=40 + sojourn, sojourn=sojourn) == pytest.approx(-np.log([0.9**4, 0.9**4, 0.8]))


@pytest.mark.parametrize(
    "text",
    [
        xtbml(part(["Age"], {40: 1, 41: 0.9, 42: 0.5})),
        xtbml(part(["Month", "Age"], {11: {40: 0.5}, 12: {40: 0.4}}), part(["Year", "Age"], {2: {40: 0.2}})),
    ],
)
def test_survivors_are_known_by_their_shape(read, text):
    with pytest.raises(InputError, match='holds = "survivors"'):
        read(text)


def test_a_last_band_may_be_described_as_open(read):
    rate = read(xtbml(part(["Duration"], {1: 0.1, 2: 0.2}, "Maximum Policy Duration: 2 and over")), "intensity")
    assert rate(time=40) == 0.2


def test_the_export_of_an_ultimate_table_keeps_its_age_basis(read):
    text = 'Table Name:,"Made up, ANB"\n\nTable # ,1\n\nRow\\Column,1\n40,0.1\n41,0.2\n'
    for settings in ({}, {"holds": "probability", "columns": {"age": "Row\\Column", "rate": "1"}}):
        assert read(text, age_at="moment", **settings)(age=40.6) == pytest.approx(-np.log(0.8))
