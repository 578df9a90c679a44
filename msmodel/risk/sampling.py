"""A sample of a book with too many kinds of life to simulate one by one.

No policy's dates or amounts change. A kind of life is drawn with a probability p that grows with its value and its
risk, and its count is multiplied by w = 1 + (1/p - 1) exp(x'b). Here x holds its lives and expected values, and b makes
the sample's totals of x those of the book (Deville and Särndal's calibration). The error that is left is measured on
half-samples of neighbours, each calibrated again (Fay's method).
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from msmodel.errors import InputError, warn
from msmodel.model.plan import Plan
from msmodel.model.policies import Book, read_book
from msmodel.model.rates import Floats, Integers
from msmodel.pricing.valuation import Valuation
from msmodel.projection.portfolio import present_values
from msmodel.projection.simulation.amounts import claim_clocks
from msmodel.projection.simulation.cohorts import cohort_codes
from msmodel.projection.simulation.hazards import AGE_GAP, second_life_moves
from msmodel.projection.simulation.history import without_history
from msmodel.projection.timeline import members
from msmodel.risk.uncertainty import Draws
from msmodel.risk.work import parts_of

FEWEST_KINDS = 50
_MOST_KINDS = 2000
_USUAL_KINDS, _USUAL_WITH_SOJOURNS = 300, 200
_MONTHS_OF_COVER = 20_000  # over all kinds, within which short covers get more than the usual number
_STAYS_IN_A_COHORT = 10  # Lives that differ only in today's sojourn share most of their tables.
_REPLICATES = 24
_FAY = 0.5  # the share of its weight that a kind gains or loses in a half-sample
_LEAST_FOR_A_TOTAL = 15  # drawn kinds. A total that rests on fewer is not calibrated to.
_GRADES = 40  # A number with more values than this is a measurement, and not a level.


@dataclass(frozen=True)
class PolicySample:
    """The `rows` of a book that are simulated, each with the `count` of lives that it stands for, and its `kind`.

    The sampling error of a total is the root mean square of `deviations[replicate, kind]` times each kind's part in it.
    """

    rows: Integers
    count: Floats
    kind: Integers
    deviations: Floats


@dataclass(frozen=True)
class Simulated:
    """The policies that a run follows: the `whole` book, or the `valuation` of a `sample` of it."""

    whole: Valuation
    valuation: Valuation
    sample: PolicySample | None

    @classmethod
    def of(cls, whole: Valuation, draws: Draws, seed: int, most: float | str | None, *also: np.ndarray) -> Self:
        draws.on_amounts(whole.plan)  # A wrong name is refused before any work.
        _add_second_ages(whole, draws)
        if (sample := take_sample(whole, seed, most, *also)) is None:
            return cls(whole, whole, None)
        frame = whole.frame.iloc[sample.rows].assign(count=sample.count)
        return cls(whole, part_of(whole, frame, replace(whole.book.take(sample.rows), count=sample.count)), sample)

    def cohorts(self) -> Iterator[tuple[int, Integers]]:
        """The rows of each cohort, with the number of its plan in `parts_of`."""
        book = self.valuation.book
        kind = np.zeros(len(book)) if self.sample is None else self.sample.kind
        for part, (plan, rows) in enumerate(parts_of(self.valuation)):
            for each in members(book.groups((), cohort_codes(plan, book.take(rows)), kind[rows])):
                yield part, rows[each]


def part_of(whole: Valuation, frame: pd.DataFrame, book: Book) -> Valuation:
    """The valuation of some of the policies, which are not read and checked again."""
    part = copy(whole)
    for name in (name for name in vars(whole) if isinstance(getattr(Valuation, name, None), cached_property)):
        delattr(part, name)
    part.frame, part.book = frame, book
    return part


def _add_second_ages(valuation: Valuation, draws: Draws) -> None:
    """Bands of age are of the life that moves, whose age the rates themselves may not read."""
    banded = [move for each in draws.sources if each.factors and each.factors.by == "age" for move in each.moves]
    if second_life_moves(valuation.plan)[banded].any() and AGE_GAP not in valuation.book.covariates:
        gap = read_book(valuation.frame, valuation.plan.model.states, [AGE_GAP], years=1).covariates
        valuation.book = replace(valuation.book, covariates=gap | valuation.book.covariates)


def check_most(most: float | str | None) -> float | None:
    if isinstance(most, str) and most.strip().casefold() == "all":
        return np.inf
    if most is not None and (isinstance(most, str) or not most >= FEWEST_KINDS):
        raise InputError(f'most_simulated is a number of at least {FEWEST_KINDS}, or "all". It is {most!r:.40}.')
    return most


def take_sample(valuation: Valuation, seed: int, most: float | str | None, *also: np.ndarray) -> PolicySample | None:
    """None if every kind can be simulated. Policies that differ in any of `also` are of different kinds."""
    plan, book = valuation.plan, valuation.book
    terms = [*(plan.contract.by_policy.values() if plan.contract else ()), *(k.until_by_policy for k in plan.streams)]
    names = frozenset().union(*(each.variables for each in terms if each is not None))
    cohort = book.groups(names, cohort_codes(plan, book) * book.running, *also)
    kind = book.groups((), cohort, book.sojourn, *claim_clocks(plan, book))
    size = check_most(most) or _affordable(plan, book)
    if cohort.max() < size and kind.max() < _STAYS_IN_A_COHORT * size:
        return None
    first = np.unique(kind, return_index=True)[1]
    features, varied = likeness(plan, book.take(first))
    order = np.lexsort((_z_order(features), book.state[first], book.start[first] > 0))
    kind = np.argsort(order)[kind]  # Neighbours now have neighbouring numbers.

    totals, importance = _known_totals(valuation, kind)
    probability = _inclusion(importance, int(size))
    random = np.random.default_rng([seed, len(first)])
    drawn = np.flatnonzero(_rounded(probability, random) > 0)
    weights = _calibrated(totals[drawn], 1 / probability[drawn] - 1, totals.sum(axis=0))
    replicates = [
        _calibrated(totals[drawn], (1 / probability[drawn] - 1) * shift, totals.sum(axis=0))
        for shift in _half_samples(probability[drawn], random)
    ]

    rows = np.flatnonzero(np.isin(kind, drawn))
    rows = rows[np.argsort(kind[rows], kind="stable")]
    number = np.searchsorted(drawn, kind[rows])
    # Whole lives, since a fraction of one is simulated as a life that may be absent, which would add to the variance.
    count = book.count[rows] + _rounded(book.count[rows] * (weights[number] - 1), random)
    held = np.bincount(number, count) / np.bincount(number, book.count[rows])
    rounding = (held - weights) * random.choice([-1, 1], (_REPLICATES, len(drawn)))
    warn(
        f"To simulate {len(first):,} kinds of life, {len(drawn):,} were drawn. Each keeps its own dates and amounts, "
        f"and also stands for policies that are close in {', '.join(varied)}. The standard errors include the error of "
        'this sample. To simulate every kind, set most_simulated = "all".'
    )
    return PolicySample(rows, count, number, ((np.array(replicates) - weights) / _FAY + rounding) / held)


def likeness(plan: Plan, book: Book) -> tuple[Floats, list[str]]:
    """[policy, feature] from 0 to 1, on which neighbours are close, with the names of the features that vary."""
    terms = {name for each in (plan.contract.by_policy.values() if plan.contract else ()) for name in each.variables}
    names = sorted((plan.moving_variables | {AGE_GAP} | terms) & book.covariates.keys() - {"term"})
    columns = {name: pd.Series(book.covariates[name]) for name in names}
    graded = {name: each for name, each in columns.items() if each.dtype.kind == "f" and each.nunique() > _GRADES}
    clocks = {"remaining term": book.end - book.start, "age": book.issue_age + book.start, "duration": book.start}
    clocks |= {"sojourn": book.sojourn, "year": book.issue_year}
    levels = {name: pd.factorize(each, sort=each.dtype.kind == "f")[0] for name, each in columns.items()}
    ranks = {name: pd.Series(each).rank().to_numpy() for name, each in (graded | clocks | levels).items()}
    varied = {name: (each - each.min()) / np.ptp(each) for name, each in ranks.items() if np.ptp(each)}
    return np.column_stack([*varied.values(), np.zeros(len(book))]), list(varied) or ["their contract terms"]


def _affordable(plan: Plan, book: Book) -> int:
    usual = _USUAL_WITH_SOJOURNS if plan.needs_sojourn or plan.needs_paths else _USUAL_KINDS
    return int(np.clip(_MONTHS_OF_COVER / (12 * (book.end - book.start).clip(1 / 12).mean()), usual, _MOST_KINDS))


def _z_order(features: Floats) -> Integers:
    """Morton's order: halve on each feature in turn, so that a run of positions is a compact box."""
    features = features[:, :12]
    bits = min(60 // features.shape[1], 20)
    whole, code = (features * (2**bits - 1)).round().astype(np.int64), np.zeros(len(features), np.int64)
    for bit in reversed(range(bits)):
        for column in whole.T:
            code = code << 1 | column >> bit & 1
    return code


def _known_totals(valuation: Valuation, kind: Integers) -> tuple[Floats, Floats]:
    """[kind, total] that the sample must reproduce, and each kind's importance.

    The values need only be close to the true ones, so they come from whichever solver is quick for a whole book.
    """
    book, is_premium, scales = valuation.book, valuation.is_premium, valuation.scales
    values = scales * present_values(_quick(valuation.plan), book)
    stated, new = valuation.written_premium, book.start == 0
    values[:, [stream.of_premiums for stream in valuation.plan.streams]] *= np.nan_to_num(stated)[:, None]
    benefits, annuity = values[:, ~is_premium].sum(axis=1), values[:, is_premium].sum(axis=1)
    premiums = np.where(np.isnan(stated), benefits * new, stated * annuity)
    claims = benefits * (book.state > 0)
    # The variance of a claim's cost is about its mean times its size.
    risk = (np.abs(values * scales))[:, ~is_premium].sum(axis=1)
    columns = [book.running, benefits, premiums, claims, benefits * new, premiums * new]
    columns += [benefits * (book.end - book.start), risk]
    totals = np.column_stack([np.bincount(kind, book.count * each) for each in columns]).astype(float)
    shares = np.abs(totals[:, [0, 1, 2, -1]])
    return totals, (shares / np.maximum(shares.sum(axis=0), 1e-300)).sum(axis=1)


def _quick(plan: Plan) -> Plan:
    simple = plan.changed(without_history)
    slow = simple.needs_sojourn and not plan.basis.step
    return replace(simple, basis=plan.basis.model_copy(update={"clock": "monthly"})) if slow else simple


def _inclusion(importance: Floats, size: int) -> Floats:
    """Probabilities in proportion to `importance` that add up to `size`, but for those that reach 1."""
    probability = np.zeros(len(importance))
    while True:
        certain = probability >= 1
        share = importance / max(importance[~certain].sum(), 1e-300)
        probability = np.where(certain, 1, share * (size - certain.sum()))
        if (probability <= 1).all():
            return probability


def _rounded(numbers: Floats, random: np.random.Generator) -> Floats:
    """Whole numbers with these means, whose running total stays within 1 of theirs."""
    return np.diff(np.floor(np.append(0, np.cumsum(numbers)) + random.random()))


def _half_samples(probability: Floats, random: np.random.Generator) -> Floats:
    """[replicate, kind]: factors on 1/p - 1. In each pair of neighbours one gains what the other loses."""
    uncertain = np.flatnonzero(probability < 1)
    place = np.arange(len(uncertain))
    signs = random.choice([-1, 1], (_REPLICATES, len(uncertain)))[:, place // 2] * (-1) ** place
    factors = np.ones((_REPLICATES, len(probability)))
    # The weight 1/p moves by sqrt(1 - p) of itself, which is the correction for a finite book.
    factors[:, uncertain] += _FAY * signs / np.sqrt(1 - probability[uncertain])
    return factors


def _calibrated(totals: Floats, extra: Floats, wanted: Floats) -> Floats:
    """Weights 1 + extra * exp(x'b) with the `wanted` totals, by Newton's method; or 1 + extra if there are none."""
    usable = ((totals != 0) & (extra != 0)[:, None]).sum(axis=0) >= _LEAST_FOR_A_TOTAL
    unit = np.abs(totals[:, usable]).T @ (1 + np.abs(extra))
    totals, wanted = totals[:, usable] / unit, wanted[usable] / unit
    x = totals / np.abs(totals).sum(axis=1, keepdims=True).clip(1e-300)
    b = np.zeros(len(unit))
    for _ in range(30):
        more = extra * np.exp(np.clip(x @ b, -3, 3))
        gap = wanted - (1 + more) @ totals
        if np.abs(gap).max(initial=0) < 1e-6:
            return 1 + more
        b += np.linalg.lstsq(totals.T @ (x * np.abs(more)[:, None]), gap, rcond=1e-8)[0]
    return 1 + extra
