"""Prices by simulation, on randomly shifted Sobol points. The spread between the shifts gives the standard error."""

from functools import cache

import numpy as np

from msmodel.engine.compiled import threaded
from msmodel.engine.lives import HazardTables, Keys
from msmodel.errors import InputError
from msmodel.model.plan import Plan
from msmodel.model.policies import Book
from msmodel.model.rates import Floats, Integers
from msmodel.projection.simulation.amounts import claim_clocks
from msmodel.projection.simulation.cohorts import Cohort, cohort_codes, cohorts_of, scenario_keys
from msmodel.projection.simulation.grid import check_steps

CAUTION = (
    "Some benefits depend on each life's history, so prices and reserves are simulated. "
    "The premiums' standard errors are listed beside them."
)
REPLICATES = 16
_LIVES = 1 << 22
_FEWEST, _MOST = 1 << 7, 1 << 15  # lives for one policy in one replicate
_LEADING_NUMBERS = 8
# One seed for every price: the same lives then meet each variant of a study, and differences are sharp.
_SEED = 0
NO_PREMIUM = 1e-30  # stands for 0, so that the annuity can be read back


def present_values(plan: Plan, book: Book) -> Floats:
    scales = plan.scales(book)
    return replicated_values(plan, book, scales, book.premium).mean(axis=0) / np.where(scales == 0, 1, scales)


def replicated_values(plan: Plan, book: Book, scales: Floats, premium: Floats) -> Floats:
    """[replicate, policy, stream]: present values of the benefits, and of premiums of 1 a year.

    A refund of premiums is of the policy's `premium`. Where that is NaN, it is solved for at issue.
    """
    check_steps(plan, book)
    is_premium, refunds = premium_streams(plan), any(stream.of_premiums for stream in plan.streams)
    premium = np.array(premium if refunds else np.ones(len(book)))
    if (unsolved := np.isnan(premium) & (book.start > 0)).any():
        found = replicated_values(plan, book.take(unsolved).at_issue(), scales[unsolved], premium[unsolved]).mean(
            axis=0
        )
        premium[unsolved] = net_premium(found, is_premium)
    first, kind, size = alike(plan, book, scales, premium if refunds else np.zeros(len(book)))
    sample = book.take(first)
    points = sobol_points(np.clip(_LIVES / REPLICATES / len(first), _FEWEST, _MOST))
    keys = scenario_keys(_SEED, REPLICATES)

    def value(rows: Integers) -> tuple[Integers, Floats]:
        cohort, amounts, charged = Cohort(plan, sample.take(rows)), scales[first[rows]], premium[first[rows]]
        solved = np.isnan(charged)
        charged = np.where(solved, 0, charged)
        # Newton's method. The refund is linear in the premium, but for the lives whose claims exceed it.
        for _ in range(5 if solved.any() else 0):
            found, slope = sampled(cohort, rows, amounts, charged, keys[:2], points)
            better = solve_refund(cohort, found.mean(axis=0), slope.mean(axis=0), charged, solved)
            charged = np.where(solved, better, charged)
        found, slope = sampled(cohort, rows, amounts, charged, keys, points)
        change = np.where(solved, solve_refund(cohort, found, slope, charged, solved) - charged, 0)
        return rows, found + slope * change[:, :, None]

    values = np.empty((REPLICATES, len(first), len(plan.streams)))
    for rows, found in threaded(value, cohorts_of(plan, sample)):
        values[:, rows] = found
    return values[:, kind] * np.where(is_premium, 1, (size / size[first][kind])[:, None])


def price_errors(plan: Plan, book: Book, values: Floats) -> dict[str, Floats]:
    """The standard errors of prices from `replicated_values`. A policy in force has no premium among them."""
    is_premium = premium_streams(plan)
    single, net = values[:, :, ~is_premium].sum(axis=2), net_premium(values, is_premium)
    errors = np.std([single, net], axis=1, ddof=1) / np.sqrt(len(values))
    return {"single_premium_std_error": errors[0], "net_premium_std_error": np.where(book.start > 0, np.nan, errors[1])}


def premium_streams(plan: Plan) -> np.ndarray:
    return np.array([stream.benefit is None for stream in plan.streams], bool)


def net_premium(values: Floats, is_premium: np.ndarray) -> Floats:
    annuity = values[..., is_premium].sum(axis=-1)
    return values[..., ~is_premium].sum(axis=-1) / np.where(annuity > 0, annuity, np.inf)


def alike(
    plan: Plan, book: Book, scales: Floats, premium: Floats, digits: int = 13
) -> tuple[Integers, Integers, Floats]:
    """Policies that differ only in size: the first of each kind, each policy's kind, and each policy's size."""
    is_money = [stream.benefit is not None and not stream.of_premiums for stream in plan.streams]
    size = np.abs(scales[:, is_money]).max(axis=1, initial=0)
    size[size == 0] = 1
    sojourn = book.sojourn * (plan.needs_sojourn or plan.needs_paths)
    charged = np.nan_to_num(premium / size, nan=-1).round(13)
    kind = book.groups((), cohort_codes(plan, book), book.state, sojourn, *claim_clocks(plan, book), charged)
    for column, money in zip(scales.T, is_money, strict=True):
        kind = book.groups((), kind, (column / size if money else column).round(digits))
    return np.unique(kind, return_index=True)[1], kind, size


def sampled(
    cohort: Cohort,
    rows: Integers,
    scales: Floats,
    premium: Floats,
    keys: Keys,
    points: Keys,
    moves: HazardTables | None = None,
    factors: Floats | None = None,
) -> tuple[Floats, Floats]:
    """[scenario, policy, stream]: mean values as in `replicated_values`, and their slopes against the premium."""
    premium = np.maximum(premium, NO_PREMIUM)[:, None]
    unit = np.where(premium_streams(cohort.plan), premium, 1)
    lives = cohort.lives(rows, np.full(len(rows), len(points)), scales * unit, apart=True)
    values, refunded = np.split(cohort.run(lives, keys, moves, points, factors=factors).values / len(points), 2, axis=2)
    return values / unit, refunded / premium


def solve_refund(cohort: Cohort, values: Floats, slope: Floats, premium: Floats, wanted: np.ndarray) -> Floats:
    """The premium that pays for the benefits and its own refund, from their `values` and `slope` at `premium`."""
    is_premium, slope = premium_streams(cohort.plan), slope.sum(axis=-1)
    kept = values[..., is_premium].sum(axis=-1) - slope
    if (wrong := np.atleast_2d(wanted & (kept <= 0) & (slope > 0)).any(axis=0)).any():
        raise InputError(
            f'policy "{cohort.policies.ids[wrong.argmax()]}": the refund is worth more than the premiums, '
            "so no premium can pay for it. Lower its amount, or state the premium."
        )
    return (values[..., ~is_premium].sum(axis=-1) - slope * premium) / np.where(kept > 0, kept, np.inf)


def sobol_points(about: float) -> Keys:
    return _sobol(int(np.log2(about)))


@cache
def _sobol(power: int) -> Keys:
    from scipy.stats import qmc

    points = qmc.Sobol(_LEADING_NUMBERS, scramble=False).random_base2(power)
    return np.ascontiguousarray((points * 2.0**32).astype(np.uint64) << np.uint64(32))
