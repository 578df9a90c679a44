"""Tables in the shapes that their publishers give them. The numbers are made up."""

import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.errors import InputError, ModelWarning
from msmodel.files import read_rates, read_table
from msmodel.files.curves import read_curve

pytestmark = pytest.mark.filterwarnings("error::msmodel.errors.ModelWarning")

SIDE_BY_SIDE = """National life table,,,,,,,
,,,,,,,
Age,Males,,,,Females,,
x,mx,qx,lx,,mx,qx,lx
40,0.001501,0.0015,1000,,0.0009,0.0009,1000
41,0.001601,0.0016,998.5,,0.001,0.001,999.1
"""
SPACED = """Nowhere, Life tables (period 1x1), \tChanged: 01 Jan 2026;  version 1

  Year    Age      mx       qx     ax     lx     dx     Lx
  2019    109    0.60     0.45   0.50    100     45     78
  2019   110+    0.70     1.00   1.40     55     55     77
  2020    109    0.65     0.50   0.50    200    100    150
  2020   110+       .     1.00   1.40    100    100    140
"""


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return tmp_path / "t.csv"

    return saved


def chance(rate, years=1, **at):
    return -np.expm1(-rate(**at) * years)


def test_sexes_side_by_side_are_told_apart_by_the_row_above(saved):
    path = saved(SIDE_BY_SIDE)
    with pytest.raises(InputError, match='"Males qx" or "Females qx"'):
        read_rates(path, "probability", columns={"rate": "qx", "age": "x"}, keys=["age"])
    assert chance(read_rates(path, "probability", columns={"rate": "Females qx"}), age=40) == pytest.approx(0.0009)
    both = read_rates(path, "probability", across="sex", headings={"M": "Males qx", "F": "females qx"})
    assert chance(both, age=41, sex=["m", "f"]) == pytest.approx([0.0016, 0.001])
    blocks = read_rates(path, "survivors", across="sex", columns={"rate": "lx"})
    assert chance(blocks, age=40, sex=["males", "females"]) == pytest.approx([0.0015, 0.0009])


def test_blocks_may_each_repeat_the_ages(saved):
    rate = read_rates(
        saved("Men,,Women,\nage,qx,age,qx\n40,0.2,40,0.1\n41,0.3,41,0.2\n"), "probability", columns={"rate": "Women qx"}
    )
    assert rate.variables == {"age"}
    assert chance(rate, age=41) == pytest.approx(0.2)


def test_a_repeated_name_matters_only_if_it_is_wanted(saved):
    assert list(read_table(saved("age,n,n\n1,2,3\n"), required=["age"])) == ["age", "n (1)", "n (2)"]


def test_spaced_columns_with_names_that_differ_in_case_and_a_mark_for_no_value(saved):
    path = saved(SPACED)
    assert chance(read_rates(path, "survivors"), age=109, year=[2019, 2020]) == pytest.approx([0.45, 0.5])
    assert read_rates(path, "value", columns={"rate": "Lx"}, where={"year": 2020})(age=[109, 130]).tolist() == [
        150,
        140,
    ]
    central = read_rates(path, "intensity")
    assert central(age=120, year=2019) == 0.7
    with pytest.raises(InputError, match="no row at age 110, year 2020"):
        central(age=110, year=2020)


def test_an_empty_rate_is_not_filled_by_the_row_before(saved):
    with pytest.raises(InputError, match="no row at age 41"):
        read_rates(saved("age,rate\n40,0.1\n41,\n42,0.3\n"), "intensity")(age=41)


@pytest.mark.parametrize(
    "text",
    [
        "Chances of death,,\nYear,40,41\n2026,0.1,0.2\n2027,0.3,0.4\n",
        "Age;2026;2027\n40;0,1;0,3\n41;0,2;0,4\n",
        ",2026,2027\n40,0.1,0.3\n41,0.2,0.4\n",
        "Year \\ Age,Age 40,Age 41+\n2026,10%,20%\n2027,30%,40%\n",
    ],
)
def test_ages_and_years_are_recognised_either_way_round(saved, text):
    rate = read_rates(saved(text), "intensity")
    assert rate(age=[[40], [41]], year=[2026.5, 2027.5]).tolist() == [[0.1, 0.3], [0.2, 0.4]]


