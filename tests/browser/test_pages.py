"""Every page of a report, of a batch and of the papers, as a reader's browser shows it."""

import json
import re
import shutil
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

import openpyxl
import pandas as pd
import pytest

from msmodel.report.batch_page import write_comparison
from msmodel.report.notebooks import paper_notebooks, read_notebook
from msmodel.report.pages import write_pages
from msmodel.report.run import provenance, run_study
from msmodel.report.runs import Run

pytestmark = pytest.mark.xdist_group("pages")

PRINTED_WIDTH = 673  # pixels: A4, less its margins
RAW_LATEX = re.compile(r"\$|\\[A-Za-z(\[,;]|[_^]\{")
TOO_WIDE = "() => document.documentElement.scrollWidth > innerWidth"
CUT_OFF = "all => all.filter(each => each.scrollWidth > each.clientWidth + 1).map(each => each.innerText.slice(0, 60))"


@pytest.fixture(scope="module")
def report(odd_study, tmp_path_factory):
    return run_study(str(odd_study.path), tmp_path_factory.mktemp("report"), [], [])[0]


@pytest.fixture(scope="module")
def batch(report, odd_study, tmp_path_factory):
    out = tmp_path_factory.mktemp("batch")
    runs = [Run(text, row, f"run {row}", {"title": text}) for row, text in enumerate(odd_study.texts)]
    for run in runs:
        shutil.copytree(report, out / run.folder)
    record = json.loads(Path(shutil.copy(report / "run.json", out)).read_text(encoding="utf-8"))
    write_comparison(out, out, runs, {runs[1].name: odd_study.title}, record)
    return out


@pytest.fixture(scope="module")
def papers(tmp_path_factory):
    """From the notebooks' saved outputs, which another test holds to what they compute."""
    out, notebooks = tmp_path_factory.mktemp("papers"), paper_notebooks([])
    scores = [score for notebook in notebooks for score, _ in notebook.marked("score")]
    write_pages(out, "Papers", notebooks, "papers.html", record=provenance(notebooks), scores=scores)
    return out


@pytest.mark.parametrize("kind", ["report", "batch", "papers"])
def test_every_page_opens_with_no_request_no_error_and_no_raw_latex_and_fits_paper(kind, request, watch, odd_study):
    paths, watched = sorted(request.getfixturevalue(kind).glob("*.html")), watch()
    page, faults = watched.page, []
    for path in paths:
        page.emulate_media(media="screen")
        page.set_viewport_size({"width": 1280, "height": 900})
        page.goto(path.as_uri())
        alts = page.eval_on_selector_all("img", "all => all.map(each => each.naturalWidth ? each.alt : '')")
        text = "\n".join([page.inner_text("body"), *alts])
        # Long text is wrapped in plots, so the words of the study's text are taken out one by one.
        for word in odd_study.texts[2].split():
            text = text.replace(word, "")
        faults += [(path.name, line) for line in text.splitlines() if RAW_LATEX.search(line)]
        faults += [(path.name, "a broken figure, or one with no text")] * (not all(alts))
        faults += [(path.name, "a script or a bad formula")] * page.locator("script, merror").count()
        faults += [(path.name, "too wide for the screen")] * page.evaluate(TOO_WIDE)
        faults += [(path.name, "cut off", each) for each in page.eval_on_selector_all(".output, pre", CUT_OFF)]
        headings = " ".join(page.locator(".output thead th").all_inner_texts()).split()
        faults += [(path.name, word) for word in headings if "_" in word and not word.startswith("$5_a_b")]
        page.emulate_media(media="print")
        page.set_viewport_size({"width": PRINTED_WIDTH, "height": 900})
        faults += [(path.name, "too wide for paper")] * page.evaluate(TOO_WIDE)
    assert faults == []
    assert [url for url in watched.requests if not url.startswith("data:")] == [path.as_uri() for path in paths] != []
    assert (watched.errors, watched.dialogs) == ([], [])


