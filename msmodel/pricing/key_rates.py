"""Key rates: which move, at which ages, drives a premium or a reserve.

Scale the intensity of the move j -> k by exp(e) within a band of ages. By Thiele's equation the reserve changes at

    dV/de = integral over the band of v(t) p_j(t) mu_jk(t) R_jk(t) dt,    R_jk = b_jk + V_k - V_j

which is occupancy times the intensity times the sum at risk. So one solution for the reserves serves every move and
band. A premium P = A / a keeps the reserve at issue at 0, and so changes at dP/de = (dV/de) / a.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodel.display import Presented, Sentence, Table
from msmodel.errors import InputError
from msmodel.model import Basis, Contract, Model
from msmodel.model.joint import SECOND, movers
from msmodel.model.plan import Plan
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import Floats
from msmodel.pricing.sensitivity import is_repriced
from msmodel.pricing.valuation import Valuation
from msmodel.projection import portfolio
from msmodel.projection.discrete import continuous, surplus
from msmodel.projection.discrete.states import Scheme
from msmodel.projection.timeline import Timeline

if TYPE_CHECKING:
    from msmodel.charts import Ax, Chart

_NUDGE = 1e-5  # in the logarithm of a rate: small beside its curvature, and large beside the error of its tabulation
_WIDE_NUDGE = 0.01  # for a central difference of whole valuations, which are less exact
_INSIDE = 4 * SAME_TIME
_MOST_BANDS, _NUMBERS_AT_ONCE = 400, 5e6


@dataclass(frozen=True, eq=False)
class KeyRates(Presented):
    """`table` has the columns policy, from, to, age, premium_change and reserve_change, for one policy of each row.

    The changes are derivatives by the logarithm of the move's rate, within the band that starts at `age`: a tenth of
    one is about the effect of a rate 10% higher. The reserve is today's, on an unchanged premium. `policies` has each
    one's count, net_premium and reserve, and `edges` are those of the bands.
    """

    table: pd.DataFrame
    policies: pd.DataFrame
    edges: Floats

    @property
    def measure(self) -> str:
        """The column that says most: the premium's, unless some policy keeps a premium that is stated for it."""
        moving = self.table.groupby("policy", sort=False)[["premium_change", "reserve_change"]].any()
        return "reserve_change" if (moving["reserve_change"] & ~moving["premium_change"]).any() else "premium_change"

    def totals(self, column: str | None = None, policy: Any = None) -> pd.DataFrame:
        """One `column` by move and band: for one `policy`, or else summed over all by their counts."""
        table, counts = self.table, self.policies.set_index("policy")["count"]
        if (column := column or self.measure) not in ("premium_change", "reserve_change"):
            raise InputError(f'"{column}" is no key rate. Choose from: premium_change, reserve_change.')
        if policy is not None and not len(table := table[table["policy"].astype(str) == str(policy)]):
            raise InputError(f'there is no policy "{policy}" with cover still to run.')
        sizes = table[column] * (table["policy"].map(counts) if policy is None else 1)
        sums = sizes.groupby([(table["from"] + " -> " + table["to"]).rename("move"), table["age"]], sort=False).sum()
        return sums.unstack(sort=False).fillna(0).sort_index(axis="columns")

    def describe(self) -> Sentence:
        """The move and the band that matter most."""
        totals, premium = self.totals(), self.measure == "premium_change"
        if not totals.any(axis=None):
            return Sentence("No rate changes the result.")
        move = totals.abs().sum(axis="columns").idxmax()
        age = totals.loc[move].abs().idxmax()
        change, whole = 0.1 * totals.loc[move].sum(), self.policies["count"] @ self.policies["net_premium"]
        size = "net premiums by about **{share:.1%}**." if premium else "reserve by about **{change:,.2f}**."
        return Sentence(
            "The rate that matters most is **{move}**, above all at ages {age:g} to {end:g}. "
            "At this slope, 10% more of it would {moves} these policies' " + size,
            move=move,
            age=age,
            end=self.edges[np.searchsorted(self.edges, age, side="right")],
            moves="raise" if change > 0 else "lower",
            share=abs(change / whole) if whole else 0,
            change=abs(change),
        )

    def view(self) -> Table:
        """The `totals`, with their sum over the bands."""
        totals = self.totals().rename(columns="{:g}".format)
        what = self.measure.removesuffix("_change")
        caption = f"Change in the policies' {what} for each unit of the logarithm of a rate, by the band's first age"
        decimals = 0 if totals.abs().max(axis=None) >= 10_000 else 2
        return Table(totals.assign(**{"all ages": totals.sum(axis="columns")}), decimals, caption, 60)

    def plot(self, policy: Any = None, column: str | None = None, ax: "Ax" = None) -> "Chart":
        """The `totals` of one `column` and `policy` as bars by age, on `ax` if given. Returns the figure."""
        from msmodel.pricing.plots import plot_key_rates

        column = column or self.measure
        what = column.removesuffix("_change") + (" of the policies" if policy is None else f" of policy {policy}")
        return plot_key_rates(self.totals(column, policy), self.edges, what, ax)

    def __repr__(self) -> str:
        return repr(self.table)


