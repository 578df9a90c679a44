"""What a file of the Society of Actuaries' library means, from its title, description and shape as well as its cells.

Where those leave a doubt, the file is refused with the setting that settles it.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest, warn
from msmodel.files.reading import DURATIONS, ENTRY, Reading, Request
from msmodel.files.xtbml import Part, Xtbml
from msmodel.model.fields import DAYS_IN_YEAR
from msmodel.model.lattice import constant_force
from msmodel.model.table import Holds, width_column

_LENGTHS = {"day": 1 / DAYS_IN_YEAR, "week": 7 / DAYS_IN_YEAR, "month": 1 / 12, "year": 1.0, "duration": 1.0}
_SHORT = {"day", "week", "month"}
_FROM_ENTERING = r"(?i)claim termination|disab|remarriage"
_SHORT_PERIOD = r"(?i)\b(month|week|quarter)ly (?!premium)(?:\w+ ){0,3}(?:rates|probabilities)"

# Layouts that the files do not state, by the library's own numbers.
_SELECT_BY_ATTAINED_AGE = {"2360"}  # AM92
_ULTIMATE_BY_ISSUE_AGE = {"3601", "3602", "3603", "3604"}  # 1975-80, with the Manulife extensions


def interpret(file: Xtbml, request: Request) -> Reading:
    notes: list[str] = []
    chosen = _chosen(file, request)
    every = [_with_true_axes(file, each, request, notes) for each in file.parts]
    parts = [_without_incidence(_with_stated_ages(_with_stated_unit(every[number]))) for number in chosen]
    holds = _holds(file, parts, request, notes)
    period = _period(file, parts, holds, request)
    short = any(_SHORT.intersection(each.axes) for each in parts)
    stated = [name for name in DURATIONS if name in request.columns]
    entering = re.search(_FROM_ENTERING, file.content) or "disabled annuitants" in file.title.casefold()
    clock = stated[0] if stated else "sojourn" if entering or (short and not file.content) else "time"
    attained, shift = _select_layout(file, every, request, notes)
    frames = [_frame(each, clock, holds, request, attained) for each in parts]
    ultimate = [rows for rows in frames if clock not in rows]
    timed = [rows for rows in frames if clock in rows]
    if shift:
        ultimate = [rows.assign(age=rows["age"] + shift) for rows in ultimate]
    if len({tuple(rows.columns) for rows in timed}) > 1 or len({tuple(rows.columns) for rows in ultimate}) > 1:
        raise _unclear(file)
    # Rates by duration alone and rates by age alone are two views of one experience, unless one is called ultimate.
    views = timed and ultimate and "age" not in timed[0] and "ultimate" not in parts[-1].description.casefold()
    if views and request.part is None:
        raise _unclear(file)
    by_age = _joined_ages(file, ultimate, holds, period) if ultimate else None
    if by_age is not None and period == "band":
        by_age = _abridged(by_age)
        notes.append("each probability is for the band of ages that starts at its age")
    elif by_age is not None and holds != "survivors" and not request.interpolates_age:
        by_age = _open_ended(_central_ages(by_age, "age"), "age", parts[-1])
    if by_age is not None and not timed:
        return Reading(by_age, holds, period=period, notes=notes)
    rows = pd.concat(timed, ignore_index=True).rename(columns={"age": ENTRY[clock]})
    if holds != "survivors":
        rows, lasts = _joined_durations(file, rows, clock)
        if short and holds == "probability":
            rows, holds = _intensities(rows, lasts), "intensity"
            by_age = None if by_age is None else _intensities(by_age, 1)
            notes.append("each probability is for its own day, week, month, quarter or year")
        rows = _open_ended(rows, clock, parts[-1]) if by_age is None else rows
    if request.extend and by_age is None and ENTRY[clock] in rows:
        rows = rows.sort_values([ENTRY[clock], clock])
        rows["rate"] = rows.groupby(ENTRY[clock])["rate"].ffill()
    if not request.interpolates_age:
        rows = _open_ended(_central_ages(rows, ENTRY[clock]), ENTRY[clock], parts[len(timed) - 1])
    return Reading(rows, holds, by_age, period, notes)


def _listed(file: Xtbml) -> str:
    """Each part by what sets its description apart from the others'."""
    words = [each.description.split() for each in file.parts[:12]]
    shared = next((place for place, column in enumerate(zip(*words, strict=False)) if len(set(column)) > 1), 0)
    texts = [" ".join(each[max(shared - 2, 0) :])[:90].rstrip(".") for each in words]
    more = f"; and {len(file.parts) - 12} more" if len(file.parts) > 12 else ""
    return "; ".join(f"{number}: {text}" for number, text in enumerate(texts, 1)) + more


