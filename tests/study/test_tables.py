"""Tables and curves in a study, with values worked out directly. AM92 is the CMI's; the rest are made up."""

import warnings

import pytest
import tomli_w

import msmodel as ms
from msmodel.errors import InputError, ModelWarning

pytestmark = pytest.mark.filterwarnings("error::msmodel.errors.ModelWarning")


def xtbml(*parts, title="Made up", content="Insured Lives Mortality", identity=0):
    def table(axes, values, description="", lone=""):
        def cells(row):
            return "<Axis>" + "".join(f'<Y t="{key}">{value}</Y>' for key, value in row.items()) + "</Axis>"

        flat = len(axes) == 1 or lone
        body = cells(values) if flat else "".join(f'<Axis t="{t}">{cells(row)}</Axis>' for t, row in values.items())
        ends = f"<MinScaleValue>{lone}</MinScaleValue><MaxScaleValue>{lone}</MaxScaleValue>"
        axes = "".join(f"<AxisDef><AxisName>{axis}</AxisName>{ends}</AxisDef>" for axis in axes)
        return f"<Table><TableDescription>{description}</TableDescription>{axes}<Values>{body}</Values></Table>"

    about = (
        f"<TableIdentity>{identity}</TableIdentity><ContentType>{content}</ContentType><TableName>{title}</TableName>"
    )
    tables = "".join(table(*each) for each in parts)
    return f"<XTbML><ContentClassification>{about}</ContentClassification>{tables}</XTbML>"


BOTH = ["Age", "Duration"]
AM92 = xtbml(
    (BOTH, {60: {1: 0.005774, 2: 0.00776}, 61: {1: 0.006433, 2: 0.00868}}),
    (BOTH, {60: 0.008022, 61: 0.009009, 62: 0.010112, 63: 0.011344, 64: 0.012716}, "", 3),
    title="AM92",
    identity=2360,
)
OLD_AGES = xtbml((BOTH, {80: {1: 0.02, 2: 0.03}}), (["Age"], {age: (age - 73) / 100 for age in range(81, 88)}))
ONE_YEAR = xtbml((["Age"], {60: 0.006, 61: 0.007}, "Select Age"), (["Age"], {61: 0.011, 62: 0.012}, "Ultimate Age"))
ABRIDGED = xtbml((["Age"], {0: 0.02, 1: 0.004}), (["Age"], {35: 0.01, 40: 0.014, 45: 0.02}), title="Abridged table")
FACTORS = xtbml((["Age"], {40: 0.61, 41: 0.6}), title="Adjustment factors", content="Group Life")
SCALE = xtbml(
    (["Age", "Year"], {65: {2026: -0.002, 2027: 0.004}, 66: {2026: 0.001, 2027: 0.005}}), content="Projection Scale"
)
EXPORT = """Table Name:,"Select table, ANB",
Content Type:,Insured Lives Mortality,

Table # ,1,
"Row, Column (if applicable)->id:",Age,Duration

Row\\Column,1,2
40,0.0005,0.0007
41,0.0006,0.0008

Table # ,2,
"Row, Column (if applicable)->id:",Age,

Row\\Column,1,
42,0.0015,
43,0.0017,
"""
SPACED = (
    "Death rates, \tversion 1\n\n  Year   Age  Female  Male\n  2020   108     0.6   0.7\n  2020  110+     0.7     .\n"
)
SIDE_BY_SIDE = "Life table,,,,,\n,,,,,\nAge,Males,,,Females,\nx,mx,qx,,mx,qx\n40,0.001501,0.0015,,0.0009,0.0009\n"
WIDE = "Chances of death,,\nYear,40,41\n2026,0.0025,0.0027\n2027,0.0024,0.0026\n"
CURVE = ",Euro,Other\nUFR,3.3,3.3\n1,0.02,0.03\n2,0.022,0.031\n3,0.024,0.032\n"
EURO, OTHER = ({"file": "t", "columns": {"rate": name}} for name in ("Euro", "Other"))


@pytest.fixture
def study(tmp_path):
    def study(text, rate, term=1, policies=None, **sections):
        (tmp_path / "t").write_text(text)
        document = {
            "states": ["alive", "dead"],
            "transitions": {"alive -> dead": rate},
            "contract": {"term": term, "benefits": {"death": {"on": "* -> dead", "amount": 100000}}},
            "basis": {"interest": 0},
            "policies": policies or {"age": 40},
        }
        (tmp_path / "study.toml").write_text(tomli_w.dumps(document | sections))
        return ms.load_study(tmp_path)

    return study


