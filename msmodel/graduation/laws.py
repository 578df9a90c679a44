"""The laws that a study can name, with their settings, and which function fits each."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located, suggest
from msmodel.graduation.choice import CANDIDATES, CRITERIA, fit_best
from msmodel.graduation.curves import OLDEST, Curve, Law
from msmodel.graduation.glm import fit_glm
from msmodel.graduation.parametric import Makeham, Perks, fit_makeham, fit_perks, require_ages
from msmodel.graduation.sample import Sample
from msmodel.graduation.terms import MAX_POWER, Component, parse_terms, powers
from msmodel.graduation.unsmoothed import fit_constant, fit_crude, fit_loglinear
from msmodel.graduation.whittaker import fit_whittaker
from msmodel.model.formula import as_rate

MAX_CANDIDATES = 30
FAMILIES = ("poisson", "negative binomial")
_EXAMPLES = ["constant", "crude", "loglinear", "GM(0,2)", "GM(1,2)", "LGM(1,2)", "perks", "whittaker", "best", "glm"]
SETTINGS = {
    "blend": "perks",
    "degree": "perks",
    "stages": "perks",
    "offset": "glm",
    "base": "glm",
    "family": "glm",
    "order": "whittaker",
    "smoothing": "whittaker",
    "criterion": "best",
    "candidates": "best",
}
"""The law that each setting goes with."""


def _to_cells(fit: Callable[..., Curve], *settings: Any) -> Callable[[Sample], Curve]:
    """For a law that needs only the pooled cells. It is no closure, so that a fit can be sent to workers."""
    return partial(_fit_to_cells, partial(fit, *settings))


def _fit_to_cells(fit: Callable[[pd.DataFrame], Curve], sample: Sample) -> Curve:
    return fit(sample.cells)


def parse_law(law: str, terms: str | None = None, **settings: Any) -> Law:
    key = "".join(law.split()).casefold()
    key = {"gompertz": "gm(0,2)", "makeham": "gm(1,2)", "whittaker-henderson": "whittaker"}.get(key, key)
    given = {name: value for name, value in settings.items() if value is not None}
    if unknown := [name for name in given if name not in SETTINGS]:
        raise InputError(f'"{unknown[0]}" is not a setting of a fit. {suggest(unknown[0], SETTINGS)}')
    own = {name: value for name, value in given.items() if key.startswith(SETTINGS[name])}
    simple = {
        "constant": Law(key, _to_cells(fit_constant), (), orders=(0, 1)),
        "crude": Law(key, _to_cells(fit_crude)),
        "loglinear": Law(key, _to_cells(fit_loglinear)),
    }
    if key in simple:
        found = simple[key]
    elif key == "glm":
        found = _glm(terms, **own)
    elif key == "whittaker":
        found = _whittaker(terms, **own)
    elif key == "best":
        found = _best(**own)
    elif orders := re.fullmatch(r"(l?)gm\((\d{1,3}),(\d{1,3})\)", key):
        found = _makeham(int(orders[2]), int(orders[3]), bool(orders[1]))
    elif extras := re.fullmatch(r"perks(?:\((k)(?:=(\d{1,9}(?:\.\d*)?))?(,h)?\))?", key):
        found = _perks(float(extras[2]) if extras[2] else None if extras[1] else 0.0, bool(extras[3]), **own)
    else:
        examples = ["perks", "perks(K)", "perks(K,H)", "perks(K=110,H)"] if key.startswith("perks") else _EXAMPLES
        raise InputError(f'"{law}" is not a law. {suggest(law, examples)}')
    if terms is not None and key not in ("glm", "whittaker"):
        raise InputError(f'terms go with fit = "glm", not with "{found.name}". To fit groups apart, use by = [...].')
    if stray := [name for name in given if name not in own]:
        raise InputError(f'{stray[0]} goes with fit = "{SETTINGS[stray[0]]}", not with "{found.name}".')
    return found


def check_law(law: str, terms: str | None = None, **settings: Any) -> None:
    """Raise an input error unless `law`, `terms` and `settings` name something that can be fitted. It needs no data.

    The arguments are those of `graduate`. Nothing is returned.

    >>> check_law("glm", "spline(age, 4) + sex", family="negative binomial")
    """
    parse_law(law, terms, **settings)


def fit_nothing(sample: Sample) -> Curve:
    raise InputError("a saved law is not fitted again. Name it, as in graduate(fit.cells, fit.law).")


def _glm(terms: str | None, offset: Any = None, base: Mapping[str, Any] | None = None, family: str = "poisson") -> Law:
    if not (terms := " ".join((terms or "").split()) or "1" * (offset is not None)):
        raise InputError('fit = "glm" needs its terms, as in terms = "age + sex".')
    parsed = parse_terms(terms)
    named = dict.fromkeys(part.variable for term in parsed for part in term)
    if (kind := re.sub(r"[\s_-]", "", str(family)).casefold()) not in ("poisson", "negativebinomial"):
        raise InputError(f'"{family}" is not a family. {suggest(family, FAMILIES)}')
    if not isinstance(base or {}, Mapping):
        raise InputError('base gives a level for each factor, as in base = {"sex": "male"}.')
    if unknown := [name for name in base or () if name not in named]:
        raise InputError(f'base: "{unknown[0]}" is not in the terms. {suggest(unknown[0], named)}')
    with located("offset"):
        standard = None if offset is None else as_rate(offset)
    fit = partial(fit_glm, terms=parsed, base=base, standard=standard, negative_binomial=kind != "poisson")
    variables = tuple(named | dict.fromkeys(sorted(standard.variables) if standard else ()))
    return Law("glm", fit, variables, terms, offset=standard)


def _makeham(r: int, s: int, logistic: bool) -> Law:
    name = f"{'L' * logistic}GM({r},{s})"
    if r == 0 and not logistic:
        if not 1 <= s <= MAX_POWER + 1:
            raise InputError(f'"{name}" cannot be fitted. Use GM(0,s) with s from 1 to {MAX_POWER + 1}, as in GM(0,2).')
        return Law(name, partial(_fit_exponential_polynomial, s), orders=(r, s))
    if r > 5 or s > 6 or r + s == 0:
        raise InputError(f'"{name}" cannot be fitted. r is at most 5 and s at most 6, as in {"L" * logistic}GM(1,2).')
    if r and s == 1:
        raise InputError(f"{name} has two constants, which no data can tell apart. Use {name[:-2]}0) or {name[:-2]}2).")
    return Law(name, _to_cells(fit_makeham, Makeham(r, s, logistic), name), orders=(r, s))


def _fit_exponential_polynomial(size: int, sample: Sample) -> Curve:
    require_ages(f"GM(0,{size})", size, sample.cells)
    return fit_glm(sample, [(), *powers("age", size - 1)], by_statsmodels=False)


def _perks(k: float | None, h: bool, blend: float | None = None, degree: int | None = None, stages: int = 1) -> Law:
    if stages not in (1, 2) or (stages == 2 and blend is None):
        raise InputError("stages is 1, or 2 to fit each side of a blend in turn, as in blend = 65, stages = 2.")
    if h and k == 0:
        raise InputError('with K at 0, H adds nothing to A and B. Use "perks", or "perks(K,H)".')
    if blend is None and degree is not None:
        raise InputError("degree is that of the polynomial above the age blend. Add that, as in blend = 65.")
    if blend is not None and not 0 < blend < OLDEST:
        raise InputError(f"blend is the age at which a polynomial takes over, as in blend = 65, not {blend:g}.")
    if degree not in (None, *range(1, 8)):
        raise InputError(f"degree must be from 1 to 7, not {degree}.")
    form = Perks(k, h, blend, int(degree or 5))
    name = "perks" if k == 0 else f"perks(K{'' if k is None else f'={k:g}'}{',H' * h})"
    detail = "" if blend is None else f" with a polynomial of degree {form.degree} above age {blend:g}"
    detail += ", in two stages" * (stages == 2)
    return Law(name, _to_cells(fit_perks, form, name, int(stages)), detail=detail)


def _whittaker(terms: str | None, order: int = 2, smoothing: float | Sequence[float] = ()) -> Law:
    parts = parse_terms(terms or "age")[1:]
    variables = tuple(term[0].variable for term in parts)
    if len(parts) not in (1, 2) or parts != [(Component(name),) for name in variables]:
        raise InputError('whittaker smooths over one variable or two, as in terms = "age + sojourn".')
    if order not in (1, 2, 3, 4):
        raise InputError(f"order is that of the differences to keep small, from 1 to 4, not {order}.")
    amounts = np.atleast_1d(np.asarray(smoothing, dtype=float))
    if len(amounts) not in (0, 1, len(variables)) or not (np.isfinite(amounts) & (amounts > 0)).all():
        raise InputError("smoothing is a number above 0, or one for each variable. Leave it out to have it chosen.")
    each = np.resize(amounts, len(variables)).tolist() if len(amounts) else []
    detail = "" if variables == ("age",) else f" over {' and '.join(variables)}"
    return Law("whittaker", _to_cells(fit_whittaker, variables, int(order), each), variables, detail=detail)


def _best(criterion: str = "AIC", candidates: Sequence[str] = CANDIDATES) -> Law:
    known = {name.casefold(): name for name in CRITERIA} | dict.fromkeys(["lr", "lrt"], "likelihood ratio")
    if (chosen := known.get(" ".join(re.split(r"[\s_-]+", criterion.strip())).casefold())) is None:
        raise InputError(f'"{criterion}" is not a criterion. {suggest(criterion, CRITERIA)}')
    names = [candidates] if isinstance(candidates, str) else list(candidates)
    if not 1 <= len(names) <= MAX_CANDIDATES:
        raise InputError(f'candidates lists from 1 to {MAX_CANDIDATES} laws, as in ["GM(0,2)", "GM(1,2)"].')
    if nested := [name for name in names if name.strip().casefold() in ("best", "glm")]:
        raise InputError(f'"{nested[0]}" cannot be a candidate. List laws of age, as in ["GM(0,2)", "GM(1,2)"].')
    laws = list({law.name: law for law in map(parse_law, names)}.values())
    if chosen == "likelihood ratio":
        simplest = min(laws, key=lambda law: sum(law.orders or (99,)))
        if apart := [law.name for law in laws if law is not simplest and not law.contains(simplest)]:
            raise InputError(
                f"a likelihood ratio test needs each law to contain the simplest, and {apart[0]} is not known to "
                f'contain {simplest.name}. Use criterion = "AIC".'
            )
    return Law("best", partial(fit_best, laws, chosen), detail=f" (the best of {len(laws)} by {chosen})")
