"""What a panel's fitted rates expect of it: its prevalence, and the moves and exposure between its visits."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from msmodel.engine.panel import advance
from msmodel.generator.likelihood import STEP, Likelihood
from msmodel.model.fields import MAX_YEARS
from msmodel.model.rates import CLOCKS, Floats, Integers

_TIMES = 10
_FOLLOWED = 0.9
"""The comparison ends when this share of the lives has left observation."""
_MOST_LIVES = 20_000


def observed_and_expected(likelihood: Likelihood, weights: Floats) -> pd.DataFrame:
    """The columns time, state, observed and expected, and the number of `visits` behind each time.

    Absorbing states are observed as by Aalen-Johansen, so that lives who drop out bias nothing. The living are shared
    out as at the visits nearest to each time. No state is carried forward from an older visit, which would lag.
    """
    visits, space = likelihood.visits, likelihood.space
    size, firsts = len(space.states), np.flatnonzero(visits.opens)
    since = visits.time - np.repeat(visits.time[firsts], np.diff(firsts, append=len(visits.time)))
    is_live = np.append(space.live, np.ones(len(visits.labels) - size, bool))[visits.seen]
    # A life's record ends at its first row in an absorbing state, or else at its last visit.
    lasts = np.maximum.reduceat(
        np.where(is_live | visits.opens | np.roll(is_live, 1), np.arange(len(since)), 0), firsts
    )
    followed = lasts > firsts
    firsts, lasts = firsts[followed], lasts[followed]
    spacing = _round_step(float(np.quantile(since[lasts], _FOLLOWED)) / _TIMES)
    grid = spacing * np.arange(int(np.quantile(since[lasts], _FOLLOWED) / spacing + 1e-9) + 1)

    routine = is_live & (visits.seen < size) & ~visits.exact[visits.seen] | visits.opens & is_live
    routine &= np.isin(visits.life, visits.life[firsts])
    slot = np.where(visits.opens, 0, np.maximum(np.round(since / spacing), 1)).astype(np.int64)
    routine &= (slot < len(grid)) & (visits.opens | (since >= spacing / 2))
    counts = np.bincount(slot[routine] * size + visits.seen[routine], minlength=len(grid) * size).reshape(-1, size)
    met = counts.sum(axis=1)
    times = np.bincount(slot[routine], since[routine], len(grid))[met > 0] / met[met > 0]
    observed = _absorbed(since[lasts], np.where(is_live[lasts], -1, visits.seen[lasts]), times, size)
    observed += (1 - observed.sum(axis=1, keepdims=True)) * (counts[met > 0] / met[met > 0, None])
    chosen = firsts[:: -(-len(firsts) // _MOST_LIVES)]
    return pd.DataFrame(
        {
            "time": np.repeat(times, size),
            "state": np.tile(np.array(space.states, dtype=object), len(times)),
            "visits": np.repeat(met[met > 0], size),
            "observed": observed.ravel(),
            "expected": _expected(likelihood, weights, chosen, times).ravel(),
        }
    )


def _round_step(least: float) -> float:
    unit = 10.0 ** np.floor(np.log10(max(least, 1e-6)))
    return float(next(unit * each for each in (1, 2, 5, 10) if unit * each >= least))


def _absorbed(ends: Floats, fates: Integers, times: Floats, size: int) -> Floats:
    """[time, state]: the cumulative incidence of each absorbing state. A fate of -1 is a life that dropped out."""
    order = np.lexsort((fates < 0, ends))
    ends, fates = ends[order], fates[order]
    hazard = (fates >= 0) / np.arange(len(ends), 0, -1)
    mass = np.cumprod(np.append(1, 1 - hazard))[:-1] * hazard
    reached = np.searchsorted(ends, times + 1e-9)
    return np.column_stack([np.append(0, np.cumsum(mass * (fates == state)))[reached] for state in range(size)])


def _expected(likelihood: Likelihood, weights: Floats, firsts: Integers, times: Floats) -> Floats:
    """Each life is projected from the state and covariates of its first visit."""
    visits, space = likelihood.visits, likelihood.space
    fixed = {name: values[firsts] for name, values in (visits.values | likelihood.clocks).items()}
    shares: Floats = np.eye(len(space.states))[visits.seen[firsts]]
    means, now = [], 0.0
    for time in times:
        steps = int(np.ceil((time - now) / STEP))
        for step in range(steps):
            length = (time - now) / steps
            clocks = {name: fixed[name] + now + (step + 0.5) * length for name in fixed.keys() & CLOCKS}
            rates = likelihood.rates(weights, fixed | clocks, len(firsts))
            shares = advance(shares, rates, length, space.sources, space.targets)
        means.append(shares.mean(axis=0))
        now = time
    return np.array(means)


def imputed_totals(likelihood: Likelihood, weights: Floats) -> pd.DataFrame:
    """Each move's expected events and exposure, by whole age and every factor. Other variables are summed over time."""
    factors = sorted({each.variable for block in likelihood.blocks for each in block.form.factors} - {"age"})
    ages, frames = likelihood.clocks.get("age", likelihood.visits.values.get("age")), []
    for number, batch in enumerate(likelihood.batches):
        found, at, years = likelihood.expected(weights, number), likelihood.points(batch), batch.lengths.clip(1e-12)
        columns = {("years", ""): years}
        for name in at.keys() - {"age", *factors}:
            if at[name].dtype != object:
                columns["sum", name] = at[name] * years
        for place, move in enumerate(likelihood.names):
            columns["events", move], columns["exposure", move] = found.events[:, place], found.exposure[:, place]
        age = 0 * years if ages is None else np.floor(ages[batch.visit - 1] + batch.elapsed)
        keys = {
            "age": age,
            "width": np.full(len(age), MAX_YEARS if ages is None else 1),
            **{name: at[name] for name in factors},
        }
        frames.append(pd.DataFrame(columns).groupby([pd.Series(each, name=name) for name, each in keys.items()]).sum())
    return pd.concat(frames)


def imputed_cells(totals: pd.DataFrame, move: str, variables: Sequence[str]) -> pd.DataFrame:
    """One move's cells, as a `Fit` holds them. A variable that is no factor takes its mean in the cell."""
    factors = [name for name in variables if name in totals.index.names and name != "age"]
    sums = totals.groupby([*factors, "age", "width"]).sum()
    means = {name: sums["sum", name] / sums["years", ""] for name in variables if name not in ("age", *factors)}
    cells = pd.DataFrame({**means, "events": sums["events", move], "exposure": sums["exposure", move]})
    return cells[cells["exposure"] > 0].reset_index()