def cost(study):
    return ms.price(study.model, study.contract, study.policies, study.basis).premiums["single_premium"].tolist()


@pytest.mark.parametrize(
    ("text", "settings", "term", "policy", "right"),
    [
        (AM92, {}, 2, {"age": 60}, 1440.39),
        (AM92, {"part": 2}, 5, {"age": 60}, 5017.17),
        (AM92, {"part": 2, "extend": True}, 5, {"age": 60}, 5017.17),
        (OLD_AGES, {"extend": True}, 2, {"age": 85}, 23440),
        (ONE_YEAR, {}, 2, {"age": 60}, 1693.40),
        (ABRIDGED, {"part": 2}, 5, {"age": 40}, 1400),
        (EXPORT, {"holds": "probability"}, 3, {"age": 40}, 269.79),
        (SPACED, {"holds": "intensity", "columns": {"rate": "Male"}}, 1, {"age": 108, "year": 2020}, 50341.47),
        (SIDE_BY_SIDE, {"holds": "probability", "columns": {"rate": "Males qx"}}, 1, {"age": 40}, 150),
        (SIDE_BY_SIDE, {"holds": "probability", "columns": {"rate": "Females qx"}}, 1, {"age": 40}, 90),
        (WIDE, {"holds": "probability"}, 2, {"age": 40, "year": 2026}, 509.35),
    ],
    ids=range(11),
)
def test_a_term_assurance_on_a_table_as_published(study, text, settings, term, policy, right):
    assert cost(study(text, {"table": "t", **settings}, term, policy)) == pytest.approx([right], abs=0.005)


@pytest.mark.parametrize(
    ("text", "settings", "policies", "message"),
    [
        (FACTORS, {}, {"age": 40}, 'title says "factors".*holds = "value"'),
        (FACTORS, {"holds": "value"}, {"age": 40}, r"Name the table in \[rates\]"),
        (OLD_AGES, {}, {"age": 85}, "extend = true to give such lives the ultimate rates"),
        (ABRIDGED, {}, {"age": 20}, "no row at age 20"),
        (
            "age,sex,rate\n40,0,0.002\n40,1,0.001\n",
            {"holds": "probability"},
            {"age": 40, "sex": [1, 2]},
            "sex 2 is outside",
        ),
    ],
    ids=range(5),
)
def test_a_table_that_cannot_give_the_rate_is_refused(study, text, settings, policies, message):
    with pytest.raises(InputError, match=message):
        cost(study(text, {"table": "t", **settings}, 1, policies))


@pytest.mark.parametrize("holds", ["value", "intensity"])
def test_a_negative_improvement_may_be_looked_up(study, holds):
    rates, life = {"scale": {"table": "t", "holds": holds}}, {"age": 65, "year": 2026}
    assert cost(study(SCALE, {"probability": "0.01 * (1 - scale)"}, 1, life, rates=rates)) == pytest.approx([1002])


def test_an_improvement_scale_runs_along_each_ages_row(study):
    rate = {"probability": "base", "improvement": {"table": "t", "base_year": 2025}}
    found = study(SCALE, rate, 2, {"age": 65, "year": 2026}, rates={"base": 0.01})
    assert cost(found) == pytest.approx([1e5 * (1 - (1 - 0.01 * 1.002) * (1 - 0.01 * 0.999 * 0.995))])
    assert found.inputs[-1].name == "t"


def test_a_scale_of_negative_changes_is_asked_about(study):
    rate, life = {"probability": 0.01, "improvement": {"table": "t", "base_year": 2025}}, {"age": 65, "year": 2026}
    with pytest.raises(InputError, match="per = -1"):
        cost(study("age,rate\n65,-2\n", rate, 1, life))
    rate["improvement"]["per"] = -100
    assert cost(study("age,rate\n65,-2\n", rate, 1, life)) == pytest.approx([980])


def test_a_monthly_pension_under_uniform_deaths(study):
    pension = {"while_in": ["alive"], "amount": 1200, "frequency": "monthly", "timing": "arrears"}
    sections = {"contract": {"term": 1, "benefits": {"pension": pension}}, "basis": {"interest": 0, "clock": "monthly"}}
    found = study("", {"probability": 0.5, "within_year": "uniform"}, policies={"age": 100}, **sections)
    assert cost(found) == pytest.approx([875], abs=0.005)


