"""Everything that a study says reaches a result."""

import numpy as np
import pandas as pd

import msmodel as ms
from msmodel.errors import InputError
from tests.audit.draft import marks, plain
from tests.audit.invariants.case import invariant
from tests.audit.results import Fault, remarks_into, require_close

_STEPS = {
    "data": ("data", "prices"),
    "expected": ("data",),
    "profit": ("profits",),
    "sensitivities": ("scenarios",),
    "comparisons": ("scenarios",),
    "risk": ("risk",),
    "capital": ("capital",),
    "review": ("review",),
    "title": ("words",),
    "sources": ("words",),
}


@invariant(12)
def changing_a_key_changes_a_result(case):
    found = list(marks(case.draft.document))
    # Each section is as likely as any other, so that small ones are not crowded out.
    section = case.random.choice(sorted({path[0] for path, _ in found}))
    path, mark = case.random.choice([each for each in found if each[0][0] == section])
    steps = _STEPS.get(section, ("prices", "data", "profits", "reserves", *["risk"] * ("risk" in case.document)))
    remarks = set()
    try:
        with remarks_into(remarks):
            changed = case.variant(changed=mark)
            for step in steps:
                new = changed.step(step)
                with remarks_into(case.remarks):
                    old = case.step(step)
                if new.shape != old.shape or not np.allclose(new, old, rtol=1e-11, atol=1e-11, equal_nan=True):
                    return None
    except InputError:
        return None
    names = [str(part) for part in path[1:] or path if isinstance(part, str)]
    if remarks == case.remarks and not any(names[-1] in each for each in remarks):
        raise Fault(f"{'.'.join(map(str, path))} = {plain(mark.other)!r}, for {plain(mark.value)!r}, changes nothing")


@invariant(6)
def a_sensitivity_is_the_study_that_it_describes(case):
    section = dict(case.document.get("sensitivities", {}).get("Changed", {"ages": None}))
    if "ages" in section or not case.by_equations:
        return False
    scale = section.pop("scale", None)
    study = case.study.with_overrides({"basis.interest": section.pop("interest")} if "interest" in section else section)
    alone = ms.price(study.model.scaled(scale or {}), study.contract, study.policies, study.basis).premiums
    found = case.scenarios.sensitivity.query("scenario == 'Changed'")
    require_close(found["net_premium"], alone["net_premium"], "the scenario's premiums", case.exact)
    policies, count = case.study.policies, case.prices.premiums["count"].to_numpy()
    stated = (
        "amount" in case.document["contract"]["premium"]
        or policies.get("premium", pd.Series(np.nan, policies.index)).notna()
    )
    moves = ~(stated & (policies.get("time", pd.Series(0, policies.index)) > 0)).to_numpy()
    change = (count * alone["net_premium"])[moves].sum() / (count * case.prices.premiums["net_premium"])[
        moves
    ].sum() - 1
    require_close(case.scenarios.summary["change"].iloc[1], change, "the headline change", slack=case.exact)


@invariant(14)
def a_basis_is_the_study_that_it_describes(case):
    """With premiums stated, the experience basis of a test with no reserves might as well be the pricing basis."""
    names = [name for name in ("experience", "reserving") if case.document.get("profit", {}).get(name)]
    if not names or case.on_its_own_reserve or "joint" in case.traits:
        return False
    changes = case.document["profit"][name := case.random.choice(names)]
    overrides = {f"parameters.{key}": value for key, value in changes.get("parameters", {}).items()}
    overrides |= {f"basis.expenses.{key}": value for key, value in changes.get("expenses", {}).items()}
    overrides |= {"basis.interest": changes["interest"]} if "interest" in changes else {}
    other = case.study.with_overrides(overrides)
    own = {move: ms.model.Probability(entry["probability"]) for move, entry in changes.get("transitions", {}).items()}
    model = ms.Model(other.model.rates | own, other.states).scaled(changes.get("scale", {}))
    policies, terms = (
        case.charged(),
        {"discount_rate": 0.1, "reserves": "none" if name == "experience" else "gross premium"},
    )
    tested = case.study.with_overrides({"profit": None}).with_overrides({"profit": terms | {name: changes}})
    found = ms.profit_test(*case.parts(policies), tested.profit)
    expected = ms.profit_test(model, other.contract, policies, other.basis, terms)
    if name == "experience":
        require_close(
            found.summary["npv"], expected.summary["npv"], "npv", 1e-7, 1e-7 * found.summary["pv_premiums"].max()
        )
    else:
        opening = [each.signature.query("period == 0")["reserve"] for each in (found, expected)]
        require_close(*opening, "today's reserve", 1e-7, 1e-7 * found.summary["pv_premiums"].max())
