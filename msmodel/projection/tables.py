"""Engines' profiles as tidy frames: policy by policy, or as totals for a large portfolio."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from msmodel.errors import InputError
from msmodel.model.fields import as_years
from msmodel.model.policies import Book
from msmodel.model.rates import Floats
from msmodel.projection.timeline import Profile

MOST_LISTED = 200
"""Above this many policies, tables by time hold totals unless the caller says."""

Columns = Callable[[Profile], dict[str, Floats]]


def is_listed(book: Book, listed: bool | None) -> bool:
    """A book whose cover has all ended has nothing to list."""
    return bool(book.running.any()) and (len(book) <= MOST_LISTED if listed is None else listed)


def as_step(step: float | str) -> float:
    years = as_years(step)
    if years < 1 / 366:
        raise InputError(f"step should be at least a day, not {step!r}.")
    return years


def _reported(profile: Profile, with_end: bool) -> tuple[Floats, np.ndarray]:
    line = profile.timeline
    times = line.table()
    index = np.arange(times.shape[1])
    return times, index < (line.spans + (with_end | line.on_step(line.end)))[:, None]


def by_policy(
    profiles: Iterable[Profile], columns: Columns, book: Book, states: Sequence[str], with_end: bool = False
) -> pd.DataFrame:
    """One row for each policy, time and state. An end that is no whole step is listed only `with_end`."""
    frames = []
    for profile in profiles:
        times, shown = _reported(profile, with_end)
        rows = np.repeat(profile.rows[np.nonzero(shown)[0]], len(states))
        keys = {
            "policy": book.ids[rows],
            "time": np.repeat(times[shown].round(10), len(states)),
            "state": np.tile(np.array(states, dtype=object), shown.sum()),
        }
        frames.append(
            pd.DataFrame(keys | {name: values[shown].ravel() for name, values in columns(profile).items()}, rows)
        )
    return pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)


def sum_profiles(profiles: Iterable[Profile], book: Book, order: int = 0) -> Floats:
    """[lives and then each moment, steps from today, state], summed over policies by count and probability."""
    parts = []
    for profile in profiles:
        shown = _reported(profile, with_end=False)[1]
        lives = profile.probability * (shown * book.count[profile.rows, None])[:, :, None]
        moments = [np.einsum("pts,pts->ts", lives, values) for values in profile.moments[:order]]
        parts.append(np.array([lives.sum(axis=0), *moments])[:, : shown.sum(axis=1).max()])
    return added(parts)


def totals(sums: Sequence[Floats], states: Sequence[str], step: float) -> pd.DataFrame:
    """The results of `sum_profiles` as one table. `time` counts each policy's steps from today."""
    lives, *moments = added(sums)
    covered = lives.sum(axis=1, keepdims=True)
    columns = {"reserve": moments[0], "sd": np.sqrt(moments[1])} if moments else {}
    columns |= {"probability": lives / np.where(covered > 0, covered, 1), "lives": lives}
    keys = {
        "policy": "portfolio",
        "time": np.repeat((np.arange(len(lives)) * step).round(10), len(states)),
        "state": np.tile(np.array(states, dtype=object), len(lives)),
    }
    return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})


def added(parts: Sequence[Floats]) -> Floats:
    total = np.zeros(max((part.shape for part in parts), key=lambda shape: shape[1]))
    for part in parts:
        total[:, : part.shape[1]] += part
    return total