def test_frames_may_be_long_pivoted_or_have_two_levels_of_columns():
    long = pd.DataFrame({"age": [40, 41] * 2, "sex": [*"mmff"], "rate": [0.1, 0.2, 0.3, 0.4]})
    wide = long.pivot(index="age", columns="sex", values="rate")
    levels = pd.concat({"qx": wide, "ex": wide * 9}, axis=1).swaplevel(axis=1)
    for frame, settings in ((long, {}), (wide, {}), (levels, {"across": "sex", "columns": {"rate": "qx"}})):
        assert read_rates(frame, "intensity", **settings)(age=41, sex=["m", "f"]).tolist() == [0.2, 0.4]


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (
            "Age,Duration 0,Duration 1,Durations 2+\n40,.01,,\n41,.03,.02,\n42,,.04,.3\n43,,,.4\n",
            {"across": "time", "select_by": "attained age"},
        ),
        ("x,q[x],q[x-1]+1,qx\n40,.01,,\n41,.03,.02,\n42,,.04,.3\n43,,,.4\n", {}),
        ("x,q[x],q[x]+1,q_{x+2}\n40,.01,.02,.3\n41,.03,.04,.4\n", {}),
        ("Issue Age,1,2,Ultimate\n40,.01,.02,.3\n41,.03,.04,.4\n", {}),
        ("Iss. Age,1,2,Ult.,Att. Age\n40,.01,.02,.3,42\n,,,.4,43\n", {}),
        (
            "age,0,1,2+\n40,.01,.02,.3\n41,.03,.04,.4\n",
            {"across": "time", "select_by": "issue age", "ultimate_by": "issue age"},
        ),
        ("x,l[x],l[x]+1,lx+2,x+2\n40,1000,990,970.2,42\n41,700,690,679.14,43\n,,,407.484,44\n", {"holds": "survivors"}),
    ],
)
def test_every_printed_form_of_a_select_table_gives_one_life_the_same_rates(saved, text, settings):
    rate = read_rates(saved(text), **{"holds": "probability", **settings})
    assert chance(rate, issue_age=40.6, time=[0.5, 1.5, 2.5, 3.5]) == pytest.approx([0.01, 0.02, 0.3, 0.4])


def test_a_wide_termination_table_asks_for_each_thing_that_it_does_not_say(saved):
    path, settings = saved("age,1,2\n40,0.2,0.1\n41,0.3,0.2\n"), {"period": "1 month", "unit": "1 month"}
    for key, value in {"across": "sojourn", "counts_from": 1, "select_by": "issue age"}.items():
        with pytest.raises(InputError, match=f"{key} = "):
            read_rates(path, "probability", **settings)
        settings[key] = value
    rate = read_rates(path, "probability", **settings)
    assert chance(rate, 1 / 12, age=41.05, sojourn=[0.01, 0.1]) == pytest.approx([0.3, 0.1])


def test_a_continuance_curve_in_days_by_bands_of_age(saved):
    path = saved("days,band,share\n0,55-64,1\n30,55-64,0.8\n60,55-64,0.4\n0,65+,1\n30,65+,1.02\n60,65+,0.51\n")
    settings = {"columns": {"sojourn": "days", "entry_age": "band", "rate": "share"}, "unit": 1 / 360}
    with pytest.raises(InputError, match=r"rise from 1 to 1\.02.*allow_rises"):
        read_rates(path, "survivors", **settings)
    rate = read_rates(path, "survivors", allow_rises=True, **settings)
    assert chance(rate, 1 / 12, age=[[60], [90]], sojourn=[0.04, 0.12]) == pytest.approx(
        np.array([[0.2, 0.5], [0, 0.5]])
    )


