"""The look that all plots share. This module loads matplotlib, so import it only where something is drawn.

    chart, axes = charts.figure("Premium by age", "Age", "Premium a year")
    axes.plot(ages, premiums, label=charts.label(users_text))
    charts.money_axis(axes.yaxis)
    charts.legend(chart)

`figure`, `panels` and `legend` take text as typed. Users' text given straight to matplotlib goes through `label`.
A plot passes its `ax` on to `figure` or `panels`, and then draws on the caller's figure and returns that.
"""

import base64
import io
import math
import textwrap
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, TypeAlias, cast
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib import colormaps, font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from msmodel.errors import InputError, warn

# Okabe and Ito's colours, then four of Paul Tol's: both sets were chosen for colour-blind readers.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#222255", "#DDCC77", "#661100", "#666633")
INK, MUTED, GRID = "#222B33", "#5C6873", "#E4E8EC"

WIDTH = 8.0  # inches
SCREEN_DPI, IMAGE_DPI = 96, 144
_MOST_DESCRIBED = 6

Ax: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"
"""Where a plot is to be drawn: the caller's axes, one for each panel, or None for a figure of its own."""

# On a caller's figure, the positions of the axes that the latest plot was given. Its legend belongs to those alone.
_lent: WeakKeyDictionary[Figure, list[int]] = WeakKeyDictionary()


class Chart(Figure):
    """A figure that pyplot does not track, so a notebook shows it once. `alt` is its text for screen readers."""

    alt = ""

    def png(self, dpi: int = IMAGE_DPI) -> bytes:
        image = io.BytesIO()
        for text in self.findobj(Text):
            _add_fonts(text)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            self.savefig(image, format="png", dpi=dpi, metadata={"Software": None})
        return image.getvalue()

    def described(self) -> str:
        """`alt`, and if that is just the title, what is plotted against what and where each line starts and ends."""
        if label(self.alt).split() != self.get_suptitle().split():
            return self.alt
        names = {
            to_hex(handle.get_color()): text.get_text()
            for key in self.legends
            for handle, text in reversed(list(zip(key.legend_handles, key.get_texts(), strict=False)))
            if isinstance(handle, Line2D)
        }
        up, across = (
            " and ".join(dict.fromkeys(filter(None, map(of, self.axes)))) for of in (Axes.get_ylabel, Axes.get_xlabel)
        )
        parts = [" against ".join(filter(None, [up, across]))]
        for axes in self.axes[:_MOST_DESCRIBED]:
            marks = [text for line in axes.lines if (text := _course(line, axes, names))]
            marks = marks if len(marks) <= _MOST_DESCRIBED else [f"{len(marks)} lines"]
            parts.append(": ".join(filter(None, [axes.get_title("left"), "; ".join(marks)])))
        drawn = (" ".join(part.replace(r"\$", "$").replace("\u200b", "").split()) for part in parts if part)
        return ". ".join([self.alt, *drawn]).replace("?. ", "? ", self.alt.endswith("?"))

    def _repr_mimebundle_(self, include: object = None, exclude: object = None) -> tuple[dict, dict]:
        data = {"image/png": base64.b64encode(self.png()).decode(), "text/plain": f"[Figure: {self.alt}]"}
        return data, {"image/png": {"alt": self.described(), "width": round(self.get_figwidth() * SCREEN_DPI)}}


def _add_fonts(text: Text) -> None:
    """Matplotlib's own font lacks whole scripts, such as Chinese, which another on the machine may have."""
    if not (letters := [letter for letter in text.get_text() if not letter.isascii()]):
        return
    own = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
    fonts = [_font_with(letter) for letter in letters if not own.get_char_index(ord(letter))]
    if None in fonts:
        warn("Some letters show as boxes in the plots, because no font on this machine has them. The tables are right.")
    if any(fonts):
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *filter(None, fonts)])))


@cache
def _font_with(letter: str) -> str | None:
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: ("Sans" not in font.name, font.name)):
        with suppress(OSError, RuntimeError):  # Matplotlib's list outlives a font that is removed.
            # The "Last Resort" font has a box for every letter.
            if "Last" not in font.name and font_manager.get_font(font.fname).get_char_index(ord(letter)):
                return font.name
    return None