def test_a_formula_read_at_the_start_of_each_year_gives_the_textbooks_profit(study):
    """Dickson, Hardy and Waters' term assurance, whose profit is worth 124.48."""

    def npv(**reading):
        reserving = {"alive -> dead": {"probability": "0.011 + 0.001 * time", **reading}}
        expenses = {"initial": 400, "initial_share": 0.2, "renewal_share": 0.035, "renewal_from": 1}
        found = study(
            "",
            {"probability": "0.01 + 0.001 * time", **reading},
            10,
            {"age": 60},
            basis={"interest": 0.055, "clock": "annual", "expenses": expenses},
            profit={
                "discount_rate": 0.1,
                "reserves": "net premium",
                "reserving": {"interest": 0.04, "transitions": reserving},
            },
        ).with_overrides({"contract.premium": {"frequency": "annual", "amount": 1500}})
        return (
            ms.pricing.profit_test(found.model, found.contract, found.policies, found.basis, found.profit)
            .summary["npv"]
            .item()
        )

    assert npv(read_at="start") == pytest.approx(124.48, abs=0.005)
    assert npv(read_at="moment") == pytest.approx(-167.51, abs=0.005)
    with pytest.warns(ModelWarning, match='changes with time.*read_at = "start"'):
        assert npv() == pytest.approx(-167.51, abs=0.005)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ({"probability": "0.001 * floor(age)"}, None),
        ({"probability": 'where(sex == "f", 1, 2) * 0.0001 * age'}, "changes with age"),
        ({"probability": "1.1 * standard"}, 'holds = "value"'),
        ({"table": "t", "holds": "probability"}, None),
        ({"table": "t", "holds": "probability", "per": 1000}, "far below usual mortality"),
        ({"table": "t", "holds": "probability", "period": "1 month"}, "far above usual mortality"),
        ("1000 * standard", "far above"),
        ("0.0001 / standard", "falls with age"),
    ],
)
def test_a_doubtful_rate_draws_a_warning(study, rate, message):
    rates = {"standard": {"table": "t", "holds": "probability"}}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _ = study("age,rate\n50,0.006\n60,0.012\n70,0.03\n80,0.08\n", rate, rates=rates).model
    assert [message in str(each.message) for each in caught] == ([True] if message else [])


def test_check_shows_how_a_table_was_understood(study):
    text = dict(study(AM92, {"table": "t"}, 2, {"age": 60}).describe())["Table t"]
    assert "laid out by attained age" in text
    assert [line.split("probability ")[1].split()[0] for line in text.splitlines()[1:]] == [
        "0.005774",
        "0.00868",
        "0.010112",
    ]


def test_a_curve_in_a_file_stands_wherever_a_rate_of_interest_does(study):
    with pytest.raises(InputError, match=r'basis\.interest: t: 2 columns.*rate = "Euro"'):
        study(CURVE, 0.01, 3, basis={"interest": {"file": "t"}})
    found = study(
        CURVE,
        0.01,
        3,
        basis={"interest": EURO},
        profit={"reserving": {"interest": OTHER}, "experience": {"interest": EURO}, "discount_rate": OTHER},
        sensitivities={"Other": {"interest": OTHER}},
        risk={"interest": {"curve": OTHER}},
    )
    assert cost(found) == pytest.approx([2860.72], abs=0.005)
    assert found.inputs[-1].name == "t"
    changed = found.with_overrides(["basis.interest.columns.rate=Other"])
    for curve in (
        found.profit.reserving.interest,
        found.profit.discount_rate,
        found.scenarios["Other"].basis.interest,
        found.risk.interest.curve,
        changed.basis.interest,
    ):
        assert curve == {1: 0.03, 2: 0.031, 3: 0.032}
    assert found.with_overrides(["basis.interest=0.05"]).basis.interest == 0.05


def test_a_law_with_a_limiting_age_is_given_as_survivors(study):
    """De Moivre's: everyone dies by 100."""
    rate = {"table": "t", "holds": "survivors", "interpolate": "linear"}
    assert cost(study("x,lx\n0,100\n100,0\n", rate, 40, {"age": 60})) == pytest.approx([100000])
