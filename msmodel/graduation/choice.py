"""The best of several laws, by AIC, BIC or likelihood ratio tests."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError
from msmodel.graduation.curves import Curve, Law
from msmodel.graduation.goodness import SIGNIFICANCE
from msmodel.graduation.likelihood import CellLikelihood
from msmodel.graduation.sample import Sample

CRITERIA = ("AIC", "BIC", "likelihood ratio")
CANDIDATES = ("GM(0,1)", "GM(0,2)", "GM(0,3)", "GM(0,4)", "GM(0,5)", "GM(1,2)", "GM(1,3)", "GM(2,2)")
COLUMNS = ["law", "parameters", "log_likelihood", "aic", "bic", "against", "statistic", "p_value", "chosen", "note"]


def likelihood_ratio_test(gain: float, extra: float, unscaled: tuple[int, float] | None = None) -> tuple[float, float]:
    """The statistic and p-value of a `gain` in log-likelihood from `extra` parameters.

    For rates of unknown accuracy it is an F test, and `unscaled` gives their number and the larger law's size.
    """
    from scipy.special import chdtrc, fdtrc

    statistic = max(0.0, 2 * gain)
    if unscaled is None:
        return statistic, float(chdtrc(extra, statistic))
    count, left = unscaled[0], unscaled[0] - unscaled[1]
    return statistic, float(fdtrc(extra, left, np.expm1(statistic / count) * left / extra))


def fit_best(laws: Sequence[Law], criterion: str, sample: Sample) -> Curve:
    """A law that fails, or whose fit draws a warning, is listed with the reason and passed over."""
    data, count = CellLikelihood.of(sample.rows), len(sample.rows)
    curves: dict[str, Curve] = {}
    rows: dict[str, dict[str, Any]] = {}
    for law in laws:
        try:
            curve = law.fit(sample)
            if not data.absolute and curve.size > len(sample.cells) - 2:
                raise InputError("it leaves too few rates over to judge it by.")
        except InputError as error:
            rows[law.name] = {"note": str(error)}
            continue
        curves[law.name] = curve
        reached = data.log_likelihood(curve.in_cells(sample.rows))
        rows[law.name] = {"parameters": curve.size, "log_likelihood": reached, "note": " ".join(curve.warnings)}
    if not curves:
        raise InputError(f"none of the candidates can be fitted. For {laws[0].name}, {rows[laws[0].name]['note']}")
    table = pd.DataFrame(rows.values(), index=list(rows))
    size, likelihood = table["parameters"].to_dict(), table["log_likelihood"].to_dict()
    table["aic"] = 2 * table["parameters"] - 2 * table["log_likelihood"]
    table["bic"] = np.log(sample.total) * table["parameters"] - 2 * table["log_likelihood"]

    def ratio_test(inner: Law, outer: Law) -> tuple[float, float]:
        gain, extra = likelihood[outer.name] - likelihood[inner.name], size[outer.name] - size[inner.name]
        return likelihood_ratio_test(gain, extra, None if data.absolute else (count, size[outer.name]))

    fitted = [law for law in laws if law.name in curves]
    tests = {}
    for law in fitted:
        if inside := [each for each in fitted if law.contains(each)]:
            inner = max(inside, key=lambda each: (size[each.name], likelihood[each.name]))
            tests[law.name] = (inner.name, *ratio_test(inner, law))
    table = table.join(pd.DataFrame(tests.values(), index=list(tests), columns=COLUMNS[5:8]))

    eligible = [law for law in fitted if not curves[law.name].warnings] or fitted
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