def _unclear(file: Xtbml) -> InputError:
    return InputError(
        f"its parts overlap, or do not join up. Choose with part = 1 or part = [1, 3], from {_listed(file)}."
    )


def _chosen(file: Xtbml, request: Request) -> list[int]:
    numbers = range(1, len(file.parts) + 1) if request.part is None else np.atleast_1d(request.part).tolist()
    if not numbers or not all(1 <= number <= len(file.parts) for number in numbers):
        raise InputError(f"part must be among {_listed(file)}.")
    return [number - 1 for number in numbers]


def _with_true_axes(file: Xtbml, part: Part, request: Request, notes: list[str]) -> Part:
    """With the names that the user gives its axes, or else those that its description and its keys prove."""
    rows, text, note = part.values, part.description, ""
    present, known = {axis for each in file.parts for axis in each.axes}, ["age", "birth_year", *_LENGTHS, *DURATIONS]
    for ours, theirs in request.columns.items():
        for name, choices in ((ours, known), (theirs.casefold(), present)):
            if name not in choices:
                raise InputError(f'columns renames its axes, and "{name}" is not one. {suggest(name, sorted(choices))}')
    if renames := {theirs.casefold(): ours for ours, theirs in request.columns.items() if ours not in DURATIONS}:
        rows = rows.rename(columns=renames)
        if not rows.columns.is_unique:
            raise InputError("columns gives two of its axes the same name.")
    elif part.axes == ["duration"] and re.search(r"(?i)(?:min|max)imum attained age", text):
        rows, note = rows.rename(columns={"duration": "age"}), 'its axis "Duration" is attained age, as it describes'
    elif set(part.axes) == {"age", "year"}:
        if rows["age"].min() > 1000:
            rows, note = (
                rows.rename(columns={"age": "year", "year": "age"}),
                "its axes are labelled the wrong way round",
            )
        if rows["year"].min() > 1000 and re.search(r"(?i)generation table|year of birth|birth cohort", file.title):
            rows = rows.rename(columns={"year": "birth_year"})
    select, ultimate = (re.search(rf"(?i)\b{word}\b", text) for word in ("select", "ultimate"))
    followed = len(file.parts) == 2 and re.search(r"(?i)\bultimate\b", file.parts[1].description)
    if list(rows) == ["age", "duration", "rate"] and rows["duration"].nunique() == 1:
        # Some files mark the ultimate rates as the one duration after the select period.
        if (
            part is not file.parts[0]
            and rows["duration"].iloc[0] > file.parts[0].values.get("duration", np.zeros(1)).max()
        ):
            rows = rows.drop(columns="duration")
    elif list(rows) == ["age", "rate"] and select and not ultimate and part is file.parts[0] and followed:
        rows, note = rows.assign(duration=1.0)[["age", "duration", "rate"]], "its select period is one year"
    if note and note not in notes:
        notes.append(note)
    return replace(part, values=rows)


def _with_stated_unit(part: Part) -> Part:
    said = re.search(r"(?i)\b(day|week|month|year)s \d+ ?- ?\d+\W*$", part.description)
    for unit in (axis for axis in part.axes if said and axis in _LENGTHS):
        if said and _LENGTHS[meant := said[1].casefold()] != _LENGTHS[unit]:
            raise InputError(
                f'a part is described as "{said[0]}", but its axis is in {unit}s. If the description is right, '
                f'add {meant} = "{unit}" to columns, as in columns = {{ {meant} = "{unit}" }}.'
            )
    return part


