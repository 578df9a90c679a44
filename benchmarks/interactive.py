"""What a user waits for: sliders, sensitivities, start-up and the first compile."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np

import msmodel as ms
from benchmarks.harness import Result, relative_error, timed
from msmodel.pricing import sensitivities


def slider(name: str, most_seconds: float, engine: str) -> Result:
    study, moves = ms.load_study(name), count(1)

    def reprice() -> None:
        change = next(moves) / 100
        model = study.model.scaled({next(iter(study.model.rates)): 1 + change})
        policy = study.policies[:1].assign(age=30 + change)
        ms.price(model, study.contract, policy, study.basis.with_interest_shifted(change / 100))

    reprice()
    median = float(np.median([timed(reprice, repeats=1)[0] for _ in range(15)]))
    return Result(f"Reprice one {engine} policy after a slider moves (median)", median, most_seconds=most_seconds)


def twenty_sensitivities() -> Result:
    ages = {"policies.age": np.random.default_rng(0).uniform(20, 60, 1000).tolist()}
    moves = list(ms.load_study("critical_illness").model.rates)
    changes = [{"scale": {move: factor}} for move in moves for factor in (0.9, 1.1, 1.2)]
    changes += [{"interest": 0.04}, {"interest": 0.06}]

    def compared(chosen: list[dict]) -> "ms.study.Study":
        return ms.load_study(
            "critical_illness",
            ages | {"sensitivities": None} | {f"sensitivities.s{k}": each for k, each in enumerate(chosen)},
        )

    def together() -> np.ndarray:
        study = compared(changes)
        table = sensitivities(study.model, study.contract, study.policies, study.basis, study.scenarios).sensitivity
        return table.net_premium[1000:].to_numpy()

    def apart() -> np.ndarray:
        found = []
        for change in changes:
            study = compared([change])
            (case,) = study.scenarios.values()
            found.append(ms.price(case.model, case.contract, study.policies, case.basis).premiums.net_premium)
        return np.concatenate(found)

    (ours, found), (theirs, expected) = timed(together), timed(apart, repeats=2)
    peer = "20 times: load, fit and price"
    error = relative_error(found, expected)
    return Result("20 sensitivities on 1,000 policies", ours, peer, theirs, least_ratio=3, error=error, tolerance=1e-6)


def launch(*command: str, **environment: str) -> None:
    subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)


def run(scale: float) -> Iterator[Result]:
    yield slider("critical_illness", 0.05, "Markov")
    yield slider("income_protection", 0.3, "semi-Markov")
    yield twenty_sensitivities()
    pandas, _ = timed(partial(launch, sys.executable, "-c", "import pandas"), repeats=5)
    for work, command, target in (
        ("`msmodel --help`", (str(Path(sys.executable).with_name("msmodel")), "--help"), 1),
        ("`import msmodel`", (sys.executable, "-c", "import msmodel"), 0.5),
        (
            "`from msmodel import price`, which loads the engine",
            (sys.executable, "-c", "from msmodel import price"),
            None,
        ),
    ):
        yield Result(
            work, timed(partial(launch, *command), repeats=5)[0], "`import pandas`", pandas, least_ratio=target
        )
    with tempfile.TemporaryDirectory() as cache:
        for name, engine in (("disability_income", "Markov"), ("income_protection", "semi-Markov")):
            code = (
                f"import msmodel as m; s = m.load_study('{name}'); m.reserve(s.model, s.contract, s.policies, s.basis)"
            )
            first, later = (
                timed(partial(launch, sys.executable, "-c", code, NUMBA_CACHE_DIR=cache), 1)[0] for _ in "12"
            )
            yield Result(f"Compile the {engine} engine, once after installing", first - later)