def _course(line: Line2D, axes: Axes, names: dict[str, str]) -> str:
    """Where a line of data starts, peaks and ends. `names` are those that the legend gives to colours."""
    points = np.asarray(line.get_xydata())
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) < 2 or line.get_linestyle() == "None" or line.get_transform() is not axes.transData:
        return ""
    top = points[:, 1].argmax()
    first, peak, last = (f"{float(f'{y:.3g}'):z,.10g} at {x:z.4g}" for x, y in points[[0, top, -1]])
    name = str(line.get_label())
    name = names.get(to_hex(line.get_color()), "a line") if name.startswith("_") else name
    return f"{name} runs from {first} to {last}" + (f", with a peak of {peak}" if 0 < top < len(points) - 1 else "")


def label(text: object, width: int | None = None) -> str:
    """Text that matplotlib draws as typed, in lines of at most `width` characters."""
    shown = textwrap.fill(str(text), width) if width else str(text)
    shown = shown.replace("$", r"\$")
    # A legend skips labels that start with an underscore; a space of no width hides it.
    return "\u200b" + shown if shown.startswith("_") else shown


def blank(title: str, size: tuple[float, float], *, alt: str | None = None) -> Chart:
    """A titled figure with no axes yet. `size` is in inches."""
    chart = Chart(figsize=size, facecolor="white")
    chart.set_layout_engine("constrained", w_pad=0.09, h_pad=0.07)
    FigureCanvasAgg(chart)
    chart.alt = alt or title
    chart.suptitle(label(title, int(size[0] * 9)), x=0.012, ha="left", fontsize=12, fontweight="bold", color=INK)
    return chart


def figure(
    title: str,
    xlabel: str = "",
    ylabel: str = "",
    *,
    size: tuple[float, float] = (WIDTH, 4.2),
    alt: str | None = None,
    ax: Ax = None,
) -> tuple[Chart, Axes]:
    """A figure with one pair of axes: new ones, or `ax` and the figure that it is on."""
    if ax is not None:
        chart, (axes,) = panels(title, [title], xlabel, ylabel, ax=ax)
        return chart, axes
    chart = blank(title, size, alt=alt)
    return chart, styled(chart.add_subplot(), xlabel, ylabel)


