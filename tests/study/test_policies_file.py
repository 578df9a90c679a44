import warnings

import pytest

import msmodel as ms
from msmodel.errors import InputError, ModelWarning

STUDY = """
states = ["alive", "dead"]
transitions = { "alive -> dead" = 'where(sex == "male", 0.02, 0.01)' }
contract = { term = 10, benefits.death = { on = "alive -> dead", amount = 1000 } }
basis = { interest = 0.03 }
policies = { file = "book.csv" }
"""


@pytest.fixture
def read(tmp_path):
    def read(*rows):
        (tmp_path / "study.toml").write_text(STUDY)
        (tmp_path / "book.csv").write_text("\n".join(["In force today", "", "Policy;Age;Sex;State;Time", *rows]))
        return ms.load_study(tmp_path / "study.toml").policies

    return read


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("B;;male;alive;0", 'policy "B": its age is empty'),
        ("B;-4;male;alive;0", 'policy "B": its age is "-4'),
        ("B;40;;alive;0", 'policy "B": its sex is empty'),
        ("B;40;male;;0", 'policy "B": its state is empty'),
        ("B;40;male;alvie;0", 'policy "B": "alvie" names no state'),
        ("B;40;male;alive;42", 'policy "B": its time since issue is above its age'),
        ("A;40;male;alive;0", 'policy "A": its id is used twice'),
        (";40;male;alive;0", "the policy in position 2 has an empty id"),
    ],
)
def test_a_faulty_policy_is_named_by_its_row_in_the_file(read, row, message):
    with pytest.raises(InputError, match=f"^book.csv, row 6: {message}"):
        read("A;30;female;alive;0", "", row)


@pytest.mark.parametrize(
    ("sexes", "named"), [(["H", "F"], '"H", "F"'), (["M"], '"M"'), (["male", "female", "Male."], '"Male."')]
)
def test_text_that_a_formula_would_pass_over_is_pointed_out(read, sexes, named):
    with pytest.warns(ModelWarning, match=f'asks if sex is "male", and the policies with {named} do not match'):
        read(*(f"{number};40;{sex};alive;0" for number, sex in enumerate(sexes)))


@pytest.mark.parametrize("sexes", [["female"], ["MALE", "female", "not stated"]])
def test_text_that_a_formula_rightly_tells_apart_is_not(read, sexes):
    with warnings.catch_warnings(action="error"):
        assert len(read(*(f"{number};40;{sex};alive;0" for number, sex in enumerate(sexes)))) == len(sexes)
