"""A user's edit in one notebook reaches the later ones, or the report says that it did not."""

import json
import math

import nbformat
import pandas as pd
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

import msmodel as ms
from msmodel.errors import InputError, ModelWarning
from msmodel.graduation import load_fits
from msmodel.report import Step
from msmodel.report.kernel import NotebookError
from msmodel.report.run import run_study

# With a constant intensity and a continuous premium, the premium is the sum assured times that intensity.
STUDY = """
states = ["alive", "dead"]
parameters = { load = 1 }
data = [{ kind = "counts", file = "counts.csv" }]
rates.deaths = { fit = "GM(0,2)", move = "alive -> dead" }
transitions = { "alive -> dead" = "load * deaths" }
contract = { term = 5, benefits.death = { on = "alive -> dead", amount = 1000 } }
basis = { interest = 0.03 }
policies = { age = [41] }
sensitivities.loaded = { parameters.load = 1.5 }
sensitivities.scaled = { scale = { "alive -> dead" = 2 } }
"""
FIT, POOLED = "alive -> dead: deaths", 0.029
REFIT = (
    "fits = step.study.fits\n",
    f"fits = dict(step.study.fits)\nfits[{FIT!r}] = graduate(step.study.experience, 'constant')\n",
)
PRICE = "price = ms.price(model, contract, policies, basis)\n"
MARGIN = (PRICE, f"model = model.scaled({{'alive -> dead': 1.2}})\n{PRICE}")
INLINE = (PRICE, PRICE.replace("model", "model.scaled({'alive -> dead': 1.2})"))