def test_an_abridged_table_warns_until_its_period_is_given(saved):
    path = saved("age,nqx\n0,0.02\n1-4,0.004\n5-9,0.01\n10-14,0.03\n15+,1\n")
    with pytest.warns(ModelWarning, match='period = "band"'):
        read_rates(path, "probability")
    rate = read_rates(path, "probability", period="band")
    assert chance(rate, np.array([1, 4, 5]), age=[0, 3, 14]) == pytest.approx([0.02, 0.004, 0.03])
    with pytest.raises(InputError, match="0 up to 15"):
        rate(age=16)


def test_policy_years_count_from_1(saved):
    path = saved("duration,rate\n1,0.1\n2,0.2\n")
    with pytest.warns(ModelWarning, match="never advances"):
        read_rates(path, "intensity")
    with pytest.warns(ModelWarning, match="first two years"):
        read_rates(path, "intensity", columns={"time": "duration"}, extend=True)
    assert read_rates(path, "intensity", columns={"time": "duration"}, counts_from=1)(time=[0, 1]).tolist() == [
        0.1,
        0.2,
    ]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"unit": "1 month"}, "need a column of time"),
        ({"select_by": "issue age"}, "a column for each duration"),
        ({"where": {"age": 7}}, "no rows where age"),
        ({"extend": "year"}, "no numeric key"),
        ({"period": "1 month"}, "time that a probability is for"),
        ({"along": "age"}, "along needs interpolate"),
        ({"headings": {"m": "rate"}}, "Name the key"),
        ({"across": "year"}, "values of year"),
        ({"shet": 1}, 'Did you mean "sheet"'),
    ],
)
def test_a_setting_that_could_do_nothing_is_refused(saved, settings, message):
    with pytest.raises(InputError, match=message):
        read_rates(saved("age,rate\n40,0.1\n41,0.2\n"), "intensity", **settings)


SPOTS = {0.5: 0.02, 1.0: 0.03, 2.0: 0.04}


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (
            ",,,\n,Menu,Euro,Other\n,,EUR_31_12,O_31_12\n,LLP,20,20\n,UFR,4.2,4.2\n,0.5,0.02,0.1\n,1,0.03,0.1\n,2,0.04,0.1\n",
            {"columns": {"rate": "Euro"}},
        ),
        ("Maturity (months);Spot (%)\n6;2,0\n12;3,0\n18;\n24;4,0\n", {"per": 100}),
        ("tenor,rate\n2Y,4%\n6M,2%\n1 Yr,3%\n", {}),
        ("6,0.02\n12,0.03\n24,0.04\n", {"unit": "1 month"}),
        ("Spot curve,,,\nyears:,0.5,1,2\n2024-12-30,9,9,9\n2024-12-31,2,3,4\n", {"row": "2024-12-31", "per": 100}),
        (f"t,v\n0.5,{1.02**-0.5}\n1,{1 / 1.03}\n2,{1.04**-2}\n", {"holds": "discount factor"}),
        (f"t,f\n0.5,0.02\n1,{1.03**2 / 1.02 - 1}\n2,{1.04**2 / 1.03 - 1}\n", {"holds": "forward"}),
        (f"t,r\n0.5,{np.log(1.02)}\n1,{np.log(1.03)}\n2,{np.log(1.04)}\n", {"compounding": "continuous"}),
        (
            f"t,r\n0.5,{2 * 1.02**0.5 - 2}\n1,{2 * 1.03**0.5 - 2}\n2,{2 * 1.04**0.5 - 2}\n",
            {"compounding": "semiannual"},
        ),
    ],
)
def test_every_form_of_a_curve_gives_the_same_spot_rates(saved, text, settings):
    assert read_curve(saved(text), **settings) == pytest.approx(SPOTS)


