import json
import re
import tomllib

import jsonschema
import nbformat
import pytest
from typer.testing import CliRunner

from msmodel import bundled, load_study
from msmodel.cli import app

SCHEMA = bundled.root() / "docs/study.schema.json"


@pytest.fixture(scope="module")
def validate():
    """Checking the schema itself takes far longer than checking a study, so it is done once."""
    schema = json.loads(SCHEMA.read_text(encoding="utf-8"))
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema).validate


def init(*arguments):
    return CliRunner().invoke(app, ["init", *map(str, arguments)])


@pytest.mark.parametrize("example", bundled.studies())
def test_a_copied_example_stands_alone_and_meets_the_schema(tmp_path, example, validate):
    assert init(tmp_path, "--example", example).exit_code == 0
    inputs = load_study(tmp_path).inputs
    assert all(path.is_relative_to(tmp_path) for path in inputs)
    assert [path.read_bytes() for path in inputs[1:]] == [path.read_bytes() for path in load_study(example).inputs[1:]]
    document = tomllib.loads(inputs[0].read_text(encoding="utf-8"))
    validate(json.loads(json.dumps(document, default=str)))


def test_the_notebooks_point_at_the_new_study_and_show_no_old_results(tmp_path):
    init(tmp_path)
    paths = list(tmp_path.glob("notebooks/*.ipynb"))
    assert len(paths) == len(list(bundled.root().glob("notebooks/*.ipynb")))
    for path in paths:
        cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
        assert 'study = "../study.toml"' in cells[0].source
        assert not any(cell.outputs for cell in cells)


def test_the_starters_commented_deferred_period_works(tmp_path):
    init(tmp_path)
    study = tmp_path / "study.toml"
    study.write_text(re.sub("# (deferred =)", r"\1", study.read_text()))
    assert load_study(study).contract.benefits["income"].deferred == pytest.approx(91 / 365.25)


def test_init_replaces_nothing(tmp_path):
    (tmp_path / "policies.csv").write_text("mine")
    result = init(tmp_path)
    assert result.exit_code == 2
    assert "policies.csv" in result.stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"policies.csv": "mine"}


def test_the_examples_are_listed_and_a_misspelt_one_is_suggested(tmp_path):
    assert all(name in init("--help").stdout for name in bundled.studies())
    assert '"starter"' in init(tmp_path, "--example", "startr").stderr


def test_the_published_schema_is_the_current_one():
    assert CliRunner().invoke(app, ["schema"]).stdout == SCHEMA.read_text(encoding="utf-8"), "Run: make schema"


@pytest.mark.parametrize(
    "change",
    [{"basis": {"intrest": 0.03}}, {"states": "a"}, {"contract": {"premium": {"stated_at": "noon"}}}, {"titel": "x"}],
)
def test_the_schema_marks_mistakes(change, validate):
    good = {"states": ["a", "b"], "transitions": {"a -> b": 1}}
    validate(good)
    with pytest.raises(jsonschema.ValidationError):
        validate(good | change)