def _with_stated_ages(part: Part) -> Part:
    """An axis may number its rows from 0 or 1, where the description gives as many ages from a later one."""
    said = [re.findall(rf"(?i){end}imum age:? (\d+)", part.description) for end in ("min", "max")]
    if part.axes == ["age"] and len(said[0]) == len(said[1]) == 1:
        ages, first, last = part.values["age"], int(said[0][0]), int(said[1][0])
        if ages.min() <= 1 < first - 1 and last - first == ages.max() - ages.min() == len(ages) - 1:
            warn(
                f"An XTbML table numbers its rows from {ages.min():g}. They were read as it "
                f"describes: ages {first} to {last}."
            )
            return replace(part, values=part.values.assign(age=ages - ages.min() + first))
    return part


def _without_incidence(part: Part) -> Part:
    """Some termination tables open with the claims per thousand that outlast the elimination period."""
    said = re.search(r"(?i)(\d+) (day|week|month) elimination", part.description)
    if said and (unit := said[2].casefold()) in part.axes:
        first = part.values[unit] == int(said[1])
        if part.values["rate"][first].max() > 1 >= part.values["rate"][~first].max():
            warn(f"The values for {unit} {said[1]}, as the elimination period ends, are not probabilities: left out.")
            return replace(part, values=part.values[~first])
    return part


def _holds(file: Xtbml, parts: list[Part], request: Request, notes: list[str]) -> Holds:
    rates = pd.concat([each.values["rate"] for each in parts]) / (request.per or 1)
    look_up = 'For a look-up to use in formulas, put it in [rates] with holds = "value".'
    title = re.sub(r"\(.*?\)", "", file.title)
    if re.search(r"(?i)projection", file.content):
        reason = f'its content is "{file.content}"'
        fix = f"Apply it to a table with improvement = {{ table = ..., base_year = ... }}. {look_up}"
    elif re.search(r"(?i)cost|factor", file.content):
        reason, fix = f'its content is "{file.content}"', look_up
    elif found := re.search(r"(?i)\b(?:factors?|claim costs?|multipliers?|annuity values)\b", title):
        reason, fix = f'its title says "{found[0]}"', look_up
    elif re.search(r"(?i)life table", file.content) or "continuance" in title.casefold() or _dwindles(parts):
        reason, fix = "it looks like the lives that remain", 'If so, add holds = "survivors".'
    elif (wrong := ~rates.dropna().between(0, 1)).any():
        reason = f"it has the value {rates.dropna()[wrong].iloc[0]:g}"
        fix = f"For rates per thousand, add per = 1000. {look_up}"
    else:
        return request.holds or "probability"
    if request.holds is None:
        raise InputError(f'{reason}, not rates of decrement. {fix} If they are such rates, give holds = "probability".')
    if request.holds == "intensity" and look_up in fix and rates.min() < 0:
        notes.append("some are negative, so they are plain values")
        return "value"
    return request.holds


def _dwindles(parts: list[Part]) -> bool:
    """Survivors never rise: by age from a full count, or through weeks, months and years, where probabilities jump."""
    units = [next((axis for axis in each.axes if axis in _LENGTHS), None) for each in parts]
    if len(set(units)) > 1 and all(unit and "age" in each.axes for unit, each in zip(units, parts, strict=True)):
        rows = pd.concat(
            each.values.assign(at=each.values[unit] * _LENGTHS[unit])
            for unit, each in zip(units, parts, strict=True)
            if unit
        ).reset_index(drop=True)
        steps = rows.sort_values("at").groupby("age")["rate"].diff()
        return bool(steps.groupby(rows["age"]).max().median() <= 0)  # at most ages, since some have misprints
    rows = parts[0].values.dropna().sort_values(parts[0].axes)
    others = [axis for axis in parts[0].axes if axis != "age"] or np.zeros(len(rows))
    falls = rows.groupby(others)["rate"].diff()
    return "age" in rows and bool(falls.max() <= 0 and falls.min() < 0 and rows["rate"].max() >= 1 and len(rows) > 2)


