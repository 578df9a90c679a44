"""Books in force, with no two policies alike, against a compiled loop that was written for one of them."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import msmodel as ms
from benchmarks import loop
from benchmarks.harness import Result, timed

RECOVERY_FORMULA = "(0.05 + 5 * exp(-2.2 * sojourn)) * exp(-0.02 * (age - 40))"


def lives(size: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    return {"sex": random.choice(["M", "F"], size), "smoker": random.choice(["N", "S"], size, p=[0.8, 0.2])}


def income_protection(size: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    entry = random.uniform(22, 50, size)
    term = random.choice([55, 60, 65], size, p=[0.15, 0.35, 0.5]) - entry
    time, sick = random.random(size) * np.minimum(term - 1, 15), random.random(size) < 0.05
    benefit = 50 * random.integers(10, 80, size)
    return pd.DataFrame(
        lives(size, random)
        | {"age": entry + time, "time": time, "term": term, "state": np.where(sick, "sick", "healthy")}
        | {"sojourn": sick * np.minimum(random.exponential(2, size), time)}
        | {"occupation": random.choice(list("ABCD"), size, p=[0.5, 0.25, 0.15, 0.1])}
        | {"deferred_weeks": random.choice([4, 13, 26, 52], size, p=[0.2, 0.4, 0.3, 0.1])}
        | {"benefit": benefit, "premium": (benefit * random.uniform(0.18, 0.48, size)).round(2)}
    )


def critical_illness(size: int) -> pd.DataFrame:
    random = np.random.default_rng(1)
    term, cover = random.choice([10, 15, 20, 25, 30], size), 1000 * random.integers(25, 400, size)
    time = random.random(size) * np.minimum(term - 0.5, 15)
    return pd.DataFrame(
        lives(size, random)
        | {"age": random.uniform(22, 55, size) + time, "time": time, "term": term}
        | {"sum_assured": cover, "premium": (cover * random.uniform(0.002, 0.006, size)).round(2)}
    )


def call(function, study, policies: pd.DataFrame):
    terms = [study.profit] if function in (ms.value, ms.profit_test) else []
    return function(study.model, study.contract, policies, study.basis, *terms)


def run(scale: float) -> Iterator[Result]:
    warnings.simplefilter("ignore")
    path = loop.FOLDER / "study.toml"
    monthly, continuous = ms.load_study(path), ms.load_study(path, overrides={"basis.clock": "continuous"})
    formula = ms.load_study(path, overrides={'transitions."sick -> healthy"': RECOVERY_FORMULA})
    illness = ms.load_study(loop.FOLDER.with_name("critical_illness") / "study.toml")
    book = income_protection(max(int(1e6 * scale), 5000))
    loop.present_values(book.head(10))
    seconds, expected = timed(partial(loop.present_values, book))

    def row(work: str, function, study, policies: pd.DataFrame, target: float) -> tuple[Result, object]:
        call(function, study, policies.head(300))
        ours, found = timed(partial(call, function, study, policies), repeats=2)
        name = f"{work}: `{function.__name__}`, {len(policies):,} policies"
        theirs = seconds * len(policies) / len(book)
        return Result(name, ours, "the loop", theirs, least_ratio=1 / target, most_megabytes=2000), found

    def checked(result: Result, found: pd.Series, expected: np.ndarray, tolerance: float) -> Result:
        result.error, result.tolerance = float(np.abs(found / expected - 1).max()), tolerance
        return result

    result, found = row("Income protection", ms.value, monthly, book, 2)
    yield checked(result, found.policies.pv_premiums + found.policies.pv_benefits, expected.sum(axis=1), 1e-9)
    result, found = row("Income protection", ms.price, monthly, book, 2)
    yield checked(result, found.premiums.single_premium + 1, expected[:, 0] + 1, 1e-9)
    del found
    some = book.head(len(book) // 10)
    for function in (ms.reserve, ms.profit_test):
        yield row("Income protection", function, monthly, some, 20)[0]
    yield row("The same, with recovery a formula of age and sojourn", ms.value, formula, some, 10)[0]
    some = book.head(max(len(book) // 50, 300))
    equations = call(ms.price, continuous, some.head(5)).premiums.single_premium  # So few are solved without steps.
    result, found = row("The same, in continuous time", ms.value, continuous, some, 200)
    yield checked(result, found.policies.pv_benefits.head(5), equations, 1e-4)
    result, found = row("The same, in continuous time", ms.price, continuous, some, 200)
    yield checked(result, found.premiums.single_premium.head(5), equations, 1e-4)
    yield row("Critical illness", ms.value, illness, critical_illness(len(book)), 0.5)[0]
