"""Yield curves that a study takes from files, wherever it gives a rate of interest."""

from collections.abc import Hashable, Iterator, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from msmodel.errors import located
from msmodel.files.curves import Compounding, CurveHolds, read_curve
from msmodel.model.fields import Number, Period
from msmodel.study.context import Context, FileSource

_RATES_OF_INTEREST = ("interest", "discount_rate", "curve")
_NAMED_BY_USERS = ("parameters", "policies", "transitions", "rates", "sources", "benefits", "data")
_VARIANTS = ("sensitivities", "comparisons")  # Each becomes a study of its own, which reads its own curves.


class CurveEntry(FileSource):
    """A yield curve in a file. Each key but `file` is one of `read_curve`."""

    holds: CurveHolds = "spot"
    """What the numbers are: "spot" rates, "forward" rates from the term before, or each "discount factor"."""
    compounding: Compounding = "annual"
    """How the rates are quoted: "annual", "semiannual" or "continuous"."""
    per: Number | None = None
    """100 for percentages with no sign."""
    unit: Period | None = None
    """What the terms are counted in, such as "1 month", if neither they nor their heading say. Else years."""
    row: Annotated[str, BeforeValidator(str)] | None = None
    """For terms that run across: the label, such as a date, of the row to use."""

    def read(self, context: Context, between_terms: str) -> dict[float, float]:
        options = {name: value for name, value in self if name != "file"}
        return replace(context, states=(), moves=()).remember(
            (self, between_terms), partial(read_curve, context.path(self.file), between_terms=between_terms, **options)
        )


def named_curves(section: Mapping[str, Any], place: str = "") -> Iterator[tuple[str, Any, str]]:
    """Each `{ file = ... }` that stands for a rate of interest: its dotted key, its section, and its key there."""
    for key, value in section.items():
        name = f"{place}{key}"
        if not isinstance(value, Mapping) or (
            str(key).partition(".")[0] in _NAMED_BY_USERS and place != "sensitivities."
        ):
            continue
        # The file of [risk.interest] holds scenarios, and the `curve` within it a curve.
        if "file" in value and name.endswith(_RATES_OF_INTEREST) and not name.endswith("risk.interest"):
            yield name, section, key
        else:
            yield from named_curves(value, f"{name}.")


def _between_terms(document: Mapping[str, Any], name: str) -> str:
    """Every curve is read as the basis says, but for the one to which a model of interest is fitted."""
    basis = document.get("basis")
    return str(basis.get("between_terms", "")) if isinstance(basis, Mapping) and not name.startswith("risk") else ""


def with_curves(
    document: dict[str, Any], folder: Path, parameters: dict[str, Any], memory: dict[Hashable, Any]
) -> dict[str, Any]:
    """The document as if each curve in a file had been typed in."""
    if not any(named_curves(document)):
        return document
    document, context = deepcopy(document), Context(folder, (), (), parameters, memory)
    for name, section, key in named_curves(document):
        if not name.startswith(_VARIANTS):
            with located(name):
                section[key] = CurveEntry.parse(section[key], parameters).read(context, _between_terms(document, name))
    return document


def curve_files(document: Mapping[str, Any]) -> list[str]:
    return [str(section[key]["file"]) for _, section, key in named_curves(document)]


def describe_curves(document: Mapping[str, Any], context: Context) -> list[tuple[str, str]]:
    """Three spot rates of each curve, as it was understood."""
    lines = []
    for name, section, key in named_curves(document):
        if not name.startswith(_VARIANTS):
            entry = CurveEntry.parse(section[key], context.parameters)
            points = list(entry.read(context, _between_terms(document, name)).items())
            shown = dict(points[place] for place in (0, len(points) // 2, -1))
            rates = ", ".join(f"{100 * rate:.6g}% at {term:.6g} years" for term, rate in shown.items())
            lines.append((f"Curve {Path(entry.file).name}", f"{name}: {len(points)} annual spot rates, with {rates}"))
    return lines
