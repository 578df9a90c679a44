"""Premiums for a book of disability income policies, against a loop of `solve_ivp` calls and against jact."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import msmodel as ms
from benchmarks.harness import Result, relative_error, run_jact, timed

TOLERANCE = 1e-6
SAMPLE = 100  # The loop's time is measured on this many policies, and scaled up.
FORCE = float(np.log(1.045))
BASIS = ms.Basis(interest=0.045)
DEATH = "0.0005 + 7.5858e-5 * 10 ** (0.038 * age)"
RATES = {
    "healthy -> disabled": "0.0004 + 3.4674e-6 * 10 ** (0.06 * age)",
    "disabled -> healthy": 0.005,
    "healthy, disabled -> dead": DEATH,
}
PLAIN = (
    ms.Model(RATES),
    ms.Contract(
        benefits={"income": {"while_in": "disabled", "amount": 50000}, "death": {"on": "* -> dead", "amount": 100000}}
    ),
)
WITH_LAPSES = (
    ms.Model({**RATES, "healthy -> lapsed": "where(time < 2, 0.12, 0.05)"}),
    ms.Contract(
        premium={"frequency": "monthly"},
        benefits={
            "income": {"while_in": "disabled", "amount": "0.5 * sum_assured"},
            "death": {"on": "* -> dead", "amount": "sum_assured"},
        },
    ),
)


def book(size: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "age": rng.uniform(20, 50, size),
            "term": rng.uniform(20, 40, size),
            "sum_assured": rng.uniform(2e4, 2e5, size),
        }
    )


def _slope(time: float, values: np.ndarray, issue_age: float, lapse: float) -> list[float]:
    """Discounted chances of healthy and disabled, then the values of premiums and of benefits for each 1 assured."""
    age, (healthy, disabled, _, _) = issue_age + time, values.tolist()
    onset, death = 0.0004 + 3.4674e-6 * 10 ** (0.06 * age), 0.0005 + 7.5858e-5 * 10 ** (0.038 * age)
    return [
        0.005 * disabled - (onset + death + lapse + FORCE) * healthy,
        onset * healthy - (0.005 + death + FORCE) * disabled,
        healthy,
        0.5 * disabled + death * (healthy + disabled),
    ]


def plain_premium(age: float, term: float, _: float, **solver: object) -> float:
    end = solve_ivp(_slope, (0, term), [1, 0, 0, 0], args=(age, 0.0), **solver).y[:, -1]
    return 100000 * end[3] / end[2]


def monthly_premium(age: float, term: float, sum_assured: float, **solver: object) -> float:
    values, annuity = [1, 0, 0, 0], 0.0
    for (start, end), lapse in zip(pairwise((0, 2, term)), (0.12, 0.05), strict=True):
        dates = np.append(np.arange(12 * start, np.ceil(12 * end)) / 12, end)
        path = solve_ivp(_slope, (start, end), values, args=(age, lapse), t_eval=dates, **solver).y
        values, annuity = path[:, -1], annuity + path[0, :-1].sum() / 12
    return sum_assured * values[3] / annuity


def loop(premium: Callable[..., float], policies: pd.DataFrame, method: str, rtol: float) -> list[float]:
    return [premium(*row, method=method, rtol=rtol, atol=rtol * 1e-3) for row in policies.itertuples(index=False)]


def quickest_loop(
    premium: Callable[..., float], policies: pd.DataFrame, exact: list[float]
) -> tuple[float, float, str]:
    """The time for each policy, the error and the method, at the loosest tolerance that is accurate enough."""
    found = []
    for method in ("RK45", "DOP853", "LSODA"):
        for rtol in np.geomspace(1e-4, 1e-10, 13):
            if (error := relative_error(loop(premium, policies, method, rtol), exact)) <= TOLERANCE:
                seconds, _ = timed(lambda method=method, rtol=rtol: loop(premium, policies, method, rtol))
                found.append((seconds / len(policies), error, method))
                break
    return min(found)


def run(scale: float) -> Iterator[Result]:
    policies, rows = book(max(SAMPLE, int(100_000 * scale))), []
    for work, product, premium, target in (
        ("distinct ages and terms", PLAIN, plain_premium, 1000),
        ("with lapses, monthly premiums and sums assured", WITH_LAPSES, monthly_premium, 300),
    ):
        ms.price(*product, policies[:SAMPLE], BASIS)
        ours, prices = timed(lambda product=product: ms.price(*product, policies, BASIS), repeats=5)
        exact = loop(premium, policies[:SAMPLE], "DOP853", 1e-12)
        each, peer_error, method = quickest_loop(premium, policies[:SAMPLE], exact)
        row = Result(
            f"Markov premiums, {len(policies):,} policies, {work}",
            ours,
            f"solve_ivp loop ({method})",
            each * len(policies),
            least_ratio=target,
            error=relative_error(prices.premiums.net_premium[:SAMPLE], exact),
            peer_error=peer_error,
            tolerance=TOLERANCE,
            most_megabytes=1000,
        )
        rows.append((row, exact))
        yield row
    row, exact = rows[0]
    sample = {name: policies[name][:SAMPLE] for name in ("age", "term")}
    peer = run_jact(
        product="markov", **sample, exact=exact, steps=[400, 600, 800, 1000, 1200, 1600], tolerance=TOLERANCE
    )
    yield replace(
        row, peer=f"jact ({peer['steps']} steps)", theirs=peer["seconds"] * len(policies), peer_error=peer["error"]
    )
