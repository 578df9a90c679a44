"""Fits as a versioned JSON file, from which another study can price without the data.

Version 1 must open for ever. A key may be added if a reader that ignores it still gives the same rates. Any other
change needs a new version, or a new name for the form, which an older reader refuses.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from inspect import signature
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import TypeAdapter

from msmodel.errors import InputError, located
from msmodel.files.decoding import MEGABYTE, decode, read_bytes, require_size
from msmodel.graduation.cells import centres
from msmodel.graduation.curves import Curve, Form, Law
from msmodel.graduation.design import LogLinear, Relative
from msmodel.graduation.fit import Fit
from msmodel.graduation.laws import fit_nothing
from msmodel.graduation.parametric import Makeham, Perks
from msmodel.graduation.rate import Closeness, Group
from msmodel.graduation.sample import Sample
from msmodel.graduation.unsmoothed import Interpolated, Steps
from msmodel.graduation.whittaker import MAX_POINTS, WhittakerGrid, root_from_bands
from msmodel.model import Formula, Rate
from msmodel.model.fractional import Held, UniformExits
from msmodel.model.improvement import Improved
from msmodel.model.probability import Probability
from msmodel.model.rates import Constant, Scaled
from msmodel.model.select import SelectTable
from msmodel.model.table import RateTable

FORMAT, VERSION = "msmodel fits", 1
MAX_BYTES = 200 * MEGABYTE
_FORMS: dict[str, type[Form]] = {
    "steps": Steps,
    "interpolated": Interpolated,
    "regression": LogLinear,
    "makeham": Makeham,
    "perks": Perks,
    "grid": WhittakerGrid,
}
_RELATIVE = "regression on a standard"
_STANDARDS: dict[str, type[Rate]] = {
    "constant": Constant,
    "formula": Formula,
    "held": Held,
    "improved": Improved,
    "probability": Probability,
    "scaled": Scaled,
    "select": SelectTable,
    "table": RateTable,
    "uniform exits": UniformExits,
}
_AS_THEY_ARE = ("law", "effective", "dispersion", "freedom")
_AGAIN = "Copy it again, or run the study that made it."


def save_fits(fits: Mapping[str, Fit], path: str | PathLike[str]) -> None:
    """Write `fits`, a mapping of names to fits such as `study.fits`, to the JSON file at `path`. Nothing is returned.

    The file holds their covariances, their pooled cells and any standard table.

    >>> import msmodel as ms
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     save_fits(ms.load_study("critical_illness").fits, f"{folder}/fits.json")
    ...     list(load_fits(f"{folder}/fits.json"))[0]
    'healthy -> first'
    """
    text = json.dumps({name: _fit_record(fit) for name, fit in fits.items()}, default=_plain, allow_nan=False)
    record = {"format": FORMAT, "version": VERSION, "sha256": _checksum(text), "fits": json.loads(text)}
    Path(path).write_text(_laid_out(record) + "\n", encoding="utf-8", newline="\n")


def load_fits(path: str | PathLike[str]) -> dict[str, Fit]:
    """Read the file at `path`, which `save_fits` or a report wrote. Returns its fits by name, ready to use as rates.

    >>> from tempfile import TemporaryDirectory
    >>> from msmodel.graduation import graduate
    >>> fit = graduate(pd.DataFrame({"age": [40], "events": [3], "exposure": [1000]}), "constant")
    >>> with TemporaryDirectory() as folder:
    ...     save_fits({"alive -> dead": fit}, f"{folder}/fits.json")
    ...     float(load_fits(f"{folder}/fits.json")["alive -> dead"](age=40))
    0.003
    """
    path = Path(path)
    data = read_bytes(path, MAX_BYTES + 1)
    require_size(path, path.stat().st_size, MAX_BYTES, "saved fits")
    foreign = f"{path.name} is not a file of saved fits. Name the fits.json in the folder of a report."
    text = decode(data, path.name, fix=_AGAIN)
    try:
        record = json.loads(text)
    except (ValueError, RecursionError):
        damaged = f"{path.name} is damaged or cut short. {_AGAIN}"
        raise InputError(damaged if FORMAT in text[:200] or not text.strip() else foreign) from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise InputError(foreign)
    if isinstance(version := record.get("version"), int) and version > VERSION:
        raise InputError(
            f"{path.name} was saved by a newer msmodel, in version {version} of the format, and this one reads up to "
            f"version {VERSION}. Upgrade msmodel."
        )
    if version != VERSION or record.get("sha256") != _checksum(json.dumps(record.get("fits"))):
        raise InputError(
            f"{path.name} is damaged, or was edited after it was saved: it does not match its checksum. {_AGAIN} "
            "To adjust a saved rate, name it in [rates] and use it in a formula."
        )
    try:
        return {name: _read_fit(each) for name, each in record["fits"].items()}
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        raise InputError(f"{path.name} is damaged: its fits are incomplete. {_AGAIN}") from None


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _checksum(text: str) -> str:
    """Of the values alone, so that a tool which lays the file out anew does not spoil it."""
    values = json.loads(text, parse_int=lambda digits: float(digits) + 0, parse_float=lambda digits: float(digits) + 0)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _laid_out(value: Any, indent: str = "") -> str:
    """JSON with each list of numbers on one line."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_laid_out(each, inner)}" for key, each in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        return "[\n" + ",\n".join(inner + _laid_out(each, inner) for each in value) + f"\n{indent}]"
    return json.dumps(value)


def _columns(frame: pd.DataFrame) -> dict[str, list[Any]]:
    """JSON has no infinity and no NaN, so they are written as null."""
    known = frame.notna() & ~frame.isin([np.inf, -np.inf])
    return frame.astype(object).where(known, None).to_dict("list")


