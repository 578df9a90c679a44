"""Strategies for expenses, the profit test, scenarios and risk."""

import numpy as np
import pandas as pd

from tests.audit.draft import Varied, plain
from tests.audit.products import any_move


def draw_expenses(d):
    benefits = d.document["contract"]["benefits"]
    expenses = {"renewal": d.money(10, 40, d.column("size", 1, 2.5) if d.chance(0.15) else "")}
    expenses |= d.some(0.35, initial=d.money(50, 150), initial_share=d.number(0.05, 0.3), claim=d.money(20, 90))
    expenses |= d.some(0.25, renewal_share=d.number(0.02, 0.08), claim_share=d.number(0.01, 0.05))
    expenses |= d.some(0.25, inflation=d.number(0.01, 0.05), renewal_from=d.vary(1, 2))
    expenses |= d.some(0.5 * ("paths" not in d.traits), in_reserves=d.vary(True, False))
    if "income" in benefits and "joint" not in d.traits and d.chance(0.2):
        expenses["renewal"] = {"well": d.money(10, 40), "sick": d.money(50, 90)}
    if "income" in benefits and d.chance(0.3):
        costs = d.some(0.5, claim=d.money(20, 90), share=d.number(0.01, 0.05))
        expenses["by_benefit"] = {"income": {"running": d.money(20, 90), **costs}}
    d.document["basis"]["expenses"] = expenses


def _changes(d):
    """Another basis."""
    changes = d.some(0.35, interest=d.number(0.01, 0.06), scale={any_move(d): d.number(0.7, 1.3)})
    changes |= d.some(0.25, expenses={"renewal": d.money(45, 70)})
    if d.chance(0.3):
        changes["transitions"] = {"well -> dead": {"probability": d.number(0.01, 0.04)}}
    elif (usable := _parameters(d)) and d.chance(0.7):
        name = d.pick(*usable)
        changes["parameters"] = {name: Varied(usable[name].other, usable[name].value)}
    return changes


def _parameters(d):
    """Those of rates and escalation. Another basis cannot have other claim conditions."""
    benefits = d.document["contract"]["benefits"].values()
    read = str([d.document["transitions"], [each.get("escalation") for each in benefits]])
    return {name: value for name, value in d.document.get("parameters", {}).items() if name in read}


def draw_profit(d):
    profit = d.document["profit"] = {"discount_rate": d.number(0.08, 0.14)}
    premium = plain(d.document["contract"]["premium"])
    kind = d.weighted(gross=4, net=2, none=2)
    profit |= {"net": {"reserves": Varied("net premium", "none")}, "none": {"reserves": "none"}}.get(kind, {})
    for name in ("experience", "reserving")[: 1 if kind == "none" else 2]:
        if d.chance(0.4) and (changes := _changes(d)):
            profit[name] = changes
            if name == "reserving" and kind == "net":
                changes.pop("expenses", None)
    profit |= d.some(0.15, fee=d.money(0.5, 2), run_off=Varied(0.01, 0.5) if "whole life" in d.traits else 0.01)
    profit |= d.some(0.08, most_tested=d.pick("all", 500))
    profit |= d.some(0.2 * (kind != "none"), zeroise=True)
    if d.chance(0.3) and premium.keys().isdisjoint({"amount", "net_multiple"}):
        profit["target"] = d.pick({"margin": d.number(0.02, 0.1)}, {"npv": d.money(20, 100)})
        if kind == "gross" and "experience" not in profit and "reserving" not in profit and d.chance(0.4):
            profit |= {"target": {"irr": d.number(0.1, 0.2)}, "zeroise": True}
            d.document["basis"].setdefault("expenses", {})["initial"] = d.money(2000, 3000)
    if d.chance(0.35):
        profit["commission"] = _commission(d, premium)
    if d.chance(0.2):
        rates = {"profit": d.number(0.1, 0.3), "interest": d.number(0.1, 0.3)}
        profit["tax"] = d.some(0.7, **rates, **{"relief": d.number(0.1, 0.2)} if "commission" in profit else {})
    if d.chance(0.15) and "death" in d.document["contract"]["benefits"]:
        profit["solvency"] = {
            "sum_at_risk": d.number(0.002, 0.01),
            **d.some(0.5, reserve=0.04, interest=d.number(0, 0.02)),
        }
    if d.chance(0.15):
        paid = d.some(0.5, initial_commission=d.number(0.05, 0.2), commission=d.number(0.02, 0.08))
        shared = d.some(0.5 * ("expenses" in d.document["basis"]), shares_expenses=Varied(True, False))
        profit["reinsurance"] = {"share": d.number(0.2, 0.6), **paid, **shared}
    if d.chance(0.12) and "dependent" not in d.traits:
        loading = d.some(0.4, addition=d.number(0.002, 0.01), term=d.vary(1, 2), age=2)
        profit["loadings"] = {any_move(d): {"percent": d.number(20, 80), **loading}}
    if kind != "net" and "target" not in profit and d.traits.isdisjoint({"of reserve", "paths"}):
        _draw_fund(d, profit)