@pytest.fixture
def study(tmp_path):
    counts = pd.DataFrame({"from": "alive", "to": "dead", "age": range(40, 50), "exposure": 1000})
    counts.assign(events=range(20, 40, 2)).to_csv(tmp_path / "counts.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def edited(cells, edit):
    (place,) = (place for place, cell in enumerate(cells) if edit[0] in cell)
    return [cell.replace(*edit, 1) if number == place else cell for number, cell in enumerate(cells)]


def put(study, name, cells, **metadata):
    code = [new_code_cell(cell, metadata={"tags": ["parameters"] * (cell is cells[0])}) for cell in cells]
    notebook = new_notebook(cells=[new_markdown_cell(f"# {name[3:]}"), *code], metadata=metadata)
    nbformat.write(notebook, study.parent / f"{name}.ipynb")


def report(study, *only):
    out, warnings = run_study(str(study), study.parent / "report", list(only), [])
    tables = {path.stem: pd.read_csv(path) for path in out.glob("tables/*.csv")}
    return out, tables, [text for text in warnings if "another model" in text]


def test_a_refit_and_a_margin_flow_into_every_later_step_and_its_scenarios(study, current, parsed):
    put(study, "02_graduation", edited(current["02_graduation"], REFIT))
    put(study, "05_pricing", edited(current["05_pricing"], MARGIN))
    out, tables, warnings = report(study, "graduation", "projection", "pricing", "sensitivity")
    assert load_fits(out / "fits.json")[FIT].law == "constant"
    assert tables["occupancy"]["probability"].iloc[-2] == pytest.approx(math.exp(-5 * POOLED))
    assert tables["premiums"]["net_premium"].item() == pytest.approx(1200 * POOLED)
    assert tables["sensitivity"]["net_premium"].tolist() == pytest.approx([1200 * POOLED * k for k in (1, 1.5, 2)])
    assert [text.split()[1] for text in warnings] == ["pricing"]
    page = parsed((out / "index.html").read_text(encoding="utf-8")).text
    assert "The graduation step changed" in page
    assert "GM(0,2)" not in page


def test_released_notebooks_hand_on_a_refit_and_each_step_that_strays_is_named(study, released, parsed):
    parameters = "study, overrides, out = None, {}, None"
    opening = "import msmodel as ms\nfrom msmodel.report import Step\nstep = Step('mine', study, overrides, out)"
    put(study, "02_graduation", edited(released["02_graduation"], REFIT))
    put(
        study,
        "04_projection",
        edited(released["04_projection"], ("if policies is", "policies['age'] += 1\nif policies is")),
    )
    put(study, "05_pricing", edited(released["05_pricing"], INLINE))
    put(study, "06_sensitivity", released["06_sensitivity"])
    put(study, "20_idle", [parameters, opening + "\nassert 'price' not in dir()\nstep.stop('Nothing here.')", "1 / 0"])
    put(study, "21_unneeded", [parameters, "1 / 0"], msmodel={"needs": {"risk": "No risk here."}})
    out, tables, warnings = report(study, "02", "04", "05", "06", "idle", "unneeded")
    assert tables["premiums"][["age", "net_premium"]].values.tolist() == [[41, pytest.approx(1200 * POOLED)]]
    assert tables["sensitivity"]["net_premium"].iloc[0] == pytest.approx(1000 * POOLED)
    assert [text.split()[1] for text in warnings] == ["projection", "pricing"]
    assert json.loads((out / "run.json").read_text(encoding="utf-8"))["edits"] != []
    page = parsed((out / "index.html").read_text(encoding="utf-8"))
    assert "Nothing here." in page.text
    assert "No risk here." in page.text
    assert not any(link.get("href", "").startswith("2") for _, link in page.tags)


def test_a_step_that_exits_fails_the_run_and_is_named(study):
    put(study, "20_leaving", ["study = None", "import sys\nsys.exit()", "print('never')"])
    with pytest.raises(NotebookError, match=r"20_leaving.ipynb failed with sys.exit"):
        report(study, "leaving")
    assert not (study.parent / "report").exists()


def test_notebooks_run_one_at_a_time_hand_on_fits_through_their_folder(study, current, run_cells):
    def premium(cells=current["05_pricing"][:4]):
        return run_cells(cells, study)["price"].premiums["net_premium"].item()

    own = premium()
    run_cells(edited(current["02_graduation"], REFIT)[:3], study)
    with pytest.warns(ModelWarning, match="pricing step changed"):
        assert premium(edited(current["05_pricing"], MARGIN)[:4]) == pytest.approx(1200 * POOLED)
    with pytest.warns(ModelWarning, match="pricing step changed the model, and this step does not follow"):
        Step("risk", study, out=study.parent)
    assert premium() == pytest.approx(1000 * POOLED)
    study.write_text(STUDY + "# changed")
    with pytest.warns(ModelWarning, match="has changed since the graduation step"):
        assert premium() == own


@pytest.mark.filterwarnings("ignore::msmodel.errors.ModelWarning")
def test_a_variant_keeps_a_handed_contract_basis_and_policies_beside_its_own_changes(study):
    step = Step("generator", study)
    step.hand_on(
        contract=ms.Contract(term=5, benefits={"death": {"on": "alive -> dead", "amount": 3000}}),
        basis=ms.Basis(interest=0.05),
        policies=step.study.policies.assign(count=7),
    )
    variant = step.study.with_overrides({"contract.term": 2, "basis.clock": "monthly", "policies.age": [43]})
    assert (variant.contract.term, float(variant.contract.benefits["death"].amount())) == (2, 3000)
    assert (variant.basis.interest, variant.basis.clock) == (0.05, "monthly")
    assert variant.policies[["age", "count"]].values.tolist() == [[43, 7]]
    assert step.study.with_overrides({"basis.interest": 0.01}).basis.interest == 0.01

    step.hand_on(model=ms.Model({"alive -> dead": 0.5}))
    with pytest.raises(InputError, match=r'sensitivity "loaded".*cannot be combined'):
        _ = step.study.scenarios
    with pytest.raises(InputError, match='Did you mean "model"'):
        step.hand_on(modle=None)


def test_edited_counts_are_what_the_laws_are_fitted_to(study):
    step = Step("data", study)
    step.hand_on(experience=step.study.experience.assign(events=50))
    assert step.study.model.generator(44).loc["alive", "dead"] == pytest.approx(0.05)
