"""The default study, from real claims to its report, and the runs that must leave that report whole."""

import hashlib
import json
import shutil
import signal
import subprocess

import nbformat
import pandas as pd
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from typer.testing import CliRunner

from msmodel import bundled
from msmodel.cli import app

pytestmark = pytest.mark.xdist_group("report")

STUDY = bundled.studies()["critical_illness"]
STEPS = sorted(path.stem for path in bundled.root().glob("notebooks/[0-9]*.ipynb"))


@pytest.fixture(scope="module")
def report(tmp_path_factory, msmodel):
    out = tmp_path_factory.mktemp("run") / "résumé {of} 2026"
    result = msmodel("run", "critical_illness", "--out", out)
    assert (result.returncode, result.stderr) == (0, "")
    assert all(step in result.stdout for step in STEPS)
    return out


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_premiums_are_those_computed_independently(report):
    expected = pd.read_csv(STUDY.parent / "expected.csv")
    ages = pd.read_csv(report / "tables/premiums.csv")[["policy", "age"]]
    found = expected.merge(pd.read_csv(report / "tables/sensitivity.csv").merge(ages), on=["scenario", "age"])
    assert len(found) == 20
    assert found.net_premium_y.tolist() == pytest.approx(found.net_premium_x.tolist(), rel=1e-6)


@pytest.mark.parametrize(
    ("table", "columns"),
    {
        "experience": "from to age events exposure",
        "fits": "from to law parameter estimate std_error",
        "rates": "from to age rate",
        "occupancy": "policy time state probability",
        "premiums": "policy age sum_assured single_premium premium_annuity net_premium",
        "reserves": "policy time state reserve sd",
        "sensitivity": "scenario policy net_premium change",
        "risk_simulations": "simulation pv_benefits pv_premiums",
    }.items(),
)
def test_each_table_is_a_file_and_a_sheet(report, table, columns):
    file = pd.read_csv(report / "tables" / f"{table}.csv")
    sheet = pd.read_excel(report / "results.xlsx", table, engine="calamine")
    assert set(columns.split()) <= set(file)
    pd.testing.assert_frame_equal(sheet, file, check_dtype=False, rtol=1e-12)


def test_a_second_run_on_one_thread_gives_the_same_tables(report, msmodel, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    assert msmodel("run", "critical_illness", "--out", tmp_path).returncode == 0
    first, second = ({path.name: path.read_bytes() for path in each.glob("tables/*")} for each in (report, tmp_path))
    assert "risk_simulations.csv" in first
    assert first == second


def test_the_front_page_opens_with_the_premiums(report, parsed):
    text = parsed((report / "index.html").read_text(encoding="utf-8")).text
    premium = pd.read_csv(report / "tables/premiums.csv").net_premium.iloc[-1]
    assert text.index(f"{premium:,.2f}") < text.index("The model") < text.index("The steps")


@pytest.mark.parametrize("name", ["index", *STEPS])
def test_a_page_works_offline_with_no_raw_latex_and_no_code_showing(report, parsed, name):
    page = parsed((report / f"{name}.html").read_text(encoding="utf-8"))
    assert not any(text in page.text for text in ("$", "\\", "import "))
    for tag, attributes in page.tags:
        assert tag != "script"
        assert tag != "img" or (attributes["alt"] and attributes["src"].startswith("data:"))
        assert tag != "a" or (report / attributes["href"].partition("#")[0]).exists()


def test_the_record_holds_a_hash_of_every_input(report):
    names = ["study.toml", "experience.csv", "healthy_mortality.csv"]
    hashes = {name: hashlib.sha256((STUDY.parent / name).read_bytes()).hexdigest() for name in names}
    assert json.loads((report / "run.json").read_text(encoding="utf-8"))["inputs"] == hashes


MISTAKES = {
    "misspelt key": ("interest = 0.05", "intrest = 0.05", ["intrest", '"interest"']),
    "misspelt state": ('"healthy -> withdrawn"', '"helthy -> withdrawn"', ["helthy", '"healthy"']),
    "missing file": ('file = "experience.csv"', 'file = "claims.csv"', ["claims.csv"]),
    "negative rate": ("= 0.122", '= "0.5 - 0.01 * age"', ["healthy -> withdrawn", "negative"]),
    "overflowing rate": ("= 0.122", '= "exp(100 * age)"', ["healthy -> withdrawn", "overflow"]),
    "age outside a table": (
        '{ fit = "constant" }',
        '{ table = "short.csv", holds = "intensity" }',
        ["short.csv", "age"],
    ),
    "import in a formula": ("= 0.122", "= \"__import__('os').getcwd()\"", ["healthy -> withdrawn", "__import__"]),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_bad_input_gives_one_message_and_leaves_the_earlier_report_whole(report, tmp_path, mistake):
    right, wrong, causes = MISTAKES[mistake]
    study = shutil.copytree(STUDY.parent, tmp_path / "study") / STUDY.name
    (study.parent / "short.csv").write_text("age,rate\n20,0.01\n21,0.02\n")
    study.write_text(study.read_text().replace(right, wrong, 1))
    before = snapshot(report.parent)
    commands = [["check"], ["run", "--only", "pricing", "--out", str(report)]]
    # A run meets faults in a rate's values only once its kernel has started, and all in one way.
    for arguments in commands[:1] if mistake in ("overflowing rate", "age outside a table") else commands:
        result = CliRunner().invoke(app, [*arguments, str(study)])
        assert result.exit_code == 2
        assert len(result.stderr.splitlines()) == 1
        assert all(cause in result.stderr for cause in causes), result.stderr
    assert snapshot(report.parent) == before


def test_bad_input_that_only_a_notebook_meets_gives_one_message(report, msmodel):
    before = snapshot(report.parent)
    result = msmodel("run", "critical_illness", "--set", "policies.age=[85]", "--only", "pricing", "--out", report)
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)
    assert "age" in result.stderr
    assert snapshot(report.parent) == before


def test_a_run_that_is_stopped_leaves_the_earlier_report_whole(report, command):
    before = snapshot(report.parent)
    arguments = [*command, "run", "critical_illness", "--out", report]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
        next(line for line in process.stdout if STEPS[0] in line)
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) != 0
    assert snapshot(report.parent) == before


def test_a_notebook_beside_the_study_replaces_ours_and_sees_the_overrides(msmodel, tmp_path, parsed):
    study = shutil.copy(bundled.studies()["disability_income"], tmp_path)
    title = "<script>=1+1</script> $5_a"
    source = """
from msmodel.errors import warn
from msmodel.report import Step, say
step = Step("pricing", study, overrides, out)
say("Mine: {title}", title=step.study.title, front="Premiums")
warn("Thin <data>.")
"""
    parameters = new_code_cell("study, overrides, out = None, {}, None", metadata={"tags": ["parameters"]})
    cells = [new_markdown_cell("# My pricing"), parameters, new_code_cell(source)]
    nbformat.write(new_notebook(cells=cells), tmp_path / "05_pricing.ipynb")
    result = msmodel("run", study, "--only", "pricing", "--set", f"title={title}", "--out", tmp_path / "out")
    assert result.returncode == 0, result.stderr
    page = parsed((tmp_path / "out/index.html").read_text(encoding="utf-8"))
    assert f"Mine: {title}" in page.text
    assert "Thin <data>." in page.text
    assert "script" not in dict(page.tags)
    assert sorted(path.name for path in (tmp_path / "out").glob("*.html")) == [
        "05_pricing.html",
        "index.html",
        "whole.html",
    ]
    assert json.loads((tmp_path / "out/run.json").read_text(encoding="utf-8"))["overrides"] == {"title": title}
