"""The yardstick: the income protection book's benefits and premiums, by a compiled loop that can do nothing else.

It follows the monthly clock on exact ages. It has no expenses, keeps no cash flows and checks no input.
"""

from pathlib import Path

import numba
import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent / "data" / "income_protection"
POOLED = 60  # Recovery is level from this month of a claim.
DYING_SICK, INTEREST = 0.03, 0.04


@numba.njit(inline="always")
def reading(cumulative, at):
    whole = int(at)
    return cumulative[whole] + (at - whole) * (cumulative[whole + 1] - cumulative[whole])


@numba.njit(fastmath=True, inline="always")
def one_policy(entry, today, term, claimed, deferred, inception, mortality, recovery, lapse, staying, recovering):
    """Annuities of 1 a year. `claimed` is the length of today's claim, or negative."""
    month, waits = int(12 * today + 1e-7), int(np.ceil(12 * deferred - 1e-7))
    newest = int(12 * term) - month + 2
    cohorts = np.zeros(newest + POOLED + 1)  # Claims stay where they are written, and `newest` moves back.
    own = 1.0 if claimed >= 0 else 0.0
    healthy, waiting, time, discount, monthly = 1 - own, 0.0, today, 1.0, (1 + INTEREST) ** (-1 / 12)
    due = abs(12 * today - month) < 1e-7
    benefits, premiums = 1.0 if due and today > 0 and claimed >= deferred else 0.0, 0.0
    sick_by, dead_by = reading(inception, entry + time), reading(mortality, entry + time)
    while time < term - 1e-8:
        end = min((month + 1) / 12, term)
        if due:
            premiums += discount * (healthy + waiting + (own if claimed < deferred else 0.0))
        sick_by, falling = reading(inception, entry + end), reading(inception, entry + end) - sick_by
        dead_by, dying = reading(mortality, entry + end), reading(mortality, entry + end) - dead_by
        hazard = falling + dying + lapse[month // 12] * (end - time)
        leaving, recovered, sick = healthy * (1 - np.exp(-hazard)), 0.0, 0.0
        claims = cohorts[newest : newest + POOLED + 1]
        for k in range(POOLED + 1):
            recovered += claims[k] * recovering[k]
            claims[k] *= staying[k]
            sick += claims[k]
        claims[POOLED - 1] += claims[POOLED]
        newest -= 1
        cohorts[newest] = leaving * falling / hazard
        sick, waiting = sick + cohorts[newest], 0.0
        for k in range(waits):
            waiting += cohorts[newest + k]
        if own > 0:
            better = reading(recovery, 12 * (claimed + end - time)) - reading(recovery, 12 * claimed)
            ending = better + DYING_SICK * (end - time)
            ended = own * (1 - np.exp(-ending))
            own, recovered, claimed = own - ended, recovered + ended * better / ending, claimed + end - time
        healthy += recovered - leaving
        discount *= monthly if due else (1 + INTEREST) ** (time - end)
        if end > (month + 1) / 12 - 1e-8:
            benefits += discount * (sick - waiting + (own if claimed >= deferred else 0.0))
        time, month, due = end, month + 1, True
    return benefits / 12, premiums / 12


@numba.njit(parallel=True, fastmath=True)
def annuities(policies, inception, inception_row, mortality, mortality_row, recovery):
    better = recovery[1 : POOLED + 2] - recovery[: POOLED + 1]
    staying = np.exp(-better - DYING_SICK / 12)
    recovering = (1 - staying) * better / (better + DYING_SICK / 12)
    lapse = -np.log1p(-np.maximum(0.1 - 0.02 * np.arange(100), 0.04))
    found = np.empty((len(policies), 2))
    for k in numba.prange(len(policies)):
        entry, today, term, claimed, deferred = policies[k]
        falling, dying = inception[inception_row[k]], mortality[mortality_row[k]]
        found[k, 0], found[k, 1] = one_policy(
            entry, today, term, claimed, deferred, falling, dying, recovery, lapse, staying, recovering
        )
    return found


def present_values(book: pd.DataFrame) -> np.ndarray:
    """[policy, benefits or premiums]."""

    def by_age(name: str, keys: list[str], probability: bool) -> tuple[np.ndarray, np.ndarray]:
        table = pd.read_csv(FOLDER / name).pivot(index=keys, columns="age", values="rate")
        rates = table.reindex(columns=range(-1, 100), fill_value=0).to_numpy()
        rows = table.index.get_indexer(pd.MultiIndex.from_frame(book[keys]))
        return np.ascontiguousarray((-np.log1p(-rates) if probability else rates).cumsum(axis=1)), rows

    bands = pd.read_csv(FOLDER / "recovery.csv").set_index("sojourn")["rate"]
    recovery = np.append(0, bands.asof((np.arange(1200) + 0.5) / 12).cumsum() / 12)
    claimed = book.sojourn.where(book.state == "sick", -1)
    policies = np.column_stack([book.age - book.time, book.time, book.term, claimed, book.deferred_weeks * 7 / 365.25])
    inception = by_age("inception.csv", ["sex", "smoker", "occupation"], probability=False)
    mortality = by_age("mortality.csv", ["sex", "smoker"], probability=True)
    return annuities(policies, *inception, *mortality, recovery) * np.column_stack([12 * book.benefit, book.premium])
