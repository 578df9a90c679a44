import json
import shutil

import pandas as pd
import pytest
from typer.testing import CliRunner

import msmodel as ms
from msmodel import bundled
from msmodel.cli import app
from msmodel.report.runs import MAX_RUNS, read_runs

HOSTILE = "../<script>=1+1</script> $5_a"


def batch(folder, *more):
    arguments = ["batch", folder / "study.toml", folder / "runs.csv", "--out", folder / "out", "--only", "pricing"]
    return CliRunner().invoke(app, [*map(str, arguments), *more])


def premium(interest):
    study = ms.load_study("disability_income", {"basis.interest": interest})
    return ms.price(study.model, study.contract, study.policies, study.basis).premiums.net_premium.sum()


@pytest.fixture
def folder(tmp_path):
    shutil.copy(bundled.studies()["disability_income"], tmp_path)
    return tmp_path


def test_a_failed_row_stops_no_other_and_only_it_runs_again(folder, parsed):
    (folder / "runs.csv").write_text(f"run,basis.interest\nbad,three\nbase,\n{HOSTILE},3%\n")
    result = batch(folder)
    assert result.exit_code == 1
    assert 'row 2 ("bad")' in result.stderr and '"three"' in result.stderr
    runs = pd.read_csv(folder / "out/tables/runs.csv", index_col="run")
    assert runs.net_premium.dropna().to_dict() == pytest.approx({"base": premium(0.045), HOSTILE: premium(0.03)})
    page = parsed((folder / "out/index.html").read_text(encoding="utf-8"))
    assert all(text in page.text for text in (HOSTILE, '"three"', f"{premium(0.03):,.2f}"))
    assert "script" not in dict(page.tags)
    assert sorted(path.name for path in folder.iterdir()) == ["out", "runs.csv", "study.toml"]
    assert (folder / "out" / runs.folder[HOSTILE] / "index.html").is_file()

    (folder / "runs.csv").write_text(f"run,basis.interest\nbad,0.05\nbase,\n{HOSTILE},0.03\n")
    result = batch(folder)
    assert result.exit_code == 0, result.output
    assert "bad: done" in result.stdout
    assert result.stdout.count("up to date") == 2
    assert pd.read_csv(folder / "out/tables/runs.csv").net_premium[0] == pytest.approx(premium(0.05))


def test_a_changed_input_or_a_lost_table_is_made_again_and_a_cluster_gives_the_same(folder):
    (folder / "runs.csv").write_text("basis.interest\n0.03\n")
    assert batch(folder).exit_code == 0
    report = folder / "out/run 1"
    tables = {path.name: path.read_bytes() for path in (report / "tables").iterdir()}

    (report / "tables/premiums.csv").unlink()
    assert "run 1: done" in batch(folder, "--workers", "1").stdout
    assert {path.name: path.read_bytes() for path in (report / "tables").iterdir()} == tables
    cells = json.loads((report / "05_pricing.ipynb").read_text(encoding="utf-8"))["cells"]
    assert any(repr(str(folder / "study.toml")) in "".join(cell["source"]) for cell in cells)

    study = folder / "study.toml"
    study.write_text(study.read_text().replace("50000", "60000").replace("50_000", "60_000"))
    assert "run 1: done" in batch(folder).stdout
    assert (report / "tables/premiums.csv").read_bytes() != tables["premiums.csv"]


@pytest.mark.parametrize(
    "text",
    [
        'run,basis.interest,policies.age,contract.term\nA,0.035,"[30, 40]",\nB,,1200,10\nC,,,\n',
        "\ufeffRun;basis.interest;policies.age;contract.term\r\nA;0,035;[30, 40];\r\n;;;\r\nB;;1 200;10,0\r\nC\r\n",
        'RUN,Basis.Interest,POLICIES.AGE,Contract.Term,Notes\nA,0.035,"[30, 40]",,checked\nB,,1200,10,\nC,,,,\n',
        "Runs\nname\tbasis.interest\tpolicies.age\tcontract.term\n A \t3.5%\t[30, 40]\t\nB\t\t1,200\t10\nC\t\t\t\n",
    ],
)
def test_a_table_as_people_save_it_gives_the_same_runs(tmp_path, text):
    (tmp_path / "runs.csv").write_text(text, encoding="utf-8", newline="")
    assert {run.name: run.overrides for run in read_runs(tmp_path / "runs.csv", {})} == {
        "A": ["basis.interest=0.035", "policies.age=[30, 40]"],
        "B": ["policies.age=1200", "contract.term=10"],
        "C": [],
    }


def test_a_heading_in_capitals_finds_the_users_own_names(tmp_path):
    (tmp_path / "runs.csv").write_text("CONTRACT.BENEFITS.TPD COVER.AMOUNT,contract.benefits.New.amount\n1,2\n")
    (run,) = read_runs(tmp_path / "runs.csv", {"contract": {"benefits": {"TPD cover": {"amount": 5}}}})
    assert run.overrides == ['contract.benefits."TPD cover".amount=1', "contract.benefits.New.amount=2"]


def test_every_run_gets_a_folder_of_its_own_inside_the_output(tmp_path):
    names = ["Low", "low", "..", ".", "/etc", "a/b", "a\\b", "C:", "NUL", "index.html", "tables", "é" * 300, "Q1 2026"]
    pd.DataFrame({"run": names, "basis.interest": 0.03}).to_excel(tmp_path / "runs.xlsx", index=False)
    folders = [run.folder for run in read_runs(tmp_path / "runs.xlsx", {})]
    assert len({name.casefold() for name in folders} - {"nul", "index.html", "tables"}) == len(names)
    assert all((tmp_path / name).resolve().parent == tmp_path and len(name.encode()) < 255 for name in folders)
    assert folders[-1] == "Q1 2026"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no runs"),
        ("run,basis.interest\n", "no runs"),
        ("run,basis.interest\nA,0.1\nA,0.2\n", "rows 2 and 3"),
        ("run,title,title\nA,x,y\n", '"title"'),
        ("run,policies.age\nA,[30, 40]\n", "in quotes"),
        ("run\n" + "".join(f"r{row}\n" for row in range(MAX_RUNS + 1)), "limit"),
    ],
    ids=range(6),
)
def test_a_bad_table_is_refused_before_anything_runs(folder, text, cause):
    (folder / "runs.csv").write_text(text)
    result = batch(folder)
    assert result.exit_code == 2
    assert cause in result.stderr
    assert not (folder / "out").exists()
