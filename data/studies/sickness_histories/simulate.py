"""Writes histories.csv and reference_mortality.csv: simulated and assumed data, of no real lives.

Run `python simulate.py` in this folder. It shares no code with msmodel, so that recovering `TRUTH` tests the package.
"""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

SEED, LIVES = 2024, 6000
EXTRACTED = date(2024, 1, 1)
YEAR = 365.25

# Each intensity is level * exp(slope * (age - 50)), times the last figure for women.
TRUTH = {
    ("healthy", "sick"): (0.05, 0.04, 1.3),
    ("healthy", "dead"): (0.005, 0.09, 1.0),
    ("healthy", "lapsed"): (0.06, 0.0, 1.0),
    ("sick", "healthy"): (1.2, -0.025, 1.0),
    ("sick", "dead"): (0.06, 0.05, 1.0),
}


def intensity(move, age, sex):
    level, slope, women = TRUTH[move]
    return level * np.exp(slope * (age - 50)) * np.where(sex == "female", women, 1)


def wait(move, age, sex, random):
    """Years until the move, by inverting its cumulative intensity."""
    slope, years = TRUTH[move][1], random.exponential() / float(intensity(move, age, sex))
    if slope == 0:
        return years
    return np.log1p(slope * years) / slope if slope * years > -1 else np.inf


def history(life, random):
    issued = date(2008, 1, 1) + timedelta(int(random.integers(14 * 365)))
    born = issued - timedelta(int(random.uniform(22, 62) * YEAR))
    sex, state, age = str(random.choice(["female", "male"])), "healthy", (issued - born).days / YEAR
    while waits := {move[1]: wait(move, age, sex, random) for move in TRUTH if move[0] == state}:
        target = min(waits, key=waits.get)
        start, end = (born + timedelta(round(each * YEAR)) for each in (age, min(age + waits[target], 200)))
        if end > EXTRACTED:
            yield life, sex, born, state, start, "", ""
            return
        yield life, sex, born, state, start, end, target
        state, age = target, age + waits[target]


def histories():
    random = np.random.default_rng(SEED)
    rows = [stay for life in range(1, LIVES + 1) for stay in history(life, random)]
    # Faults of the kinds that real extracts have, for the data quality table to find.
    rows += [
        *rows[100:103],
        (LIVES + 1, "male", "1654-03-02", "healthy", "2016-05-01", "", ""),
        (LIVES + 2, "female", "1970-08-14", "healthy", "2017-02-01", "5009-02-01", "lapsed"),
        (LIVES + 3, "female", "1981-11-30", "healthy", "2019-06-01", "2018-06-01", "lapsed"),
    ]
    return pd.DataFrame(rows, columns=["id", "sex", "birth_date", "from", "start_date", "end_date", "to"])


def reference_mortality():
    """A stand-in for a standard table, a quarter heavier than the truth."""
    ages = np.arange(20, 85)
    rates = 1 - np.exp(-1.25 * intensity(("healthy", "dead"), ages + 0.5, "male"))
    return pd.DataFrame({"age": ages, "rate": rates.round(6)})


if __name__ == "__main__":
    for make in (histories, reference_mortality):
        make().to_csv(Path(__file__).with_name(f"{make.__name__}.csv"), index=False, lineterminator="\n")
