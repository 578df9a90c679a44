"""The capital notebook's charges and risk margin, against one valuation of the same book of distinct policies."""

import contextlib
import io
import json
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import msmodel as ms
from benchmarks.harness import Result, timed
from msmodel import bundled


def book(size: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    issue_age, time, sick = random.uniform(25, 48, size), random.uniform(0, 11, size), random.random(size) < 0.04
    benefit = random.lognormal(np.log(1500), 0.35, size)
    return pd.DataFrame(
        {"age": issue_age + time, "time": time, "term": random.choice([60, 65], size) - issue_age}
        | {"state": np.where(sick, "sick", "healthy"), "sojourn": sick * time * random.random(size) ** 2}
        | {"occupation": random.choice(["office", "manual"], size), "deferred_weeks": random.choice([4, 13, 26], size)}
        | {"monthly_benefit": benefit, "premium": benefit * random.uniform(0.7, 1.5, size)}
    )


def run(scale: float) -> Iterator[Result]:
    notebook = json.loads((bundled.root() / "notebooks/09_capital.ipynb").read_text(encoding="utf-8"))
    parameters, opening, *cells = ["".join(each["source"]) for each in notebook["cells"] if each["cell_type"] == "code"]
    names: dict[str, Any] = {}
    exec(f"{parameters}\noverrides = {{'capital.simulations': 0}}\n{opening}", names)
    study = names["step"].study
    names["step"].hand_on = lambda **_: None

    def capital(policies: pd.DataFrame) -> None:
        names["policies"] = policies
        with contextlib.redirect_stdout(io.StringIO()):
            for cell in cells:
                exec(cell, names)

    capital(book(100))  # Compile.
    policies = book(size := max(int(100_000 * scale), 100))
    once, _ = timed(partial(ms.value, study.model, study.contract, policies, study.basis, terms=study.profit))
    ours, _ = timed(partial(capital, policies), repeats=2)
    yield Result(f"Capital and risk margin, {size:,} policies", ours, "twelve valuations", 12 * once, least_ratio=1)
