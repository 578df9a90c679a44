import numpy as np
import pytest

import msmodel as ms
from msmodel.errors import InputError

STUDY = """
states = ["alive", "dead"]
[parameters]
force = 0.01
cover = { value = 100, min = 0 }
[transitions]
"alive -> dead" = "force * issue_age / 40"
[contract]
term = 10
benefits.death = { on = "alive -> dead", amount = "cover" }
[basis]
interest = 0.03
[policies]
age = [80, 40]
[comparisons.Cover]
vary = "parameters.cover"
values = [100, 300]
cases.Light = {}
cases."Heavy $" = { parameters.force = 0.02 }
"""


@pytest.fixture
def compare(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return lambda overrides=None: ms.load_study(tmp_path, overrides).comparisons["Cover"]


def test_every_value_is_priced_in_every_case(compare):
    comparison = compare()
    # At a constant force, the continuous premium is that force times the cover.
    assert comparison.by_age.to_numpy() == pytest.approx(np.array([[1, 3], [2, 6], [2, 6], [4, 12]]))
    assert list(comparison.by_age.index) == [("Light", "40"), ("Light", "80"), ("Heavy $", "40"), ("Heavy $", "80")]
    assert comparison.changes[300].to_numpy() == pytest.approx(2)
    assert comparison.premiums.query("value == 300")["change"].to_numpy() == pytest.approx(2)


def test_fixed_overrides_hold_unless_a_case_changes_them(compare):
    table = compare({"comparisons.Cover.fixed": {"parameters.force": 0.05}}).by_age
    assert table.xs("40", level="age")[100].tolist() == pytest.approx([5, 2])


def test_many_ages_are_put_in_bands(compare):
    table = compare({"policies.age": list(range(20, 70))}).by_age.loc["Light"]
    assert list(table.index) == ["20-29", "30-39", "40-49", "50-59", "60-69"]
    assert table.loc["20-29", 100] == pytest.approx(24.5 / 40)


def test_the_plot_has_a_panel_a_case_and_a_line_an_age(compare):
    chart = compare({"comparisons.Cover.vary": "contract.term", "comparisons.Cover.values": ["6 months", 5]}).plot()
    assert [[line.get_ydata()[0] for line in axes.lines] for axes in chart.axes] == [
        pytest.approx([1, 2]),
        pytest.approx([2, 4]),
    ]
    assert chart.png()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vary": "parameters.covr"}, 'comparison "Cover".*Did you mean "cover"'),
        ({"values": [100, -1]}, "parameters.cover = -1.*out of range"),
        ({"values": [100, 100]}, "each once"),
    ],
)
def test_bad_input_is_refused(compare, changes, message):
    with pytest.raises(InputError, match=message):
        compare({f"comparisons.Cover.{key}": value for key, value in changes.items()})
