"""Where to cut time and sojourn for one cohort, found by probing its rates."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from msmodel.engine.chebyshev import POINTS, mark_rough
from msmodel.engine.stays import MOST_EXITS, SLOTS
from msmodel.errors import InputError
from msmodel.model.plan import Plan, Stream
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import FROM_TODAY, Floats, Integers, Points
from msmodel.projection.semimarkov.states import Expansion, StateFamily, last_condition
from msmodel.projection.timeline import Pieces, claim_clock

_TOLERANCE = 3e-6  # of the probe's Chebyshev terms. A cubic then follows each piece closely enough.
_WIDEST = 0.5  # years, for a panel
_CLOSED = 1e5  # An exit this fast empties its state at once, and leaves nothing to resolve.
_EMPTYING_HAZARD = 50  # It leaves exp(-50) = 2e-22 of the lives.
_MOST_PANELS = 20_000
_MOST_STARTS = 12  # of policies, that become edges of panels
# The budget for the milder corners of entry values, and how many of the jumps in sojourn may cause them.
_CORNERS_A_YEAR, _SPARE_CORNERS = 4, 50
_SHARPEST, _SHARPEST_ON_DATES = 14, 3
# A jump in an amount, as a share of it, that gets corners for every reading of a claim clock. Without them, a fall to 0
# costs up to 5e-3 in accuracy if payment lasts for less than `_SHORT_LIMIT` years, and 8e-4 otherwise.
_LARGE_JUMP, _LARGE_JUMP_IF_SHORT, _SHORT_LIMIT = 0.1, 0.02, 0.4
_PANELS_BEFORE_JUMP = 16

# Just before an edge at t, an entry value holds a term in exp(-rate * (t - s)). On a panel with x exits expected, the
# four-point Gauss rule misses its integral by at most x^8 / 1.8e9 of the term's size times the width, and the cubic
# misses its value by x^4 / 1,680. Layers of panels start with these x, and then double.
_EXITS_BEFORE_JUMP = 3.2  # an integral to 6e-6
_EXITS_BEFORE_CORNER = 6.4  # to 2e-3 or better, of a term that is itself a small part of the value
_EXITS_BEFORE_END = 0.8  # a value to 3e-4, as here the term is the whole of a value that falls to 0
_DEEPEST_LAYER = 0.8  # of the gap to the previous edge, so that the rest is no sliver

# Lives that leave a state and return within one panel are solved for implicitly. These are how many do so in a panel:
# the usual number gives 1e-11 by the rule above, and the most, for rates at which that would be slow, gives 1e-7.
_USUAL_CYCLES, _MOST_CYCLES, _NARROWEST_FOR_CYCLES = 0.6, 2, 1 / 24


@dataclass(frozen=True)
class Mesh:
    """One cohort's panels. The last is only an instant, at the end of cover, and holds the payments due then."""

    plan: Plan
    life: Book
    expansion: Expansion
    edges: Floats
    cuts: list[tuple[Floats, Floats, float]]  # for each state, as `_sojourn_cuts` gives them

    @property
    def block(self) -> int:
        """The number of unknowns in a panel."""
        return len(self.expansion.all) * SLOTS

    def panel(self, time: Floats) -> Integers:
        return np.searchsorted(self.edges, time + SAME_TIME) - 1

    def stop(self, family: StateFamily, time: Floats, sojourn: Floats) -> Integers:
        """The panel at whose start a stay hands over to its successor, or is given up as empty."""
        wait = np.maximum(family.memory - sojourn, 0) + (2 * SAME_TIME)
        wait = np.minimum(wait, np.where(sojourn == 0, self.cuts[family.state][2], np.inf))
        return np.minimum(np.searchsorted(self.edges, time + wait), len(self.edges) - 1)


def has_own_claim(plan: Plan, book: Book) -> np.ndarray:
    """The policies whose claim clock is not their sojourn, or may cease to be while it still matters."""
    clock, in_claim = claim_clock(plan, book), np.isin(book.state, plan.claim.states if plan.claim else ())
    return in_claim & ((clock < last_condition(plan)) | (clock != book.sojourn))


def make_mesh(plan: Plan, policies: Book, marks: Floats, bands: Floats, entries: Floats) -> Mesh:
    """The arguments are those of `CohortSolver`."""
    life = policies.take([policies.start.argmin()])
    scouted = probe(plan, life, float((policies.end - policies.start + policies.sojourn).max()))
    exit_rate = scouted.leaving[list(plan.claim.states) if plan.claim else []].max(initial=1e-9)
    began = (policies.start - claim_clock(plan, policies))[has_own_claim(plan, policies)]
    began = np.append(began, entries if last_condition(plan) else [])
    expansion = Expansion(plan, exit_rate, began, remember=len(bands) > 0, everywhere=len(marks) > 0)
    edges = panel_edges(expansion, scouted, marks, bands, np.unique(policies.start))
    cuts = [_sojourn_cuts(plan, scouted, state, bands) for state in range(len(plan.model.states))]
    return Mesh(plan, life, expansion, np.append(edges, life.end + 3 * SAME_TIME), cuts)


