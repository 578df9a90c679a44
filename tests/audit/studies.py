"""A valid study from a seed."""

from tests.audit import accounts, products
from tests.audit.data import draw_fitted_model
from tests.audit.draft import Draft, Varied


def draw(seed):
    d = Draft(seed)
    draw_fitted_model(d) if d.chance(0.13) else products.draw_model(d)
    products.draw_basis(d)
    products.draw_contract(d)
    if d.chance(0.4):
        accounts.draw_expenses(d)
    if d.chance(0.1 if "data" in d.document else 0.4):
        accounts.draw_profit(d)
    if d.chance(0.25):
        accounts.draw_scenarios(d)
    if d.chance(0.12) and not {"joint", "by sojourn"} <= d.traits:
        accounts.draw_risk(d)
    products.draw_policies(d)
    if "sickness" in d.traits and "lapsed" in d.states and d.traits.isdisjoint({"paths", "of reserve"}):
        if d.chance(0.07):
            accounts.draw_capital(d)
        elif d.chance(0.4) and "dated" not in d.traits and len(d.policies.query("time >= 1 and sojourn >= 1")):
            accounts.draw_review(d)
    _draw_remarks(d)
    return d


def _draw_remarks(d):
    d.document |= d.some(0.05, title=d.vary("One", "Two"), sources={"basis": d.vary("Assumed", "Quoted")})
    for name, value in d.document.get("parameters", {}).items():
        if d.chance(0.05):
            d.document["parameters"][name] = {"value": value, "min": Varied(0, 90), "max": Varied(90, 0)}
    if d.chance(0.04):
        d.traits.add("extends")
