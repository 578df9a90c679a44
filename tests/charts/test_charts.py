import base64

import numpy as np
import pytest
from IPython.core.formatters import DisplayFormatter
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.colors import to_rgb
from scipy.spatial.distance import pdist

from msmodel import charts
from msmodel.errors import ModelWarning


@pytest.mark.parametrize("text", ["<script>", "=1+1", "$5_a", "$5_a and $6^", r"\$1 $\nothing$", "_first", "50% {x}"])
def test_text_reaches_the_page_as_typed(text, monkeypatch):
    drawn = []
    monkeypatch.setattr(RendererAgg, "draw_text", lambda self, gc, x, y, s, *_, ismath, **__: drawn.append((s, ismath)))
    chart, (axes,) = charts.panels(text, [text], text, text)
    axes.plot([1, 2], label=charts.label(text))
    charts.legend(chart)
    chart.png()
    # The title, the panel's name, both axes and the legend.
    assert [(shown.lstrip("\u200b"), maths) for shown, maths in drawn].count((text, False)) == 5


def test_a_notebook_gets_an_image_with_alternative_text_and_no_address():
    chart, _ = charts.figure("Premiums", alt="Premiums by age")
    data, metadata = DisplayFormatter().format(chart)
    assert base64.b64decode(data["image/png"]).startswith(b"\x89PNG")
    assert data["text/plain"] == "[Figure: Premiums by age]"
    assert metadata["image/png"]["alt"] == "Premiums by age"


def test_pyplot_does_not_track_a_chart():
    chart, _ = charts.figure("Premiums")
    assert chart.canvas.manager is None


@pytest.mark.parametrize("count", [1, 10, 11, 50])
def test_every_state_has_its_own_colour(count):
    assert len(set(charts.state_colours(map(str, range(count))).values())) == count


@pytest.mark.parametrize(
    ("ticks", "labels"),
    [
        ([0, 1.25e6, 2.5e6], ["0", "1,250,000", "2,500,000"]),
        ([0, 0.025, 0.05], ["0.000", "0.025", "0.050"]),
        ([-2.5, -1e-17, 2.5], ["\N{MINUS SIGN}2.5", "0.0", "2.5"]),
    ],
)
def test_money_is_written_in_full(ticks, labels):
    _, axes = charts.figure("Reserves")
    axes.set_yticks(ticks)
    charts.money_axis(axes.yaxis)
    assert [each.get_text() for each in axes.get_yticklabels()] == labels


def test_a_legend_names_each_label_once():
    chart, panels = charts.panels("Rates", ["a", "b"])
    for axes in panels:
        axes.plot([1, 2], label="fitted")
    charts.legend(chart)
    assert [text.get_text() for text in chart.legends[0].get_texts()] == ["fitted"]


@pytest.mark.parametrize(("rates", "scale"), [([1e-4, 0.1], "log"), ([0.1, 0.2], "linear"), ([0, 0.1], "linear")])
def test_rates_get_a_log_scale_only_if_they_span_decades_and_none_would_vanish(rates, scale):
    _, axes = charts.figure("Rates")
    axes.plot(rates)
    charts.log_axis_if_wide(axes)
    assert axes.get_yscale() == scale


def test_a_plot_with_only_a_title_describes_what_it_draws():
    chart, axes = charts.figure("Premiums", "Age", "Premium")
    axes.plot([30, 40, 50], [12.345, 20, 1234.5], label=charts.label("$5_a"))
    axes.axhline(0)
    assert chart.described() == "Premiums. Premium against Age. $5_a runs from 12.3 at 30 to 1,230 at 50"


@pytest.mark.filterwarnings("error")
def test_a_letter_comes_from_any_font_that_has_it_and_one_in_none_is_reported():
    chart, _ = charts.figure("\N{SCRIPT SMALL G}")  # in matplotlib's STIX fonts, but not in its usual one
    chart.png()
    assert len(chart.texts[0].get_fontfamily()) == 2
    with pytest.warns(ModelWarning, match="boxes"):
        charts.figure("\U000e0fff")[0].png()


# Machado, Oliveira and Fernandes (2009), at full severity, on linear RGB.
SIGHT = {
    "usual": np.eye(3),
    "protan": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deutan": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritan": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}
TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])


def in_lab(colours, sight):
    rgb = np.array([to_rgb(colour) for colour in colours])
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = np.clip(linear @ np.transpose(SIGHT[sight]), 0, 1) @ TO_XYZ.T / TO_XYZ.sum(axis=1)
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116).T
    return np.column_stack([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@pytest.mark.parametrize("sight", SIGHT)
def test_colour_blind_readers_can_tell_the_palette_apart(sight):
    """A difference of 2.3 in CIELAB is just noticeable."""
    assert pdist(in_lab(charts.PALETTE, sight)).min() > 15
