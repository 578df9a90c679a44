import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm, logm
from scipy.optimize import least_squares, minimize

from msmodel.errors import InputError, ModelWarning
from msmodel.generator import embed, embed_matrices

STATES = ["well", "ill", "dead"]
MOVES = ["well -> ill, dead", "ill -> well, dead"]
REPAIRS = ["constrained", "quasi-optimal", "weighted", "diagonal"]
# Nobody well dies within the year, though the ill do: no process in continuous time does that.
UNEMBEDDABLE = [[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0, 0, 1]]


def labelled(rows):
    return pd.DataFrame(rows, STATES, STATES)


def long_form(rows, **keys):
    return labelled(rows).rename_axis(index="from", columns="to").stack().reset_index(name="probability").assign(**keys)


def with_diagonal(cells):
    return cells - np.diag(cells.sum(axis=1))


@pytest.mark.parametrize("repair", [*REPAIRS, "none"])
@pytest.mark.parametrize("seed", range(8))
def test_a_generator_is_recovered_from_its_own_matrix(seed, repair):
    rng = np.random.default_rng(seed)
    size, period = rng.integers(2, 8), rng.choice([1 / 12, 1, 5])
    generator = with_diagonal(rng.uniform(0, 0.4 / period, (size, size)) * (rng.random((size, size)) < 0.6))
    found = embed(expm(generator * period), period, repair=repair)
    assert found.generator.to_numpy() == pytest.approx(generator, abs=1e-9)
    assert found.faults == ()


@pytest.mark.parametrize("seed", range(8))
def test_every_repair_is_valid_and_the_constrained_one_is_nearest(seed):
    rng = np.random.default_rng(seed)
    cells = rng.uniform(0, 0.15, (5, 5)) * (rng.random((5, 5)) < 0.5) + np.eye(5, k=1) / 20
    found = [embed(np.eye(5) + with_diagonal(cells), repair=repair, floor=1e-4) for repair in REPAIRS]
    for each in found:
        assert each.faults
        assert each.generator.sum(axis=1).abs().max() < 1e-14
        assert each.generator.to_numpy()[:4][~np.eye(4, 5, dtype=bool)].min() >= 1e-4
    assert found[0].distance < min(each.distance for each in found[1:])


def test_each_repair_follows_its_definition():
    row = logm(UNEMBEDDABLE)[0]
    found = {each: embed(labelled(UNEMBEDDABLE), repair=each).generator.to_numpy() for each in REPAIRS}
    assert found["diagonal"][0] == pytest.approx([-row[1], row[1], 0])
    weighted = row[1] + row[2] * row[1] / (row[1] - row[0])
    assert found["weighted"][0] == pytest.approx([-weighted, weighted, 0])
    nearest = minimize(lambda q: ((row - [-q.sum(), *q]) ** 2).sum(), [0.1, 0.1], bounds=[(0, 1)] * 2, tol=1e-14).x
    assert found["quasi-optimal"][0, 1:] == pytest.approx(nearest, abs=1e-7)

    def generator(q):
        return with_diagonal(np.array([[0, q[0], q[1]], [q[2], 0, q[3]], [0, 0, 0]]))

    best = least_squares(lambda q: (expm(generator(q)) - UNEMBEDDABLE).ravel(), [0.1] * 4, bounds=(0, 1), gtol=1e-14)
    assert found["constrained"] == pytest.approx(generator(best.x), abs=1e-6)


