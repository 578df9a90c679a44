"""Several fits side by side: rivals for one move, or the fits of all a study's moves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest
from msmodel.graduation.cells import OFFSET, centres
from msmodel.graduation.choice import likelihood_ratio_test
from msmodel.graduation.design import regression_of
from msmodel.graduation.fit import Fit
from msmodel.graduation.likelihood import CellLikelihood
from msmodel.graduation.rate import Closeness

_TABLES = ("parameters", "table", "tests", "candidates", "comparison")


def compare_fits(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """Rank any `fits` to the same data, given by name or as a list.

    Returns a row for each, in the order given. `delta_aic` is its AIC less the lowest: under 2 is too little to choose
    by. Where it contains a simpler fit of the list, `statistic` and `p_value` test it `against` the nearest such.
    If any allows for overdispersion, log-likelihoods are divided by the dispersion of the largest that does.

    >>> from msmodel.graduation import graduate
    >>> counts = pd.DataFrame({"age": [40, 41, 42], "events": [10, 20, 40], "exposure": 1000})
    >>> table = compare_fits({law: graduate(counts, law) for law in ("constant", "gompertz")})
    >>> table[["fit", "delta_aic", "against", "statistic"]].round(1)
            fit  delta_aic   against  statistic
    0  constant       18.0                  NaN
    1  gompertz        0.0  constant       20.0
    """
    named = _named(fits)
    each = list(named.values())
    _require_same_data(named)
    size = np.array([fit.size for fit in each])
    count, data = max(fit.rows for fit in each), CellLikelihood.of(each[0].groups[0].cells)
    if all(fit.rows == count and fit.groups[0].given for fit in each) or any(fit.negative_binomial for fit in each):
        reached = np.array([fit.log_likelihood for fit in each])
    else:  # Some were fitted to pooled cells, or have kept only those.
        reached = np.array([sum(Closeness.of(g.curve, g.cells).log_likelihood for g in fit.groups) for fit in each])
    scattered = [fit for fit in each if data.absolute and any(group.curve.freedom for group in fit.groups)]
    if scattered and not any(fit.negative_binomial for fit in each):
        reached /= max(group.curve.dispersion for group in max(scattered, key=lambda fit: fit.size).groups)
    aic = 2 * size - 2 * reached
    tests = []
    for outer, fit in enumerate(each):
        if inside := [place for place, other in enumerate(each) if _contains(fit, other)]:
            inner = max(inside, key=lambda place: (size[place], reached[place]))
            gain, extra = reached[outer] - reached[inner], size[outer] - size[inner]
            statistic, chance = likelihood_ratio_test(gain, extra, None if data.absolute else (count, size[outer]))
            if fit.negative_binomial > each[inner].negative_binomial:  # alpha = 0 lies on the edge of its range
                chance = (chance + (likelihood_ratio_test(gain, extra - 1)[1] if extra > 1 else 0)) / 2
            tests.append((list(named)[inner], statistic, chance))
        else:
            tests.append(("", np.nan, np.nan))
    table = pd.DataFrame({"fit": list(named), "parameters": size, "log_likelihood": reached, "aic": aic})
    table = table.assign(bic=np.log(count) * size - 2 * reached, delta_aic=aic - aic.min())
    return table.join(pd.DataFrame(tests, columns=["against", "statistic", "p_value"]))


def _named(fits: Any) -> dict[str, Fit]:
    each = list(fits.values()) if isinstance(fits, Mapping) else list(fits) if isinstance(fits, Sequence) else []
    if not each or not all(isinstance(fit, Fit) for fit in each):
        raise InputError('compare_fits needs fits from graduate, as in [first, second] or {"name": first, ...}.')
    if isinstance(fits, Mapping):
        return dict(fits)
    labels = [fit.describe().partition(", fitted to")[0] for fit in each]
    return {
        label if labels.count(label) == 1 else f"{label} ({number})": fit
        for number, (label, fit) in enumerate(zip(labels, each, strict=True), 1)
    }


def _require_same_data(fits: Mapping[str, Fit]) -> None:
    def totals(fit: Fit) -> list[Any]:
        data = CellLikelihood.of(fit.cells)
        return [data.counted, data.absolute, data.weight.sum(), data.weight @ data.crude]

    (name, first), *_ = fits.items()
    for label, fit in fits.items():
        if fit.joint:
            raise InputError(f'"{label}" is one part of a fit to a panel. Compare the panels\' own log-likelihoods.')
        by_rows = not CellLikelihood.of(fit.cells).absolute or any(each.negative_binomial for each in fits.values())
        same_rows = fit.rows == first.rows or (len(fit.cells) == len(first.cells) and not fit.counted)
        if not np.allclose(totals(fit), totals(first), rtol=1e-9, atol=0) or (by_rows and not same_rows):
            raise InputError(f'"{name}" and "{label}" were fitted to different data, so they cannot be compared.')


def _contains(outer: Fit, inner: Fit) -> bool:
    """Whether `inner` is known to be a special case of `outer`."""
    if outer.size <= inner.size or inner.negative_binomial > outer.negative_binomial or set(inner.by) - set(outer.by):
        return False
    first, second = outer.specification, inner.specification
    if first.contains(second) or (first.orders and first.orders == second.orders):
        return True
    cells = outer.cells
    if not inner.variables <= set(cells.columns) or (OFFSET in cells) != (second.offset is not None):
        return False
    if (
        first.offset
        and second.offset
        and not np.allclose(first.offset(**centres(cells)), second.offset(**centres(cells)))
    ):
        return False
    large, small = _design(outer, cells), _design(inner, cells)
    if large is None or small is None:
        return False
    basis = np.linalg.qr(large)[0]
    return bool(np.abs(small - basis @ (basis.T @ small)).max() < 1e-8)


def _design(fit: Fit, cells: pd.DataFrame) -> np.ndarray | None:
    """Columns of length 1 that span the logarithm of the fit over these cells, if it is linear in its parameters."""
    blocks = []
    for group in fit.groups:
        own = (cells[list(group.key)] == list(group.key.values())).all(axis="columns").to_numpy()
        block = np.zeros((len(cells), len(group.curve.estimate)))
        if form := regression_of(group.curve.form):
            block[own] = form.design(centres(cells[own]))
        elif fit.law == "constant":
            block[own] = 1
        else:
            return None
        blocks.append(block)
    design = np.hstack(blocks)
    return design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)


def fit_tables(fits: Mapping[str, Fit], table: str = "parameters") -> pd.DataFrame:
    """One table for all `fits`, which are named by move as in `study.fits`.

    `table` is "parameters", "table", "tests" or "candidates", as a fit has them, or "comparison" for each against its
    rivals. Returns those stacked, under the columns from, to, any part of the move's rate, and any groups.

    >>> from msmodel.graduation import graduate
    >>> fit = graduate(pd.DataFrame({"age": [40], "events": [4], "exposure": [1000]}), "constant")
    >>> fit_tables({"alive -> dead": fit})
        from    to       law parameter  estimate  std_error
    0  alive  dead  constant      rate     0.004      0.002
    """
    if table not in _TABLES:
        raise InputError(f'a fit has no "{table}". {suggest(table, _TABLES)}')
    if table != "comparison":
        return _stacked({name: getattr(fit, table) for name, fit in fits.items()}, fits)
    tested = {name: fit for name, fit in fits.items() if len(fit.tests)}
    return _stacked({name: compare_fits({"as fitted": fit, **fit.rivals()}) for name, fit in tested.items()}, fits)


def band_table(fits: Mapping[str, Fit], ages: tuple[float, float] | None = None) -> pd.DataFrame:
    """Each of `fits` with its 95% limits at its first, middle and last ages, for the kind of life with most data.

    A fit that may be extended is also shown at either of `ages` that lies beyond its data. Returns one table.

    >>> from msmodel.graduation import graduate
    >>> fit = graduate(pd.DataFrame({"age": [40], "events": [4], "exposure": [1000]}), "constant", extend=True)
    >>> band_table({"alive -> dead": fit}, (40, 90))[["age", "fitted", "extended"]]
        age  fitted  extended
    0  40.5   0.004     False
    1  90.0   0.004      True
    """
    tables = {}
    for name, fit in fits.items():
        group = max(fit.groups, key=lambda group: CellLikelihood.of(group.cells).weight.max())
        at, fullest = centres(group.cells), CellLikelihood.of(group.cells).weight.argmax()
        life = {variable: values[fullest] for variable, values in at.items() if variable in fit.variables - {"age"}}
        beyond = [max(age, 1) for age in ages or () if fit.extend and fit.extended(age=max(age, 1), **life)]
        shown = sorted({*np.sort(at["age"])[[0, len(group.cells) // 2, -1]], *beyond})
        lower, upper = fit.band(age=shown, **life)
        rates = {"age": shown, "fitted": fit(age=shown, **life), "lower": lower, "upper": upper}
        tables[name] = pd.DataFrame({**life, **rates, "extended": fit.extended(age=shown, **life)})
    return _stacked(tables, fits)


def _stacked(tables: Mapping[str, pd.DataFrame], fits: Mapping[str, Fit]) -> pd.DataFrame:
    if not (filled := {name: table for name, table in tables.items() if len(table)}):
        return pd.DataFrame(columns=["from", "to", *next(iter(tables.values()), ())])
    stacked = pd.concat(filled.values(), ignore_index=True)
    labels = pd.Series(np.repeat(list(filled), list(map(len, filled.values()))))
    names = labels.str.extract(r"^(?P<from>.*?)(?: -> (?P<to>.*?))?(?:: (?P<part>.*))?$")
    groups = [name for fit in fits.values() for name in fit.by if name in stacked]
    names = names if names["part"].notna().any() else names.drop(columns="part")
    return pd.concat([names, stacked[list(dict.fromkeys([*groups, *stacked.columns]))]], axis="columns")


def plot_fits(fits: Mapping[str, Fit], ages: tuple[float, float] | None = None, ax: Any = None) -> Any:
    """Draw `fits` against their data, a panel under each name. One that may be extended is continued to `ages`.

    `ax` is matplotlib axes to draw on, or a list with one for each fit. Returns the figure.

    >>> from msmodel.graduation import graduate
    >>> counts = pd.DataFrame({"age": [40, 41, 42], "events": [10, 20, 40], "exposure": 1000})
    >>> len(plot_fits({law: graduate(counts, law) for law in ("constant", "gompertz")}).axes)
    2
    """
    from msmodel.graduation import plots  # which loads matplotlib

    return plots.plot_fits(fits, ages, ax)