def _finite(value: float) -> float | str:
    return value if np.isfinite(value) else str(value)


def _arguments(rate: Rate) -> dict[str, Any]:
    """What its class needs to make the rate again."""
    if isinstance(rate, Formula):
        return {"text": rate.text, "parameters": rate._bound}
    return getattr(rate, "arguments", None) or {name: getattr(rate, name) for name in signature(type(rate)).parameters}


def _standard_record(value: Any) -> Any:
    """A standard rate, or any part of one, as plain values. Each that is not plain is wrapped in its kind."""
    if isinstance(value, Fit):
        return {"fit": _fit_record(value)}
    if isinstance(value, Rate):
        if (kind := next((name for name, each in _STANDARDS.items() if type(value) is each), None)) is None:
            raise InputError(f"its offset, {value.describe()}, cannot be saved. Give that as a table or a formula.")
        return {kind: _standard_record(_arguments(value))["names"]}
    if isinstance(value, pd.DataFrame):
        return {"frame": {name: list(map(_standard_record, each)) for name, each in value.to_dict("list").items()}}
    if isinstance(value, Mapping):
        return {"names": {name: _standard_record(each) for name, each in value.items()}}
    if isinstance(value, list | tuple):
        return list(map(_standard_record, value))
    return {"number": str(value)} if isinstance(value, float) and not np.isfinite(value) else value


def _read_standard(record: Any) -> Any:
    if not isinstance(record, dict):
        return tuple(map(_read_standard, record)) if isinstance(record, list) else record
    ((kind, content),) = record.items()
    if kind in ("fit", "number"):
        return _read_fit(content) if kind == "fit" else float(content)
    parts = {name: _read_standard(each) for name, each in content.items()}
    return parts if kind == "names" else pd.DataFrame(parts) if kind == "frame" else _STANDARDS[kind](**parts)


def _fit_record(fit: Fit) -> dict[str, Any]:
    law, errors = fit.specification, iter(fit.parameters["std_error"])
    groups = []
    for group in fit.groups:
        curve = group.curve
        form = curve.form.ratio if isinstance(curve.form, Relative) else curve.form
        if curve.shift is not None:
            raise InputError(f"this is one draw of {fit.name}. Save the fit itself, from which any draw can be made.")
        banded = curve.information_root is not None
        record = {
            "key": group.key,
            "form": _RELATIVE if law.offset else next(name for name, kind in _FORMS.items() if type(form) is kind),
            "settings": asdict(form),  # type: ignore[call-overload]
            "parameters": form.names,
            "estimate": curve.estimate,
            "std_error": [_finite(error) for _, error in zip(form.names, errors, strict=False)],
            **({"information_root": curve.information_root} if banded else {"covariance_root": curve.root}),
            "spans": curve.spans,
            **{name: getattr(curve, name) for name in _AS_THEY_ARE},
            "doubts": curve.warnings,
            "candidates": None if curve.candidates is None else _columns(curve.candidates),
            "cells": _columns(group.cells),
            "closeness": {name: _finite(value) for name, value in asdict(group.closeness).items()},
        }
        if curve.alpha is not None:
            record |= {"alpha": curve.alpha, "rows": _columns(group.sample.rows), "cell": group.sample.cell}
        groups.append(record)
    about = {"name": fit.name, "law": law.name, "terms": law.terms, "detail": law.detail, "variables": law.variables}
    with located(fit.name):
        about |= {"offset": _standard_record(law.offset)} if law.offset else {}
    return {**about, "extend": fit.extend, "joint": fit.joint, "groups": groups}


def _read_fit(record: dict[str, Any]) -> Fit:
    offset = _read_standard(record.get("offset"))
    law = Law(record["law"], fit_nothing, tuple(record["variables"]), record["terms"], None, record["detail"], offset)
    groups = [_read_group(each, offset) for each in record["groups"]]
    return Fit(record["name"], law, groups, record["extend"], record["joint"])


def _read_group(record: dict[str, Any], offset: Rate | None) -> Group:
    kind: Any = LogLinear if offset else _FORMS[record["form"]]
    form = TypeAdapter(kind).validate_python(record["settings"])
    form = Relative(form, offset) if offset else form
    estimate, bands = np.array(record["estimate"], dtype=float), None
    if "information_root" in record and len(estimate) <= MAX_POINTS:
        bands = np.array(record["information_root"], dtype=float).reshape(-1, len(estimate))
    root = np.array(record["covariance_root"], dtype=float) if bands is None else root_from_bands(bands)
    curve = Curve(
        form,
        estimate,
        root,
        {name: np.array(each, dtype=float).reshape(-1, 2) for name, each in record["spans"].items()},
        **{name: record[name] for name in _AS_THEY_ARE},
        warnings=tuple(record["doubts"]),
        information_root=bands,
        std_errors=np.array(record["std_error"], dtype=float),
        alpha=record.get("alpha"),
    )
    if record["candidates"] is not None:
        curve = replace(
            curve, candidates=pd.DataFrame(record["candidates"]).astype({"statistic": float, "p_value": float})
        )
    cells = pd.DataFrame(record["cells"])
    if not (len(form.names) == len(estimate) == len(root) and np.isfinite(curve.intensity(centres(cells))).all()):
        raise ValueError
    given = saved = None
    if "rows" in record:
        given = Sample(cells, pd.DataFrame(record["rows"]), np.array(record["cell"]), len(record["cell"]))
    if close := record.get("closeness"):
        saved = Closeness(int(close["rows"]), float(close["log_likelihood"]), float(close["deviance"]))
    return Group(record["key"], cells, curve, given, saved)