def panels(
    title: str,
    names: Sequence[object],
    xlabel: str = "",
    ylabel: str = "",
    *,
    columns: int | None = None,
    sharex: bool = False,
    sharey: bool = False,
    height: float = 2.7,
    alt: str | None = None,
    ax: Ax = None,
) -> tuple[Chart, list[Axes]]:
    """A figure with one panel for each of `names`, row by row. `height` is that of a row, in inches.

    `ax` gives axes for each panel, or else one pair, whose room the panels then share.
    """
    columns = columns or (2 if len(names) == 4 else min(len(names), 3))
    rows = math.ceil(len(names) / columns)
    if ax is None:
        chart = blank(title, (WIDTH, max(rows * height + 0.7, 3.8)), alt=alt)
        made = [chart.add_subplot(rows, columns, place + 1) for place in range(len(names))]
    else:
        chart, made = borrowed(ax, len(names), columns)
    for place, (axes, name) in enumerate(zip(made, names, strict=True)):
        if place and sharex and len(axes.get_shared_x_axes().get_siblings(axes)) == 1:
            axes.sharex(made[0])
        if place and sharey and len(axes.get_shared_y_axes().get_siblings(axes)) == 1:
            axes.sharey(made[0])
        styled(axes, xlabel if place + columns >= len(names) else "", "" if place % columns else ylabel)
        axes.set_title(label(name, 80 // columns), loc="left", fontsize=10, color=INK)
    return chart, made


def borrowed(ax: Ax, count: int = 1, columns: int = 1) -> tuple[Chart, list[Axes]]:
    """The caller's figure and `count` axes on it. One pair is divided into a grid of `columns`, and keeps the first."""
    made = list(np.ravel(np.asarray(ax, dtype=object)))
    if not all(isinstance(each, Axes) for each in made) or len(made) not in (1, count):
        raise InputError(f"ax should be matplotlib axes{f', or a list of {count} for the panels' * (count > 1)}.")
    first, rows = made[0], math.ceil(count / columns)
    chart = first.figure.figure  # Axes may be on a subfigure.
    if len(made) < count:
        box = first.get_position()
        room = first.get_subplotspec() or chart.add_gridspec(left=box.x0, right=box.x1, bottom=box.y0, top=box.y1)[0]
        grid = room.subgridspec(rows, columns, **({} if chart.get_layout_engine() else {"hspace": 0.5, "wspace": 0.35}))
        first.set_subplotspec(grid[0])
        made += [first.figure.add_subplot(grid[place]) for place in range(1, count)]
    _lent[chart] = [chart.axes.index(each) for each in made if each in chart.axes]
    return cast(Chart, chart), made


def styled(axes: Axes, xlabel: str = "", ylabel: str = "") -> Axes:
    """Give the shared look to axes that were placed by hand."""
    axes.set_prop_cycle(color=PALETTE)
    axes.set_xlabel(label(xlabel), color=MUTED, fontsize=9.5)
    axes.set_ylabel(label(ylabel), color=MUTED, fontsize=9.5)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(MUTED)
    axes.tick_params(which="both", colors=MUTED, labelsize=9, left=False)
    axes.grid(axis="y", color=GRID)
    axes.set_axisbelow(True)
    return axes


def legend(chart: Figure, handles: dict[str, Any] | None = None) -> None:
    """One legend under the figure: of `handles` by name as typed, or else of every labelled artist, once each."""
    drawn = [chart.axes[place] for place in _lent[chart]] if chart in _lent else chart.axes
    if handles is None:
        entries: dict[str, Any] = {}
        for axes in drawn:
            artists, names = axes.get_legend_handles_labels()
            entries.update(zip(names, artists, strict=True))
    else:
        entries = {label(name, 70): handle for name, handle in handles.items()}
    if not entries:
        return
    if chart in _lent:
        for axes in drawn[:1]:
            axes.legend(list(entries.values()), list(entries), frameon=False, fontsize=8, labelcolor=INK)
        return
    widths, room = [8 + max(map(len, name.split("\n"))) for name in entries], int(chart.get_figwidth() * 12.5)
    rows = 1 if sum(widths) <= room else math.ceil(len(entries) / max(room // max(widths), 1))
    # Rows beyond the first get room of their own, so that a long legend never squeezes the axes.
    chart.set_figheight(chart.get_figheight() + 0.2 * (rows - 1))
    chart.legend(
        list(entries.values()),
        list(entries),
        loc="outside lower center",
        ncols=math.ceil(len(entries) / rows),
        frameon=False,
        fontsize=9,
        labelcolor=INK,
    )


def colours(count: int) -> list[str]:
    """`count` colours: the palette's while they last, then a ramp that is also safe for the colour-blind."""
    extra = max(count - len(PALETTE), 0)
    return [*PALETTE[:count], *(to_hex(colormaps["viridis"](0.9 * (place + 0.5) / extra)) for place in range(extra))]


def state_colours(states: Iterable[str]) -> dict[str, str]:
    """Each state's colour. Pass all of the model's states, in order, so that a state keeps its colour in every plot."""
    names = list(states)
    return dict(zip(names, colours(len(names)), strict=True))


def tint(colour: str, strength: float) -> str:
    """`colour` thinned with white, from 0 (white) to 1 (unchanged)."""
    red, green, blue = (1 - strength * (1 - part) for part in to_rgb(colour))
    return to_hex((red, green, blue))


class _Money(ticker.Formatter):
    """Thousands separated, with just the decimals that tell the ticks apart."""

    def __call__(self, value: float, pos: int | None = None) -> str:
        ticks: Any = self.axis.get_majorticklocs() if isinstance(self.axis, Axis) else []
        gap = abs(ticks[1] - ticks[0]) if len(ticks) > 1 else 1.0
        decimals = next((d for d in range(12) if abs(round(gap, d) - gap) < 1e-3 * gap), 12)
        return self.fix_minus(f"{value:z,.{decimals}f}")


def money_axis(axis: Axis) -> None:
    """Show amounts in full on `axes.xaxis` or `axes.yaxis`: 1,250,000 and never 1.25e6."""
    axis.set_major_formatter(_Money())


def percent_axis(axis: Axis) -> None:
    """Show fractions as percentages on `axes.xaxis` or `axes.yaxis`."""
    axis.set_major_formatter(lambda value, _: f"{round(100 * value, 10):z,.10g}%".replace("-", "\N{MINUS SIGN}"))


def log_axis_if_wide(axes: Axes) -> None:
    """Give what is already drawn a logarithmic scale, if it is all positive and spans more than a factor of ten."""
    drawn = [each.dataLim for each in axes.get_shared_y_axes().get_siblings(axes)]
    low, high = min(box.y0 for box in drawn), max(box.y1 for box in drawn)
    if 0 < 10 * low < high:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axes.yaxis.set_minor_formatter(ticker.NullFormatter())
        if high < 100 * low:
            axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    elif low >= 0:
        axes.set_ylim(0, 1.08 * high or 1)