def test_the_diagnosis_names_each_cell_at_fault():
    faults = embed(labelled(UNEMBEDDABLE), moves=MOVES).faults
    assert len(faults) == 1 and '"well -> dead"' in faults[0] and "is negative" in faults[0]
    direct = expm([[-0.3, 0.2, 0.1], [0, -0.4, 0.4], [0, 0, 0]])
    found = embed(labelled(direct), moves=["well -> ill", "ill -> dead"])
    assert found.faults == ('the intensity of "well -> dead", 0.1 a year, is on a move that the model lacks.',)
    assert found.generator.at["well", "dead"] == 0


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[0.5, 0.4, 0.1], [0.5, 0.4, 0.1], [0, 0, 1]], 'singular.*rows from "well" and "ill"'),
        ([[0.9, 0.1, 0], [0, 0, 1], [0, 0, 1]], 'singular.*rows from "ill" and "dead"'),
        ([[0.2, 0.7, 0.1], [0.7, 0.2, 0.1], [0, 0, 1]], 'negative eigenvalue -0.5.*rows from "well" and "ill"'),
    ],
)
def test_a_matrix_with_no_real_logarithm_is_explained_and_gives_nothing_complex(rows, message):
    with pytest.raises(InputError, match=message):
        embed(labelled(rows), repair="diagonal")
    with pytest.warns(ModelWarning, match=message):
        found = embed(labelled(rows))
    assert found.logarithm is None
    for table in (found.generator, found.eigenvalues, found.residual):
        assert table.to_numpy().dtype == float and np.isfinite(table).all(axis=None)


def test_complex_eigenvalues_alone_are_no_fault():
    cycle = np.roll(np.eye(3), 1, axis=1) - np.eye(3)
    found = embed(expm(cycle), repair="none")
    assert found.eigenvalues["imaginary"].abs().max() > 0.1
    assert found.generator.to_numpy() == pytest.approx(cycle)


def test_a_table_gives_rates_by_group_and_age_and_needs_no_rows_for_the_dead():
    def matrix(rate):
        return expm(2 * with_diagonal(np.array([[0, rate, 0.01], [0.2, 0, 0.1], [0, 0, 0]])))

    keys = {("f", 60): 0.02, ("f", 70): 0.04, ("m", 60): 0.03}
    table = pd.concat([long_form(matrix(rate), sex=sex, age=age) for (sex, age), rate in keys.items()])
    table = table[table["from"] != "dead"].sample(frac=1, random_state=0).reset_index(drop=True)
    rates = embed_matrices(table, MOVES, "24 months").rates.query("to == 'ill'")
    assert rates.set_index(["sex", "age"])["rate"].to_dict() == pytest.approx(keys)
    assert set(rates["width"]) == {2}


def test_a_rounded_row_is_closed_with_a_caution():
    with pytest.warns(ModelWarning, match='row from "ill" sums to 0.999'):
        assert embed(labelled([[0.8, 0.1, 0.1], [0.1, 0.599, 0.3], [0, 0, 1]])).matrix.at[
            "ill", "ill"
        ] == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"probability": 0.5}, {}, r'from row 0 \(age.*60\): the row from "ill" sums to 0.9, not 1'),
        ({"probability": 60}, {}, "row 4: probability is 60.*Write 5% as 0.05"),
        ({"probability": np.nan}, {}, "row 4: probability is empty"),
        ({"to": "il"}, {}, 'row 4: to "il" names no state.*"ill"'),
        ({"to": "well"}, {}, "row 4: an earlier row gives the same cell"),
        ({"age": 200}, {}, "row 4: age is 200"),
        ({}, {"moves": ["well -> ill, dead", "ill -> dead"]}, '"ill -> well" has probability 0.1, but no path'),
        ({}, {"moves": [*MOVES, "well -> away", "away -> dead"]}, 'no row from "away"'),
        ({}, {"repair": "none"}, '"well -> dead".*is negative'),
        ({}, {"repair": "weigted"}, 'Did you mean "weighted"'),
        ({}, {"floor": -1}, "floor"),
        ({}, {"period": 0}, "period"),
    ],
)
def test_bad_input_is_refused_by_row_or_move(change, options, message):
    table = long_form(UNEMBEDDABLE, age=60)
    for column, value in change.items():
        table.loc[4, column] = value
    with pytest.raises(InputError, match=message):
        embed_matrices(table, **{"moves": MOVES, **options})