def _period(file: Xtbml, parts: list[Part], holds: Holds, request: Request) -> float | str | None:
    if short := [axis for each in parts for axis in each.axes if axis in _SHORT]:
        if request.period is not None:
            raise InputError(f"its axis says that each probability is for a {short[0]}. Remove period.")
        return None
    texts = [file.title, *(each.description for each in parts)]
    if holds != "probability":
        return request.period
    said = next(filter(None, (re.search(_SHORT_PERIOD, text) for text in texts)), None)
    thousand = next(filter(None, (re.search(r"(?i)per (?:thousand|1,?000)\b", text) for text in texts)), None)
    if (said and request.period is None) or (thousand and request.per is None):
        period = f'period = "1 {said[1].casefold()}" (or period = 1 if they are annual), and ' if said else ""
        largest = max(each.values["rate"].max() for each in parts)
        raise InputError(
            f'it describes its values as "{(said or thousand)[0]}", and they reach {largest:g}. '  # type: ignore[index]
            f"Add {period}per = 1000 if they are per thousand, or per = 1 if not."
        )
    return "band" if request.period is None and re.search(r"(?i)\babridged", " ".join(texts)) else request.period


def _select_layout(file: Xtbml, parts: list[Part], request: Request, notes: list[str]) -> tuple[bool, float]:
    """Whether the select cells are by attained age, and what to add to the ultimate rates' ages."""
    select = [each for each in parts if each.axes == ["age", "duration"]]
    if not select:
        if request.select_by or request.ultimate_by:
            raise InputError("it has no select rates by age and duration, so select_by and ultimate_by do not apply.")
        return False, 0
    cells = select[0].values.dropna().pivot(index="age", columns="duration", values="rate")
    years, first, last = cells.shape[1], cells.iloc[:, 0].dropna(), cells.iloc[:, -1].dropna()
    select_by, ultimate_by = request.select_by, request.ultimate_by
    if select_by is None and (
        file.identity in _SELECT_BY_ATTAINED_AGE or re.search(r"\[x ?- ?t\]", select[0].description)
    ):
        select_by = "attained age"
    if ultimate_by is None and file.identity in _ULTIMATE_BY_ISSUE_AGE:
        ultimate_by = "issue age"
    staircase = years > 1 and years - 1 in (last.index[0] - first.index[0], last.index[-1] - first.index[-1])
    if select_by is None and (staircase or (years > 1 and re.search(r"\b[AT][MF]92\b", file.title))):
        raise InputError(
            "its select rates may be laid out by attained age, as the CMI prints them. "
            'Say which with select_by = "attained age" or "issue age".'
        )
    if select_by is None and ultimate_by is None and years >= 10 and parts[-1].axes == ["age"]:
        # The last select rate should run into the ultimate rate of its own attained age.
        ultimate = parts[-1].values.set_index("age")["rate"]
        with np.errstate(divide="ignore", invalid="ignore"):
            same_row, later = (np.log(last / ultimate.set_axis(ultimate.index - n)).abs().median() for n in (0, years))
        if same_row < 0.2 and later > 0.7:
            raise InputError(
                "its last select rates meet the ultimate rates of the same row, not those of a later age. Add "
                'ultimate_by = "issue age" or select_by = "attained age", or confirm with select_by = "issue age".'
            )
    if select_by == "attained age":
        notes.append("its select rates are laid out by attained age")
    if ultimate_by == "issue age":
        notes.append(f"its ultimate rates are laid out by issue age, {years} years before the attained age")
    return select_by == "attained age", years if ultimate_by == "issue age" else 0


def _frame(part: Part, clock: str, holds: Holds, request: Request, attained: bool) -> pd.DataFrame:
    """A part with its duration as the start and width of a band of `clock`, in years."""
    rows = part.values.assign(rate=part.values["rate"] / (request.per or 1))
    units = [axis for axis in part.axes if axis in _LENGTHS]
    if not units or (units == ["year"] and rows["year"].min() > 1000):
        return rows
    if len(units) > 1:
        raise InputError(f"a part runs by both {' and '.join(units)}, and only one duration can be read.")
    unit, count = units[0], rows[units[0]]
    quarters = unit == "month" and "quarter" in part.description.casefold() and (count % 3 == 0).all()
    exact = quarters or holds == "survivors"  # counted by the time passed, and not from the first
    passed = count - (request.counts_from if request.counts_from is not None else count.min() > 0 and not exact)
    length = 0.25 if quarters else _LENGTHS[unit]
    rows = rows.drop(columns=unit).assign(**{clock: passed * _LENGTHS[unit], width_column(clock): length})
    return rows.assign(age=rows["age"] - passed) if attained and unit == "duration" else rows


