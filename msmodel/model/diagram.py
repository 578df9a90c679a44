"""The state diagram of any model. All lengths are in inches.

States are set out as in the textbooks: those that a life can leave run from left to right, and those that it cannot
lie underneath, or last if the model branches. Long chains go round a ring. A model too large for its arrows to be
followed is drawn as a grid of moves.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyBboxPatch, Polygon
from matplotlib.textpath import text_to_path
from scipy.sparse.csgraph import shortest_path
from scipy.spatial import KDTree

from msmodel import charts
from msmodel.model.rates import Floats

Link = tuple[int, int]

TITLE = "States, and the moves between them"
MOST_STATES, MOST_LINKS, WIDEST = 20, 40, 12.5
FONT_SIZE, LINE_LENGTH = 10.5, 16
GAP = np.array([0.85, 0.45])  # between neighbouring boxes, across and down
CLEARANCE = 0.06  # between an arrow and its own boxes; it keeps twice this from the others
HEAD = 0.12
LANE = 0.075  # how far each arrow of a two-way move lies from the line that they share
BENDS = (0.2, 0.4, 0.6, 0.8, 1.0, 1.25, 1.5, 1.8, 2.1, 2.5, 3.0)


def plot_states(states: Sequence[str], moves: Sequence[tuple[str, str]], ax: charts.Ax = None) -> charts.Chart:
    """Draw each state as a box in its own colour, and each move as an arrow that crosses no box."""
    place = {state: number for number, state in enumerate(states)}
    allowed = np.zeros((len(states), len(states)), dtype=bool)
    for source, target in moves:
        allowed[place[source], place[target]] = True
    listed = "; ".join(f"{source} to {target}" for source, target in moves[:MOST_LINKS])
    rest = f"; and {len(moves) - MOST_LINKS} more" if len(moves) > MOST_LINKS else ""
    alt = f"Diagram of {len(states)} states. Moves: {listed or 'none'}{rest}."

    if len(states) <= MOST_STATES and np.triu(allowed | allowed.T).sum() <= MOST_LINKS:
        box = _box_size(states)
        for centres in _layouts(allowed, box):
            if np.ptp(centres[:, 0]) + box[0] <= WIDEST and (arrows := _route(allowed, centres, box)) is not None:
                return _draw_boxes(states, allowed, centres, box, arrows, alt, ax)
    return _draw_grid(states, allowed, alt, ax)


def _wrapped(state: str) -> str:
    """A name in short lines. A line stretches a little sooner than break a word."""
    longest = max(map(len, state.split()), default=0)
    return charts.label(state, min(max(longest, LINE_LENGTH), LINE_LENGTH + 10))


def _box_size(states: Sequence[str]) -> Floats:
    font = FontProperties(size=FONT_SIZE)
    names = [_wrapped(state).split("\n") for state in states]
    widest = max(text_to_path.get_text_width_height_descent(line, font, False)[0] for name in names for line in name)
    return np.array([max(widest / 72 + 0.3, 1.05), 0.36 + 0.18 * max(map(len, names))])


def _layouts(allowed: np.ndarray, box: Floats) -> Iterator[Floats]:
    """Centres for the boxes, the most readable arrangement first."""
    reaches = np.isfinite(shortest_path(allowed, unweighted=True))
    # A state comes after all that lead to it and cannot be returned to; ties keep the order of the study.
    order = np.argsort(reaches.sum(axis=0), kind="stable")
    live = [state for state in order if allowed[state].any()]
    absorbing = [state for state in range(len(allowed)) if state not in live]
    yield _layers(allowed | allowed.T, live, absorbing, box)
    yield _ring(allowed, live, absorbing, box)


def _layers(linked: np.ndarray, live: list[int], absorbing: list[int], box: Floats) -> Floats:
    step = box + GAP
    centres = np.zeros((len(linked), 2))
    depth: dict[int, int] = {}
    for state in live:
        depth[state] = 1 + max((depth[other] for other in depth if linked[other, state]), default=-1)

    def beside_neighbours(state: int, among: list[int], axis: int) -> float:
        near = [other for other in among if linked[other, state]]
        return float(centres[near, axis].mean()) if near else 0.0

    placed: list[int] = []
    for layer in sorted(set(depth.values())):
        column = sorted((s for s in live if depth[s] == layer), key=lambda s: -beside_neighbours(s, placed, 1))
        centres[column, 0] = layer * step[0]
        centres[column, 1] = -_spread(len(column)) * step[1]
        placed += column

    span = centres[:, 0].max()
    if len(set(depth.values())) < len(live):
        # Arrows from the top of a column could not get past it to a row underneath.
        column = sorted(absorbing, key=lambda state: -beside_neighbours(state, live, 1))
        centres[column, 0] = span + step[0]
        centres[column, 1] = -_spread(len(column)) * step[1]
        centres[:, 0] *= 1.15
        return centres

    row = sorted(absorbing, key=lambda state: beside_neighbours(state, live, 0))
    # The further that arrows must travel sideways, the lower the row, so that they do not arrive flat.
    centres[row, 1] = centres[:, 1].min() - box[1] - 0.75 - 0.1 * max(span, len(row) * box[0])
    centres[row, 0] = span / 2 + _spread(len(row)) * (step[0] if len(row) < 5 else box[0] + 0.25)
    return centres


def _spread(count: int) -> Floats:
    return np.arange(count, dtype=np.float64) - (count - 1) / 2


def _ring(allowed: np.ndarray, live: list[int], absorbing: list[int], box: Floats) -> Floats:
    """States clockwise round an oval, but for the absorbing state with most arrows, which takes the middle."""
    middle = max(absorbing, key=lambda state: allowed[:, state].sum(), default=None)
    around = [state for state in live + absorbing if state != middle]
    angles = np.pi - 2 * np.pi * np.arange(len(around)) / max(len(around), 1)
    radii = (box + 0.45) * max(len(around) / 5, 1.6)
    centres = np.zeros((len(allowed), 2))
    centres[around] = np.column_stack([np.cos(angles), np.sin(angles)]) * radii
    return centres


def _route(allowed: np.ndarray, centres: Floats, box: Floats) -> dict[Link, Floats] | None:
    """The points of each move's arrow, or None if some arrow cannot avoid the boxes."""
    links = [(int(a), int(b)) for a, b in np.argwhere(np.triu(allowed | allowed.T, 1))]
    links.sort(key=lambda link: float(np.linalg.norm(centres[link[0]] - centres[link[1]])))
    options = {link: list(_clear_curves(link, allowed, centres, box)) for link in links}
    if not all(options.values()):
        return None

    chosen: dict[Link, dict[Link, Floats]] = {}
    for link in links * 3:  # later rounds let each arrow give way to those drawn after it
        others = [points for other in chosen if other != link for points in chosen[other].values()]
        chosen[link] = _least_crowded(options[link], others)
    return {move: points for arrows in chosen.values() for move, points in arrows.items()}