def key_rates(
    model: Model, contract: Contract, policies: pd.DataFrame, basis: Basis, bands: float | Sequence[float] | Floats = 5
) -> KeyRates:
    """The derivative of each premium and reserve by the logarithm of each move's rate, in each band of ages.

    Args:
        model, contract, policies, basis: As for `price`.
        bands: The width of the bands, which start at its multiples, or a list of their edges. Of joint lives, the age
            is that of the life who moves.

    Returns:
        `KeyRates`. Its `table` has a row for each policy, move, and band that the policy passes through.

    >>> cover = Contract(term=10, benefits={"death": {"on": "alive -> dead", "amount": 1000}})
    >>> found = key_rates(Model({"alive -> dead": 0.02}), cover, pd.DataFrame({"age": [40]}), Basis(interest=0))
    >>> found.table[["age", "premium_change"]].round(2).values.tolist()
    [[40.0, 10.5], [45.0, 9.5]]
    """
    valuation = Valuation(model, contract, policies, basis)
    if valuation.plan.needs_paths:
        raise InputError(
            "key rates need a sum at risk, and benefits that depend on a life's whole path have none. "
            "Use sensitivities, with scenarios such as model.scaled({move: 1.1}, ages=(60, 70))."
        )
    book, solved = valuation.book, is_repriced(valuation)
    at_issue = book.issue_age[:, None] + _age_gaps(model, book)  # [policy, move]
    first, last = at_issue + np.where(solved, 0, book.start)[:, None], at_issue + book.end[:, None]
    edges = _edges(bands, first.min(), last.max())
    if contract.paid_up or any(each.of_reserve for each in contract.benefits.values()):
        reserve, premium = _differences(valuation, contract, edges)  # These benefits move with the rates too.
    else:
        reserve, premium = _derivatives(valuation, solved, edges)

    passes = (edges[1:] > first[..., None] + SAME_TIME) & (edges[:-1] < last[..., None] - SAME_TIME)
    policy, move, band = np.nonzero(passes & book.running[:, None, None])
    sources, targets = np.array(model.moves, dtype=object)[move].T
    keys = {"policy": book.ids[policy], "from": sources, "to": targets, "age": edges[band]}
    changes = {"premium_change": premium[policy, move, band], "reserve_change": reserve[policy, move, band]}
    own = {"count": book.count, "net_premium": valuation.net_premium, "reserve": valuation.reserve(valuation.premium)}
    return KeyRates(pd.DataFrame(keys | changes), pd.DataFrame({"policy": book.ids, **own}), edges)


def _edges(bands: Any, youngest: float, oldest: float) -> Floats:
    try:
        given = np.asarray(bands, dtype=float)
    except (TypeError, ValueError):
        given = np.array(np.nan)
    steps = given if given.ndim == 0 else np.diff(given)
    if given.ndim > 1 or not steps.size or not (np.isfinite(steps) & (steps > 0)).all():
        raise InputError(f"bands should be a width in years, or a rising list of ages, not {bands!r:.40}.")
    if (count := len(given) - 1 if given.ndim else (oldest - youngest) / given) > _MOST_BANDS:
        raise InputError(f"there would be {count:,.0f} bands of age, and the limit is {_MOST_BANDS}. Widen them.")
    if given.ndim:
        return given
    low, high = np.floor((youngest + SAME_TIME) / given), np.ceil((oldest - SAME_TIME) / given)
    return (np.arange(low, max(high, low + 1) + 1) * given).round(10)


def _age_gaps(model: Model, book: Book) -> Floats:
    """[policy, move]: the age of the life who makes the move, less the policy's age."""
    second = np.equal(movers(model.states, model.moves) or [-1] * len(model.moves), SECOND)
    return np.outer(book.covariates.get("age_gap", np.zeros(len(book))), second)


def _derivatives(valuation: Valuation, solved: np.ndarray, edges: Floats) -> tuple[Floats, Floats]:
    """[policy, move, band]: of the reserve, and of the net premium where that is `solved` for."""
    plan, book, is_premium = valuation.plan, valuation.book, valuation.is_premium
    reserve = _at_risk(plan, book, valuation.weights, edges)
    loss, annuity = reserve * solved[:, None, None], valuation.annuity.copy()
    # Today's reserve is the loss at issue on the net premium, unless the policy is in force or is charged another.
    if (other := solved & ((book.start > 0) | (valuation.premium != valuation.net_premium))).any():
        new, scales = book.take(other).at_issue(), valuation.scales[other]
        loss[other] = _at_risk(plan, new, scales * np.where(is_premium, -valuation.net_premium[other, None], 1), edges)
        annuity[other] = (scales * portfolio.present_values(plan, new))[:, is_premium].sum(axis=1)
    return reserve, loss / np.where(annuity > 0, annuity, np.inf)[:, None, None]


