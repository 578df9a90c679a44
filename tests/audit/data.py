"""Strategies for a model whose rate of falling sick is fitted to made-up data, of each kind that a study can read."""

import datetime as dt

import numpy as np
import pandas as pd
from scipy.linalg import expm

from msmodel.graduation import graduate, save_fits
from tests.audit.draft import Varied

ONSET, AGES = "well -> sick", np.arange(46, 62)
ALL_CODES = {"W": "well", "S": "sick", "D": "dead"}


def _onset(age):
    return 0.1 * np.exp(0.05 * (age - 50))


def draw_fitted_model(d):
    d.traits |= {"illness", d.weighted(continuous=1, monthly=1, annual=1)}
    d.states, d.claim_states = ["well", "sick", "dead"], ["sick"]
    d.moves = [ONSET, "well -> dead", "sick -> dead"]
    d.document |= {"states": d.states, "transitions": dict(zip(d.moves, [None, 0.02, 0.3], strict=True))}
    kinds = {
        _counts: 7,
        _histories: 3,
        _claims: 3,
        _causes: 1.5,
        _matrices: 1,
        _panel: 0.5,
        _prevalence: 1,
        _saved: 0.7,
    }
    kind = d.random.choices(list(kinds), list(kinds.values()))[0]
    section, entry = kind(d, np.random.default_rng(d.seed))
    d.document["transitions"][ONSET] = entry
    d.document |= {"data": [{"kind": kind.__name__[1:], **section}]} if section else {}


def _count_rows(rng, exposure=2000.0):
    sexes = [pd.DataFrame({"age": AGES, "sex": sex, "exposure": exposure}) for sex in "FM"]
    rows = pd.concat(sexes, ignore_index=True)
    mean = exposure * _onset(rows["age"]) * np.where(rows["sex"] == "F", 0.8, 1) * rng.gamma(25, 1 / 25, len(rows))
    return rows.assign(events=rng.poisson(mean))


def _law(d):
    way = d.weighted(plain=2, glm=3, whittaker=1.5, perks=0.6, best=0.8)
    if way == "glm":
        d.column("sex", "F", "M")
        law = {"fit": "glm", "terms": d.vary("age + sex", "age * sex"), **d.some(0.5, base={"sex": d.vary("F", "M")})}
        law |= d.some(0.5, offset=d.vary("0.1 * exp(0.001 * (age - 50) ** 2)", "0.1"))
        return law | d.some(0.5, family=Varied("negative binomial", "poisson"))
    if way == "whittaker":
        return {"fit": "whittaker", "smoothing": d.vary(10, 1000), **d.some(0.6, order=d.vary(1, 2, 3))}
    if way == "perks":
        return {"fit": "perks", "blend": d.vary(55, 57), "degree": d.vary(2, 3), "stages": d.vary(1, 2)}
    if way == "best":
        return {
            "fit": "best",
            "criterion": d.pick("AIC", "BIC"),
            "candidates": Varied(["GM(0,1)", "GM(0,2)"], ["GM(0,3)"]),
        }
    law = {"fit": d.vary("constant", "GM(0,2)", "GM(0,3)"), **d.some(0.4, overdispersion=Varied(True, False))}
    return law | ({"by": Varied([d.column("sex", "F", "M")], [])} if d.chance(0.4) else {})


def _counts(d, rng):
    rows, section, law = _count_rows(rng), {"move": ONSET}, _law(d)
    way = d.weighted(named=3, apart=1, years=1, open=1)
    if way == "apart":
        wide = rows.pivot(index="age", columns="sex").rename_axis(columns=[None, None])
        exposure = d.file(wide["exposure"].reset_index(), awkward=0)
        section |= d.file(wide["events"].reset_index(), awkward=0) | {
            "exposure": exposure,
            "across": {"sex": ["F", "M"]},
        }
    elif way == "years":
        rows = pd.concat([rows.assign(year=2020), _count_rows(rng).assign(year=2021)])
        section |= d.file(rows) | {"window": [2020, d.vary(2021, 2022)], "covariates": ["sex"]}
    elif way == "open":
        section |= d.file(rows.assign(age=rows["age"].astype(str).replace("61", "61+"))) | {"open_band": d.vary(63, 65)}
    else:
        section = d.file(rows.assign(**{"from": "W", "to": "S"})) | {
            "labels": {"W": "well", "S": Varied("sick", "dead")}
        }
        section |= d.some(0.4, ages=[d.vary(46, 48), 62])
    _draw_expected(d, by=["age", "sex"])
    return section, law | {"extend": True}