@pytest.mark.parametrize("kind", ["report", "batch"])
def test_every_link_leads_somewhere(kind, request, watch):
    page = watch().page
    for path in request.getfixturevalue(kind).glob("*.html"):
        page.goto(path.as_uri())
        for link in map(urlsplit, set(page.eval_on_selector_all("a", "all => all.map(each => each.href)"))):
            target = Path(url2pathname(link.path))
            assert target.is_file()
            assert not link.fragment or f'id="{link.fragment}"' in target.read_text(encoding="utf-8")


def test_code_is_hidden_until_asked_for_and_next_leads_through_every_step(report, watch):
    page, seen = watch().page, []
    page.goto((report / "index.html").as_uri())
    while page.locator("a[rel=next]").count():
        page.locator("a[rel=next]").click()
        page.wait_for_load_state()
        seen.append(page.url.rpartition("/")[2])
    idle = [path.with_suffix(".html").name for path in report.glob("*.ipynb") if read_notebook(path).idle]
    assert seen == [*sorted(path.name for path in report.glob("[0-9]*.html") if path.name not in idle), "whole.html"]
    assert len(seen) > 7
    page.goto((report / "05_pricing.html").as_uri())
    assert not page.locator(".code").first.is_visible()
    page.get_by_label("Show code").check()
    assert page.locator(".code").first.is_visible()


def test_the_first_screen_holds_the_premium_the_profit_and_the_risk(report, watch):
    page = watch().page
    page.goto((report / "index.html").as_uri())
    answers = page.locator(".answers")
    assert answers.locator("dt").all_inner_texts() == ["Premiums", "Profit test", "Valuation", "Risk"]
    assert f"{pd.read_csv(report / 'tables/premiums.csv').net_premium.max():,.2f}" in answers.inner_text()
    assert answers.evaluate("box => box.getBoundingClientRect().bottom") < 700


def test_a_batch_compares_the_profit_of_its_finished_runs(report, batch, parsed):
    npv = pd.read_csv(report / "tables/profit_portfolio.csv").npv.item()
    assert pd.read_csv(batch / "tables/runs.csv").npv.dropna().tolist() == pytest.approx([npv, npv])
    assert parsed((batch / "index.html").read_text(encoding="utf-8")).text.count(f"{npv:,.2f}") == 2


def test_users_text_shows_as_typed_in_pages(report, batch, odd_study, watch):
    page = watch().page
    for path in [batch / "index.html", *report.glob("*.html")]:
        page.goto(path.as_uri())
        text = page.inner_text("main")
        assert page.title().startswith(odd_study.title)
        assert odd_study.title in text
        assert not re.search(r"&(#\d+|lt|gt|amp);|<span>", text), path.name
        if path.stem in ("index", "05_pricing", "06_sensitivity"):
            assert set(odd_study.texts) <= set(page.locator("td, th").all_inner_texts()), path.name


@pytest.mark.parametrize(
    ("table", "column"), [("premiums", "policy"), ("occupancy", "state"), ("sensitivity", "scenario")]
)
def test_users_text_is_as_typed_in_the_workbook_and_guarded_in_csv(report, odd_study, table, column):
    sheet = pd.read_excel(report / "results.xlsx", table, engine="calamine")
    file = pd.read_csv(report / f"tables/{table}.csv")
    assert set(odd_study.texts) <= set(sheet[column])
    assert set(file[column]) == set(sheet[column].replace("=1+1", "'=1+1"))


def test_the_workbook_holds_no_formula_and_the_page_marks_the_guarded_csv_files(report, batch, odd_study):
    for folder in (report, batch):
        book = openpyxl.load_workbook(folder / "results.xlsx")
        assert book["Contents"]["A1"].value == odd_study.title
        assert not any(cell.data_type == "f" for sheet in book for row in sheet for cell in row)
        assert "has a leading apostrophe in this CSV file" in (folder / "index.html").read_text(encoding="utf-8")
