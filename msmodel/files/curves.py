"""A yield curve from a file, as central banks and supervisors publish them."""

import re
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located, suggest, warn
from msmodel.files.cells import Cells, Grid
from msmodel.files.grids import frame_grid, read_grid
from msmodel.files.header import SEARCHED_ROWS, name_key
from msmodel.files.tables import Source, TableSource, source_path, table_from_grid
from msmodel.model.fields import MAX_YEARS, as_years

CurveHolds = Literal["spot", "forward", "discount factor"]
Compounding = Literal["annual", "semiannual", "continuous"]

_UNITS = {"d": "day", "w": "week", "m": "month", "y": "year"}
_TERM = re.compile(
    r"(?i)(\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)[ -]?(d|days?|w|wks?|weeks?|m|mos?|mths?|months?|y|yrs?|years?)?"
)
_TERM_NAMES = ("term", "maturity", "tenor", "year", "years", "month", "months", "t")
_HIGHEST = 0.3  # above which a rate is more likely a percentage


def read_curve(
    path: TableSource,
    *,
    holds: CurveHolds = "spot",
    compounding: Compounding = "annual",
    per: float | None = None,
    unit: float | str | None = None,
    row: str | None = None,
    between_terms: str = "constant forward",
    **settings: Any,
) -> dict[float, float]:
    """Read a yield curve: a column of terms beside one or more of rates, under any titles and parameters.

    Args:
        path: A CSV, text, Excel or Parquet file, or a DataFrame.
        holds: "spot" rates from today, "forward" rates from the term before, or the "discount factor" to each term.
        compounding: How the rates are quoted: "annual", "semiannual" or "continuous".
        per: 100 for percentages with no sign.
        unit: What the terms are counted in, such as "1 month", if neither they nor their heading say. Else years.
        row: For terms that run across, with a row for each date: the label of the row to use.
        between_terms: That of the basis. Only "steps" has a use for a spot rate at term 0.
        settings: `columns`, as in {"rate": "Euro"} or {"term": "Maturity"}, and the other keys of `Source`.

    Returns:
        Annual effective spot rates by term in years, which is what `interest` takes.

    >>> read_curve(pd.DataFrame({"term": ["6M", "1Y", "10Y"], "rate": ["2%", "2.5%", "3%"]}))
    {0.5: 0.02, 1.0: 0.025, 10.0: 0.03}
    """
    named = source_path(path)
    with located(named.name):
        for given, kind in ((holds, CurveHolds), (compounding, Compounding)):
            if given not in get_args(kind):
                raise InputError(f'"{given}" is not known. {suggest(given, get_args(kind))}')
        if per is not None and not per > 0:
            raise InputError("per must be above 0, as in per = 100.")
        if holds == "discount factor" and compounding != "annual":
            raise InputError("a discount factor has no compounding. Remove it.")
        source = Source(**settings)
        columns = source.columns or {}
        for name in columns.keys() - {"term", "rate"}:
            raise InputError(f'a curve has the columns term and rate, not "{name}".')
    how = source.sheet, source.separator, source.encoding
    wanted = [*columns.values(), *([row] if row else [])] or ["rate", *_TERM_NAMES]
    grid = frame_grid(path) if isinstance(path, pd.DataFrame) else read_grid(named, wanted, *how, headed=False)
    with located(named.name):
        cells = _turned(grid, row) if row is not None else _with_header(grid)
        terms_at, rates_at, first = _layout(cells, columns)
    _warn_of_rows_passed_over(named.name, cells[terms_at], cells[rates_at], first, columns.get("term"))
    top = [" ".join(cells[place].text[:first].to_pylist()) for place in (terms_at, rates_at)]
    below = np.arange(len(cells[terms_at].text)) >= first  # Not a slice, which older pyarrow's if_else garbles.
    body = [cells[place].keep(below) for place in (terms_at, rates_at)]
    table = table_from_grid(
        named,
        Grid(["term", "rate"], body, first + 1, grid.usual_decimal, uncalculated=grid.uncalculated),
        numbers=["rate"],
        text=["term"],
        decimal=source.decimal,
        missing=source.missing,
    ).dropna()
    with located(named.name):
        if table.empty:
            raise InputError("that curve has no rates. Choose another.")
        terms = _years(table["term"], top[0], unit)
        rates = table["rate"].set_axis(terms).sort_index()
        if 0 in rates.index and (holds, between_terms) != ("spot", "steps"):
            rates = rates.drop(0.0)
            if holds == "spot":
                warn(
                    f"{named.name}: the rate at term 0 discounts nothing, and is left out. If each rate holds from "
                    'its term up to the next, add between_terms = "steps".'
                )
        if rates.empty or rates.index.has_duplicates:
            raise InputError("each term above 0 needs one rate. Keep one curve, or name its columns in columns.")
        titles = " ".join(text for each in cells for text in each.text[:first].to_pylist())
        if per is None and holds != "discount factor" and not body[1].match(".*%").any():
            said = re.search(r"(?i)%|per ?cent", f"{top[1]} {'' if row is None and len(cells) > 3 else titles}")
            if said or rates.abs().max() > _HIGHEST:
                raise InputError(
                    f"its rates reach {rates.abs().max():g}, and may be percentages. If so, add per = 100; if "
                    f"{rates.iloc[-1]:g} means {rates.iloc[-1]:.2%}, confirm with per = 1."
                )
        return _spot_rates(rates / (per or 1), holds, compounding)


