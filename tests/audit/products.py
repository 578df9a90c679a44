"""Strategies for the states, rates, basis, contract and policies of a study."""

import datetime as dt

import numpy as np
import pandas as pd

from tests.audit.draft import Varied, plain
from tests.audit.tables import curve_file, improvement, lookup, table_entry

# Each shape's moves, with the size of each rate. Rates are high, so that every key matters within a short term.
SHAPES = {
    "life": {"well -> dead": 0.03},
    "sickness": {"well -> sick": 0.15, "sick -> well": 0.8, "well -> dead": 0.02, "sick -> dead": 0.1},
    "illness": {"well -> sick": 0.1, "well -> dead": 0.02, "sick -> dead": 0.4},
    "care": {"well -> sick": 0.15, "sick -> care": 0.6, "well -> dead": 0.02, "sick -> dead": 0.1, "care -> dead": 0.3},
    "savings": {"well -> paidup": 0.1, "well -> dead": 0.02, "paidup -> dead": 0.02},
}
TODAY = dt.date(2025, 3, 31)


def draw_model(d):
    shape = d.weighted(life=2, sickness=4, illness=2, care=2, savings=1)
    if shape in ("life", "sickness", "illness") and d.chance(0.4 if shape == "life" else 0.08):
        d.traits.add("joint")
    sizes = SHAPES[shape] | ({"well -> lapsed": 0.08} if "joint" not in d.traits and d.chance(0.35) else {})
    if shape == "care" and d.chance(0.4):
        sizes |= {"sick -> well": 0.7}
    # Several clocks in one life, or in two, make short steps costly.
    cost = 6 if "joint" in d.traits and shape != "life" else 2 if shape == "care" else 1
    d.traits |= {shape, d.weighted(continuous=3 / cost, monthly=4 / cost**0.5, annual=3)}
    if "continuous" not in d.traits and "joint" not in d.traits and d.chance(0.08):
        d.traits.add("dependent")
    if shape == "life" and "dependent" not in d.traits and d.chance(0.08):
        d.traits.add("whole life")
    d.moves = list(sizes)
    d.states = list(dict.fromkeys(state for move in sizes for state in move.split(" -> ")))
    d.claim_states = [state for state in ("sick", "care") if state in d.states]
    d.document["states"] = d.states
    d.document["transitions"] = {move: _rate(d, move, size) for move, size in sizes.items()}
    if "joint" in d.traits:
        _draw_second_life(d)
    if "dependent" not in d.traits:
        d.document |= d.some(0.12, scale={any_move(d): d.number(0.5, 1.5)})
        if "joint" not in d.traits:
            d.document |= d.some(0.05, scale_from_age={"52": {any_move(d): d.number(1.1, 2)}})


def any_move(d):
    """A pattern of moves that every policy can make."""
    if "joint" in d.traits:
        return d.pick("well & * -> dead & *", "* & well -> * & dead", "well & well -> *")
    return d.pick("* -> dead", d.moves[0], "well -> *")


def _rate(d, move, size):
    if "whole life" in d.traits:
        return f"{d.parameter(d.number(size, 2 * size))} * exp(0.1 * (age - 50))"
    level = d.number(size / 2, size)
    if "dependent" in d.traits:
        return {"probability": d.number(size / 4, size / 2)}  # so that those of a state add up to less than 1
    kind = d.weighted(number=3, formula=6, probability=1, table=1.2, named=0.6)
    if kind == "number":
        return level
    if kind == "table":
        return table_entry(d, size, by_sojourn=move.startswith("sick") and "joint" not in d.traits)
    if kind == "probability":
        return _probability(d, level)
    if kind == "named":
        rates = d.document.setdefault("rates", {})
        rates[name := f"r{len(rates) + 1}"] = d.pick(level, f"{size} * age / 50") if d.chance(0.6) else None
        rates[name] = rates[name] or table_entry(d, size)
        return f"{name} * {d.parameter(d.number(0.5, 1.5))}"
    return " * ".join([d.parameter(level), *(_factor(d, move) for _ in range(d.pick(1, 1, 2)))])


