"""Rebuilds the matrix at any age, and writes derived_generators.csv. README.md explains both."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from msmodel.errors import ModelWarning
from msmodel.generator import embed_matrices

HERE = Path(__file__).parent
STATES = ["able", "mild", "moderate", "severe", "profound", "dead"]
MOVES = [(a, b) for i, a in enumerate(STATES[:-1]) for j, b in enumerate(STATES) if j >= i - 1 and j != i]
RECOVERY = [0.15, 0.15, 0.10, 0.05]


def matrix(p: pd.Series, age: int, mortality: float) -> pd.Series:
    """Rickayzen and Walsh's formulas, with their letters for the parameters `p`. Level 0 is able."""
    level = np.arange(5)
    onset = (p.A + (p.D - p.A) / (1 + p.B ** (p.C - age))) * (1 - np.exp(-(((age - p.E) / 4) ** 2)) / 3)
    shares = np.array([1, p.W2, p.W3, p.W4]) * (p.P + (1 - p.P) / (1 + p.Q ** (p.R - age))) ** level[:4]
    found = np.zeros((6, 6))
    found[:4, 1:5] = np.triu(np.outer(p.F ** level[:4], shares / shares.sum())) * onset * (1 - mortality)
    found[level[1:], level[:4]] = RECOVERY
    found[:5, 5] = mortality + 0.06 / (1 + 1.1 ** (50 - age)) * np.maximum(level - 2, 0) / 2
    found += np.diag(1 - found.sum(axis=1))
    return pd.DataFrame(found, STATES, STATES).stack()


def matrices(ages: range) -> pd.DataFrame:
    shapes = pd.read_csv(HERE / "derived_rickayzen_walsh_parameters.csv").set_index(["sex", "parameter"]).value
    mortality = pd.read_csv(HERE / "life_table.csv").set_index(["sex", "age"]).probability
    found = {(sex, age): matrix(shapes[sex], age, mortality[sex, age]) for sex in ("male", "female") for age in ages}
    return pd.concat(found, names=["sex", "age", "from", "to"]).reset_index(name="probability")


def generators(ages: range) -> pd.DataFrame:
    """Near 100 the formulas break down. A matrix with a negative probability gives way to the last valid one."""
    table = matrices(ages)
    valid = table.groupby(["sex", "age"]).probability.transform("min") >= 0
    table["probability"] = table.probability.where(valid).groupby([table.sex, table["from"], table.to]).ffill()
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        return embed_matrices(table, MOVES, states=STATES, floor=0.0001).rates[["sex", "age", "from", "to", "rate"]]


if __name__ == "__main__":
    generators(range(100)).to_csv(
        HERE / "derived_generators.csv", index=False, lineterminator="\n", float_format="%.8g"
    )
