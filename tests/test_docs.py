import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def examples(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def test_the_readmes_study_gives_the_published_premium(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(examples("README.md", "toml")[0])
    names = {}
    exec(examples("README.md", "python")[0], names)
    assert names["premiums"].net_premium.iloc[0] == pytest.approx(1310.78, abs=0.005)


def test_the_example_of_a_users_own_step_runs(capsys):
    exec("\n".join(examples("docs/report.md", "python")), {})
    assert "The model has 5 states." in capsys.readouterr().out


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_links_lead_to_files_that_exist(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
