"""The laws that a study can name, and how each is fitted to the cells of one group."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest, warn
from msmodel.graduation.cells import Levels, band_name, span
from msmodel.graduation.curves import Curve, Steps
from msmodel.graduation.glm import fit_glm
from msmodel.graduation.terms import MAX_POWER, parse_terms, powers


@dataclass(frozen=True)
class Law:
    """`fit` takes the cells of one group, and that group's name for any caution that it gives."""

    name: str
    fit: Callable[[pd.DataFrame, str], Curve]
    variables: tuple[str, ...] = ("age",)
    terms: str | None = None


def parse_law(law: str, terms: str | None = None) -> Law:
    key = "".join(law.split()).casefold()
    if key == "glm":
        if terms is None or not terms.strip():
            raise InputError('fit = "glm" needs its terms, as in terms = "age + sex".')
        parsed = parse_terms(terms)
        variables = tuple(dict.fromkeys(part.variable for term in parsed for part in term))
        return Law("glm", lambda cells, _: fit_glm(cells, parsed), variables, " ".join(terms.split()))
    if key == "constant":
        found = Law(key, _fit_constant, ())
    elif key == "crude":
        found = Law(key, _fit_crude)
    elif orders := re.fullmatch(r"gm\((\d{1,3}),(\d{1,3})\)", key):
        if int(orders[1]) != 0 or not 1 <= (size := int(orders[2])) <= MAX_POWER + 1:
            raise InputError(f'"{law}" cannot be fitted. Use GM(0,s) with s from 1 to {MAX_POWER + 1}, as in GM(0,2).')
        found = Law(f"GM(0,{size})", partial(_fit_exponential_polynomial, size))
    else:
        raise InputError(f'"{law}" is not a law. {suggest(law, ["constant", "crude", "GM(0,2)", "GM(0,3)", "glm"])}')
    if terms is not None:
        raise InputError(f'terms go with fit = "glm", not with "{found.name}". To fit groups apart, use by = [...].')
    return found


def check_law(law: str, terms: str | None = None) -> None:
    """Raise an input error unless `law` and `terms` name something that can be fitted. It needs no data."""
    parse_law(law, terms)


def _steps(starts: pd.Series, labels: list[str], totals: pd.DataFrame, spans: dict[str, np.ndarray]) -> Curve:
    events, exposure = totals["events"].to_numpy(), totals["exposure"].to_numpy()
    form = Steps(Levels("age", tuple(starts)), tuple(labels), exposure)
    return Curve(form, events / exposure, np.diag(np.sqrt(events) / exposure), spans)


def _fit_constant(cells: pd.DataFrame, place: str) -> Curve:
    return _steps(cells["age"].head(1), ["rate"], cells[["events", "exposure"]].agg(["sum"]), {})


def _fit_crude(cells: pd.DataFrame, place: str) -> Curve:
    bands = [band_name(age, width) for age, width in zip(cells["age"], cells["width"], strict=True)]
    starts, ends = cells["age"].to_numpy(), (cells["age"] + cells["width"]).to_numpy()
    if len(overlaps := np.flatnonzero(starts[1:] < ends[:-1] - 1e-9)):
        first, second = bands[overlaps[0] : overlaps[0] + 2]
        raise InputError(f"ages {first} and {second} overlap, so they have no one crude rate. Fit a law instead.")
    if empty := [band for band, events in zip(bands, cells["events"], strict=True) if events == 0]:
        listed = ", ".join(empty[:10]) + (f" and {len(empty) - 10} more" if len(empty) > 10 else "")
        warn(f"{place}: the crude rate is 0 at ages with no events ({listed}). A law such as GM(0,2) would fill them.")
    labels = [f"rate at {band}" for band in bands]
    return _steps(cells["age"], labels, cells, {"age": span(cells, "age", bridge_gaps=False)})


def _fit_exponential_polynomial(size: int, cells: pd.DataFrame, place: str) -> Curve:
    if (ages := (cells["age"] + cells["width"] / 2).nunique()) < size:
        raise InputError(
            f"GM(0,{size}) needs exposure at {size} ages or more, and the data has {ages}. "
            f"Use {'constant' if ages == 1 else f'GM(0,{ages})'}, or narrower age bands."
        )
    return fit_glm(cells, [(), *powers("age", size - 1)])