def _with_header(grid: Grid) -> list[Cells]:
    """Columns from their first row. A frame or a Parquet file keeps its names apart."""
    if not grid.header:
        return grid.columns
    return [
        Cells.of([name, *each.text.to_pylist()], np.r_[False, each.typed])
        for name, each in zip(grid.header, grid.columns, strict=True)
    ]


def _turned(grid: Grid, label: str) -> list[Cells]:
    """The row of terms, and the row with this label, as two columns."""
    cells = _with_header(grid)
    labels = [
        text.removesuffix("T00:00:00")
        for text in next((each.text.to_pylist() for each in cells if not each.equal("").all()), [])
    ]
    found = [place for place, text in enumerate(labels) if name_key(text) == name_key(label)]
    if len(found) != 1:
        raise InputError(f'{len(found) or "no"} rows are labelled "{label}". {suggest(label, filter(None, labels))}')
    for place in range(min(found[0], SEARCHED_ROWS)):
        texts = [each.text[place].as_py() for each in cells]
        if sum(bool(_TERM.fullmatch(text)) for text in texts) > 1 and not _TERM.fullmatch(labels[place]):
            # Terms in months may stand above the same terms in years: either row gives the same curve.
            titles = " ".join(text for each in cells for text in each.text[:place].to_pylist())
            terms = [number for number, text in enumerate(texts) if _TERM.fullmatch(text)]
            return [
                Cells.of(
                    [heading, *(cells[each].text[at].as_py() for each in terms)],
                    [False, *(cells[each].typed[at] for each in terms)],
                )
                for heading, at in ((labels[place] or "term", place), (f"{label} {titles}", found[0]))
            ]
    raise InputError(f'no row of terms stands above the row "{label}".')


def _layout(cells: list[Cells], columns: dict[str, str]) -> tuple[int, int, int]:
    """The positions of the terms and the rates, and their first row."""
    tops = [each.text[:SEARCHED_ROWS].to_pylist() for each in cells]

    def headed(name: str, among: list[int]) -> list[int]:
        return [place for place in among if name_key(name) in map(name_key, tops[place])]

    firsts = {place: _first_term(top) for place, top in enumerate(tops)}
    rising = [place for place, first in firsts.items() if first is not None]
    by_name = [place for name in _TERM_NAMES for place in headed(name, rising)]
    if not (
        found := headed(columns["term"], rising)
        if "term" in columns
        else by_name or [each for each in rising if _rises(tops[each])]
    ):
        raise InputError(
            'no column of terms was found. Name it, as in columns = { term = "Maturity" }. If the terms run across, '
            'name the row to use, as in row = "2024-12-31".'
        )
    terms, first = found[0], firsts[found[0]] or 0
    filled = [place for place, top in enumerate(tops) if place != terms and any(top[first:])]
    names = {place: next(filter(None, tops[place][:first]), f"column {place + 1}") for place in filled}
    across = 'If the terms run across, name the row to use, as in row = "2024-12-31".'
    rates = headed(columns.get("rate", "rate"), filled) or ([] if "rate" in columns else filled)
    if len(rates) != 1:
        hint = suggest(columns.get("rate", ""), names.values())
        example = next(iter(names.values()), "Its name")
        problem = f"{len(rates) or 'no'} columns " + (
            f'are headed "{columns["rate"]}"' if "rate" in columns else "have rates"
        )
        raise InputError(f'{problem}. Name one, as in columns = {{ rate = "{example}" }}. {hint} {across}')
    return terms, rates[0], first