def points(plan: Plan, life: Book, time: Floats, sojourn: Floats) -> Points:
    return {**life.points(plan.moving_variables, 0, time), "sojourn": sojourn}


def distinct(times: Floats, low: float, high: float, keep: Floats | None = None) -> Floats:
    """The sorted times strictly between `low` and `high`, without near repeats, joined to those in `keep`."""
    times = np.sort(times[(times > low + 4 * SAME_TIME) & (times < high - 4 * SAME_TIME)])
    times = times[np.diff(times, prepend=-np.inf) > 4 * SAME_TIME]
    if keep is None:
        return times
    crowded = np.searchsorted(keep, times - 4 * SAME_TIME) != np.searchsorted(keep, times + 4 * SAME_TIME)
    return np.sort(np.concatenate([keep, times[~crowded]]))


@dataclass(frozen=True)
class Probe:
    """One cohort's rates, scouted from `life.start` to `life.end`."""

    life: Book
    dates: Floats  # times at which anything jumps, with both ends
    smooth: Floats  # further times that rates need
    jumps: Floats  # sojourns at which anything jumps, the sharpest first
    sojourns: Floats  # those, and further sojourns that rates need, from 0 to the longest
    times: Floats
    leaving: Floats  # [state, time, range of sojourn]: the rate of exit
    cycling: Floats  # [time]: a bound on how fast lives can leave a state and come back


