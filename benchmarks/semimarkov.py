"""The bundled income protection product, at distinct ages, against jact."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import msmodel as ms
from benchmarks.harness import PeerMissing, Result, relative_error, run_jact, timed

TOLERANCE = 1e-4


def run(scale: float) -> Iterator[Result | PeerMissing]:
    study = ms.load_study("income_protection")
    # The study's three new policies have independent values. jact prices them, and they stand in the book.
    known, expected = study.policies[:3], pd.read_csv(study.path.with_name("expected.csv"))[:3]
    exact = expected.single_premium / expected.premium_annuity
    ms.price(study.model, study.contract, known, study.basis)
    try:
        # Each age runs alone, so that none pays for another's longer term.
        steps = [384, 448, 512, 640] if scale == 1 else [12]
        peers = [
            run_jact(
                product="semi_markov",
                age=[age],
                term=[65 - age],
                exact=[premium / income],
                steps=steps,
                tolerance=TOLERANCE,
            )
            for age, income, premium in zip(known.age, known.income, exact, strict=True)
        ]
    except PeerMissing as missing:
        peers = []
        yield missing
    if peers:
        ours, prices = timed(partial(ms.price, study.model, study.contract, known, study.basis))
        yield Result(
            "Semi-Markov premiums, 3 policies",
            ours,
            f"jact ({max(each['steps'] for each in peers)} steps a year)",
            sum(each["seconds"] for each in peers),
            error=relative_error(prices.premiums.net_premium, exact),
            peer_error=max(each["error"] for each in peers),
            tolerance=TOLERANCE,
        )
    rng, size = np.random.default_rng(0), max(10, int(100_000 * scale))
    others = pd.DataFrame({"age": rng.uniform(25, 55, size - 3), "income": rng.uniform(1e4, 5e4, size - 3)})
    policies = pd.concat([known[["age", "income"]], others])
    ours, prices = timed(partial(ms.price, study.model, study.contract, policies, study.basis), repeats=1)
    error = relative_error(prices.premiums.net_premium[:3], exact)
    yield Result(
        f"Semi-Markov premiums, {size:,} new policies", ours, error=error, tolerance=TOLERANCE, most_megabytes=2000
    )
