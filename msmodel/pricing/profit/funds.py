"""Unit funds and asset shares, for one policy in force, and the benefits that they top up."""

import numpy as np

from msmodel.errors import warn
from msmodel.model.moves import select_states
from msmodel.model.rates import Floats
from msmodel.pricing.costs import first_premium
from msmodel.pricing.profit.outlook import Entry, Lives, Periods
from msmodel.pricing.profit.terms import Fund, Units


def units(periods: Periods, terms: Units, lives: Lives, premium: Floats, growth: Floats) -> tuple[list[Entry], Floats]:
    """Units are bought and charged for as a period starts. They grow, and pay the management charge as it ends.

    The fund of each state is the average of the lives in it, who bring their units with them as they move.
    """
    streams, length = periods.setting.streams, periods.length
    allocated = premium * periods.value(terms.allocation, "the allocation") * (1 - terms.spread)
    bought = allocated * np.array([_premiums_due(periods, state) for (state,) in streams.holders])
    fixed = periods.value(terms.policy_charge, "the policy charge") * length
    risk = periods.value(terms.risk_charge, "the risk charge") * length
    kept = (1 - terms.management_charge) ** length
    guaranteed = np.zeros(length.shape)
    for k in streams.paid_from_fund.values():
        if periods.plan.streams[k].trigger == "on":
            guaranteed = np.maximum(guaranteed, periods.benefit(k))
    origins = None if (bought == bought[0]).all() else _origins(lives)
    if origins is not None and guaranteed.any():
        warn(
            "Lives that stop paying hold fewer units. A guaranteed sum is compared with the average fund of the lives "
            "in each state, so its cost is understated."
        )
    fund, mixed, early, late = np.zeros((4, *bought.shape))
    fund[:, :, 0] = mixed[:, :, 0] = periods.points.fund
    for k in range(1, length.shape[1]):
        held = mixed[:, :, k - 1] + bought[:, :, k]
        early[:, :, k] = np.minimum(held, fixed[:, k] + risk[:, k] * np.maximum(guaranteed[:, k] - held, 0))
        grown = (held - early[:, :, k]) * growth[:, k]
        fund[:, :, k] = grown * kept[:, k]
        late[:, :, k] = grown - fund[:, :, k]
        mixed[:, :, k] = fund[:, :, k] if origins is None else (origins[..., k] * fund[:, :, k]).sum(axis=1)
    entries = []
    for holder, running in enumerate(streams.running):
        at = {"on": fund[holder], "at_end": mixed[holder]}
        entries += [
            Entry("allocation", running, -periods.per_period(bought[holder])),
            Entry("charges", running, periods.per_period(early[holder])),
            Entry("charges", running, periods.per_period(late[holder]), late=True),
            *(
                Entry("units_released", way[holder], held)
                for way, held in zip(streams.leaving, at.values(), strict=True)
            ),
        ]
        for name, k in streams.paid_from_fund.items():
            share = periods.value(terms.pays[name], f"the share of {name}")
            excess = share * at[periods.plan.streams[k].trigger] - periods.benefit(k)
            entries.append(Entry("claims", streams.topped_up[name][holder], -np.maximum(excess, 0)))
    return entries, fund


def _premiums_due(periods: Periods, state: int) -> Floats:
    """Units are still bought while premiums are waived, but not in a state that pays none."""
    plan, payers = periods.plan, periods.setting.contract.premium.while_in
    if state not in select_states(payers or plan.model.states[:1], plan.model.states):
        return np.zeros(periods.length.shape)
    own = [k for k in periods.setting.streams.premiums if state in plan.streams[k].where and plan.streams[k].until]
    return periods.due(own[0] if own else first_premium(plan))


def _origins(lives: Lives) -> Floats:
    """[holder, holder as the period starts, policy, period]: where the lives in each state at its end came from."""
    plan, states = lives.plan, [state for (state,) in lives.setting.streams.holders]
    found = np.zeros((len(states), len(states), *lives.discount.shape))
    for k, state in enumerate(states):
        found[k, k] = lives.closing[:, :, state]
    for move, (source, target) in enumerate(zip(plan.sources, plan.targets, strict=True)):
        if source in states and target in states:
            found[states.index(target), states.index(source)] += lives.rows.get(("move", move), 0)
            found[states.index(target), states.index(target)] -= lives.rows.get(("move", move), 0)
    total = found.clip(0).sum(axis=1, keepdims=True)
    return np.where(total > 0, found.clip(0) / np.where(total > 0, total, 1), np.eye(len(states))[:, :, None, None])


def asset_share(periods: Periods, terms: Fund, lives: Lives, entries: list[Entry]) -> tuple[list[Entry], Floats]:
    """All cash flows, accumulated and shared among the policies in force.

    Those that leave in a period take their part before the survivors do, at the end of cover.
    """
    streams, shape, own = periods.setting.streams, periods.length.shape, periods.setting.streams.paid_from_fund
    income = sum(
        each.weight * lives.paid(each.stream, with_interest=True) for each in entries if each.stream not in own.values()
    )
    growth, in_force = lives.growth, streams.in_force
    opening, closing = (
        lives.opening[:, :, in_force[streams.states]].sum(axis=2),
        lives.closing[:, :, in_force].sum(axis=2),
    )
    opening, closing = np.where(opening > 0, opening, np.inf), np.where(closing > 0, closing, np.inf)
    claims = {
        name: np.broadcast_arrays(
            lives.paid(streams.topped_up[name][0]) * (1 + lives.plan.basis.expenses.share_of(name)),
            periods.benefit(own[name]),
            periods.value(share, f"the share of {name}"),
            periods.length,
        )[:3]
        for name, share in terms.pays.items()
    }
    leaving = [name for name in claims if periods.plan.streams[own[name]].trigger == "on"]
    before, after = np.zeros((2, *shape))
    pool = periods.points.fund
    for k in range(shape[1]):
        pool = pool * growth[:, k] + np.asarray(income)[:, k]
        before[:, k] = pool / opening[:, k]
        for count, amount, share in (claims[name] for name in leaving):
            pool = pool - count[:, k] * np.maximum(amount[:, k], share[:, k] * before[:, k])
        after[:, k] = pool / closing[:, k]
    excess = {
        name: share * (before if name in leaving else after) - amount for name, (_, amount, share) in claims.items()
    }
    return [Entry("claims", streams.topped_up[name][0], -np.maximum(each, 0)) for name, each in excess.items()], after[
        None
    ]
