import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import msmodel as ms
from msmodel.engine.integrate import piece_maps
from msmodel.projection import transition_matrix

ONE = pd.DataFrame({"age": [40]})


@pytest.mark.parametrize("recovery", [0.5, 100, 1e5])
def test_constant_rates_give_the_matrix_exponential(recovery):
    model = ms.Model({"well -> sick": 0.3, "sick -> well": recovery, "well, sick -> dead": 0.02})
    expected = expm(2.5 * model.generator().to_numpy())
    assert transition_matrix(model, 40, 2.5).to_numpy() == pytest.approx(expected, rel=1e-8, abs=1e-14)


def test_the_largest_model_is_solved():
    model = ms.Model({f"s{k} -> s{k + 1}": 3.0 for k in range(199)})
    last = ms.project(model, ONE, 2).occupancy.query("time == 2").probability.to_numpy()
    assert last[:12] == pytest.approx(expm(2 * model.generator().to_numpy())[0, :12], rel=1e-6)


def test_a_policy_in_force_is_listed_today_and_on_its_anniversaries():
    occupancy = ms.project(ms.Model({"a -> b": "time"}), ONE.assign(time=6.5), years=2).occupancy.query("state == 'a'")
    assert occupancy.time.tolist() == [6.5, 7, 8, 8.5]
    assert occupancy.probability.to_numpy() == pytest.approx(np.exp((6.5**2 - occupancy.time**2) / 2), rel=1e-7)


def test_a_rate_with_a_steep_start_is_followed():
    alive = ms.project(ms.Model({"a -> b": "0.3 * sqrt(time)"}), ONE, 4).occupancy.probability.iloc[-2]
    assert alive == pytest.approx(np.exp(-0.2 * 4**1.5), rel=1e-8)


def test_a_new_formula_compiles_nothing():
    ms.project(ms.Model({"a -> b": "0.01 * age"}), ONE, 5)
    compiled = len(piece_maps.signatures)
    ms.project(ms.Model({"a -> b, c": "log(age) / 50", "b -> a": lambda time: 1 + time}), ONE, 5)
    assert len(piece_maps.signatures) == compiled == 1


def test_a_noisy_function_is_refused():
    noise = np.random.default_rng(0)
    with pytest.raises(ms.InputError, match="jumps too often"):
        ms.project(ms.Model({"a -> b": lambda age: noise.random(age.shape)}), ONE, 5)


@pytest.mark.parametrize("wrong", [{"basis": 0.03}, {"contract": {"term": 3}}])
def test_a_part_of_the_wrong_kind_is_named(wrong):
    with pytest.raises(ms.InputError, match=f"as its {next(iter(wrong))}"):
        ms.project(ms.Model({"alive -> dead": 0.1}), pd.DataFrame({"age": [40]}), 2, **wrong)