def probe(plan: Plan, life: Book, longest: float) -> Probe:
    start, end = life.start[0], life.end[0]
    known = [plan.dates(end), plan.breaks("age") - life.issue_age, plan.breaks("year") - life.issue_year]
    ends = np.array([start, end])
    known += [start + plan.basis.curve_terms, life.today + plan.breaks(FROM_TODAY)]
    dates = distinct(np.concatenate(known), start, end, ends)

    def along_time(at: Floats) -> Points:
        sojourn = np.array([0, 1, 5])[:, None, None]
        return points(plan, life, at, np.where(at > sojourn, sojourn, 0) + 1e-7)

    def along_sojourn(at: Floats) -> Points:
        # A whole number of years puts a jump in the time of entry where whole years of sojourn already fall.
        return points(plan, life, np.full(1, max(np.floor(end), (start + end) / 2)) - 1e-9, at)

    dates, smooth = _knots(plan, along_time, distinct(np.array([1.0, 5.0]), start, end, dates), dates)
    # A formula need not make sense for a sojourn longer than the policy, unless some policy has one.
    limit = np.array([0, longest if longest > end else min(longest, max(np.floor(end), (start + end) / 2) - 1e-8)])
    known_jumps = distinct(plan.breaks("sojourn"), 0, longest, np.array([0, longest]))
    jumps, sojourns = _knots(plan, along_sojourn, distinct(plan.breaks("sojourn"), 0, limit[1], limit), known_jumps)
    sojourns = distinct(sojourns, 0, longest, jumps)
    if sojourns[1] < 1e-4:  # A rate that is infinite at 0, as Weibull's may be, needs ever shorter pieces.
        sojourns = distinct(sojourns[1] / 3.0 ** np.arange(1, 10), 0, longest, sojourns)

    times = np.unique(np.append(np.linspace(start, end, 9)[1:], dates[1:][:: len(dates) // 64 + 1])) - 1e-9
    middles = sojourns[:-1] + np.diff(sojourns) / 8
    at = points(plan, life, times[:, None], np.minimum(middles, times[:, None] + max(longest - (end - start), 1e-7)))
    leaving, moving = np.zeros((2, len(plan.model.states), len(times), len(middles)))
    for name, source, target in zip(plan.model.rates, plan.sources, plan.targets, strict=True):
        rate = plan.model.intensity(name, at)
        leaving[source] += np.where(rate < _CLOSED, rate, 0)
        moving[source] += rate * (target in plan.sources)
    cycling = np.sort(moving.max(axis=2), axis=0)[-2]
    staying = np.exp(-np.cumsum(leaving * np.diff(sojourns), axis=2))
    steps = (np.abs(np.diff(leaving, axis=2)) * staying[:, :, :-1]).max(axis=(0, 1))
    jumps = jumps[1:-1][np.argsort(-steps[np.searchsorted(sojourns, jumps[1:-1]) - 1], kind="stable")]
    return Probe(life, dates, smooth, jumps, sojourns, times, leaving, cycling)


def _knots(plan: Plan, where: Callable[[Floats], Points], edges: Floats, jumps: Floats) -> tuple[Floats, Floats]:
    """`jumps` with any hidden ones added, and the cuts of `edges` that leave every rate smooth."""
    knots, stuck = _halve(plan, where, edges, 2e-8)
    # What stays rough however narrow is a jump, or else a singularity at an edge, to be graded less far.
    if len(stuck):
        jumps = distinct(stuck.round(6), jumps[0] + 2e-6, jumps[-1] - 2e-6, jumps)
        knots, _ = _halve(plan, where, distinct(jumps, edges[0], edges[-1], edges), 1e-5, inside=1e-6)
    return jumps, knots


def _halve(
    plan: Plan, where: Callable[[Floats], Points], edges: Floats, narrowest: float, inside: float = 4e-9
) -> tuple[Floats, Floats]:
    pieces = Pieces(np.zeros(len(edges) - 1, np.int64), edges[:-1], edges[1:])
    pieces = pieces.cut(np.array([1.0, 2, 4, 8, 16, 32, 64]))
    knots, stuck = [], []
    while len(pieces.span):
        if len(pieces.span) > _MOST_PANELS:
            raise InputError("a rate or amount jumps too often to be integrated. It must be smooth between its jumps.")
        width, middle = pieces.end - pieces.start, (pieces.start + pieces.end) / 2
        at = where(middle + POINTS[:, None] * (width / 2 - np.minimum(inside, width / 8)))
        rough, floor = np.zeros(len(width), bool), np.full(len(width), 1e-9)
        values = [plan.model.intensity(name, at) for name in plan.model.rates]
        values += [stream.checked(stream.shape, at) for stream in plan.streams if not stream.survival]
        values += [np.nan_to_num(guard.evaluate(at)) * 1e6 for guard in plan.guards]
        for each in values:
            if each.ndim > 1:
                for samples in each.reshape(-1, *each.shape[-2:]):
                    if samples.shape == (len(POINTS), len(width)):
                        mark_rough(np.array(samples, dtype=float), floor, _TOLERANCE, rough)
        stuck.append(middle[rough & (width < narrowest)])
        rough &= width >= narrowest
        knots.append(pieces.start[~rough])
        pieces = pieces.take(rough).halves()
    return np.concatenate(knots), np.concatenate(stuck)


def panel_edges(expansion: Expansion, scouted: Probe, marks: Floats, bands: Floats, starts: Floats) -> Floats:
    """The times between which entry values are close to cubics. `marks` are times at which results are wanted.

    A policy that starts inside a panel reads its cubics less accurately, so `starts` become edges or narrow them all.
    """
    start, end = scouted.dates[[0, -1]]
    edges, sharp = _corners(expansion, scouted, marks, bands)
    # Before an edge, entry values move at the pace of the fastest exit, and settle as they get further from it.
    fastest = np.interp(edges[1:], scouted.times, scouted.leaving.max(axis=(0, 2))) + 1e-9
    exits = np.where(np.isin(edges[1:], sharp), _EXITS_BEFORE_JUMP, _EXITS_BEFORE_CORNER)
    exits[-1] = _EXITS_BEFORE_END
    layers = (exits / fastest)[:, None] * 2.0 ** np.arange(20)
    layers = np.where((layers < _DEEPEST_LAYER * np.diff(edges)[:, None]) & (layers < _WIDEST), layers, 0)
    edges = distinct(np.append(edges[1:, None] - layers, scouted.smooth), start, end, edges)
    edges = distinct(starts, start, end, edges) if len(starts) <= _MOST_STARTS else edges
    cycling = np.interp(edges[1:], scouted.times, scouted.cycling) + 1e-9
    widest = np.clip(_NARROWEST_FOR_CYCLES, _USUAL_CYCLES / cycling, _MOST_CYCLES / cycling)
    widest = np.minimum(_WIDEST / (1 if len(starts) <= _MOST_STARTS else 2), widest)
    parts = np.maximum(np.ceil(np.diff(edges) / widest - 1e-6), 1)
    if parts.sum() > _MOST_PANELS:
        raise InputError(
            f"with sojourns, these rates and payment dates need {parts.sum():,.0f} steps, and the limit is "
            f"{_MOST_PANELS:,}. Look for two states that lives leave many hundreds of times a year."
        )
    return np.interp(np.arange(parts.sum() + 1), np.append(0, np.cumsum(parts)), edges)


def _corners(expansion: Expansion, scouted: Probe, marks: Floats, bands: Floats) -> tuple[Floats, Floats]:
    """The times at which an entry value jumps or turns a corner, and those of them at which it does so sharply."""
    plan, life, (start, end) = expansion.plan, scouted.life, scouted.dates[[0, -1]]
    edges = distinct(marks, start, end, scouted.dates)
    conditions = np.concatenate([[each.survival for each in plan.streams], *(each.edges for each in plan.streams)])
    # An entry value jumps where a payment date meets a condition, and turns a corner where the end of cover does.
    jumping = [np.subtract.outer(marks, bands), end - conditions, np.add.outer(expansion.began, conditions)]
    jumping.append(end - scouted.jumps)
    jumping += [end - conditions + each.clock for each in expansion.all if each.clock and not each.linked]
    for stream in plan.streams:
        if plan.claim and len(stream.edges) and not stream.per_year:
            # So it does where an amount's jump meets a condition, at a different time for each reading of the clock.
            clocks = {each.clock for each in expansion.all if each.state in stream.where}
            left = distinct(np.subtract.outer(stream.edges, list(clocks)).ravel(), 0, end - start)
            # A move within the claim reads clocks on both sides of its own, so their corners show beyond the last.
            reach = min(last_condition(plan), _WIDEST) * np.linspace(0, 1, _PANELS_BEFORE_JUMP + 1)
            left = np.concatenate([left, *(edge + reach for edge in [0, *stream.edges])])
            jumping.append(np.subtract.outer(_large_jumps(stream, life, scouted.dates), left))
        if stream.per_year and stream.trigger == "while_in":
            dates = np.arange(np.floor(start * stream.per_year), end * stream.per_year + 1) / stream.per_year
            clocks = {each.clock for each in expansion.all if each.state in stream.where}
            turns = [stream.shape.breaks("sojourn"), *(stream.edges - clock for clock in clocks)]
            turns += [scouted.jumps[:_SHARPEST_ON_DATES]] if set(stream.where) & plan.sojourn_states else []
            jumping.append(np.subtract.outer(dates, distinct(np.concatenate(turns), 0, end - start)))
    edges = distinct(np.concatenate([each.ravel() for each in jumping]), start, end, edges)
    sharp = distinct(np.concatenate([marks, *(each.ravel() for each in jumping[:3])]), start, end, np.array([end]))
    if any(stream.dated and set(stream.where) & plan.sojourn_states for stream in plan.streams):
        sharp = edges[1:]
    # If something jumps at time t and something else at sojourn u, the slope of W(s) jumps at s = t - u. There are too
    # many such pairs to take all, so they are added from the sharpest down, up to a budget of panels.
    edges = distinct(np.subtract.outer(marks, scouted.jumps[:_SHARPEST]).ravel(), start, end, edges)
    budget = len(edges) + _CORNERS_A_YEAR * (end - start) + _SPARE_CORNERS
    lags = [*conditions, *scouted.jumps[:_SHARPEST]]
    for dates, lag in product((distinct(plan.breaks("time"), start, end), sharp, scouted.dates), lags):
        finer = distinct(dates - lag, start, end, edges)
        edges = finer if len(finer) <= budget else edges
    return edges, sharp


def _large_jumps(stream: Stream, life: Book, dates: Floats) -> Floats:
    inner = dates[1:-1]
    at = life.points(stream.shape.variables, 0, inner + np.array([[-1e-5], [1e-5]]))
    amounts = stream.checked(stream.shape, {**at, "sojourn": np.full(1, 1e-7)})
    before, after = np.broadcast_to(amounts, (2, len(inner)))
    large = _LARGE_JUMP_IF_SHORT if np.diff(stream.windows).min() < _SHORT_LIMIT else _LARGE_JUMP
    return inner[np.abs(after - before) > large * np.maximum(np.abs(before), np.abs(after))]


def _sojourn_cuts(plan: Plan, scouted: Probe, state: int, bands: Floats) -> tuple[Floats, Floats, float]:
    """For one state: the sojourns to cut at, further cuts after a stay's start, and the sojourn that nobody reaches."""
    cuts = np.append(bands, scouted.sojourns if state in plan.sojourn_states else [])
    rates = scouted.leaving[state]
    early = MOST_EXITS / (rates.max() + 1e-9) * np.array([1, 2, 3, 5])
    least = np.minimum(rates.min(axis=0), np.append(rates.min(axis=0)[1:], np.inf))
    hazard = np.append(0, np.cumsum(least * np.diff(scouted.sojourns)))
    return cuts, early[early < _WIDEST / 2], float(np.interp(_EMPTYING_HAZARD, hazard, scouted.sojourns, right=np.inf))
