"""Strategies for rates, tariffs and yield curves that come from files."""

import numpy as np
import pandas as pd

from tests.audit.draft import Varied

AGES = np.arange(40, 71)


def _rising(size):
    return (size * 0.8 * 1.05 ** (AGES - 50)).clip(max=0.9).round(6)


def table_entry(d, size, by_sojourn=False):
    ways = {_by_age: 5, _wide: 1.5, _survivors: 1, _select: 1 * ("joint" not in d.traits), _by_sojourn: 5 * by_sojourn}
    return d.random.choices(list(ways), list(ways.values()))[0](d, size)


def _by_age(d, size):
    rows, entry = pd.DataFrame({"age": AGES, "rate": _rising(size)}), {"holds": d.vary("intensity", "probability")}
    way = d.weighted(plain=2, per=1, basis=2, short=1, smooth=2, uniform=1, improved=2, period=1, chosen=1)
    if way == "per":
        rows["rate"] *= 1000
        entry["per"] = Varied(1000, 2000)
    elif way == "basis":
        entry |= {"age_basis": d.vary("last", "next"), **d.some(0.5, age_at=d.pick("moment", "anniversary"))}
    elif way == "short":
        rows, entry["extend"] = rows.head(13), Varied(d.pick(True, ["age"]), False)
    elif way == "smooth":
        rows = rows.iloc[::5]
        entry |= {"interpolate": d.vary("linear", "geometric"), **d.some(0.5, along=["age"])}
    elif way == "uniform":
        entry = {"holds": "probability", "within_year": Varied("uniform", "constant force")}
    elif way == "improved":
        entry = {"holds": "probability", "improvement": improvement(d)}
    elif way == "period":
        entry = {"holds": "probability", "period": d.vary(2, 5)}
    elif way == "chosen":
        rows = pd.concat([rows.assign(office="A"), rows.assign(office="B", rate=rows["rate"] / 2)])
        entry |= {"where": {"office": d.vary("A", "B")}, **d.some(0.5, keys=["age"])}
    return d.file(rows, "table") | entry


def improvement(d):
    d.column("year", 2025.25)
    scale = {"rate": d.number(0.005, 0.03)}
    if d.chance(0.5):
        scale = d.file(pd.DataFrame({"age": AGES, "rate": 0.03 - 0.0005 * (AGES - 40)}), "table")
    return scale | {"base_year": d.vary(2015, 2020), **d.some(0.5, part_years=Varied(True, False))}


def _wide(d, size):
    d.column("sex", "F", "M")
    rows = pd.DataFrame({"age": AGES, "Women": _rising(0.7 * size), "Men": _rising(size)})
    headings = {"F": Varied("Women", "Men"), "M": "Men"}
    return d.file(rows, "table") | {"holds": "probability", "across": "sex", "headings": headings}


def _survivors(d, size):
    lives = 1e9 * np.cumprod(np.append(1, 1 - _rising(min(size, 0.2))[:-1]))
    entry = {"holds": "survivors"}
    if d.chance(0.4):
        lives[2], entry["allow_rises"] = lives[1] * 1.001, Varied(True, False)
    return d.file(pd.DataFrame({"age": AGES, "rate": lives}), "table") | entry


def _by_sojourn(d, size):
    d.traits.add("by sojourn")
    first = d.pick(0, 1)
    rows = pd.DataFrame({"sojourn": first + np.arange(8), "rate": (size * 1.4 * 0.85 ** np.arange(8)).round(5)})
    counting = {"unit": d.vary("3 months", "6 months"), "counts_from": Varied(first, 1 - first)}
    return d.file(rows, "table") | {"holds": "intensity", "extend": True, **counting}


def _select(d, size):
    """Made-up XTbML: two years of select rates and an ultimate table, or else one of two ultimate tables."""

    def part(axes, body):
        names = "".join(f'<AxisDef id="{name}"><AxisName>{name}</AxisName></AxisDef>' for name in axes)
        return f"<Table><MetaData>{names}</MetaData><Values>{body}</Values></Table>"

    def cells(keys, rates):
        return (
            "<Axis>"
            + "".join(f'<Y t="{key}">{rate:.6f}</Y>' for key, rate in zip(keys, rates, strict=True))
            + "</Axis>"
        )

    rates = _rising(min(size, 0.3))
    if d.chance(0.7):
        rows = (
            f'<Axis t="{age}">{cells([1, 2], [0.6 * q, 0.8 * q])}</Axis>' for age, q in zip(AGES, rates, strict=True)
        )
        parts = part(["Age", "Duration"], "".join(rows)) + part(["Age"], cells(AGES, rates))
        entry = {key: d.vary("issue age", "attained age") for key in ("select_by", "ultimate_by")}
    else:
        parts, entry = part(["Age"], cells(AGES, rates)) + part(["Age"], cells(AGES, rates / 2)), {"part": d.vary(1, 2)}
    about = "<ContentType>Insured Lives Mortality</ContentType><TableName>Made up, ALB</TableName>"
    text = f"<XTbML><ContentClassification>{about}</ContentClassification>{parts}</XTbML>"
    d.files[name := f"f{len(d.files) + 1}.xml"] = lambda path, rename: path.write_text(text)
    return {"table": name, **entry}


def lookup(d):
    """The name of a factor by age at issue."""
    rows = pd.DataFrame({"issue_age": AGES, "rate": 1 + (AGES - 50) / 50})
    d.document.setdefault("rates", {}).setdefault("tariff", d.file(rows, "table") | {"holds": "value"})
    return "tariff"


def curve_file(d):
    if d.chance(0.3):
        rows = pd.DataFrame({"date": ["March", "April"], "1Y": [0.02, 0.03], "3Y": [0.03, 0.035], "9Y": [0.04, 0.05]})
        return d.file(rows, awkward=0) | {"row": d.vary("March", "April")}
    curve = {"per": Varied(100, 200), "unit": d.vary("1 month", "3 months"), "holds": d.vary("spot", "forward")}
    rows = pd.DataFrame({"term": [6, 12, 120], "rate": [2.0, 3.0, 4.5]})
    return d.file(rows, awkward=0) | curve | d.some(0.5, compounding=d.vary("annual", "semiannual", "continuous"))