def _probability(d, level):
    way = d.weighted(plain=2, period=1, drifting=1.5, uniform=0.7, improved=0.7)
    if way == "drifting":
        return {"probability": f"{d.parameter(level)} * (1 + 0.02 * time)", "read_at": d.vary("start", "moment")}
    if way == "improved":
        return {"probability": level, "improvement": improvement(d)}
    more = {"period": {"period": d.vary("6 months", 2)}, "uniform": {"within_year": "uniform"}}
    return {"probability": level, **more.get(way, {})}


def _factor(d, move):
    durations = 4 * move.startswith(("sick", "care"))
    other = 3 * ("joint" in d.traits)
    kind = d.weighted(age=4, step=1, time=1, issue=0.5, sex=2, year=0.7, today=0.4, sojourn=durations, other=other)
    d.traits.add(f"by {kind}")
    if kind == "sex":
        return f'where({d.column("sex", "F", "M")} == "F", 0.7, 1.2)'
    if kind == "year":
        return f"0.97 ** ({d.column('year', 2025.25)} - 2025)"
    if kind == "sojourn":
        return d.pick("(0.5 + exp(-sojourn))", "where(sojourn < 0.5, 1.5, 0.7)")
    return {
        "age": "exp(0.06 * (age - 50))",
        "step": "where(age < 53, 1, 1.4)",
        "time": "where(time < 2, 1.3, 1)",
        "issue": "issue_age / 50",
        "today": "where(from_today < 1, 1.4, 1)",
        "other": 'where(other == "dead", 1.5, 1)',
    }[kind]


def _draw_second_life(d):
    joint = d.document["joint"] = d.some(0.4, shock={"well -> dead": d.number(0.002, 0.01)})
    if d.chance(0.2):
        rates = {move: d.number(0.02, 0.2) for move in d.moves}
        d.files["partner.toml"] = {"states": d.states, "transitions": rates}
        joint["second"] = "partner.toml"


def draw_basis(d):
    clock = next(each for each in ("continuous", "monthly", "annual") if each in d.traits)
    basis = d.document["basis"] = {"interest": d.number(0.01, 0.07)}
    if d.chance(0.2):
        basis["interest"] = {"1": d.number(0.01, 0.03), "2.5": 0.035, "8": 0.05}
        if clock != "continuous" and d.chance(0.3):
            basis["between_terms"] = d.vary("steps", "constant forward")
    elif d.chance(0.05):
        basis["interest"] = curve_file(d)
    if clock == "continuous":
        return
    basis["clock"] = Varied(clock, "continuous")
    competing = [move for move in d.moves if move.startswith("well")]
    if "dependent" in d.traits:
        basis["decrements"] = Varied("dependent", "ordered") if len(competing) > 1 else "dependent"
    elif len(competing) > 1 and "joint" not in d.traits and d.chance(0.4):
        way = d.pick("uniform", "ordered", "last")
        if way == "last":
            basis["at_step_end"] = Varied([competing[-1]], [])
        else:
            basis["decrements"] = Varied(way, "constant force")
            basis |= d.some(0.6 * (way == "ordered"), order=Varied([competing[-1]], [competing[0]]))


def _amount(d, low, high):
    kind = d.weighted(plain=5, size=3, time=1, age=0.6, tariff=0.3 * ("whole life" not in d.traits))
    times = {"plain": "", "time": "(1 - 0.05 * min(floor(time), 10))", "age": "(age / 50)"}.get(kind)
    return d.money(low, high, lookup(d) if kind == "tariff" else d.column("size", 1, 2.5) if times is None else times)


def _term(d, key, *values):
    """A term of the contract: a number, a parameter or a column of the policies."""
    way = d.weighted(number=6, parameter=1.5, column=1.2)
    if way == "column":
        d.traits.add("terms by policy")
        if key in ("deferred", "limit") and d.chance(0.3):
            values = [f"{12 * each:g} months" for each in values]
        return d.column(f"own_{key}", *values)
    return d.parameter(d.vary(*values)) if way == "parameter" else d.vary(*values)


