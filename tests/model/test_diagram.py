from itertools import combinations, pairwise

import numpy as np
import pytest
from matplotlib.patches import FancyBboxPatch, Polygon

from msmodel.model.diagram import plot_states


def chain(count):
    states = [f"stage {number}" for number in range(count - 1)] + ["dead"]
    return states, [*pairwise(states[:-1]), *((state, "dead") for state in states[:-1])]


def random_model(seed):
    random = np.random.default_rng(seed)
    states = [f"state {number}" + " long" * random.integers(4) for number in range(random.integers(2, 8))]
    return states, [(a, b) for a in states for b in states if a != b and random.random() < 0.3]


CARE = ["able", "mild", "moderate", "severe", "profound", "dead"]
MODELS = [
    (["alive"], []),
    (["dead", "sick", "healthy"], [("healthy", "sick"), ("sick", "healthy"), ("sick", "dead"), ("healthy", "dead")]),
    (CARE, [*combinations(CARE, 2), *pairwise(CARE[-2::-1])]),
    (["a name that runs on for much longer than any box should be wide", "b" * 50, "$5_a$"], [("b" * 50, "$5_a$")]),
    chain(14),
    *map(random_model, range(12)),
]


@pytest.mark.parametrize(("states", "moves"), MODELS)
def test_each_move_is_an_arrow_between_its_own_boxes_that_crosses_none(states, moves):
    (axes,) = plot_states(states, moves).axes
    boxes = [patch.get_bbox() for patch in axes.patches if isinstance(patch, FancyBboxPatch)]
    tips = [patch.get_xy()[0] for patch in axes.patches if isinstance(patch, Polygon)]

    def touched(point):
        (state,) = [state for state, box in zip(states, boxes, strict=True) if box.padded(0.1).contains(*point)]
        return state

    drawn = [(touched(line.get_xydata()[0]), touched(tip)) for line, tip in zip(axes.lines, tips, strict=True)]
    assert sorted(drawn) == sorted(moves)
    assert not any(box.count_contains(line.get_xydata()) for box in boxes for line in axes.lines)
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    for box, name in zip(boxes, axes.texts, strict=True):
        corners = name.get_window_extent().transformed(axes.transData.inverted()).corners()
        assert box.count_contains(corners) == 4


def test_the_arrows_of_a_two_way_move_lie_apart():
    (axes,) = plot_states(["healthy", "sick"], [("healthy", "sick"), ("sick", "healthy")]).axes
    there, back = (line.get_xydata() for line in axes.lines)
    assert np.linalg.norm(there[:, None] - back, axis=2).min() > 0.1


def test_fifty_states_become_a_grid_that_holds_every_move():
    states, moves = chain(50)
    (axes,) = plot_states(states, moves).axes
    names = [label.get_text() for label in axes.get_yticklabels()]
    assert {(names[int(y)], names[int(x)]) for x, y in axes.collections[0].get_offsets()} == set(moves)


def test_the_alternative_text_lists_the_moves():
    assert "alive to dead" in plot_states(["alive", "dead"], [("alive", "dead")]).alt