def _clear_curves(link: Link, allowed: np.ndarray, centres: Floats, box: Floats) -> Iterator[dict[Link, Floats]]:
    """Each way to join two boxes that touches no other: one arrow, or two side by side."""
    moves = [move for move in (link, link[::-1]) if allowed[move]]
    start, end = centres[list(link)]
    length = np.linalg.norm(end - start)
    along = (end - start) / length
    across = np.array([-along[1], along[0]])
    share = np.linspace(0, 1, int(length * 60))[:, None]
    strangers = np.delete(centres, link, axis=0)

    for bend in (0, *(side * bend for bend in BENDS for side in (1, -1))):
        curve = start + share * (end - start) + 4 * share * (1 - share) * bend * across
        arrows = {}
        for move in moves:
            forward = 1 if move == link else -1
            points = (curve + across * forward * LANE * (len(moves) - 1))[::forward]
            arrows[move] = points[~_inside(points, centres[list(link)], box / 2 + CLEARANCE)]
        if all(len(p) > 8 and not _inside(p, strangers, box / 2 + 2 * CLEARANCE).any() for p in arrows.values()):
            yield arrows


def _inside(points: Floats, centres: Floats, half: Floats) -> np.ndarray:
    return np.any(np.all(np.abs(points[:, None] - centres) < half, axis=2), axis=1)


