"""Writes visits.csv: simulated lives, seen about every two years. The intensities are assumed, not observed."""

from pathlib import Path

import numpy as np
import pandas as pd

STATES = np.array(["healthy", "impaired", "dementia", "dead"])
# From, to, the intensity for a woman aged 75, its growth a year of age, and the log hazard ratio for men.
MOVES = [
    (0, 1, 0.060, 0.07, 0.0),
    (0, 3, 0.020, 0.10, 0.4),
    (1, 0, 0.150, 0.00, 0.0),
    (1, 2, 0.140, 0.05, 0.0),
    (1, 3, 0.050, 0.08, 0.4),
    (2, 3, 0.150, 0.06, 0.4),
]
MOST_VISITS = 8


def intensities(state, age, male):
    return np.column_stack(
        [(state == source) * rate * np.exp(growth * (age - 75) + men * male) for source, _, rate, growth, men in MOVES]
    )


def run_until(state, age, male, until, rng):
    """Move each life on to the age `until`, or to its death, by thinning. No intensity falls with age."""
    targets = np.array([move[1] for move in MOVES])
    moving = np.flatnonzero(state < 3)
    while len(moving):
        most = intensities(state[moving], until[moving], male[moving]).sum(axis=1)
        age[moving] = np.minimum(age[moving] + rng.exponential(1 / most), until[moving])
        moving, most = moving[going := age[moving] < until[moving]], most[going]
        chances = intensities(state[moving], age[moving], male[moving]).cumsum(axis=1) / most[:, None]
        move = (chances < rng.random((len(moving), 1))).sum(axis=1)
        state[moving[move < len(MOVES)]] = targets[move[move < len(MOVES)]]
        moving = moving[state[moving] < 3]


def simulate(lives, seed):
    rng = np.random.default_rng(seed)
    entry, male = rng.uniform(60, 88, lives), rng.random(lives) < 0.45
    state, age, present = rng.choice(3, lives, p=[0.85, 0.12, 0.03]), entry.copy(), np.ones(lives, bool)
    visits = []
    for number in range(MOST_VISITS):
        # At one visit in twenty, a life is reached only by telephone.
        label = np.where((rng.random(lives) < 0.05) & (state < 3) & (number > 0), "alive", STATES[state])
        columns = {"id": np.arange(lives) + 1, "time": age - entry, "age": age.copy(), "state": label}
        visits.append(pd.DataFrame(columns).assign(sex=np.where(male, "male", "female"))[present])
        present &= (state < 3) & (rng.random(lives) > 0.05)
        run_until(state, age, male, age + rng.uniform(1.5, 2.5, lives), rng)
    return pd.concat(visits).sort_values("id", kind="stable", ignore_index=True).round(3)


if __name__ == "__main__":
    simulate(1500, seed=2006).to_csv(Path(__file__).with_name("visits.csv"), index=False, lineterminator="\n")
