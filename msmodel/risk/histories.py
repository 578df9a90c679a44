"""Simulated lives, written as the histories that a study reads."""

import numpy as np
import pandas as pd

from msmodel.engine.lives import Stays, draw, empty_stays
from msmodel.engine.payments import pay_annuities
from msmodel.engine.scenarios import ScenarioTotals, empty_receipts
from msmodel.errors import InputError
from msmodel.model import Basis, Contract, Model
from msmodel.model.plan import Plan, make_plan
from msmodel.model.policies import as_frame
from msmodel.model.rates import Integers
from msmodel.projection.portfolio import for_equations
from msmodel.projection.simulation.cohorts import NO_POINTS, TOO_MANY_STAYS, Cohort, cohorts_of, scenario_keys
from msmodel.risk.uncertainty import check_run

MAX_LIVES = 5_000_000


def sample_histories(
    model: Model,
    policies: pd.DataFrame,
    contract: Contract | None = None,
    basis: Basis | None = None,
    *,
    years: float | None = None,
    seed: int = 1,
) -> pd.DataFrame:
    """Simulate the `count` lives of each policy on the best estimate, and list their stays.

    Parameters
    ----------
    model, policies
        As for `project`.
    contract
        Gives the end of cover, and any lifetime limit that ends a policy.
    basis
        Gives only the clock, which is continuous by default.
    years
        How long to follow the lives from today, in place of the end of cover.
    seed
        The same seed gives the same lives.

    Returns
    -------
    DataFrame
        The columns are id, from, to (empty if the stay is cut short), start_age, end_age, the clocks at its start, and
        the covariates that the rates read. Stays in a state with no way out are left out.

    >>> lives = sample_histories(Model({"alive -> dead": 0.1}), pd.DataFrame({"age": [40], "count": [1000]}), years=5)
    >>> len(lives), round(float(lives["to"].eq("dead").mean()), 1)
    (1000, 0.4)
    """
    check_run(2, seed)
    basis = basis or Basis(interest=0)
    plan = make_plan(model, contract, basis) if contract else Plan(model, (), basis)
    book = plan.read(as_frame(policies), contract, years)
    if book.count.sum() > MAX_LIVES:
        raise InputError(
            f"histories are for at most {MAX_LIVES:,} lives, not {book.count.sum():,.0f}. Lower the counts."
        )
    key = scenario_keys(seed, 1)[0]
    if not book.running.any():
        raise InputError("the cover of every policy has already ended, so there are no lives to follow.")
    found = pd.concat(
        _stays(Cohort(each, part.take(rows)), chosen[rows], key)
        for chosen, each, part in for_equations(plan, book)
        for rows in cohorts_of(each, part)
    )
    found = found.sort_values("policy", kind="stable")
    life = found["opening"].cumsum().to_numpy()
    kept = found["state"].isin(plan.sources).to_numpy() & (found["start"] < book.end[found["policy"]]).to_numpy()
    policy, opening, state, target, start, end = (found[name].to_numpy()[kept] for name in found.columns)
    names = np.array([*model.states, ""], dtype=object)
    columns = {"id": life[kept], "from": names[state], "to": names[target]}
    columns |= {"start_age": book.issue_age[policy] + start, "end_age": book.issue_age[policy] + end}
    columns |= {"start_time": start, "start_sojourn": book.sojourn[policy] * opening}
    if "year" in model.variables:
        columns["start_year"] = book.issue_year[policy] + start
    return pd.DataFrame(
        columns | {name: each[policy] for name, each in book.covariates.items() if name in model.variables}
    )


def _stays(cohort: Cohort, rows: Integers, key: np.uint64) -> pd.DataFrame:
    kinds, moves = len(cohort.plan.streams), cohort.hazards.best
    lives = cohort.lives(rows, cohort.policies.count, np.zeros((len(rows), kinds)))
    totals = ScenarioTotals(
        np.zeros((1, 1, 2 * kinds)), np.zeros((0, 0, 0)), np.zeros((0, 0, 0, 0)), np.zeros((0, 0, 0))
    )
    receipts = empty_receipts(totals, np.ones(kinds), len(cohort.grid.edges))
    stays, batches, policy, life = empty_stays(len(moves.linked)), [], 0, 0
    while policy < len(rows):
        count, policy, life = draw(cohort.grid, moves, lives, 0, key, NO_POINTS, policy, life, stays)
        if count < 0:
            raise InputError(TOO_MANY_STAYS)
        # Only the payments know when a pool runs out and ends the policy.
        pay_annuities(cohort.grid, cohort.streams, lives, stays, count, receipts)
        batches.append([column[:count].copy() for column in stays])
    every = Stays(*map(np.concatenate, zip(*batches, strict=True)))
    columns = {"policy": rows[every.policy], "opening": every.opening, "state": every.state}
    target = np.append(moves.target, -1)[every.move]
    return pd.DataFrame(columns | {"target": target, "start": every.start, "end": every.end})
