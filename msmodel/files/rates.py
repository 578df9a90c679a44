"""A table of rates, from a file or a DataFrame, made into a rate."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, get_args

import pandas as pd

from msmodel.errors import InputError, located, suggest, warn
from msmodel.files.cells import Grid
from msmodel.files.grids import frame_grid, read_grid
from msmodel.files.layouts import arrange, wanted_names
from msmodel.files.library import interpret
from msmodel.files.reading import KeyedBy, Reading, Request
from msmodel.files.tables import Source, TableSource, source_path
from msmodel.files.xtbml import Xtbml, is_export, is_xml, read_export, read_xtbml
from msmodel.model.fields import as_years
from msmodel.model.lattice import Interpolation
from msmodel.model.rates import Rate
from msmodel.model.select import SelectTable
from msmodel.model.table import AGE_KEYS, AgeBasis, Holds, RateTable

AgeAt = Literal["moment", "anniversary"]


def read_rates(
    path: TableSource,
    holds: Holds | None = None,
    *,
    extend: bool | str | Sequence[str] = False,
    age_basis: AgeBasis | None = None,
    age_at: AgeAt | None = None,
    keys: Sequence[str] | None = None,
    per: float | None = None,
    part: int | Sequence[int] | None = None,
    period: float | str | None = None,
    where: Mapping[str, Any] | None = None,
    across: str | None = None,
    headings: Mapping[str, str] | None = None,
    unit: float | str | None = None,
    counts_from: int | None = None,
    select_by: KeyedBy | None = None,
    ultimate_by: KeyedBy | None = None,
    interpolate: Interpolation | None = None,
    along: str | Sequence[str] | None = None,
    allow_rises: bool = False,
    **settings: Any,
) -> Rate:
    """Read a table as it was published. docs/tables.md has a recipe for each source.

    Args:
        path: A CSV, text, Excel, Parquet or XTbML file, or a DataFrame.
        holds, extend, age_basis, period, interpolate, along, allow_rises: As for `RateTable`. A file of the Society
            of Actuaries' library states its own `holds` and `age_basis`.
        age_at: "anniversary" holds each age's rate for a whole policy year; "moment" changes it with the age.
        keys: The columns to look up by, if not all.
        per: 1000 for rates per thousand.
        part: Which of a library file's tables to use, from 1.
        where: The rows to keep, as in {"year": 2020}.
        across: The key whose values head the columns of a wide table.
        headings: The column for each value of that key, as in {"male": "Males qx"}.
        unit: What time or sojourn is counted in, such as "1 month".
        counts_from: 1 if the first period of time or sojourn is numbered 1.
        select_by, ultimate_by: Whether select, or ultimate, rates are in the row of the "issue age" or "attained age".
        settings: `columns`, `sheet` and the other keys of `Source`.

    Returns:
        A rate for a `Model`. Called with its keys, it gives intensities a year, or the values of a plain look-up.

    >>> wide = pd.DataFrame({"age": [40, 41], "male": [1.5, 1.6], "female": [0.9, 1.0]})
    >>> read_rates(wide, "intensity", across="sex", per=1000)(age=41.5, sex=["male", "female"])
    array([0.0016, 0.001 ])
    """
    name, listed = source_path(path).name, [along] if isinstance(along, str) else along
    with located(name):
        if per is not None and not per > 0:
            raise InputError("per must be above 0, as in per = 1000.")
        for given, kind in ((age_at, AgeAt), (select_by, KeyedBy), (ultimate_by, KeyedBy), (holds, Holds)):
            if given is not None and given not in get_args(kind):
                raise InputError(f'"{given}" is not known. {suggest(given, get_args(kind))}')
        if counts_from not in (None, 0, 1):
            raise InputError("counts_from is the number of the first period: 0 or 1.")
        if unit is not None and not (unit := as_years(unit)):
            raise InputError('unit should be above 0, as in unit = "1 month".')
        settings = Source(**settings).settings
    if isinstance(path, pd.DataFrame) and across is None and isinstance(path.columns.name, str):
        across = None if "rate" in path or "rate" in (settings["columns"] or {}) else path.columns.name
    by_age = interpolate is not None and (
        holds != "survivors" if listed is None else not set(AGE_KEYS).isdisjoint(listed)
    )
    request = Request(
        *(holds, per, period, part, [keys] if isinstance(keys, str) else keys, where, across, headings, unit),
        *(counts_from, select_by, ultimate_by, settings.pop("columns") or {}, bool(extend), by_age),
    )
    reading, file = _read(path, request, settings)
    by_moment = reading.ultimate is None and "age" in reading.rows
    if age_at == "moment" and reading.ultimate is not None:
        warn(f"{name} has select rates, which change on anniversaries, so age_at does nothing.")
    for key, stated in (("age_at", age_at), ("age_basis", age_basis)):
        if stated and reading.ultimate is None and reading.rows.columns.intersection(AGE_KEYS).empty:
            warn(f"{name} has no ages, so {key} does nothing.")
    if file is not None and age_basis is None and not (by_age and reading.holds != "probability"):
        age_basis = file.age_basis  # type: ignore[assignment]
    if file is not None and age_basis in ("nearest", "next") and age_at is None and by_moment:
        warn(
            f"{name} is by age {age_basis} birthday, so its rate changes whenever that age does. For one rate "
            'through each policy year, as insurers use such tables, add age_at = "anniversary"; or confirm with '
            'age_at = "moment".'
        )

    def table(rows: pd.DataFrame, extend: bool | Sequence[str], along: Sequence[str] | None) -> RateTable:
        made = RateTable(
            rows,
            reading.holds,
            extend=extend,
            age_basis=age_basis or "last",
            name=name,
            period=1 if reading.period is None else reading.period,
            interpolate=None if along == [] else interpolate,
            along=along or None,
            allow_rises=allow_rises,
        )
        made.notes = tuple(reading.notes)
        return made

    if reading.ultimate is None:
        whole = table(reading.rows, extend, listed)
        return SelectTable(None, whole) if age_at == "anniversary" and by_moment else whole
    # A life beyond the select rows takes the ultimate rates, never those of a younger life.
    clock = "time" if "time" in reading.rows else "sojourn"
    asked = [extend] if isinstance(extend, str) else [clock, "age"] if extend is True else list(extend or ())
    for key in {*asked, *(listed or ())} - {*reading.rows, *reading.ultimate}:
        raise InputError(f'{name} has no key "{key}". {suggest(key, [*reading.rows.columns.drop("rate"), "age"])}')
    parts = []
    for rows in (reading.rows, reading.ultimate):
        own = [key for key in asked if key in rows and key not in AGE_KEYS]
        if rows is reading.ultimate and not set(AGE_KEYS).isdisjoint(asked):
            own.append("age")
        parts.append(
            table(
                rows,
                extend if extend is True and "age" in own else own,
                listed and [key for key in listed if key in rows],
            )
        )
    return SelectTable(*parts)


def read_scale(path: TableSource, *, per: float | None = None, **settings: Any) -> Rate:
    """Read an improvement scale: the yearly falls in a probability, by age, calendar year or both.

    Args:
        path: A file or a DataFrame, in any layout that `read_rates` takes.
        per: 100 for percentages with no sign. Negative if the table shows a fall as a negative change.
        settings: Other arguments of `read_rates`, such as `sheet` or `across`.

    Returns:
        The scale, for `Improved`.

    >>> read_scale(pd.DataFrame({"age": [65, 66], 2013: [1.2, 1.1], 2014: [-0.2, 0]}), per=100)(age=65, year=2014)
    array(-0.002)
    """
    named = source_path(path)
    scale = read_rates(path, "value", per=abs(per) if per else per, age_basis="last", **settings)
    if not isinstance(scale, RateTable) or scale.keys & {"time", "sojourn", "issue_age", "entry_age"}:
        raise InputError(
            f"{named.name} does not run by age and calendar year, as a scale does. For a look-up to use in formulas, "
            'put it in [rates] with holds = "value".'
        )
    rows = scale.arguments["table"]
    from_library = not isinstance(path, pd.DataFrame) and is_xml(named)
    title = read_xtbml(named, settings.get("encoding")).title if from_library else ""
    if per is None and rows["rate"].max() <= 0 and rows["rate"].min() < 0:
        raise InputError(
            f"{named.name} has no value above 0. If it shows a fall in mortality as a negative change, add per = -1 "
            "(-100 for percentages). If mortality does worsen at every age, confirm with per = 1."
        )
    if per is None and re.search(r"(?i)\blamb?da\b|\btrend\b", title):
        raise InputError(
            f"{named.name} holds trends for a formula of its own, not yearly falls. Write that formula, with this in "
            '[rates] and holds = "value"; or take them for yearly falls with per = 1.'
        )
    if not per or per > 0:
        return scale
    turned = RateTable(**{**scale.arguments, "table": rows.assign(rate=-rows["rate"])})
    turned.notes = scale.notes
    return turned


def _read(source: TableSource, request: Request, settings: dict[str, Any]) -> tuple[Reading, Xtbml | None]:
    """The tidy rows, and the file's own account of itself if it is one of the library's."""
    path, how = source_path(source), [settings[key] for key in ("sheet", "separator", "encoding")]
    unused = {key: getattr(request, key) for key in ("keys", "where", "across", "headings", "unit")}
    if isinstance(source, pd.DataFrame):
        return arrange(path, _frame_grid(source), request, settings), None
    if is_xml(path):
        file = read_xtbml(path, settings.pop("encoding"))
        unused |= settings
    else:
        grid = read_grid(path, wanted_names(request), *how)
        if not is_export(grid):
            return arrange(path, grid, request, settings), None
        file = read_export(path.name, read_grid(path, ["Row\\Column"], *how, headed=False))
        if "rate" in request.columns and all(len(each.axes) == 1 for each in file.parts):  # It has no other column.
            request, unused["keys"] = replace(request, columns={}), None
    _refuse_unused(path, unused)
    with located(path.name):
        return interpret(file, request), file


def _frame_grid(frame: pd.DataFrame) -> Grid:
    """Columns in two levels are two header rows."""
    if frame.columns.nlevels != 2:
        return frame_grid(frame)
    upper, lower = ([*map(str, frame.columns.get_level_values(level))] for level in (0, 1))
    grid = frame_grid(frame.set_axis([own or above for own, above in zip(lower, upper, strict=True)], axis=1))
    return replace(grid, above=[[""] * (len(grid.header) - len(upper)) + upper])


def _refuse_unused(path: Path, settings: dict[str, Any]) -> None:
    for name in (name for name, value in settings.items() if value is not None):
        raise InputError(f"{path.name} is XTbML or an export of it, so {name} does not apply. Remove it.")
