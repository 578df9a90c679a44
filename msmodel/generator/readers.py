"""Panels, transition matrices and prevalence as people write them, from a file or a frame, ready to be fitted."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from msmodel.experience.calendar import day_numbers, years_between
from msmodel.experience.states import match_states
from msmodel.files import require
from msmodel.files.bands import age_bands
from msmodel.files.dates import parse_dates
from msmodel.files.numbers import is_blank
from msmodel.files.tables import TableSource, lower_names, read_records, source_path
from msmodel.generator.visits import carried_to_last_visits

STATE_COLUMNS = ["from", "to", "state"]

Labels = Mapping[Any, str] | None


def read_panel(
    source: TableSource,
    states: Sequence[str] = (),
    *,
    labels: Labels = None,
    date_order: str | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """The visits for `fit_panel`, from id and state, with time and age in years, or with date and birth_date.

    `source` is a file or a frame. `labels` gives the state for each code, `states` any that would else be taken for
    empty, `date_order` settles 03/04/2020, and `settings` are those of `msmodel.files.Source`. Dates become `time`
    since a life's first visit, and `age`. A covariate left empty at a life's last visit is taken from the one before.

    >>> import pandas as pd
    >>> seen = pd.DataFrame({"id": 7, "Date": ["15 Mar 2020", "15 Sep 2021"], "state": [1, 2]})
    >>> read_panel(seen, labels={1: "well", 2: "ill"})[["state", "time"]].values.tolist()
    [['well', 0.0], ['ill', 1.5]]
    """
    path, dates = source_path(source), ["date", "birth_date"]
    kinds = {"required": ["id", "state"], "numbers": ["time", "age", "year"], "text": ["id", "state", *dates]}
    table = _labelled(source, states, labels, **kinds, **settings)
    table["state"] = table["state"].mask(is_blank(table["state"]) & ~table["state"].isin(list(states)), "")
    if "date" not in table or "time" in table:
        return carried_to_last_visits(table)
    written = table[table.columns.intersection(dates)]
    days = {name: day_numbers(each) for name, each in parse_dates(path, written, date_order).items()}
    for name, each in days.items():
        known = pd.Series(each, table.index).between(*day_numbers(["1800-01-01", "2200-12-31"]))
        require(path, known, f'{name} "{{}}" is no date. Write it as 2020-12-31.', written[name])
    origins = pd.Series(days["date"]).groupby(table["id"].to_numpy()).transform("min").to_numpy()
    ages = {"age": years_between(days["birth_date"], days["date"])} if "birth_date" in days else {}
    return carried_to_last_visits(table.assign(time=years_between(origins, days["date"]), **ages))


def read_matrices(
    source: TableSource, states: Sequence[str] = (), *, labels: Labels = None, **settings: Any
) -> pd.DataFrame:
    """The table for `embed_matrices`, from age, from, to and probability.

    `source`, `states`, `labels` and `settings` are as in `read_panel`.
    A band of ages becomes the starting age of its middle year.

    >>> import pandas as pd
    >>> read_matrices(pd.DataFrame({"age": ["60-64"], "from": "a", "to": "b", "probability": "5%"})).values.tolist()
    [[62.0, 'a', 'b', 0.05]]
    """
    columns = ("age", "from", "to", "probability")
    table = _labelled(source, states, labels, required=columns, numbers=["probability"], text=columns[:3], **settings)
    return table.assign(age=_ages(source, table["age"], half_year=0.5))


def read_prevalence(
    source: TableSource, states: Sequence[str] = (), *, labels: Labels = None, **settings: Any
) -> pd.DataFrame:
    """The table for `solve_prevalence`, from age, state and share.

    `source`, `states`, `labels` and `settings` are as in `read_panel`.
    A band of ages becomes its centre.

    >>> import pandas as pd
    >>> read_prevalence(pd.DataFrame({"age": ["60-64"], "state": "disabled", "share": "5%"})).values.tolist()
    [[62.5, 'disabled', 0.05]]
    """
    kinds = {"required": ["age", "state", "share"], "numbers": ["share"], "text": ["age", "state"]}
    table = _labelled(source, states, labels, **kinds, **settings)
    return table.assign(age=_ages(source, table["age"], half_year=0))


def _labelled(source: TableSource, states: Sequence[str], labels: Labels, **options: Any) -> pd.DataFrame:
    table = read_records(source, **options).pipe(lower_names)
    for name in table.columns.intersection(STATE_COLUMNS) if labels else ():
        known = states or [*filter(None, (labels or {}).values())]
        table[name] = match_states(table[name], known, labels).fillna(table[name])
    return table


def _ages(source: TableSource, written: pd.Series, half_year: float) -> pd.Series:
    """A lone age as it is, and a band as its centre, less the `half_year` by which a whole age precedes its own."""
    start, width = age_bands(source_path(source), written)
    return start + (width / 2 - half_year).fillna(0)
