"""How often 95% intervals of premiums cover the truth, over seeded simulated data sets.

Each set is graduated and drawn as `premium_risk` draws it. Premiums of ten-year cover come from yearly steps in NumPy.
"""

import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.harness import Result
from msmodel.errors import ModelWarning
from msmodel.graduation import graduate
from msmodel.graduation.intervals import narrow_interval, sampled

AGES = np.arange(20, 90)
ISSUED, TERM, FORCE, DRAWS = (20, 35, 50, 70), 10, 0.03, 200
TRUTH = 6e-4 + np.exp(-10.5 + 0.095 * (AGES + 0.5))
CASES = {"crude": (300, 3000), "GM(1,3)": (3000, 50_000), "whittaker": (3000, 50_000)}
"""Each law, with years of exposure at the fullest age."""
SETS = {("GM(1,3)", 3000): 1200}
"""More than the usual 400 where the coverage is too near its target for so few to tell."""


def premiums(rates: np.ndarray) -> np.ndarray:
    mu = np.stack([rates[..., age - AGES[0] :][..., :TERM] for age in ISSUED], axis=-2)
    force = mu + FORCE
    annuity = np.exp(force - force.cumsum(axis=-1)) * -np.expm1(-force) / force
    return (annuity * mu).sum(axis=-1) / annuity.sum(axis=-1)


def study(law: str, years: float, sets: int) -> pd.DataFrame:
    """For each age at issue, the shares of the data sets in which the interval covers, and is warned of."""
    exposure, truth, rows = years * np.exp(-(((AGES + 0.5 - 48) / 22) ** 2)), premiums(TRUTH), []
    for seed in range(sets):
        random = np.random.default_rng(seed)
        counts = pd.DataFrame({"age": AGES, "events": random.poisson(exposure * TRUTH), "exposure": exposure})
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            fit = graduate(counts, law)
        draws = [sampled(fit, z).evaluate({"age": AGES + 0.5}) for z in random.standard_normal((DRAWS, fit.dimension))]
        low, high = np.quantile(premiums(np.array(draws)), [0.025, 0.975], axis=0, method="weibull")
        warned = [bool(narrow_interval(fit, np.array([age]), np.array([age + TERM]))) for age in ISSUED]
        rows.append(pd.DataFrame({"age": ISSUED, "covers": (low <= truth) & (truth <= high), "warned": warned}))
    return pd.concat(rows).groupby("age").mean()


def run(scale: float) -> Iterator[Result]:
    """The error is how far the worst age with no warning falls short of 95%."""
    for law, sizes in CASES.items():
        for years in sizes:
            sets, started = max(3, round(SETS.get((law, years), 400) * scale)), time.process_time()
            found = study(law, years, sets)
            shares = ", ".join(
                f"{row.covers:.0%}{' (warns)' * (row.warned > 0.5)} at {row.Index}" for row in found.itertuples()
            )
            shortfall = max(0.0, 0.95 - found["covers"][found["warned"] <= 0.5].min())
            work = f"Premium intervals, {law}, {sets} sets of {years:,} years at the fullest age: {shares}"
            yield Result(work, (time.process_time() - started) / sets, error=shortfall, tolerance=0.03)
