"""Where to cut time and sojourn for one life, found by probing its rates."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from msmodel.engine.chebyshev import POINTS, mark_rough
from msmodel.errors import InputError
from msmodel.model.plan import Plan
from msmodel.model.policies import SAME_TIME, Book
from msmodel.model.rates import Floats, Points
from msmodel.projection.semimarkov.kinds import Kinds
from msmodel.projection.timeline import Pieces

_TOLERANCE = 3e-6  # of the probe's Chebyshev terms. A cubic then follows each piece closely enough.
_WIDEST = 0.5
_CLOSED = 1e5  # An exit this fast empties its state at once, and leaves nothing to resolve.
_MOST_PANELS = 20_000
_CORNERS_A_YEAR = 4
_SHARPEST = 14
_MOST_STARTS = 12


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
    """One life's rates, scouted from `life.start` to `life.end`."""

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
    dates = distinct(np.concatenate([*known, plan.basis.curve_terms + start]), start, end, ends)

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
    return Probe(dates, smooth, jumps, sojourns, times, leaving, cycling)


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


def panel_edges(kinds: Kinds, scouted: Probe, marks: Floats, bands: Floats, starts: Floats) -> Floats:
    """The times between which entry values are close to cubics. `marks` are times at which results are wanted.

    A policy that starts inside a panel reads its cubics less accurately, so `starts` become edges or narrow them all.
    """
    plan, (start, end) = kinds.plan, scouted.dates[[0, -1]]
    edges = distinct(marks, start, end, scouted.dates)
    conditions = np.concatenate([[each.survival for each in plan.streams], *(each.edges for each in plan.streams)])
    # An entry value jumps where a payment date meets a condition, and turns a corner where the end of cover does.
    jumping = [np.subtract.outer(marks, bands), end - conditions, end - scouted.jumps]
    jumping += [end - conditions + kind.clock for kind in kinds.all if kind.clock and not kind.linked]
    for stream in plan.streams:
        if stream.per_year and stream.trigger == "while_in":
            dates = np.arange(np.floor(start * stream.per_year), end * stream.per_year + 1) / stream.per_year
            clocks = {kind.clock for kind in kinds.all if kind.state in stream.where}
            turns = [stream.shape.breaks("sojourn"), *(stream.edges - clock for clock in clocks)]
            turns += [scouted.jumps[:3]] if set(stream.where) & plan.sojourn_states else []
            jumping.append(np.subtract.outer(dates, distinct(np.concatenate(turns), 0, end - start)))
    edges = distinct(np.concatenate([each.ravel() for each in jumping]), start, end, edges)
    sharp = distinct(np.concatenate([marks, *(each.ravel() for each in jumping[:2])]), start, end, np.array([end]))
    if any(stream.dated and set(stream.where) & plan.sojourn_states for stream in plan.streams):
        sharp = edges[1:]
    # Milder corners follow wherever any date meets any jump in sojourn. The sharpest come first, while there is room.
    edges = distinct(np.subtract.outer(marks, scouted.jumps[:_SHARPEST]).ravel(), start, end, edges)
    room, lags = len(edges) + _CORNERS_A_YEAR * (end - start) + 50, [*conditions, *scouted.jumps[:_SHARPEST]]
    for dates, lag in product((distinct(plan.breaks("time"), start, end), sharp, scouted.dates), lags):
        finer = distinct(dates - lag, start, end, edges)
        edges = finer if len(finer) <= room else edges

    # Before an edge, entry values move at the pace of the fastest exit, and settle as they get further from it.
    fastest = np.interp(edges[1:], scouted.times, scouted.leaving.max(axis=(0, 2))) + 1e-9
    exits = np.where(np.isin(edges[1:], sharp), 3.2, 6.4)
    exits[-1] = 0.8
    layers = (exits / fastest)[:, None] * 2.0 ** np.arange(20)
    layers = np.where((layers < 0.8 * np.diff(edges)[:, None]) & (layers < _WIDEST), layers, 0)
    edges = distinct(np.append(edges[1:, None] - layers, scouted.smooth), start, end, edges)
    edges = distinct(starts, start, end, edges) if len(starts) <= _MOST_STARTS else edges
    cycling = np.interp(edges[1:], scouted.times, scouted.cycling) + 1e-9
    widest = np.minimum(
        _WIDEST / (1 if len(starts) <= _MOST_STARTS else 2), np.clip(1 / 24, 0.6 / cycling, 2 / cycling)
    )
    parts = np.maximum(np.ceil(np.diff(edges) / widest - 1e-6), 1)
    if parts.sum() > _MOST_PANELS:
        raise InputError(
            f"with sojourns, these rates and payment dates need {parts.sum():,.0f} steps, and the limit is "
            f"{_MOST_PANELS:,}. Look for two states that lives leave many hundreds of times a year."
        )
    return np.interp(np.arange(parts.sum() + 1), np.append(0, np.cumsum(parts)), edges)


def sojourn_cuts(kinds: Kinds, scouted: Probe, number: int, bands: Floats) -> tuple[Floats, Floats, float]:
    """For one kind: the sojourns to cut at, further cuts after a stay's start, and the sojourn that nobody reaches."""
    state = kinds.all[number].state
    cuts = np.append(kinds.cuts(number), bands)
    if state in kinds.plan.sojourn_states:
        cuts = np.append(cuts, scouted.sojourns)
    rates = scouted.leaving[state]
    early = 2.5 / (rates.max() + 1e-9) * np.array([1, 2, 3, 5])
    least = np.minimum(rates.min(axis=0), np.append(rates.min(axis=0)[1:], np.inf))
    hazard = np.append(0, np.cumsum(least * np.diff(scouted.sojourns)))
    return (
        distinct(cuts, 0, np.inf),
        early[early < _WIDEST / 2],
        float(np.interp(50, hazard, scouted.sojourns, right=np.inf)),
    )
