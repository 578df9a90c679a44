import re
import runpy

import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel import bundled
from msmodel.report import Scorecard, scorecard
from msmodel.report.notebooks import paper_notebooks
from msmodel.report.scores import KINDS, failed, headline

ROOT = bundled.root()


@pytest.fixture
def score(monkeypatch):
    def scored(published, computed, tolerance, **options):
        scores = []
        monkeypatch.setattr(scorecard, "emit", lambda data, score: scores.append(score))
        cells = pd.DataFrame({"published": published, "computed": computed})
        Scorecard("paper").compare("Table 1", cells, tolerance, **options)
        return [scores[0][name] for name in ("cells", "within", "worst_error", "tolerance", "left_out")]

    return scored


def test_the_worst_cell_is_the_one_that_uses_most_of_its_tolerance(score):
    assert score([100, 1], [101, 1.5], [2, 0.25]) == [2, 1, 0.5, 0.25, 0]


def test_a_relative_error_is_a_share_of_the_published_value(score):
    assert score([200, 0], [201, 0], 0.01, relative=True) == [2, 2, 0.005, 0.01, 0]


def test_a_value_that_was_not_computed_fails(score):
    assert score([1, 2], [1, np.nan], 0.1) == [2, 1, None, 0.1, 0]


def test_a_misprinted_cell_is_left_out_and_counted(score):
    assert score([1, 20], [1, 2], 0.1, leave_out=[False, True]) == [1, 1, 0, 0.1, 1]


@pytest.fixture
def card(monkeypatch, tmp_path):
    """A scorecard with a folder of its own, whose `rows` are those that it has emitted."""
    made = Scorecard("paper")
    made.data, made.rows = tmp_path, []
    monkeypatch.delenv(scorecard.RECORD, raising=False)
    monkeypatch.setattr(scorecard, "emit", lambda *_, score=None, **__: score and made.rows.append(score))
    return made


def cells(published, computed, **labels):
    return pd.DataFrame({**labels, "published": published, "computed": computed})


def kinds(row):
    return {kind: row[kind] for kind in KINDS if row[kind]}


def test_each_value_counts_once(card):
    table = cells([5.01, 0, 5.01, 7.01, 9.01, 0.02], [5, 0, 5, 7.1, 20, 0.021])
    card.compare("Table 1", table, [0.02, 0.02, 0.02, 0.3, 0.02, 0.01])
    assert kinds(card.rows[0]) == {"tight": 1, "zeros": 1, "repeats": 1, "loose": 2, "misses": 1}


@pytest.mark.parametrize(
    ("options", "kind", "test"),
    [
        ({}, "tight", True),
        ({"fitted": "a constant"}, "fitted", True),
        ({"repeats": True}, "repeats", True),
        ({"computed_by": "notebook"}, "arithmetic", False),
        ({"disagrees": "Elsewhere."}, "loose", False),
    ],
)
def test_only_an_independent_value_of_the_package_is_tight(card, options, kind, test):
    card.compare("Table 1", cells([5.01], [5]), 0.02, **options)
    assert (kinds(card.rows[0]), card.rows[0]["test"]) == ({kind: 1}, test)


def test_a_value_repeats_an_earlier_table_but_not_its_own_earlier_run(card):
    for table in "Table 1", "Table 2", "Table 1":
        card.compare(table, cells([5.01], [5]), 0.02)
    assert [row["repeats"] for row in card.rows] == [0, 1, 0]


def test_a_disagreement_fails_only_when_our_value_changes(card, monkeypatch):
    def fails(*computed):
        card.compare("Table 1", cells([1] * len(computed), computed), 0.1, disagrees="A misprint.")
        return failed(card.rows[-1])

    assert fails(2, 3), "nothing is recorded yet"
    with monkeypatch.context() as recording:
        recording.setenv(scorecard.RECORD, "1")
        assert not fails(2, 3)
    assert (card.rows[-1]["class"], card.rows[-1]["within"]) == ("disagrees", 0)
    assert [fails(2, 3), fails(2, 3.01), fails(2, np.nan), fails(2)] == [False, True, True, True]


def test_a_value_that_no_rule_takes_is_refused(card):
    (card.data / "scorecard.toml").write_text('[[score.rates]]\ntable = "Young"\nwhere = { age = 30 }\ntolerance = 0.1')
    card.score("rates", cells([1, np.nan], [1, 1], age=30))
    assert (card.rows[0]["cells"], card.rows[0]["left_out"]) == (1, 1)
    with pytest.raises(ms.InputError, match=r"takes 1 of the cells.*70"):
        card.score("rates", cells([1, 1], [1, 9], age=[30, 70]))
    with pytest.raises(ms.InputError, match='Did you mean "rates"'):
        card.score("rate", cells([1], [1]))


@pytest.fixture(scope="module")
def saved():
    return [score for notebook in paper_notebooks([]) for score, _ in notebook.marked("score")]


def test_the_scorecard_is_that_of_the_saved_notebooks_and_no_table_fails(saved):
    columns = ["paper", "table", "class", "cells", "within", "left_out", "test", *KINDS]
    kept = pd.read_csv(ROOT / "reports/scorecard.csv")
    assert pd.DataFrame(saved)[columns].values.tolist() == kept[columns].values.tolist()
    assert [score["table"] for score in saved if failed(score)] == []


def test_a_table_said_to_disagree_does(saved):
    assert [each["table"] for each in saved if each["class"] == "disagrees" and each["within"] == each["cells"]] == []


@pytest.mark.parametrize(
    ("paper", "word", "last"),
    [
        ("brink2010", "Table", 65),
        ("brink2010", "Figure", 36),
        ("leung2006", "Table", 18),
        ("leung2006", "Figure", 9),
        ("loomis2014", "Figure", 32),
    ],
)
def test_every_table_and_figure_is_listed(saved, paper, word, last):
    names = " | ".join(score["table"] for score in saved if score["paper"] == paper)
    lists = " ".join(re.findall(rf"{word}s? ((?:[\d, -]|and)+)", names))
    listed = {n for low, high in re.findall(r"(\d+)(?:-(\d+))?", lists) for n in range(int(low), int(high or low) + 1)}
    assert listed == set(range(1, last + 1))


def test_the_manual_quotes_the_count(saved):
    assert headline(saved) in " ".join((ROOT / "docs/validation.md").read_text(encoding="utf-8").split())


def test_brinks_derived_inputs_follow_from_the_printed_tables():
    folder = ROOT / "data/papers/brink2010"
    derive = runpy.run_path(folder / "derive.py")
    forces = derive["forces"]()
    for name, table in {"forces": forces, "paths": derive["paths"](forces)}.items():
        kept = pd.read_csv(folder / f"derived_{name}.csv", index_col=[0, 1])
        assert kept.to_numpy() == pytest.approx(table[kept.columns].to_numpy(), rel=1e-5, abs=1e-10, nan_ok=True)


def test_leungs_derived_inputs_follow_from_their_parameters():
    folder = ROOT / "data/papers/leung2006"
    ours = runpy.run_path(folder / "derive.py")["generators"](range(30, 90, 50))
    both = ours.merge(pd.read_csv(folder / "derived_generators.csv"), "left", ["sex", "age", "from", "to"])
    assert both.rate_x.tolist() == pytest.approx(both.rate_y.tolist(), abs=1e-6)