def _instalments(d, probability):
    if not d.chance(probability):
        return {}
    frequency = d.vary("monthly", "quarterly", "half-yearly", "annual")
    if d.chance(0.08):
        frequency = d.column("paid_how", "quarterly", "monthly", "annual")
    return {"frequency": frequency, **d.some(0.5, timing=d.vary("advance", "arrears"))}


def _income(d):
    states = [f"{state} & *" if "joint" in d.traits else state for state in d.claim_states]
    benefit = {"while_in": states, "amount": _amount(d, 800, 2000), **_instalments(d, 0.45)}
    if len(states) > 1 and d.chance(0.5):
        by_formula = d.money(800, 2000, 'where(state == "care", 2, 1)')
        benefit["amount"] = d.pick({state: d.money(800, 2000) for state in states}, by_formula)
        d.traits.add("graded")
    elif "joint" not in d.traits and d.chance(0.08):
        benefit["amount"] = d.money(800, 2000, "where(sojourn < 1, 1, 0.5)")
    if "frequency" in benefit or "annual" in d.traits:  # Shorter conditions could fall between the same two dates.
        benefit |= {"deferred": _term(d, "deferred", 0.25, 1.25)} if d.chance(0.4) else {}
        benefit |= {"limit": _term(d, "limit", 0.5, 1.5)} if d.chance(0.3) else {}
    else:
        benefit |= {"deferred": _term(d, "deferred", 0.25, 0.4, 1)} if d.chance(0.5) else {}
        benefit |= {"limit": _term(d, "limit", 0.5, 1, 1.3)} if d.chance(0.35) else {}
    timed = "deferred" in benefit or "limit" in benefit
    if timed and "sick -> well" in d.moves and "joint" not in d.traits and d.chance(0.3):
        benefit["linked"] = _term(d, "linked", 0.5, 1.5)
    if d.chance(0.25):
        benefit["escalation"] = _term(d, "escalation", 0.02, 0.05)
    if d.chance(0.15) and plain(benefit.get("limit")) is None and not {"linked", "escalation"} <= benefit.keys():
        benefit["claim_escalation"] = _term(d, "claim_escalation", 0.03, 0.08)
    if "linked" not in benefit and d.chance(0.1):
        benefit["waiting"] = _term(d, "waiting", 0.5, 1.5)
    if d.traits.isdisjoint({"joint", "graded"}) and (len(states) > 1 or "linked" in benefit) and d.chance(0.15):
        benefit["amount"] = d.money(800, 2000, "where(claim_time < 1.5, 1, 0.5)")
    if "linked" not in benefit and "limit" not in benefit and d.chance(0.06):
        benefit["runs_on"] = d.vary(2, 3)
    arrears = plain(benefit.get("timing")) == "arrears"
    if arrears and "continuous" not in d.traits and not ("linked" in benefit and len(states) > 1):
        benefit |= d.some(0.3, whole_steps=Varied(True, False))
    return benefit


def _lump_sum(d, on):
    benefit = {"on": on, "amount": _amount(d, 5000, 20000)}
    if d.chance(0.15):
        benefit["escalation"] = _term(d, "escalation", 0.02, 0.05)
    if on == "well -> sick" and d.chance(0.45):
        benefit["survival"] = _term(d, "survival", 0.25, 1.25)
        benefit |= d.some(0.4, unless=Varied(["dead"], ["well"]), backdated=Varied(True, False))
    elif d.chance(0.2):
        stepped = d.vary("start", "middle", "end")
        benefit["paid"] = "year end" if "continuous" in d.traits or d.chance(0.3) else stepped
    if d.chance(0.08):
        benefit["waiting"] = _term(d, "waiting", 0.5, 1.5)
    return benefit


def _joint_benefits(d):
    covers = {"first": "well & well -> dead & *, * & dead", "second": "* -> dead & dead", "own": "well & * -> dead & *"}
    benefits = {name: _lump_sum(d, covers[name]) for name in d.random.sample(list(covers), d.pick(1, 2))}
    benefits |= d.some(0.4, widow={"while_in": "dead & well", "amount": _amount(d, 500, 900), **_instalments(d, 0.4)})
    if d.claim_states:
        benefits["income"] = _income(d)
        if d.chance(0.5):
            benefits["partner"] = {"while_in": "* & sick", "amount": d.money(500, 900), "deferred": d.vary(0.25, 1.25)}
    return benefits