def _commission(d, premium):
    commission = {"initial": d.column("agent", 0.1, 0.3) if d.chance(0.15) else d.number(0.1, 0.3)}
    if premium.get("frequency") != "single":
        commission |= d.some(0.5, renewal=d.number(0.01, 0.04))
        commission |= d.some(0.4 * ("term" not in premium), initial_period=d.vary(1, 2))
        if d.chance(0.4):
            commission |= {
                "indemnity": True,
                "initial_period": 2,
                **d.some(0.5, indemnity_interest=d.number(0.02, 0.1)),
            }
            if "lapsed" in d.states:
                commission |= {"clawback_on": "well -> lapsed", "recovered": d.number(0.5, 0.9)}
                commission |= d.some(0.5, full_clawback=d.vary(0.5, 1.5))
    return commission


def _draw_fund(d, profit):
    contract = d.document["contract"]
    if not {"death", "maturity"} <= contract["benefits"].keys() or not d.chance(0.6):
        return
    contract["premium"] = {"frequency": d.pick("annual", "monthly"), "amount": d.money(4000, 6000)}
    contract["benefits"]["death"] = {"on": "* -> dead", "amount": d.money(5000, 20000)}
    pays = {"death": 1, "maturity": d.number(0.9, 1.1)}
    if d.chance(0.3):
        profit["asset_share"] = {"pays": pays}
        d.column("asset_share", 1000.0)
        return
    units = d.some(0.5, allocation=d.number(0.85, 1), spread=d.number(0.01, 0.05), policy_charge=d.money(10, 40))
    units |= d.some(0.5, risk_charge=0.01, management_charge=d.number(0.005, 0.02), growth=d.number(0.03, 0.08))
    units |= d.some(0.5 * ("reserves" not in profit), reserving_growth=d.number(0.01, 0.04))
    profit["units"] = {"pays": pays, **units}
    d.column("fund", 1000.0)


def draw_scenarios(d):
    document = d.document
    options = [{"interest": d.number(0.075, 0.1)}]
    if "dependent" not in d.traits:
        options.append({"scale": {any_move(d): d.number(1.1, 1.6)}, **d.some(0.4, ages=Varied([52, 54], [40, 53]))})
    if usable := _parameters(d):
        name = d.pick(*usable)
        options.append({f"parameters.{name}": usable[name].other})
    if "term" in document["contract"]:
        options.append({"contract.term": d.vary(3.5, 6)})
    if "expenses" in document["basis"]:
        options.append({"basis.expenses.renewal": d.money(100, 200)})
    document["sensitivities"] = {"Changed": d.pick(*options)}
    if d.chance(0.25):
        name = next(iter(document["contract"]["benefits"]))
        comparison = {"vary": f"contract.benefits.{name}.amount", "values": [d.money(100, 200), d.money(300, 400)]}
        comparison |= d.some(0.5, fixed={"basis.interest": d.number(0.01, 0.09)})
        document["comparisons"] = {"Cover": comparison | d.some(0.5, cases={"Plain": {}, "Named": {"title": "B"}})}


def _doubt(d):
    doubt = {"moves": any_move(d)}
    kind = d.weighted(sd=3, strength=1, file=1, tail=1)
    if kind == "file":
        return doubt | d.file(pd.DataFrame({"scenario": [1, 2, 3], "factor": [0.8, 1, 1.2]}))
    if kind == "tail":
        curve = {"ages": [40, 50, 60], "rates": [0.01, 0.02, 0.035], "last_sd": d.number(0.002, 0.004)}
        return doubt | {"tail": {**curve, "start": d.vary(51, 53), "curves": d.vary(5, 9)}}
    doubt[kind] = d.number(0.1, 0.4) if kind == "sd" else d.number(50, 400)
    if d.chance(0.5):
        by = d.pick("age", "time")
        doubt |= {"by": by, "bands": [0, d.vary(52, 53) if by == "age" else d.vary(1, 2)]}
        doubt |= d.some(0.6 * (kind == "sd"), correlation=d.number(0.1, 0.8))
    return doubt