def _at_risk(plan: Plan, book: Book, weights: Floats, edges: Floats) -> Floats:
    """[policy, move, band]: occupancy times intensity times the sum at risk, over the steps of each band."""
    found = np.zeros((len(book), len(plan.model.moves), len(edges) - 1))
    for rows, each, part in portfolio.parts(plan, book):
        size = len(part) * len(plan.model.moves) * (part.end - part.start).max() / (each.basis.step or 1 / 48)
        for some in np.array_split(np.arange(len(part)), int(size / _NUMBERS_AT_ONCE) + 1):
            given = part.take(some), weights[rows[some]], edges
            if each.basis.step:
                found[rows[some]] = _on_steps(each, *given)
            else:
                found[rows[some]] = continuous.extrapolated(each, part, partial(_on_fine_steps, *given))
    return found


def _on_fine_steps(book: Book, weights: Floats, edges: Floats, plan: Plan, scheme: Scheme) -> Floats:
    """A step that spans an edge is so short that it can be shared out by time."""
    model, times = plan.model, Timeline.of(book, scheme.step).table()
    changed = [replace(plan, model=model.scaled({name: 1 + _NUDGE})) for name in model.rates]
    so_far = surplus(plan, changed, book, weights, scheme).cumsum(axis=2) / _NUDGE
    at_issue = book.issue_age[:, None] + _age_gaps(model, book)
    found = [
        np.interp(edges - age, times[policy], so_far[move, policy]) for (policy, move), age in np.ndenumerate(at_issue)
    ]
    return np.diff(found).reshape(*at_issue.shape, -1)


def _on_steps(plan: Plan, book: Book, weights: Floats, edges: Floats) -> Floats:
    model, moves, count, policy = plan.model, len(plan.sources), len(edges) - 1, np.arange(len(book))[:, None]
    times, gaps = Timeline.of(book, plan.basis.step).table(), _age_gaps(model, book)

    def bands_at(move: int, time: Floats) -> np.ndarray:
        return np.searchsorted(edges, (book.issue_age + gaps[:, move])[:, None] + time, side="right") - 1

    def nudged(name: str, apart: int, offset: int | None) -> Plan:
        changed = model.scaled({name: 1 + _NUDGE}) if apart == 1 else model
        for band, ages in enumerate(pairwise(edges)) if apart > 1 else ():
            changed = changed.scaled({name: 1 + _NUDGE * (band % apart == offset)}, ages)
        return replace(plan, model=changed)

    # Where a step spans several bands, only every so many are nudged at once, so that no step meets two of them. Their
    # edges also cut the step's quadrature, whose error is taken out by a plan that has the edges and no nudge.
    spans = [(bands_at(move, times[:, :-1] + _INSIDE), bands_at(move, times[:, 1:] - _INSIDE)) for move in range(moves)]
    aparts = [int(max((closes - opens).max(), 0)) + 1 for opens, closes in spans]
    changed = [
        nudged(name, apart, offset)
        for name, apart in zip(model.rates, aparts, strict=True)
        for offset in ([None] if apart == 1 else [None, *range(apart)])
    ]
    parts = iter(surplus(plan, changed, book, weights)[:, :, 1:] / _NUDGE)
    found = np.zeros((len(book), moves, count + 2))  # with room for ages outside the bands
    for move, ((opens, _), apart) in enumerate(zip(spans, aparts, strict=True)):
        error = next(parts) if apart > 1 else 0
        for offset in range(apart):
            band = opens + (offset - opens) % apart
            np.add.at(found[:, move], (policy, band.clip(-1, count) + 1), next(parts) - error)
    return found[:, :, 1:-1]


def _differences(valuation: Valuation, contract: Contract, edges: Floats) -> tuple[Floats, Floats]:
    """As `_derivatives`, by valuing the policies twice for each move and band."""
    model, basis = valuation.plan.model, valuation.plan.basis
    found = np.zeros((2, len(valuation.book), len(model.moves), len(edges) - 1))
    for move, name in enumerate(model.rates):
        for band, ages in enumerate(pairwise(edges)):
            for nudge in (_WIDE_NUDGE, -_WIDE_NUDGE):
                changed = Valuation(model.scaled({name: np.exp(nudge)}, ages), contract, valuation.frame, basis)
                found[:, :, move, band] += np.array([changed.reserve(valuation.premium), changed.net_premium]) / (
                    2 * nudge
                )
    return found[0], found[1]