def _benefits(d):
    benefits = {"death": _lump_sum(d, "* -> dead")} if not d.claim_states or d.chance(0.6) else {}
    if d.claim_states and (d.chance(0.75) or "illness" not in d.traits):
        benefits["income"] = _income(d)
    if d.claim_states and (d.chance(0.25) or "income" not in benefits):
        benefits["lump"] = _lump_sum(d, "well -> sick")
    if "care" in d.traits and d.chance(0.3):
        conditions = d.some(0.6, moratorium=d.vary(0.25, 1.25), runs_on=d.vary(2, 3))
        benefits["worse"] = {"on": "sick -> care", "amount": _amount(d, 3000, 6000), **conditions}
    if "care" in d.traits and d.chance(0.15):
        benefits["nursing"] = {"while_in": "care", "amount": d.money(500, 900), "deferred": d.vary(0.25, 1.25)}
    if d.chance(0.08):
        benefits["child"] = {"while_in": "well", "at_rate": d.number(0.02, 0.2), "amount": _amount(d, 500, 2000)}
    if not d.claim_states and d.chance(0.3):
        pension = {"while_in": "well", "amount": _amount(d, 300, 600), **_instalments(d, 0.7)}
        benefits["pension"] = pension | d.some(0.4, deferred=d.vary(1, 2))
    ends = not any("runs_on" in each for each in benefits.values()) and "whole life" not in d.traits
    if ends and (d.chance(0.2) or "savings" in d.traits):
        living = [state for state in d.states if state not in ("dead", "lapsed")]
        benefits["maturity"] = {"at_end": living, "amount": _amount(d, 2000, 5000)}
    return benefits


def _draw_paths(d, benefits):
    """Benefits that depend on a life's whole path, which are priced by simulation."""
    d.traits.add("paths")
    benefits["refund"] = refund = {"on": "* -> dead", "amount": d.money(2000, 4000)}
    if "income" in benefits and "runs_on" not in str(benefits):
        benefits["income"] |= {"lifetime_limit": d.vary(0.2, 0.4), **d.some(0.4, ends_policy=Varied(True, False))}
        refund |= d.pick({"of_unused": "income"}, {"less": ["income"]})
    else:
        refund |= {"amount": d.number(0.4, 1), "of_premiums": Varied(True, False)}


def draw_contract(d):
    benefits = _joint_benefits(d) if "joint" in d.traits else _benefits(d)
    contract = d.document["contract"] = {"term": d.vary(4, 5, 4.5), "benefits": benefits}
    if "whole life" in d.traits:
        contract["term"] = Varied("life", 10)
    elif "joint" not in d.traits and d.chance(0.15):
        del contract["term"]
        contract["to_age"] = _term(d, "to_age", 57, 58)
    if d.traits.isdisjoint({"joint", "whole life", "savings"}) and d.chance(0.04):
        _draw_paths(d, benefits)
    elif "lapsed" in d.states and "maturity" in benefits and d.chance(0.5):
        benefits["surrender"] = {"on": "well -> lapsed", "amount": d.number(0.5, 0.95), "of_reserve": True}
        d.traits.add("of reserve")
    elif "savings" in d.traits and d.chance(0.4):
        contract["paid_up"] = {"paidup": d.number(0.6, 1)}
        d.traits.add("of reserve")
    contract["premium"] = _premium(d, benefits)


