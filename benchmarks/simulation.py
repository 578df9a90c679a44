"""The 40,000 long-term care policies of Loomis and others (2014) in 200 scenarios, against a NumPy loop over months."""

from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace

import numba
import numpy as np
import pandas as pd

import msmodel as ms
from benchmarks.harness import Result, peak_megabytes, timed
from msmodel import bundled
from msmodel.report.step import collected_warnings
from msmodel.risk import simulate

SCENARIOS, POOL = 200, 60


def monthly_tables(study) -> SimpleNamespace:
    """Probabilities, and exact premiums and reserves by the months of pool used and of the present claim."""
    cells, discount = study.policies, float(study.basis.discount(1 / 12))
    months = 12 * (120 - cells.age.to_numpy(int))
    time, sojourn = (np.arange(months.max())[:, None, None] + 0.5) / 12, (np.arange(POOL) + 0.5) / 12
    at = {name: cells[name].to_numpy()[:, None] for name in ("sex", "marital")}
    issue_age = cells.age.to_numpy(float)[:, None]
    at |= {"issue_age": issue_age, "time": time, "age": np.minimum(issue_age + time, 119.99)}
    at["sojourn"] = np.minimum(sojourn, time)
    shape = (months.max(), len(cells), POOL)
    q = {move: np.broadcast_to(-np.expm1(-study.model.intensity(move, at) / 12), shape) for move in study.model.rates}
    onset, recovery = q["active -> claim"][:, :, :1], q["claim -> active"]
    leaves, ends = onset + (q["active -> lapsed"] + q["active -> dead"])[:, :, :1], recovery + q["claim -> dead"]
    benefit = 3050 * 1.05 ** (np.arange(months.max()) // 12)

    def values(pays: np.ndarray, charges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        active = np.zeros((shape[0] + 1, len(cells), POOL + 1), np.float32)
        claim = np.zeros((*active.shape, POOL + 1), np.float32)
        for t in reversed(range(shape[0])):
            covered = t < months
            later = (1 - leaves[t]) * active[t + 1, :, :-1] + onset[t] * claim[t + 1, :, :-1, 0]
            active[t, covered, :-1] = (discount * later - charges[:, None])[covered]
            later = (1 - ends[t, :, None]) * claim[t + 1, :, 1:, 1:] + recovery[t, :, None] * active[t + 1, :, 1:, None]
            claim[t, covered, :-1, :-1] = (pays[t] + discount * later)[covered]
        return active, claim

    cost = values(benefit, np.zeros(len(cells)))[0][0, :, 0].astype(float)
    premium = cost / -values(0 * benefit, np.ones(len(cells)))[0][0, :, 0]
    active, claim = values(benefit, premium)
    chances = {"onset": onset, "leaves": leaves, "recovery": recovery, "ends": ends}
    amounts = {"benefit": benefit, "cost": cost, "premium": premium, "active": active, "claim": claim}
    return SimpleNamespace(months=months, discount=discount, **chances, **amounts)


def month_by_month(tables: SimpleNamespace, counts: np.ndarray, scenarios: int) -> np.ndarray:
    """[scenario, month, premiums, claims, and the reserves of active lives and of claims]. Leavers drop out."""
    random, totals = np.random.default_rng(0), np.zeros((scenarios, len(tables.benefit), 4))
    for accounts in totals:
        cell = np.repeat(np.arange(len(counts)), counts)
        used, lasted, claims = np.zeros_like(cell), np.zeros_like(cell), np.zeros(len(cell), bool)
        for t, row in enumerate(accounts):
            row[0] = (tables.premium[cell] * ~claims).sum()
            row[1] = tables.benefit[t] * claims.sum()
            row[2] = (tables.active[t, cell, used] * ~claims).sum()
            row[3] = (tables.claim[t, cell, used, lasted] * claims).sum()
            used, luck = used + claims, random.random(len(cell))
            switches = luck < np.where(claims, tables.recovery[t, cell, lasted], tables.onset[t, cell, 0])
            goes = luck < np.where(claims, tables.ends[t, cell, lasted], tables.leaves[t, cell, 0])
            stays = (switches | ~goes) & (used < POOL) & (t + 1 < tables.months[cell])
            lasted, claims = np.where(claims & ~switches, lasted + 1, 0), claims ^ switches
            cell, used, lasted, claims = cell[stays], used[stays], lasted[stays], claims[stays]
    return totals


def run(scale: float) -> Iterator[Result]:
    study = ms.load_study(bundled.root() / "data" / "papers" / "loomis2014" / "basic.toml")
    counts, scenarios = study.policies["count"].to_numpy(int), max(int(SCENARIOS * scale), 4)

    def ours(threads: int, times: int = 1, scenarios: int = scenarios) -> pd.DataFrame:
        """One row for each policy. The time includes pricing them, and building every table."""
        numba.config.NUMBA_NUM_THREADS = threads
        policies = study.policies.drop(columns="count").iloc[np.repeat(np.arange(len(counts)), times * counts)]
        with collected_warnings():
            policies = policies.drop(columns="policy").reset_index(drop=True)
            return simulate(study.model, study.contract, policies, study.basis, simulations=scenarios).simulations

    ours(1, scenarios=2)
    (one, alone), (two, shared) = (timed(partial(ours, threads), repeats=2) for threads in (1, 2))
    megabytes = peak_megabytes()
    tenfold, large = timed(partial(ours, 2, 10), repeats=1)
    more_megabytes = peak_megabytes()

    tables, few = monthly_tables(study), max(scenarios // 20, 4)
    theirs, totals = timed(partial(month_by_month, tables, counts, few), repeats=1)
    exact, spread = counts @ tables.cost, alone.pv_benefits.std()
    peer_benefits = (totals[:, :, 1] @ tables.discount ** np.arange(totals.shape[1])).mean()
    work, chance = f"Simulation with reserves, 40,000 policies by {scenarios} scenarios", 4 * spread / exact
    if abs(peer_benefits / exact - 1) > chance / np.sqrt(few):
        raise AssertionError("The NumPy loop misses its own expected value.")
    checks = {"error": abs(alone.pv_benefits.mean() / exact - 1), "tolerance": chance / np.sqrt(scenarios)}
    peer = {"peer": f"NumPy by month (timed on {few} scenarios)", "theirs": theirs * scenarios / few}
    checks |= {"peer_error": abs(peer_benefits / exact - 1), "megabytes": megabytes, "most_megabytes": 1000}
    yield Result(f"{work}, two threads", two, least_ratio=20, **peer, **checks)
    yield Result(f"{work}, one thread", one, **peer, **checks)
    differs = float(not shared.equals(alone))
    yield Result(f"{work}, two threads", two, "one thread", one, 1.7, error=differs, tolerance=0, megabytes=megabytes)
    yield Result(
        f"{work.replace('40,000', '400,000')}, two threads",
        tenfold,
        error=abs(large.pv_benefits.mean() / exact / 10 - 1),
        tolerance=chance / np.sqrt(10 * scenarios),
        most_megabytes=1000,
        megabytes=more_megabytes,
    )
