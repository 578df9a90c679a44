"""Unit funds and asset shares, for one policy in force, and the benefits that they top up."""

import numpy as np

from msmodel.model.rates import Floats
from msmodel.pricing.profit.outlook import Entry, Lives, Periods
from msmodel.pricing.profit.terms import Fund, Units


def units(periods: Periods, terms: Units, premium: Floats, growth: Floats) -> tuple[list[Entry], Floats]:
    """Units are bought and charged for as a period starts. They grow, and pay the management charge as it ends."""
    streams, length = periods.setting.streams, periods.length
    bought = premium * periods.due * periods.value(terms.allocation, "the allocation") * (1 - terms.spread)
    fixed = periods.value(terms.policy_charge, "the policy charge") * length
    risk = periods.value(terms.risk_charge, "the risk charge") * length
    kept = (1 - terms.management_charge) ** length
    guaranteed = np.zeros(length.shape)
    for k in (streams.benefits[name] for name in terms.pays):
        if streams.all[k].trigger == "on":
            guaranteed = np.maximum(guaranteed, periods.benefit(k))
    fund, early, late = np.zeros((3, *length.shape))
    fund[:, 0] = periods.points.fund
    for k in range(1, length.shape[1]):
        held = fund[:, k - 1] + bought[:, k]
        early[:, k] = np.minimum(held, fixed[:, k] + risk[:, k] * np.maximum(guaranteed[:, k] - held, 0))
        grown = (held - early[:, k]) * growth[:, k]
        fund[:, k] = grown * kept[:, k]
        late[:, k] = grown - fund[:, k]
    entries = [
        Entry("allocation", streams.running, -periods.per_period(bought)),
        Entry("charges", streams.running, periods.per_period(early)),
        Entry("charges", streams.running, periods.per_period(late), late=True),
        *(Entry("units_released", stream, fund) for stream in streams.leaving),
    ]
    for name, share in terms.pays.items():
        excess = periods.value(share, f"the share of {name}") * fund - periods.benefit(streams.benefits[name])
        entries.append(Entry("claims", streams.paid_from_fund[name], -np.maximum(excess, 0)))
    return entries, fund


def asset_share(periods: Periods, terms: Fund, lives: Lives, entries: list[Entry]) -> tuple[list[Entry], Floats]:
    """All cash flows, accumulated and shared among the policies in force.

    Those that leave in a period take their part before the survivors do, at the end of cover.
    """
    streams, life, shape = periods.setting.streams, periods.life, periods.length.shape
    paid, worth = lives.in_all[..., 0]
    own = {streams.benefits[name] for name in terms.pays}
    income = sum(each.weight * worth[each.stream, life] for each in entries if each.stream not in own)
    loading, growth = 1 + lives.plan.basis.expenses.claim_share, lives.growth[life]
    opening, closing = (each[life][:, :, streams.in_force].sum(axis=2) for each in (lives.opening, lives.closing))
    opening, closing = np.where(opening > 0, opening, np.inf), np.where(closing > 0, closing, np.inf)
    claims = {
        name: np.broadcast_arrays(
            paid[streams.paid_from_fund[name], life],
            periods.benefit(streams.benefits[name]),
            periods.value(share, f"the share of {name}"),
        )
        for name, share in terms.pays.items()
    }
    leaving = [name for name in claims if streams.all[streams.benefits[name]].trigger == "on"]
    before, after = np.zeros((2, *shape))
    pool = periods.points.fund
    for k in range(shape[1]):
        pool = pool * growth[:, k] + np.asarray(income)[:, k]
        before[:, k] = pool / opening[:, k]
        for count, amount, share in (claims[name] for name in leaving):
            pool = pool - loading * count[:, k] * np.maximum(amount[:, k], share[:, k] * before[:, k])
        after[:, k] = pool / closing[:, k]
    excess = {
        name: share * (before if name in leaving else after) - amount for name, (_, amount, share) in claims.items()
    }
    return [Entry("claims", streams.paid_from_fund[name], -np.maximum(each, 0)) for name, each in excess.items()], after
