"""The `[risk]` section, its messages, and sample histories read back."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import msmodel as ms
from msmodel.cli import app
from msmodel.risk import sample_histories

STUDY = """
states = ["well", "sick", "dead"]
transitions = { "well -> sick" = 0.1, "sick -> well" = 0.5, "well, sick -> dead" = 0.02 }
contract = { term = 2, benefits.income = { while_in = ["sick"], amount = 100 } }
basis = { interest = 0.04 }
policies = { age = [40], count = [200] }
[risk]
simulations = 3
"""
RATES = '[risk.rates.onset]\nmoves = "well -> sick"\n'
BANDS = RATES + 'sd = 0.1\nby = "age"\nbands = [0, 41, 42]\n'
INTEREST = '[risk.interest]\nfile = "input.csv"\n'


def scenarios(count, months, rate=0.03):
    return "scenario,month,short\n" + "".join(f"{n + 1},{m + 1},{rate}\n" for n in range(count) for m in range(months))


def written(folder, section, text=""):
    (folder / "input.csv").write_text(text)
    (folder / "study.toml").write_text(STUDY + section)
    return folder / "study.toml"


@pytest.mark.parametrize(
    "section, text, message",
    [
        (BANDS + "correlation = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]", "", "not positive semi-definite"),
        (BANDS + "correlation = -0.7", "", "not positive semi-definite: its smallest eigenvalue is -0.4"),
        (BANDS + "correlation = [[1, 0], [0, 1]]", "", "3 rows of 3"),
        (RATES + "sd = 10", "", "Write 10% as 0.1"),
        (RATES + "sd = 0.1\nstrength = 100", "", "exactly one of"),
        (RATES.replace("sick", "sik") + "sd = 0.1", "", 'Did you mean "sick"'),
        (RATES + 'file = "input.csv"', "scenario,age,factor\n1,40,1\n1,41,1\n2,40,1\n", "scenario 2 is too short"),
        (RATES + 'file = "input.csv"', "scenario,factor\n1,1\n2,-1\n", "row 3: its factor is negative"),
        (INTEREST, scenarios(3, 23), "input.csv is too short: its scenarios have 23 months"),
        (INTEREST, scenarios(2, 24), "input.csv is too short: it has 2 scenarios for 3 simulations"),
        (INTEREST, scenarios(3, 24)[: -len("3,24,0.03\n")], "scenario 3 is too short: it has no row for month 24"),
        (INTEREST, scenarios(3, 24, 3.5), "row 2: short is no annual rate"),
        ('[risk.actual]\nfile = "input.csv"', "period,profit\n1,5\n3,5\n", "row 3: each period is listed once"),
        ("confidence = 95", "", "Write 95% as 0.95"),
        ("sead = 2", "", 'Did you mean "seed"'),
    ],
)
def test_bad_input_gets_one_plain_message(tmp_path, section, text, message):
    result = CliRunner().invoke(app, ["check", str(written(tmp_path, section, text))])
    assert (result.exit_code, message in result.output) == (2, True), result.output


def test_files_as_a_spreadsheet_saves_them_give_the_same_scenarios(tmp_path):
    def paths(text):
        study = ms.load_study(written(tmp_path, INTEREST, text))
        return study.economy.paths(study.basis, 2, 3, 1).earned

    saved = "\ufeff" + scenarios(3, 24, "3.5%").replace(",", ";").replace("3.5", "3,5").title().replace("\n", "\r\n")
    assert paths(saved) == pytest.approx(paths(scenarios(3, 24, 0.035)))


@pytest.mark.slow
def test_simulated_histories_fitted_again_return_the_rates(tmp_path):
    truth = {
        "well -> sick": 'exp(-4 + 0.06 * age) * where(sex == "male", 0.7, 1)',
        "sick -> well": "2 * exp(-0.8 * sojourn)",
        "well -> dead": 0.02,
        "sick -> dead": 0.15,
    }
    policies = pd.DataFrame({"age": [40, 50] * 2, "sex": ["female"] * 2 + ["male"] * 2, "count": 1000})
    sample_histories(ms.Model(truth), policies, years=10).to_csv(tmp_path / "histories.csv", index=False)
    (tmp_path / "study.toml").write_text("""
        states = ["well", "sick", "dead"]
        data = [{ kind = "histories", file = "histories.csv", split = { sojourn = "1 month" } }]
        [transitions]
        "well -> sick" = { fit = "glm", terms = "age + sex" }
        "sick -> well" = { fit = "glm", terms = "sojourn" }
        "well, sick -> dead" = { fit = "constant" }
    """)
    fits = ms.load_study(tmp_path / "study.toml").fits
    at = {"age": [42, 58, 50], "sex": ["female", "female", "male"], "sojourn": [0.2, 1, 2]}
    for move, rate in ms.Model(truth).rates.items():
        low, high = fits[move].band(0.9999, **at)
        assert ((low < rate(**at)) & (rate(**at) < high) & (high < 1.45 * low)).all(), move


@pytest.mark.filterwarnings("ignore::msmodel.errors.ModelWarning")
def test_a_history_ends_when_its_pool_ends_the_policy():
    care = {"while_in": "sick", "amount": 1, "lifetime_limit": 1, "ends_policy": True}
    model, cover = ms.Model({"well -> sick": 1, "sick -> well": 1}), ms.Contract(term=30, benefits={"care": care})
    stays = sample_histories(model, pd.DataFrame({"age": [40], "count": 200}), cover)
    sick = stays[stays["from"] == "sick"].eval("years = end_age - start_age").groupby("id").years.sum()
    assert sick.to_numpy() == pytest.approx(np.ones(200))
    assert (stays.groupby("id").tail(1)[["from", "to"]] == ["sick", ""]).all(axis=None)
