"""lifelib's BasicTerm_ME: present values by policy and cash flows by month, against plain NumPy and lifelib itself."""

import json
import os
import subprocess
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import msmodel as ms
from benchmarks.harness import PeerMissing, Result, timed
from msmodel.model.rates import Floats

_LIFELIB = """
import json, pathlib, sys, time
import lifelib, modelx
model = modelx.read_model(pathlib.Path(lifelib.__file__).parent / "libraries/basiclife/BasicTerm_ME").Projection
model.model_point_table = model.model_point_table.head(int(sys.argv[1]))
start = time.perf_counter()
values, _ = model.result_pv(), model.result_cf()
print(json.dumps({"seconds": time.perf_counter() - start, "net": float(values["PV Net Cashflow"].sum())}))
"""


def in_numpy(points: pd.DataFrame, deaths: pd.DataFrame, tariff: pd.Series, spots: Floats) -> tuple[Floats, Floats]:
    """Each point's present value of net income, and the net income by month. All the points step together."""
    since, months = np.rint(12 * points["time"].to_numpy()).astype(int), 12 * points["term"].to_numpy(int)
    entry, cover = np.rint(points["age"] - points["time"]).to_numpy(int), points["sum_assured"].to_numpy(float)
    premium = np.round(cover * tariff.loc[pd.MultiIndex.from_arrays([entry, months // 12])].to_numpy(), 2)
    dying, rows = 1 - (1 - deaths.to_numpy()) ** (1 / 12), entry - deaths.index[0]
    staying = (1 - np.maximum(0.1 - 0.02 * np.arange(6), 0.02)) ** (1 / 12)
    lives, values, totals = points["count"].to_numpy(float, copy=True), np.zeros(len(points)), []
    for month in range((months - since).max()):
        passed = since + month
        covered = (passed >= 0) & (passed < months)
        year = passed // 12 * covered
        select = np.minimum(year, 5)
        died = dying[rows + year, select]
        expense = 5 * 1.01 ** (month / 12) + 300 * (passed == 0)
        net = lives * covered * (premium * (year > 0) - died * cover - expense)
        values += net * (1 + spots[month // 12]) ** (-month / 12)
        totals.append(net.sum())
        lives *= np.where(covered, (1 - died) * staying[select], 1)
    return values, np.array(totals)


def in_lifelib(size: int) -> dict[str, float]:
    python = Path(os.environ.get("MSMODEL_PEERS", Path(__file__).parents[1] / ".venv-peers")) / "bin" / "python"
    if not python.exists():
        raise PeerMissing("lifelib, which `make bench` installs")
    done = subprocess.run([python, "-c", _LIFELIB, str(size)], capture_output=True, text=True)
    if done.returncode:
        raise PeerMissing(f"lifelib: {done.stderr.strip().splitlines()[-1:]}")
    return json.loads(done.stdout.splitlines()[-1])


def run(scale: float) -> Iterator[Result]:
    warnings.filterwarnings("ignore", "The cover of policy")
    study = ms.load_study("basic_term")
    points, folder = study.policies.head(max(round(10_000 * scale), 20)), study.path.parent
    model, contract, basis, terms = study.model, study.contract, study.basis, study.profit
    assert contract is not None and basis is not None
    deaths = pd.read_csv(folder / "mortality.csv").pivot(index="age", columns="time", values="rate")
    tariff = pd.read_csv(folder / "tariff.csv").set_index(["issue_age", "term"])["rate"]
    spots = pd.read_csv(folder / "spot.csv")["spot"].to_numpy()

    def ours() -> tuple[Floats, Floats]:
        found = ms.value(model, contract, points, basis, terms)
        return -(found.policies.best_estimate * found.policies["count"]).to_numpy(), found.cash_flows.net.to_numpy()

    ours()
    seconds, found = timed(ours, 7)
    theirs, expected = timed(lambda: in_numpy(points, deaths, tariff, spots), 7)
    error = max(np.abs(a - b).max() / np.abs(b).max() for a, b in zip(found, expected, strict=True))
    work = f"BasicTerm_ME with its cash flows, {len(points):,} points"
    yield Result(work, seconds, "plain NumPy", theirs, least_ratio=5, error=error, tolerance=1e-9)
    peer = in_lifelib(len(points))
    yield Result(work, seconds, "lifelib", peer["seconds"], error=abs(found[0].sum() / peer["net"] - 1), tolerance=1e-9)
