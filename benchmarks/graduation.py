"""How reliable graduation is, over seeded simulated data sets.

Each set draws its own true curve and size of study. The peer is scipy's optimiser, started at the truth.
"""

import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from scipy.optimize import minimize
from scipy.special import xlogy

from benchmarks.harness import Result
from msmodel.errors import ModelWarning
from msmodel.graduation import graduate

AGES = np.arange(20, 90)
SCALED = (AGES + 0.5 - 55) / 35
CHECKED = [5, 20, 35, 50, 65]  # positions in AGES
ORDERS = {"GM(1,2)": (1, 2), "GM(2,2)": (2, 2), "GM(1,3)": (1, 3)}


def curve(r: int, truth: np.ndarray) -> np.ndarray:
    """The polynomial part is per thousand, so that the peer's parameters are all of one size."""
    return Polynomial(truth[:r])(SCALED) / 1000 + np.exp(Polynomial(truth[r:])(SCALED))


def one_set(law: str, seed: int, years: tuple[float, float]) -> dict[str, float]:
    random, (r, s) = np.random.default_rng(seed), ORDERS[law]
    level = random.uniform(0.5, 3)
    polynomial = [level, level * random.uniform(-0.6, 0.6)][:r]
    exponent = [random.uniform(-6, -4.5), random.uniform(2.5, 4), random.uniform(-0.8, 0.4)][:s]
    truth = np.array([*polynomial, *exponent])
    exposure = np.exp(random.uniform(*np.log(years))) * np.exp(-((SCALED + 0.2) ** 2))
    events = random.poisson(exposure * curve(r, truth))

    def loss(rates: np.ndarray) -> float:
        return float((exposure * rates - xlogy(events, rates)).sum()) if rates.min() >= 0 else 1e18

    with warnings.catch_warnings(record=True) as cautions:
        warnings.simplefilter("always", ModelWarning)
        started = time.process_time()
        fit = graduate(pd.DataFrame({"age": AGES, "events": events, "exposure": exposure}), law)
        seconds = time.process_time() - started
        lower, upper = fit.band(age=AGES[CHECKED] + 0.5)
    peer = minimize(lambda p: loss(curve(r, p)), truth, method="Nelder-Mead", options={"fatol": 1e-8, "maxfev": 3000})
    true_rates = curve(r, truth)[CHECKED]
    in_ages = [Polynomial(part, domain=[20, 90]).convert().coef for part in (truth[:r] / 1000, truth[r:])]
    errors = (fit.parameters["estimate"] - np.concatenate(in_ages)) / fit.parameters["std_error"]
    return {
        "events": events.sum(),
        "seconds": seconds,
        "shortfall": loss(fit.table["fitted"].to_numpy()) - peer.fun,
        "band covers": np.mean((lower <= true_rates) & (true_rates <= upper)),
        "parameters covered": np.mean(np.abs(errors) <= 1.96),
        "cautioned": bool(cautions),
    }


def study(law: str, sets: int, years: tuple[float, float] = (2e3, 2e5)) -> pd.DataFrame:
    """One row a data set. `years` is the range of the exposure at the fullest age."""
    return pd.DataFrame([one_set(law, seed, years) for seed in range(sets)])


def run(scale: float) -> Iterator[Result]:
    """The error is the most by which a fit's log-likelihood falls short of the peer's."""
    for years in ((2e3, 2e5), (1e2, 2e3)):
        for law in ORDERS:
            found = study(law, max(5, round(300 * scale)), years)
            shares = ", ".join(f"{name} {value:.1%}" for name, value in found.iloc[:, 3:].mean().items())
            work = (
                f"{law}, {len(found)} sets of {found['events'].min():,} to {found['events'].max():,} events: {shares}"
            )
            yield Result(work, found["seconds"].median(), error=max(0.0, found["shortfall"].max()), tolerance=1e-4)