def _economy(d):
    economy = {"portfolio": d.some(0.5, bond_term=d.vary(3, 7), spread=d.number(0.002, 0.01))}
    economy["portfolio"] |= d.some(0.5, rolling=d.vary(1, 2), opening_yield=d.number(0.02, 0.06))
    benefit = next(iter(d.document["contract"]["benefits"].values()))
    if "paths" not in d.traits and "claim_escalation" not in benefit and d.chance(0.6):
        benefit |= {"escalation": 0.02, "indexed": Varied(True, False)}
        if "escalation" in d.document["contract"]["premium"]:
            d.document["contract"]["premium"]["indexed"] = Varied(True, False)
        economy["inflation"] = {"intercept": d.number(0, 0.02), "slope": d.number(0.2, 0.5), "cap": Varied(0.12, 0.001)}
    if d.chance(0.25):
        scenario, month = np.divmod(np.arange(40 * 150), 150)
        economy["portfolio"].pop("bond_term", None)
        return economy | d.file(
            pd.DataFrame({"scenario": scenario, "month": month, "short": 0.02 + scenario / 2000}), awkward=0
        )
    return economy | d.some(0.5, curve=d.number(0.02, 0.05), long_term=d.number(0.03, 0.06))


def draw_risk(d):
    risk = d.document["risk"] = {"simulations": d.vary(30, 40), "seed": d.vary(1, 2, 3)}
    risk |= d.some(0.3, confidence=d.vary(0.8, 0.9), most_simulated=d.pick(50, "all"))
    if "data" in d.document:
        risk["fits"] = Varied(True, False)
    if d.chance(0.6) and "dependent" not in d.traits:
        risk["rates"] = {"doubt": _doubt(d)}
    if d.chance(0.3):
        spread = d.pick({"sd": d.number(0.1, 0.3)}, {"utilisation": d.number(0.5, 0.8), "strength": d.number(20, 90)})
        name = next(iter(d.document["contract"]["benefits"]))
        risk["amounts"] = {"cost": {"benefits": name, **spread, **d.some(0.5, claim_sd=d.number(0.2, 0.6))}}
    if d.chance(0.4) and "whole life" not in d.traits:
        risk["interest"] = _economy(d)
    if d.chance(0.2):
        results = pd.DataFrame({"period": [1, 2], "loss_ratio": [0.8, 1.4]})
        risk["actual"] = d.file(results) | {"period": Varied("year", "quarter")}


def draw_capital(d):
    kinds = {
        "deaths": "* -> dead",
        "inceptions": "well -> sick",
        "recoveries": "sick -> well",
        "lapses": "well -> lapsed",
    }
    capital = {kind: Varied([moves], []) for kind, moves in kinds.items() if moves in (*d.moves, "* -> dead")}
    capital |= {"module": "health", "simulations": 0, "catastrophe": d.money(100, 500), "revised": ["income"]}
    capital |= {"rules": d.vary("eu_2016", "uk", "eu_2027"), "shocks_on": d.vary("intensity", "annual probability")}
    d.document["capital"] = capital


def draw_review(d):
    """Last year's study had lighter claims, and one policy has lapsed since."""
    today = d.policies.query("time >= 1 and sojourn >= 1")
    last = pd.concat([today, today.tail(1).assign(policy=99)])
    last = last.assign(**{name: last[name] - 1 for name in ("age", "time", "sojourn", "year") if name in last})
    kept = ("states", "parameters", "rates", "transitions", "contract", "basis")
    lighter = {"scale": {"well -> sick": 0.5}, "policies": d.file(last, awkward=0)}
    d.files["last.toml"] = {key: d.document[key] for key in kept if key in d.document} | lighter
    review = {
        "previous": "last.toml",
        "period": 1,
        "exits": Varied("lapsed", "dead"),
        "full_credibility": d.vary(500, 900),
    }
    lifetime = {
        "loss_ratio": d.number(0.01, 0.05),
        "past_premiums": d.money(100, 200),
        "past_benefits": d.money(50, 90),
    }
    review |= d.pick(lifetime, {"margin": d.number(0.9, 0.95)}) | {"phasing": d.vary(1, 2), "every": d.vary(1, 2)}
    review |= d.pick({"cap": d.number(0.1, 0.3)}, {"lapses": "well -> lapsed", "extra_lapses": d.number(0.01, 0.05)})
    d.document["review"] = review
