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