def _premium(d, benefits):
    premium = _instalments(d, 0.65)
    if "timing" not in premium and d.chance(0.1):
        by_policy = d.chance(0.5)
        premium["frequency"] = d.column("instalments", 12, 1, 4) if by_policy else Varied("single", "annual")
    if plain(premium.get("frequency")) == "single":
        return premium
    if d.chance(0.15):
        premium["term"] = _term(d, "premium_term", 2, 3)
    if d.claim_states and "joint" not in d.traits and d.chance(0.35):
        premium["while_in"] = Varied(["well", *d.claim_states], ["well"])
        if "income" in benefits and "paths" not in d.traits and d.chance(0.6):
            premium["while_in"], premium["waiver"] = premium["while_in"].value, Varied(["income"], [])
        elif d.chance(0.5):
            premium["share"] = {"sick": d.number(0.2, 0.8)}
    if d.chance(0.15):
        premium |= {"escalation": _term(d, "premium_escalation", 0.02, 0.06)}
        premium |= d.some(0.5 * ("paths" not in d.traits), stated_at=d.pick("issue", "today"))
    if d.chance(0.25):
        premium["amount"] = _amount(d, 1500, 3000)
    elif "paths" not in d.traits:
        premium |= d.some(0.08, net_multiple=d.number(1.1, 1.5), rounded=d.money(0.5, 2))
    return premium


def draw_policies(d):
    """The first policy is issued today. Call this last, when the other strategies have named their columns."""
    rows = [{"age": d.pick(50, 50.3, 51.75), "time": 0.0, "state": "well", "sojourn": 0.0, "premium": np.nan}]
    for _ in range(d.pick(0, 1, 1, 2)):
        time = d.pick(0, 1, 2, 17 / 12, d.uniform(0.1, 2.9), d.uniform(0.1, 2.9), -d.uniform(0.1, 1.4))
        state = d.pick("well", *d.claim_states, *{"paidup"}.intersection(d.states)) if time > 0 else "well"
        row = {"age": d.uniform(50, 52) + time, "time": time, "state": state}
        row["sojourn"] = max(time, 0) if state == "well" else d.pick(0, round(time * d.uniform(0.1, 0.9), 4))
        rows.append(row | {"premium": d.pick(np.nan, d.uniform(1500, 3000))})
    for name, values in d.columns.items():
        rows = [row | {name: values[k % len(values)]} for k, row in enumerate(rows)]
    table = pd.DataFrame(rows).assign(count=[d.pick(1, 20, 300) for _ in rows])
    for name in table.columns.intersection(["fund", "asset_share"]):
        table[name] *= table["time"].clip(0)
    if "joint" in d.traits:
        table = table.assign(age_2=table["age"] + d.pick(-3, 0, 2.6), state=table["state"] + " & well")
        table = table.assign(**{"sex_2": "M"} if "sex" in table else {})
    if len(table) > 1 and "whole life" not in d.traits and d.chance(0.2):
        table["term"] = [np.nan, 3.25, 5][: len(table)]
    d.policies = table = table.assign(policy=range(1, len(table) + 1))
    if len(table) == 1 and d.chance(0.6):
        row = table.drop(columns=["policy", "premium", "sojourn", "time"]).to_dict("records")[0]
        d.document["policies"] = row | {
            "age": Varied([row["age"]], [row["age"] + 1]) if "by age" in d.traits else row["age"]
        }
    elif "joint" not in d.traits and d.chance(0.2):
        d.document["policies"] = _dated(d, table)
    else:
        d.document["policies"] = d.file(table)


def _dated(d, table):
    """As an administration system writes it, with a cancelled policy and a faulty one."""

    def day(years):
        return [None if np.isnan(each) else f"{TODAY - dt.timedelta(round(365.25 * each)):%d/%m/%y}" for each in years]

    dates = {"birth_date": day(table["age"]), "issue_date": day(table["time"]), "entered_date": day(table["sojourn"])}
    dates |= {"expiry_date": day(table["time"] - table["term"])} if "term" in table else {}
    d.dates = pd.DataFrame(dates)
    table = table.drop(columns=["age", "time", "sojourn", "year", "term"], errors="ignore").assign(**dates)
    table = pd.concat(
        [table, table.head(1).assign(policy=8, state="X"), table.head(1).assign(policy=9, birth_date=None)]
    )
    d.traits.add("dated")
    table["state"] = table["state"].replace({"well": "IF"})
    settings = {"valuation_date": Varied(TODAY, TODAY + dt.timedelta(40)), "date_order": "dmy", "last_year": 2040}
    settings |= {"labels": {"IF": "well", "X": Varied("", "well")}, "exclude": Varied(["missing"], [])}
    return d.file(table) | settings | d.some(0.5, sums=Varied(["premium"], []))
