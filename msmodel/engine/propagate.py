"""Products of each policy's propagators. With P the transition matrix of a span, and c its expected payments:

forwards    p(t + h) = p(t) P                     the Chapman-Kolmogorov equation
backwards   V_i(t) = c_i + sum_j P_ij V_j(t + h)  Thiele's equation over a whole span, in values at one date
"""

from typing import NamedTuple

import numpy as np

from msmodel.engine.chebyshev import polynomial
from msmodel.engine.compiled import Floats, Integers, kernel
from msmodel.engine.system import System


class Propagators(NamedTuple):
    """Each policy's propagators. Those from `shared_from` up to `shared_to` are polynomials in issue age."""

    spans: Integers
    shared_from: Integers
    shared_to: Integers
    shared_first: Integers  # the row of `shared` for span `shared_from`
    position: Floats  # the issue age, from -1 to 1 across those that share
    shared: Floats  # [span, power, entry and start state]
    own_first: Integers
    own: Floats  # [span, entry and start state], for the other spans in order


@kernel
def _load(table: Propagators, policy: int, span: int, result: Floats) -> None:
    low, high = table.shared_from[policy], table.shared_to[policy]
    if low <= span < high:
        row, at = table.shared_first[policy] + span - low, table.position[policy]
        for cell in range(len(result)):
            result[cell] = polynomial(table.shared, row, cell, at)
    else:
        row = table.own_first[policy] + (span if span < low else span - (high - low))
        for cell in range(len(result)):
            result[cell] = table.own[row, cell]


@kernel
def _advance(step: Floats, now: Floats, later: Floats) -> None:
    """Move the probabilities `now` through one span. Its payments are left in `later`, after the states."""
    states = len(now)
    for entry in range(len(later)):
        total = 0.0
        for start in range(states):
            total += now[start] * step[np.uint64(entry * states + start)]
        later[entry] = total
    for each in range(states):
        now[each] = later[each]


@kernel
def expected_values(table: Propagators, state: Integers, closing: Floats) -> Floats:
    """Expected values, from propagators of order 1 and the `closing[policy, component, state]` payments."""
    policies, components, states = closing.shape
    values = np.zeros((policies, components))
    step, now, later = np.empty((states + components) * states), np.empty(states), np.empty(states + components)
    for policy in range(policies):
        for each in range(states):
            now[each] = each == state[policy]
        for span in range(table.spans[policy]):
            _load(table, policy, span, step)
            _advance(step, now, later)
            for component in range(components):
                values[policy, component] += later[states + component]
        for component in range(components):
            for each in range(states):
                values[policy, component] += now[each] * closing[policy, component, each]
    return values


@kernel
def values_along_curves(
    spans: Integers,
    curve: Integers,
    position: Floats,
    factor: Floats,
    powers: Floats,
    own: Floats,
    state: Integers,
    closing: Floats,
) -> Floats:
    """As `expected_values`, where each span has its own `position` on `powers[curve]`, and a `factor` on its payments.

    Spans whose curve is -1 take the rows of `own` in turn. Other propagators are not stored: that would take longer.
    """
    policies, components, states = closing.shape
    values = np.zeros((policies, components))
    step, now, later = np.empty((states + components) * states), np.empty(states), np.empty(states + components)
    span = taken = 0
    for policy in range(policies):
        for each in range(states):
            now[each] = each == state[policy]
        for _ in range(spans[policy]):
            row, at, size = curve[span], position[span], factor[span]
            span += 1
            if row >= 0:
                for cell in range(len(step)):
                    step[cell] = polynomial(powers, row, cell, at)
            else:
                for cell in range(len(step)):
                    step[cell] = own[taken, cell]
                size, taken = 1.0, taken + 1
            _advance(step, now, later)
            for component in range(components):
                values[policy, component] += size * later[states + component]
        for component in range(components):
            for each in range(states):
                values[policy, component] += now[each] * closing[policy, component, each]
    return values


@kernel
def profiles(
    system: System, table: Propagators, state: Integers, weights: Floats, closing: Floats, order: int
) -> Floats:
    """[quantity, policy, span's start, state]: the probability, then the mean and central moments up to `order`.

    The moments are those of the later components, weighted by `weights[policy]`, with `closing[policy, state]`.
    They are centred span by span, since raw moments over a whole term would cancel most of their digits.
    """
    policies, states, longest = len(state), system.states, table.spans.max()
    result = np.zeros((order + 1, policies, longest + 1, states))
    step, factor = np.empty(system.entries * states), np.empty(system.entries)
    raw = np.empty((longest, states, states, 4))  # E[X^power; end | start]
    degree = (system.monomials >= 0).sum(axis=1)
    for policy in range(policies):
        spans = table.spans[policy]
        for entry in range(system.entries):
            factor[entry] = 1.0
            for power in range(degree[entry]):
                factor[entry] *= (power + 1) * weights[policy, system.monomials[entry, power]]
        result[0, policy, 0, state[policy]] = 1.0
        raw[:spans].fill(0.0)
        for span in range(spans):
            _load(table, policy, span, step)
            for entry in range(system.entries):
                end, power = system.ends[entry], degree[entry]
                for start in range(states):
                    raw[span, start, end, power] += factor[entry] * step[entry * states + start]
            for end in range(states):
                total = 0.0
                for start in range(states):
                    total += result[0, policy, span, start] * raw[span, start, end, 0]
                result[0, policy, span + 1, end] = min(max(total, 0.0), 1.0)
        if order > 0:
            for end in range(states):
                result[1, policy, spans, end] = closing[policy, end]
            for span in range(spans - 1, -1, -1):
                _step_back(raw, span, order, result, policy)
    return result


@kernel
def _step_back(raw: Floats, span: int, order: int, result: Floats, policy: int) -> None:
    states = raw.shape[1]
    for start in range(states):
        mean = variance = third = size = 0.0
        for end in range(states):
            mean += raw[span, start, end, 1] + raw[span, start, end, 0] * result[1, policy, span + 1, end]
        result[1, policy, span, start] = mean
        if order < 2:
            continue
        for end in range(states):
            probability, first, second = raw[span, start, end, 0], raw[span, start, end, 1], raw[span, start, end, 2]
            gap, spread = result[1, policy, span + 1, end] - mean, result[2, policy, span + 1, end]
            variance += second + 2 * first * gap + probability * (gap * gap + spread)
            size += abs(second) + 1e-12 * mean * mean
            if order > 2:
                third += raw[span, start, end, 3] + 3 * second * gap + 3 * first * (gap * gap + spread)
                third += probability * (gap**3 + 3 * gap * spread + result[3, policy, span + 1, end])
        if variance > 1e-12 * size:  # Anything less is the rounding error of a certain payment.
            result[2, policy, span, start] = variance
            if order > 2:
                result[3, policy, span, start] = third
