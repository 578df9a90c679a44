"""Gross premiums: by equivalence, or for a target."""

from collections.abc import Callable

import numpy as np

from msmodel.model.rates import Floats
from msmodel.pricing.profit.accounts import Accounts
from msmodel.pricing.profit.terms import Target

_TOLERANCE = 1e-12
_WIDENINGS = 12


def equivalence_premium(accounts: Accounts) -> Floats:
    """On the pricing basis, before reinsurance and tax. NaN where there is none."""
    basis = accounts.pricing
    return _root(lambda premium: basis.value(basis.entries(premium)[0]), len(basis.growth), accounts.terms.fund is None)


def target_premium(accounts: Accounts, target: Target) -> Floats:
    """NaN where no premium gives the insurer its target."""
    terms = accounts.terms
    discount = accounts.discount(terms.discount_rate if target.irr is None else target.irr)
    wanted = 0 if target.npv is None else accounts.periods.value(target.npv, "the target", least=-np.inf)[:, 0]

    def surplus(premium: Floats) -> Floats:
        value = (accounts.of("insurer", premium)["profit"].sum(axis=2) * discount).sum(axis=1) - wanted
        return value - target.margin * accounts.premiums_value(premium, discount) if target.margin else value

    linear = not (terms.fund or terms.zeroise or terms.solvency.reserve or terms.solvency.sum_at_risk)
    return _root(surplus, len(discount), linear)


def _root(surplus: Callable[[Floats], Floats], count: int, linear: bool) -> Floats:
    """The premium of 0 or more at which `surplus` rises to 0."""
    low = np.zeros(count)
    at_zero = surplus(low)
    high = np.where(at_zero < 0, -at_zero, 1)
    at_high = surplus(high)
    if linear:
        rise = at_high - at_zero
        found: Floats = -at_zero * high / np.where(rise > 1e-9 * high, rise, np.nan)
    else:
        found = _bracketed(surplus, high, at_zero, at_high)
    return np.where(at_zero < 0, found, np.where(at_zero == 0, 0, np.nan))


def _bracketed(surplus: Callable[[Floats], Floats], high: Floats, at_zero: Floats, at_high: Floats) -> Floats:
    from scipy.optimize.elementwise import find_root

    # When a fund pays back every surplus, all higher premiums give 0 too. The allowance finds the least of them.
    allowance, low = _TOLERANCE * np.abs(at_zero), np.zeros(len(high))
    for _ in range(_WIDENINGS):
        if not (short := (at_zero < 0) & (at_high + allowance < 0)).any():
            break
        low, high = np.where(short, high, low), np.where(short, 4 * high, high)
        at_high = surplus(high)

    def some(premium: Floats, rows: np.ndarray) -> Floats:
        every = high.copy()
        every[rows] = premium
        return (surplus(every) + allowance)[rows]

    result = find_root(some, (low, high), args=(np.arange(len(high)),), tolerances={"xrtol": 1e-11})
    return np.where(result.success, result.x, np.nan)