def _warn_of_rows_passed_over(name: str, terms: Cells, rates: Cells, first: int, heading: str | None) -> None:
    """Under a heading of terms, a row that has a rate is more likely a mistyped term than a parameter."""
    labels, headings = terms.text[:first].to_pylist(), [name_key(heading)] if heading else _TERM_NAMES
    headed = next((row for row, label in enumerate(labels) if name_key(label) in headings), first)
    numbers = rates.match(r"[-+]?\d[\d.,]* ?%?")
    for row in range(headed + 1, first):
        if numbers[row]:
            warn(f'{name}, row {row + 1}: "{labels[row]}" is no term, so its rate was left out.')


def _rises(texts: list[str]) -> bool:
    """Whether a column with no name could be terms: they have units, or rise to 1 or more."""
    terms = [found for found in map(_TERM.fullmatch, texts) if found]
    counts = np.array([float(each[1].replace(",", ".")) for each in terms])
    return all(each[2] for each in terms) or bool((np.diff(counts) > 0).all() and counts[-1] >= 1)


def _first_term(texts: list[str]) -> int | None:
    first = next((place for place, text in enumerate(texts) if _TERM.fullmatch(text)), None)
    return None if first is None or float(re.match(r"\d+", texts[first])[0]) > 12 * MAX_YEARS else first  # type: ignore[index]


def _years(written: pd.Series, heading: str, unit: float | str | None) -> np.ndarray:
    matches = [_TERM.fullmatch(text) for text in written]
    for line, text in written[[found is None for found in matches]].items():
        raise InputError(f'row {line} has the term "{text}". Write a number, or a period such as 6M or "10 years".')
    counts = np.array([float(found[1].replace(",", ".")) for found in matches if found])
    own = [found[2] for found in matches if found]
    said = re.search(r"(?i)(?<![a-z])(day|week|month|year)s?(?![a-z])", heading)
    if (
        unit is None
        and not said
        and not all(own)
        and (counts.max() > MAX_YEARS or ((counts % 3 == 0).all() and counts.max() >= 24))
    ):
        raise InputError(f'its terms run to {counts.max():g}. Say what of, with unit = "1 month" or unit = "1 year".')
    usual = unit if unit is not None else f"1 {said[1]}" if said else 1
    lengths = np.array([as_years(f"1 {_UNITS[each[0].casefold()]}" if each else usual) for each in own])
    if (years := (counts * lengths).round(12)).max() > MAX_YEARS:
        raise InputError(f"its terms run to {years.max():g} years, beyond the limit of {MAX_YEARS}. Check unit.")
    return years


def _spot_rates(quoted: pd.Series, holds: CurveHolds, compounding: Compounding) -> dict[float, float]:
    terms, values = quoted.index.to_numpy(), quoted.to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        forces = {"annual": np.log1p(values), "semiannual": 2 * np.log1p(values / 2), "continuous": values}[compounding]
        if holds == "forward":
            forces = np.cumsum(forces * np.diff(terms, prepend=0)) / terms
        elif holds == "discount factor":
            forces = -np.log(values) / terms
        spots = values if (holds, compounding) == ("spot", "annual") else np.expm1(forces)
    if (wrong := ~((spots >= -0.5) & (spots < 1))).any():
        raise InputError(
            f"the value {values[wrong][0]:g} at term {terms[wrong][0]:g} gives no rate of interest between -50% and "
            "100%. Check holds and per."
        )
    return dict(zip(terms.tolist(), spots.tolist(), strict=True))