def test_a_spot_rate_at_term_0_is_kept_for_steps_and_else_remarked_on(saved):
    path = saved("year,spot\n0,0.01\n1,0.02\n")
    assert read_curve(path, between_terms="steps") == {0: 0.01, 1: 0.02}
    with pytest.warns(ModelWarning, match="term 0"):
        assert read_curve(path) == {1: 0.02}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",Euro,Other\nUFR,3.3,3.3\n1,0.02,0.03\n", 'columns = { rate = "Euro" }'),
        ("term,rate\n1,0.4\n2,0.6\n", "per = 100"),
        ("term,spot (%)\n1,0.1\n2,0.2\n", "per = 100"),
        ("term,rate\n12,0.01\n24,0.02\n", 'unit = "1 month"'),
        ("term,rate\n1,0.01\nlong,0.02\n", 'row 3 has the term "long"'),
        ("term,rate\n1,0.01\n1,0.02\n", "one rate"),
        ("Date,1 Mo,1 Yr\n12/31/2024,4.4,4.1\n", "row = "),
    ],
)
def test_a_curve_that_could_mean_two_things_is_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_curve(saved(text))


def test_a_heading_that_is_no_age_is_not_passed_over(saved):
    with pytest.raises(InputError, match='column 3 is headed "4l"'):
        read_rates(saved("year,40,4l,42\n2026,0.1,0.2,0.3\n"), "intensity")


def test_a_band_that_the_policies_name_stays_their_column(saved):
    assert read_rates(saved("age_band,rate\n20-29,0.1\n30-39,0.2\n"), "intensity")(age_band="30-39") == 0.2


def test_a_tariff_with_terms_across_is_asked_about_and_then_reads_as_the_long_one(saved):
    path = saved("issue_age,10,15,20\n30,1,2,3\n31,4,5,6\n")
    with pytest.raises(InputError, match=r'numbers from 10.*across = "term"'):
        read_rates(path, "value")
    tariff = read_rates(path, "value", across="term")
    assert tariff(issue_age=[30, 31, 31], term=[10, 15.0, 20]).tolist() == [1, 5, 6]
    with pytest.raises(InputError, match="term 25 is outside"):
        tariff(issue_age=30, term=25)
    assert read_rates(saved("age,01,02\n30,1,2\n"), "value", across="plan")(age=30, plan="02") == 2


@pytest.mark.parametrize("age", [60, 65])
def test_de_moivres_law_as_a_formula_with_its_divisor_kept_above_0(age):
    cover = ms.Contract(term=40, benefits={"death": {"on": "* -> dead", "amount": 1}})
    model, years = ms.Model({"alive -> dead": "1 / max(100 - age, 1e-6)"}), 100 - age
    found = ms.price(model, cover, pd.DataFrame({"age": [age]}), ms.Basis(interest=0.05)).premiums.single_premium
    assert found.item() == pytest.approx((1 - 1.05**-years) / np.log(1.05) / years, rel=1e-7)


@pytest.mark.parametrize("term", ["6 mnths", ""])
def test_a_first_term_that_cannot_be_read_is_not_passed_over_in_silence(saved, term):
    with pytest.warns(ModelWarning, match=f'row 2: "{term}" is no term'):
        assert read_curve(saved(f"term,rate\n{term},0.01\n1E+00,0.02\n2,0.03\n")) == {1: 0.02, 2: 0.03}


@pytest.mark.parametrize("age", [60, 65])
def test_a_bare_law_with_a_limiting_age_is_refused_with_its_cure(age):
    cover = ms.Contract(term=40, benefits={"death": {"on": "* -> dead", "amount": 1}})
    with pytest.raises(InputError, match=r"1 / max\(100 - age, 1e-6\)"):
        ms.price(
            ms.Model({"alive -> dead": "1 / (100 - age)"}), cover, pd.DataFrame({"age": [age]}), ms.Basis(interest=0)
        )


@pytest.mark.slow
def test_a_life_at_the_first_age_of_a_termination_table_is_within_it():
    ending = read_rates(pd.DataFrame({"entry_age": [30, 35], "rate": [0.5, 0.4]}), "intensity")
    model = ms.Model({"well -> sick": 0.02, "sick -> ended": ending})
    cover = ms.Contract(term=5, benefits={"income": {"while_in": "sick", "amount": 1}})
    found = ms.price(model, cover, pd.DataFrame({"age": [30]}), ms.Basis(interest=0)).premiums.single_premium
    assert found.item() == pytest.approx(0.02 / 0.48 * (-np.expm1(-0.1) / 0.02 + np.expm1(-2.5) / 0.5), rel=1e-5)
