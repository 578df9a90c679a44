"""The cases that share little work or none."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import msmodel as ms
from benchmarks.harness import Result, timed
from benchmarks.markov import BASIS, PLAIN, RATES, WITH_LAPSES, book


def cases(size: int) -> dict[str, partial]:
    policies, rng = book(size), np.random.default_rng(1)
    loaded = ms.Model({**RATES, "healthy -> disabled": f"({RATES['healthy -> disabled']}) * exp(0.03 * (bmi - 25))"})
    with_bmi = policies.assign(bmi=rng.uniform(18, 40, size))
    worse = {f"s{k} -> s{k + 1}": "0.1 * exp(0.02 * age)" for k in range(49)}
    chain = ms.Model(worse | {f"s{k + 1} -> s{k}": 0.2 for k in range(49)})
    care = ms.Contract(benefits={"care": {"while_in": [f"s{k}" for k in range(5, 50)], "amount": 1}})
    in_force = policies.assign(time=rng.uniform(0, 15, size), premium=1000)
    study = ms.load_study("income_protection")
    few = policies[: size // 100].assign(income=1)
    income = {"while_in": "sick", "amount": 1, "deferred": "13 weeks", "limit": 5}

    def claims(count: int, **terms: object) -> partial:
        return partial(ms.price, study.model, ms.Contract(benefits={"income": income | terms}), few[:count], BASIS)

    return {
        "Markov, in force, monthly premiums": partial(ms.price, *WITH_LAPSES, in_force, BASIS),
        "Markov, reserves with their sd": partial(ms.reserve, *PLAIN, policies, BASIS),
        "Markov, a continuous covariate": partial(ms.price, loaded, PLAIN[1], with_bmi, BASIS),
        "Markov, 50 states": partial(ms.price, chain, care, policies[: size // 10], BASIS),
        "Semi-Markov, a different term each": claims(size),
        "Semi-Markov, monthly benefit deferred 13 weeks, a different term each": claims(2, frequency="monthly"),
        "Semi-Markov, linked claims with a limit, a different term each": claims(2, linked=0.5),
        "Semi-Markov, monthly benefit, linked claims and a limit": claims(1, frequency="monthly", linked=0.5),
    }


def run(scale: float) -> Iterator[Result]:
    for warm in cases(400).values():
        if len(warm.args[2]) > 2:
            warm()
    for work, call in cases(max(400, int(10_000 * scale))).items():
        yield Result(
            f"{work}: {len(call.args[2]):,} polic{'ies' if len(call.args[2]) > 1 else 'y'}", timed(call, repeats=1)[0]
        )