def _draw_expected(d, by, amounts=False):
    if amounts or d.chance(0.4):
        expected = {
            "move": ONSET,
            "rate": d.number(0.05, 0.2),
            "by": Varied(by, by[1:]),
            "bands": {"age": d.vary(4, 8)},
        }
        expected |= d.some(0.5, confidence=d.vary(0.8, 0.9)) | ({"amounts": Varied(True, False)} if amounts else {})
        credibility = d.pick({"credibility": d.vary("limited", "buhlmann")}, {"full_credibility": d.vary(5000, 9000)})
        d.document["expected"] = {"Standard": expected | credibility}


def _days(start, days, pattern="%Y-%m-%d"):
    return [None if np.isnan(each) else f"{start + dt.timedelta(int(each)):{pattern}}" for each in days]


def _lives(rng, count=120):
    """Lives observed for five years from 2015, and the day on which each falls sick, if it does."""
    born, onset = -365 * rng.uniform(46, 56, count), 1 + rng.exponential(3650, count)
    return born, np.where(onset < 1800, onset, np.nan)


def _histories(d, rng):
    born, onset = _lives(rng)
    dated = d.chance(0.5)
    start, pattern = dt.date(2015, 1, 1), "%d/%m/%y" if dated else "%Y-%m-%d"
    rows = pd.DataFrame({"id": range(len(born)), "sex": rng.choice(["F", "M"], len(born))})
    rows = rows.assign(start_date=_days(start, 0 * born, pattern), cover=rng.integers(1, 9, len(born)))
    section = {"covariates": ["sex"], **d.some(0.5, window=[d.vary(2015, 2016), 2019], ages=[d.vary(47, 49), 60])}
    section |= d.some(0.3, split={"age": d.vary(1, 2)}, amount="cover")
    if dated:
        ends = _days(start, np.nan_to_num(onset, nan=1800), pattern)
        rows = rows.assign(birth_date=_days(start, born, pattern), end_date=ends, to=np.where(onset > 0, "S", "C"))
        rows = pd.concat([rows, rows.head(1)]).assign(**{"from": "well"})
        section |= {"labels": {"S": Varied("sick", "dead"), "C": ""}, "exclude": Varied(["repeated"], [])}
        section |= {"date_order": Varied("dmy", "mdy"), "last_year": Varied(2030, 2001)}
        section |= d.some(0.5, anniversaries=Varied(False, True))
    else:
        rows = rows.assign(age=-born // 365, end_date="2019-12-31", onset=_days(start, onset))
        section |= {"events": {"sick": "onset"}, "age_basis": d.vary("last", "nearest")}
    _draw_expected(d, by=["age", "sex"], amounts="amount" in section)
    return d.file(rows, awkward=0.1) | section, {"fit": d.vary("constant", "GM(0,2)"), "extend": True}


def _claims(d, rng):
    born, onset = _lives(rng)
    start, sick = dt.date(2015, 1, 1), np.flatnonzero(onset < 1500)
    payments = [
        pd.DataFrame({"id": sick, "birth_date": _days(start, born[sick]), "date": _days(start, onset[sick] + delay)})
        for delay in (0, 100)
    ]
    rows = pd.concat(payments).assign(amount=rng.integers(100, 1000, 2 * len(sick)))
    rows["cause"] = np.tile(rng.choice(["heart", "stroke"], len(sick)), 2)
    section = {"states": ["well", "sick"], "threshold": d.vary(500, 700), "gap": d.vary("30 days", "180 days")}
    section |= d.some(0.4, causes=Varied(["heart"], ["stroke"]), other_gap="30 days")
    if d.chance(0.5):
        section |= {"valuation_date": d.vary(dt.date(2020, 1, 1), dt.date(2020, 6, 1))}
        section |= {"settled": {"30 days": 0.3, "1 year": d.number(0.6, 0.9), "5 years": 1}}
    if d.chance(0.5):
        lives = pd.DataFrame({"id": range(len(born)), "birth_date": _days(start, born), "from": "well", "to": ""})
        section["lives"] = d.file(lives.assign(start_date="2015-01-01", end_date="2019-12-01"), awkward=0)
        section |= d.some(0.5, window=[d.vary(2015, 2016), 2019])
        section |= d.some(0.3, ages=[d.vary(47, 49), 60], split={"age": d.vary(1, 2)})
    else:
        known = pd.DataFrame([(age, year, 12.0) for year in (2017, 2018, 2019) for age in range(44, 63)])
        joiners = {str(year): 100 for year in range(2014, 2020)}
        section["exposure"] = d.file(known.set_axis(["age", "year", "exposure"], axis=1), awkward=0)
        section["exposure"] |= {"joiners": joiners | {"2015": d.vary(80, 120)}, "lapses": [d.number(0.05, 0.2)]}
        section["exposure"] |= d.some(0.5, share=d.number(0.6, 0.9))
    return d.file(rows, awkward=0) | section, {"fit": "GM(0,2)", "extend": True}


def _causes(d, rng):
    names = ["heart", "stroke", "cancer"]
    rows = pd.concat([_count_rows(rng).query("sex == 'F'").drop(columns="sex").assign(cause=name) for name in names])
    section = d.file(rows.assign(**{"from": "well", "to": "sick"})) | d.some(0.4, cause_of=Varied("entry", "move"))
    chosen = {d.pick("causes", "causes_except"): d.vary(["heart"], ["stroke"], ["heart", "cancer"])}
    if "cause_of" in section:  # One cause is the same, pooled or not.
        chosen = {"causes": d.vary(["heart", "stroke"], ["heart", "cancer"])}
    return section, {"fit": "GM(0,2)", "extend": True, **chosen, **d.some(0.4, move=ONSET)}


def _generator(age):
    return np.array([[-_onset(age) - 0.02, _onset(age), 0.02], [0, -0.3, 0.3], [0, 0, 0]])


def _matrices(d, rng):
    cells = [
        (age, source, target, round(matrix[j, k], 5))
        for age in (46, 50, 54, 58, 62)
        for matrix in [expm(_generator(age + rng.normal()))]
        for j, source in enumerate("WS")
        for k, target in enumerate("WSD")
        if k >= j
    ]
    section = d.file(pd.DataFrame(cells, columns=["age", "from", "to", "probability"])) | {"labels": ALL_CODES}
    section |= d.some(
        0.6, period=d.vary(1, 2), repair=d.pick("constrained", "weighted", "diagonal"), floor=Varied(0.001, 0.1)
    )
    if d.chance(0.5):
        d.states.append("lapsed")
        d.moves.append("well -> lapsed")
        d.document["transitions"]["well -> lapsed"], section["without"] = 0.05, ["lapsed"]
    return section, {"fit": "GM(0,2)", "extend": True, **d.some(0.5, weights="relative")}


def _panel(d, rng):
    rows = []
    for life in range(60):
        onset, age = rng.exponential(8), rng.uniform(46, 56)
        death = onset + rng.exponential(3)
        rows += [(life, time, age + time, "W" if time < onset else "S") for time in (0, 2, 4, 6) if time < death]
        rows += [(life, death, age + death, "D")] if death < 6 else [(life, 7, age + 7, "alive")] * bool(death > 7)
    visits = pd.DataFrame(rows, columns=["id", "time", "age", "state"])
    section = {"labels": ALL_CODES, "exact": Varied(["dead"], []), "censored": {"alive": ["well", "sick"]}}
    if d.chance(0.5):
        visits["date"] = _days(dt.date(2010, 1, 13), 365.25 * visits.pop("time"), "%d/%m/%Y")
        section["date_order"] = Varied("dmy", "mdy")
    section |= d.some(0.5, hold=Varied(["age"], []), exclude=True)
    return d.file(visits) | section, {"fit": "GM(0,2)", "extend": True}


def _prevalence(d, rng):
    shares = pd.DataFrame({"age": [46, 50, 54, 58, 62], "state": "sick", "share": [0.1, 0.2, 0.26, 0.32, 0.38]})
    section = d.file(shares) | d.some(0.5, floor=Varied(0.001, 0.2))
    if d.chance(0.5):
        section["mortality"] = d.number(0.08, 0.11)
        d.document["transitions"]["sick -> dead"] = {"fit": "constant", "extend": True}
    return section, {"fit": "GM(0,2)", "extend": True}


def _saved(d, rng):
    rows = _count_rows(rng).query("age < 53")

    def save(path, rename):
        save_fits({law: graduate(rows, law) for law in ("constant", "gompertz")}, path)

    d.files["fits.json"] = save
    return None, {"saved": "fits.json", "name": d.vary("constant", "gompertz"), "extend": Varied(True, False)}
