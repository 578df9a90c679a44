"""Fits as a versioned JSON file, from which another study can price without the data.

Version 1 must open for ever. A change to what is written here, or to the fields of a form, needs a new version.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import TypeAdapter

from msmodel.errors import InputError
from msmodel.files.decoding import MEGABYTE, decode, read_bytes, require_size
from msmodel.graduation.cells import centres
from msmodel.graduation.curves import Curve, Form
from msmodel.graduation.fit import Fit, Group
from msmodel.graduation.glm import LogLinear
from msmodel.graduation.laws import Law, fit_nothing
from msmodel.graduation.parametric import Makeham, Perks
from msmodel.graduation.unsmoothed import Interpolated, Steps
from msmodel.graduation.whittaker import MAX_POINTS, Grid, root_from_bands

FORMAT, VERSION = "msmodel fits", 1
MAX_BYTES = 200 * MEGABYTE
_FORMS: dict[str, type[Form]] = {
    "steps": Steps,
    "interpolated": Interpolated,
    "regression": LogLinear,
    "makeham": Makeham,
    "perks": Perks,
    "grid": Grid,
}
_AS_THEY_ARE = ("law", "effective", "dispersion", "freedom")
_AGAIN = "Copy it again, or run the study that made it."


def save_fits(fits: Mapping[str, Fit], path: str | PathLike[str]) -> None:
    """Write `fits`, such as `study.fits`, with their covariances and their pooled cells. No single life is in it."""
    text = json.dumps({name: _fit_record(fit) for name, fit in fits.items()}, default=_plain, allow_nan=False)
    record = {"format": FORMAT, "version": VERSION, "sha256": _checksum(text), "fits": json.loads(text)}
    Path(path).write_text(_laid_out(record) + "\n", encoding="utf-8", newline="\n")


def load_fits(path: str | PathLike[str]) -> dict[str, Fit]:
    """The fits that `save_fits` or a report wrote, by name."""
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
    except (ValueError, TypeError, LookupError, AttributeError):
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


def _fit_record(fit: Fit) -> dict[str, Any]:
    law, errors = fit.specification, iter(fit.parameters["std_error"])
    groups = []
    for group in fit.groups:
        curve, form = group.curve, group.curve.form
        if curve.shift is not None:
            raise InputError(f"this is one draw of {fit.name}. Save the fit itself, from which any draw can be made.")
        banded = curve.information_root is not None
        record = {
            "key": group.key,
            "form": next(name for name, kind in _FORMS.items() if type(form) is kind),
            "settings": asdict(form),  # type: ignore[call-overload]
            "parameters": form.names,
            "estimate": curve.estimate,
            "std_error": [
                error if np.isfinite(error) else str(error) for _, error in zip(form.names, errors, strict=False)
            ],
            **({"information_root": curve.information_root} if banded else {"covariance_root": curve.root}),
            "spans": curve.spans,
            **{name: getattr(curve, name) for name in _AS_THEY_ARE},
            "doubts": curve.doubts,
            "candidates": None if curve.candidates is None else _columns(curve.candidates),
            "cells": _columns(group.cells),
        }
        groups.append(record)
    about = {"name": fit.name, "law": law.name, "terms": law.terms, "detail": law.detail, "variables": law.variables}
    return {**about, "extend": fit.extend, "joint": fit.joint, "groups": groups}


def _read_fit(record: dict[str, Any]) -> Fit:
    law = Law(record["law"], fit_nothing, tuple(record["variables"]), record["terms"], detail=record["detail"])
    return Fit(record["name"], law, list(map(_read_group, record["groups"])), record["extend"], record["joint"])


def _read_group(record: dict[str, Any]) -> Group:
    form = TypeAdapter(_FORMS[record["form"]]).validate_python(record["settings"])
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
        doubts=tuple(record["doubts"]),
        information_root=bands,
        std_errors=np.array(record["std_error"], dtype=float),
    )
    if record["candidates"] is not None:
        curve = replace(
            curve, candidates=pd.DataFrame(record["candidates"]).astype({"statistic": float, "p_value": float})
        )
    cells = pd.DataFrame(record["cells"])
    if not (len(form.names) == len(estimate) == len(root) and np.isfinite(curve.intensity(centres(cells))).all()):
        raise ValueError
    return Group(record["key"], cells, curve)
