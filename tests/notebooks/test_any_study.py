"""The later notebooks on studies unlike the default one."""

import math

import pandas as pd
import pytest

MODEL = 'states = ["alive", "dead"]\n[transitions]\n"alive -> dead" = {rate}\n'
COVER = (
    '[contract]\nterm = 10\n[contract.benefits.death]\non = "alive -> dead"\namount = 1000\n[basis]\ninterest = 0.03\n'
)
TABLE = '{ table = "rates.csv", holds = "intensity" }'
NOTEBOOKS = ["03_generator", "04_projection", "05_pricing", "06_sensitivity"]


@pytest.fixture
def run(run_cells, tmp_path):
    pd.DataFrame({"age": range(38, 56), "rate": 0.02}).to_csv(tmp_path / "rates.csv", index=False)

    def run(notebook, study):
        (tmp_path / "study.toml").write_text(study)
        return run_cells(notebook, tmp_path / "study.toml")

    return run


def test_the_generator_needs_only_states_and_rates(run):
    names = run("03_generator", MODEL.format(rate=0.02))
    assert names["one_year"].loc["alive", "alive"] == pytest.approx(math.exp(-0.02))


@pytest.mark.parametrize("notebook", NOTEBOOKS[1:])
def test_with_no_policies_a_step_says_so(run, notebook):
    assert "no policies" in run(notebook, MODEL.format(rate=0.02) + COVER)["stopped"]


@pytest.mark.parametrize("notebook", NOTEBOOKS[2:])
def test_with_no_contract_a_step_says_so(run, notebook):
    assert "no contract" in run(notebook, MODEL.format(rate=0.02) + "[policies]\nage = [40]")["stopped"]


def test_with_no_contract_lives_are_projected_as_far_as_the_rates_allow(run):
    names = run("04_projection", MODEL.format(rate=TABLE) + "[policies]\nage = [40.5]")
    assert names["occupancy"]["time"].max() == 10
    assert names["years_in"]["in alive"].item() == pytest.approx((1 - math.exp(-0.2)) / 0.02)


def test_one_age_is_quoted_at_the_nearby_ages_that_the_rates_cover(run, tmp_path):
    points = run("05_pricing", MODEL.format(rate=TABLE) + COVER + "[policies]\nage = [42]")["points"]
    assert points["age"].tolist() == list(range(40, 47))
    assert points["premium"].to_numpy() == pytest.approx(20)
    assert pd.read_csv(tmp_path / "tables" / "premiums.csv")["age"].tolist() == [42]


@pytest.mark.parametrize("count", [3, 201])
def test_policies_in_force_with_covariates_pass_through_every_step(run, tmp_path, count):
    policies = pd.DataFrame({"age": [40 + row / 10 for row in range(count)], "time": 2.5})
    policies["sex"] = (["$f_$", "<m>"] * count)[:count]
    policies.to_csv(tmp_path / "policies.csv", index=False)
    study = MODEL.format(rate="\"where(sex == '<m>', 0.03, 0.02)\"") + COVER + '[policies]\nfile = "policies.csv"'
    for notebook in NOTEBOOKS:
        run(notebook, study)

    tables = {path.stem: pd.read_csv(path) for path in (tmp_path / "tables").glob("*.csv")}
    assert tables.keys() >= {"rates", "occupancy", "premiums", "reserves", "sensitivity"}
    assert tables["premiums"]["net_premium"].tolist() == pytest.approx(([20, 30] * count)[:count])
    assert tables["reserves"]["policy"].nunique() == (count if count <= 200 else 1)
    assert tables["sensitivity"]["change"].max() == pytest.approx(0.1)
