"""The manual's examples run as a reader would run them: each page in order, from an empty folder."""

import json
import math
import os
import re
import shlex
import tomllib
from pathlib import Path

import jsonschema
import pandas as pd
import pytest
from scipy.integrate import quad
from typer.testing import CliRunner

from msmodel.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def blocks(page):
    """Language, file name and text."""
    return re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def follow(page):
    names = {}
    for language, file, text in blocks(page):
        if file:
            Path(file).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "sh":
            for command, *arguments in filter(None, (shlex.split(line, comments=True) for line in text.splitlines())):
                if command == "cd":
                    os.chdir(*arguments)
                elif command == "msmodel":
                    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
                    assert result.exit_code == 0, result.output
    return names


def check_readme(names):
    assert names["premiums"].net_premium.iloc[0] == pytest.approx(1310.78, abs=0.005)


def check_tutorial(names):
    """The first policy's claims, by direct integration of the fitted curves."""
    rates = names["study"].model.rates.values()

    def force(time):
        return sum(float(rate(age=35 + time, smoker="no")) for rate in rates)

    value = quad(lambda time: force(time) * 1.04**-time * math.exp(-quad(force, 0, time)[0]), 0, 30)[0]
    assert pd.read_csv("report/tables/premiums.csv").single_premium[0] == pytest.approx(100_000 * value, rel=1e-6)


def check_batch(names):
    assert pd.read_csv("quarter/Base/tables/premiums.csv").net_premium[0] == pytest.approx(1310.78, abs=0.005)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(language in ("python", "sh") for language, _, _ in blocks(page))],
    ids=lambda page: page.stem,
)
def test_a_pages_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = follow(page)
    if check := {"README": check_readme, "tutorial": check_tutorial, "batch": check_batch}.get(page.stem):
        check(names)


@each_page
def test_parts_of_study_files_fit_the_schema(page):
    schema = json.loads((ROOT / "docs/study.schema.json").read_text(encoding="utf-8"))
    parts = jsonschema.validators.extend(jsonschema.Draft202012Validator, {"required": lambda *_: ()})(schema)
    for language, _, text in blocks(page):
        if language == "toml":
            parts.validate(json.loads(json.dumps(tomllib.loads(text), default=str)))


@each_page
def test_links_lead_to_files_and_headings_that_exist(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], target
