"""The generator and projection notebooks on data that no bundled study has."""

import numpy as np
import pandas as pd
import pytest

STATES = 'states = ["able", "ill", "dead"]\n'


@pytest.fixture
def run(run_cells, tmp_path):
    def run(notebook, study, data=""):
        (tmp_path / "study.toml").write_text(STATES + study)
        (tmp_path / "data.csv").write_text(data)
        run_cells(notebook, tmp_path / "study.toml")
        return {path.stem: pd.read_csv(path) for path in (tmp_path / "tables").glob("*.csv")}

    return run


def test_prevalence_is_set_beside_the_model(run):
    study = """data = [{ kind = "prevalence", file = "data.csv" }]
    transitions = { "able -> ill" = { fit = "crude" }, "able, ill -> dead" = 0.01 }"""
    tables = run("03_generator", study, "age,state,share\n60,ill,0.1\n61,ill,0.19\n62,ill,0.271\n")
    assert tables["crude_rates"]["rate"].to_numpy() == pytest.approx(-np.log(0.9))
    assert tables["prevalence"]["expected"].to_numpy() == pytest.approx(tables["prevalence"]["share"])


@pytest.mark.filterwarnings("ignore::msmodel.errors.ModelWarning")
@pytest.mark.parametrize("death", ["0.1", '"0.1 * frailty"'])
def test_histories_of_claims_alone_start_from_the_claim(run, death):
    study = f"""data = [{{ kind = "histories", file = "data.csv" }}]
    transitions = {{ "able -> ill" = 0.1, "ill -> able" = {{ fit = "constant" }}, "ill -> dead" = {death} }}
    policies = {{ age = [40], frailty = [1] }}"""
    stays = "id,from,to,start_age,end_age\n1,ill,able,40,41\n2,ill,dead,40,42\n3,ill,able,40,43\n4,ill,,40,45\n"
    table = run("03_generator", study, stays)["aalen_johansen"]
    assert table["probability"].tail(3).tolist() == pytest.approx([0.5, 0.25, 0.25])
    assert ("model" in table) == ("frailty" not in death)


def test_a_portfolio_lists_expectancies_for_its_first_policies_and_sojourns_add_up(run):
    study = """transitions = { "able -> ill" = 0.1, "ill -> dead" = 0.5 }
    policies = { file = "data.csv" }"""
    tables = run("04_projection", study, "age,term\n" + "40,10\n" * 300)
    ill = tables["expectancies"].query("state == 'ill'")
    assert ill["ever"].tolist() == pytest.approx([1 - np.exp(-1)] * 20)
    split = tables["occupancy_by_sojourn"].groupby(["time", "state"], sort=False)["probability"].sum()
    assert split.to_numpy() == pytest.approx(tables["occupancy"]["probability"], abs=1e-5)
