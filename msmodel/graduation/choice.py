"""The best of several laws, by AIC, BIC or likelihood ratio tests."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError
from msmodel.graduation.cells import centres
from msmodel.graduation.curves import Curve
from msmodel.graduation.evidence import Evidence
from msmodel.graduation.goodness import SIGNIFICANCE

if TYPE_CHECKING:
    from msmodel.graduation.laws import Law

CRITERIA = ("AIC", "BIC", "likelihood ratio")
CANDIDATES = ("GM(0,1)", "GM(0,2)", "GM(0,3)", "GM(0,4)", "GM(0,5)", "GM(1,2)", "GM(1,3)", "GM(2,2)")
COLUMNS = ["law", "parameters", "log_likelihood", "aic", "bic", "against", "statistic", "p_value", "chosen", "note"]


def fit_best(laws: Sequence["Law"], criterion: str, cells: pd.DataFrame) -> Curve:
    """A law that fails, or whose fit raises a doubt, is listed with the reason and passed over."""
    evidence, at = Evidence.of(cells), centres(cells)
    curves: dict[str, Curve] = {}
    rows: dict[str, dict[str, Any]] = {}
    for law in laws:
        try:
            curve = law.fit(cells)
            if not evidence.absolute and curve.size > len(cells) - 2:
                raise InputError("it leaves too few rates over to judge it by.")
        except InputError as error:
            rows[law.name] = {"note": str(error)}
            continue
        curves[law.name] = curve
        likelihood = evidence.log_likelihood(np.broadcast_to(curve.intensity(at), len(cells)))
        rows[law.name] = {"parameters": curve.size, "log_likelihood": likelihood, "note": " ".join(curve.doubts)}
    if not curves:
        raise InputError(f"none of the candidates can be fitted. For {laws[0].name}, {rows[laws[0].name]['note']}")
    table = pd.DataFrame(rows.values(), index=list(rows))
    size, likelihood = table["parameters"].to_dict(), table["log_likelihood"].to_dict()
    table["aic"] = 2 * table["parameters"] - 2 * table["log_likelihood"]
    table["bic"] = np.log(len(cells)) * table["parameters"] - 2 * table["log_likelihood"]

    def ratio_test(inner: "Law", outer: "Law") -> tuple[float, float]:
        from scipy.special import chdtrc, fdtrc

        statistic = max(0.0, 2 * (likelihood[outer.name] - likelihood[inner.name]))
        extra, left = size[outer.name] - size[inner.name], len(cells) - size[outer.name]
        if evidence.absolute:
            return statistic, float(chdtrc(extra, statistic))
        return statistic, float(fdtrc(extra, left, np.expm1(statistic / len(cells)) * left / extra))

    fitted = [law for law in laws if law.name in curves]
    tests = {}
    for law in fitted:
        if inside := [each for each in fitted if law.contains(each)]:
            inner = max(inside, key=lambda each: (size[each.name], likelihood[each.name]))
            tests[law.name] = (inner.name, *ratio_test(inner, law))
    table = table.join(pd.DataFrame(tests.values(), index=list(tests), columns=COLUMNS[5:8]))

    eligible = [law for law in fitted if not curves[law.name].doubts] or fitted
    eligible.sort(key=lambda law: (size[law.name], -likelihood[law.name]))
    best = eligible[0]
    if criterion == "likelihood ratio":
        while better := [law for law in eligible if law.contains(best) and ratio_test(best, law)[1] < SIGNIFICANCE]:
            best = better[0]
    else:
        best = min(eligible, key=lambda law: table.loc[law.name, criterion.lower()])
    table = table.assign(law=table.index, chosen=table.index == best.name).reset_index(drop=True)[COLUMNS]
    table = table.astype({"statistic": float, "p_value": float}).assign(against=table["against"].fillna(""))
    return replace(curves[best.name], law=curves[best.name].law or best.name, candidates=table)