def _least_crowded(options: list[dict[Link, Floats]], others: list[Floats]) -> dict[Link, Floats]:
    """The option that best trades being short and straight against running close to other arrows."""
    drawn = KDTree(np.concatenate(others)) if others else None

    def cost(points: Floats) -> float:
        steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
        detour = steps.sum() - np.linalg.norm(points[-1] - points[0])
        if drawn is None:
            return float(detour)
        crowding = np.exp(-((drawn.query(points, distance_upper_bound=0.4)[0] / 0.1) ** 2))
        return float(detour + 3 * crowding[1:] @ steps + crowding[[0, -1]].sum())

    # The options come straightest first, and a small toll on each keeps a straight arrow where it will do.
    costs = [sum(map(cost, arrows.values())) + 0.03 * rank for rank, arrows in enumerate(options)]
    return options[int(np.argmin(costs))]


def _draw_boxes(
    states: Sequence[str],
    allowed: np.ndarray,
    centres: Floats,
    box: Floats,
    arrows: dict[Link, Floats],
    alt: str,
    ax: charts.Ax,
) -> charts.Chart:
    everything = np.concatenate([centres - box / 2, centres + box / 2, *arrows.values()])
    low, high = everything.min(axis=0), everything.max(axis=0)
    width, height = max(high[0] - low[0] + 0.4, 6.4), high[1] - low[1] + 1.2
    if ax is None:
        chart = charts.blank(TITLE, (width, height), alt=alt)
        chart.set_layout_engine("none")
        axes = chart.add_axes((0, 0, 1, 1))
    else:
        chart, axes = charts.figure(TITLE, ax=ax)
    left, bottom = (low[0] + high[0] - width) / 2, low[1] - 0.55
    axes.set(xlim=(left, left + width), ylim=(bottom, bottom + height))
    axes.set_axis_off()

    colours = charts.colours(len(states))
    for number, (state, centre) in enumerate(zip(states, centres, strict=True)):
        outline = FancyBboxPatch(tuple(centre - box / 2), box[0], box[1], boxstyle="round,pad=0,rounding_size=0.1")
        outline.set(facecolor=charts.tint(colours[number], 0.16), edgecolor=colours[number], linewidth=1.8)
        outline.set_linestyle("solid" if allowed[number].any() else (0, (3, 1.5)))
        axes.add_patch(outline)
        name = _wrapped(state)
        axes.text(centre[0], centre[1], name, ha="center", va="center", size=FONT_SIZE, color=charts.INK)

    for (source, _), points in arrows.items():
        shaft = points[np.linalg.norm(points - points[-1], axis=1) >= HEAD * 0.8]
        along = (points[-1] - shaft[-1]) / np.linalg.norm(points[-1] - shaft[-1]) * HEAD
        barb = np.array([-along[1], along[0]]) * 0.38
        head = [points[-1], points[-1] - along + barb, points[-1] - along - barb]
        axes.plot(*shaft.T, color=colours[source], linewidth=1.4)
        axes.add_patch(Polygon(head, facecolor=colours[source], linewidth=0, zorder=3))

    note = "An arrow has the colour of the state that it leaves."
    if not allowed.any(axis=1).all():
        note += " A dashed state is never left."
    chart.text(0.012, 0.12 / height, note, size=8.5, color=charts.MUTED, transform=axes.transAxes)
    return chart


def _draw_grid(states: Sequence[str], allowed: np.ndarray, alt: str, ax: charts.Ax) -> charts.Chart:
    count = len(states)
    side = float(np.clip(0.17 * count, 4.5, 24))
    cell = side / count * 72  # points
    names = [charts.label(state if len(state) <= 40 else f"{state[:24]}…{state[-15:]}") for state in states]
    margin = 0.6 + 0.075 * max(map(len, names))
    title = f"{TITLE}: a square marks each move"
    chart, axes = charts.figure(title, "To", "From", size=(max(side + margin, 7), side + margin + 0.4), alt=alt, ax=ax)
    sources, targets = np.nonzero(allowed)
    colours = np.array(charts.colours(count))
    axes.scatter(targets, sources, c=colours[sources], marker="s", s=(0.62 * cell) ** 2, linewidths=0)
    axes.set_xticks(range(count), names, rotation=90, size=min(9, 0.7 * cell))
    axes.set_yticks(range(count), names, size=min(9, 0.7 * cell))
    axes.set(xlim=(-0.7, count - 0.3), ylim=(count - 0.3, -0.7))
    axes.grid(axis="x", color=charts.GRID)
    return chart