def _joined_ages(file: Xtbml, frames: list[pd.DataFrame], holds: Holds, period: float | str | None) -> pd.DataFrame:
    """Parts by age join if each takes up where the one before it ends."""
    rows = pd.concat(frames, ignore_index=True)
    if len(frames) > 1:
        steps = np.diff(rows["age"]) if list(rows) == ["age", "rate"] else np.zeros(1)
        if steps.min() <= 0 or (steps.max() > 1 and holds != "survivors" and period != "band"):
            raise _unclear(file)
    return rows


def _abridged(rows: pd.DataFrame) -> pd.DataFrame:
    """Ages 0 and 1, then every fifth or tenth. The probability at 1 is for ages 1 to 4."""
    ages = np.unique(rows["age"])
    usual = np.median(np.diff(ages[ages >= 5])) if (ages >= 5).sum() > 1 else 5
    widths = np.minimum(np.diff(ages, append=np.inf), np.where(ages == 1, 4, usual))
    gaps = pd.DataFrame({"age": np.setdiff1d(ages[:-1] + widths[:-1], ages), "width": 1.0})
    return pd.concat([rows.assign(width=widths[np.searchsorted(ages, rows["age"])]), gaps], ignore_index=True)


def _joined_durations(file: Xtbml, rows: pd.DataFrame, clock: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows, and how long each lasts. A year that is also given in quarters is left to those."""
    width = width_column(clock)
    quarters = rows[clock][rows[width] == 0.25]
    rows = rows[~((rows[width] == 1) & rows[clock].isin(quarters) & (rows[clock] + 0.75).isin(quarters))]
    periods = rows[[clock, width]].drop_duplicates().sort_values(clock).to_numpy()
    steps = np.diff(periods[:, 0])
    joined = (steps > 0.9 * periods[:-1, 1]) & ((steps < 1.1 * periods[:-1, 1]) | (periods[:-1, 1] == 1))
    if rows.duplicated(rows.columns.intersection([ENTRY[clock], clock]).tolist()).any() or not joined.all():
        raise _unclear(file)
    # Week 13 ends a few hours before month 4 starts, so each probability is spread over the time to the next.
    lasts = np.where(periods[:, 1] < 1, np.r_[steps, periods[-1, 1]], 1)
    return rows, lasts[np.searchsorted(periods[:, 0], rows[clock])]


def _intensities(rows: pd.DataFrame, lasts: np.ndarray | float) -> pd.DataFrame:
    if (wrong := (rows["rate"] < 0) | (rows["rate"] > 1)).any():
        raise InputError(f"the value {rows['rate'][wrong].iloc[0]:g} is no probability. Check its unit, and set per.")
    return rows.assign(rate=constant_force(rows["rate"].to_numpy(), lasts))


def _central_ages(rows: pd.DataFrame, key: str) -> pd.DataFrame:
    """The library gives a band of ages by its central age."""
    if key not in rows or len(ages := np.unique(rows[key])) < 2 or (steps := np.diff(ages)).max() <= 1:
        return rows
    edges = np.ceil(np.r_[max(ages[0] - steps[0] // 2, 0), ages[:-1] + steps / 2, ages[-1] + steps[-1] / 2])
    if len(steps) > 1 and steps[-1] == np.ceil(steps[-2] / 2):  # as in 92, 97, 100: the last starts its band
        edges[-2] = ages[-1]
    wide = steps.argmax()
    warn(
        f"An XTbML table skips from age {ages[wide]:g} to {ages[wide + 1]:g}. Each age was taken as the centre of a "
        f"band, such as {edges[wide + 1]:g}-{edges[wide + 2] - 1:g}."
    )
    band = np.searchsorted(ages, rows[key])
    return rows.assign(**{key: edges[band], width_column(key): np.diff(edges)[band]})


def _open_ended(rows: pd.DataFrame, key: str, part: Part) -> pd.DataFrame:
    """The last band has no end if the part says "Maximum Age: 100 and over"."""
    word, counted = ("duration", 1) if key in DURATIONS else ("age", 0)
    said = re.search(rf"(?i)maximum (?:\w+ )?{word}:? (\d+) and over", part.description)
    if not said or key not in rows or rows[key].max() != int(said[1]) - counted:
        return rows
    return rows.assign(**{width_column(key): np.where(rows[key] == rows[key].max(), np.inf, 1.0)})
