import numpy as np
import pandas as pd
import pytest

import msmodel as ms
from msmodel.report import display, say, show
from msmodel.report.pages import markdown


def test_a_table_is_rounded_but_ages_and_counts_are_left_alone(capsys):
    show(pd.DataFrame({"age": [40.5], "count": [1200], "premium": [1310.784], "reserve": [-1e-9]}), 2)
    assert capsys.readouterr().out.split()[4:] == ["40.5", "1,200", "1,310.78", "0.00"]


@pytest.mark.parametrize("size", [1e-9, 1e-4, 0.03, 7, 1310.78, 3e9, 1e15])
def test_the_default_rounding_shows_a_change_of_a_tenth_of_a_percent(size):
    before, after = (display.table_outputs(pd.DataFrame({"x": [size * 1.2345678 * move]})) for move in (1, 1.001))
    assert before["text/plain"] != after["text/plain"]


def test_a_shortened_table_says_so():
    outputs = display.table_outputs(pd.DataFrame({"x": np.arange(1500)}), rows=3)
    assert all("The first 3 of 1,500 rows." in text for text in outputs.values())


def test_labels_in_the_index_are_shown_and_row_numbers_are_not(capsys):
    show(pd.DataFrame({"x": [0.5, np.nan]}, index=["healthy", "dead"]))
    show(pd.DataFrame({"x": [0.5]}, index=[17]))
    assert capsys.readouterr().out.split() == ["x", "healthy", "0.5", "dead", "x", "0.5"]


def test_a_list_reads_as_a_sentence(capsys):
    say("Ages {ages:g}.", ages=[20.0, 30.0, 40.5])
    assert capsys.readouterr().out == "Ages 20, 30 and 40.5.\n"


@pytest.mark.parametrize(
    "text", ["1. a", "- a", "<script>x</script>", "$5_a and $6", "_a_ *b* `c` a_b_c", "[a](b) &amp; \\(x\\)"]
)
def test_users_text_reaches_the_page_as_typed(text, monkeypatch, parsed):
    outputs = []
    monkeypatch.setattr(display, "emit", lambda data, **_: outputs.append(data))
    say("{text}", text=text)
    show(pd.DataFrame({text: [text]}))
    sentence, table = parsed(markdown(outputs[0]["text/markdown"])), parsed(outputs[1]["text/html"])
    assert (sentence.text.strip(), table.text) == (text, text * 2)
    assert {tag for tag, _ in sentence.tags} <= {"p", "span"}


def test_formulas_become_mathml_and_code_keeps_its_dollars(parsed):
    page = parsed(markdown("Let $a_1 * b_2$ and `$x$` cost \\$5.\n\n$$\n\\frac{d}{dt} V_j\n$$"))
    assert [attributes["display"] for tag, attributes in page.tags if tag == "math"] == ["inline", "block"]
    assert "$x$ cost $5" in page.text
    assert "\\" not in page.text


@pytest.mark.slow
@pytest.mark.parametrize(("count", "whose"), [(2, "policy 1"), (201, "the portfolio")])
def test_a_profit_vector_says_whose_it_is(count, whose):
    contract = ms.Contract(term=2, benefits={"death": {"on": "alive -> dead", "amount": 1000}})
    given = ms.Model({"alive -> dead": 0.01}), contract, {"age": [40] * count}, ms.Basis(interest=0, clock="annual")
    assert ms.profit_test(*given, {}).sources()[-1].caption.endswith(f"of {whose}")
