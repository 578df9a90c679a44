"""Kolmogorov's, Thiele's and Norberg's equations, written as one sparse linear system.

With b_j paid a year in state j, b_jk paid on a move, and v the discount factor:

    Kolmogorov's forward equation   dP_ij/dt = sum_k P_ik mu_kj - P_ij sum_k mu_jk
    Thiele's equation               dV_j/dt = delta V_j - b_j - sum_k mu_jk (b_jk + V_k - V_j)

Let X be the present value of the payments in a span of time, and G_ij(z) = E[exp(z X); in j at its end | in i at its
start]. This *propagator* solves

    dG_ij/dt = sum_k G_ik mu_kj exp(z v b_kj) + G_ij (z v b_j - sum_k mu_jk).

As a power series in z, its constant term is Kolmogorov's equation. The first power is the forward form of Thiele's, and
the second and third are Norberg's equations for the moments. Propagators of consecutive spans multiply as matrices,
which lets policies share them. There is one z for each component of the payments. The highest power is summed over j,
since no product needs more.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from msmodel.engine.compiled import Floats, Integers

Monomial = tuple[int, ...]  # The components multiplied together, sorted, with repeats.


class Payment(NamedTuple):
    """`weight` times sampled function number `function`, paid to `component` in a state or on a move."""

    function: int
    component: int
    where: int
    weight: float


class Circuit(NamedTuple):
    """Products of sampled functions. Register 0 holds 1, and register f + 1 holds function f.

    Each operation adds factor * register[left] * register[right] to register[target]. Each term then feeds
    sign * register into entry `to` of a propagator, from entry `origin`.
    """

    registers: int
    operations: Integers  # target, left, right
    factors: Floats
    terms: Integers  # to, origin, register, sign


class System(NamedTuple):
    states: int
    entries: int  # in one row of a propagator
    resolved: int  # how many leading entries are kept apart by end state
    flow: Circuit  # the derivative of a row
    lumps: Circuit  # a row just after the payments that open a piece; a term's origin is the row
    exits: Integers  # each move's state of origin, and its function
    idle: np.ndarray  # states that nobody leaves and that pay nothing
    products: Integers  # left offset, right entry, result entry
    monomials: Integers  # each entry's components, padded with -1
    ends: Integers  # each entry's end state, or 0 where summed


class _Builder:
    def __init__(self, functions: int) -> None:
        self.registers = functions + 1
        self.operations: list[tuple[int, int, int]] = []
        self.factors: list[float] = []
        self.terms: list[tuple[int, int, int, int]] = []

    def sum(self, products: Sequence[tuple[float, int, int]]) -> int:
        if len(products) == 1 and products[0][0] == 1 and 0 in products[0][1:]:
            return max(products[0][1:])
        for factor, left, right in products:
            self.operations.append((self.registers, left, right))
            self.factors.append(factor)
        self.registers += 1
        return self.registers - 1

    def amounts(self, payments: Sequence[Payment], where: int, discount: int) -> dict[int, int]:
        """The register of each component's discounted amount in one state, or on one move."""
        here = [each for each in payments if each.where == where]
        return {
            component: self.sum(
                [(each.weight, each.function + 1, discount) for each in here if each.component == component]
            )
            for component in sorted({each.component for each in here})
        }

    def exponential(self, first: int, amounts: dict[int, int], monomials: Sequence[Monomial]) -> dict[Monomial, int]:
        """The registers of the power series of first * exp(amounts)."""
        series: dict[Monomial, int] = {(): first}
        for monomial in monomials[1:]:
            if set(monomial) <= amounts.keys():
                last = monomial[-1]
                series[monomial] = self.sum([(1 / monomial.count(last), series[monomial[:-1]], amounts[last])])
        return series

    def circuit(self) -> Circuit:
        operations = np.array(self.operations, np.int64).reshape(-1, 3)
        return Circuit(
            self.registers, operations, np.array(self.factors, float), np.array(self.terms, np.int64).reshape(-1, 4)
        )


def build_system(
    states: int,
    moves: Sequence[tuple[int, int, int]],
    functions: int,
    *,
    in_states: Sequence[Payment],
    on_moves: Sequence[Payment],
    on_dates: Sequence[Payment],
    lumps: int,
    components: int,
    order: int,
) -> System:
    """`moves` holds each origin, destination and function. Function 0 is the discount factor, and -1 is 1."""
    monomials = [each for size in range(order + 1) for each in combinations_with_replacement(range(components), size)]
    lower = [each for each in monomials if len(each) < order]
    slots = [(each, end) for each in monomials for end in range(states if len(each) < order else 1)]
    position = {slot: entry for entry, slot in enumerate(slots)}

    def entry(left: Monomial, right: Monomial, end: int) -> int:
        return position[tuple(sorted(left + right)), end if len(left + right) < order else 0]

    flow, opening = _Builder(functions), _Builder(lumps)

    def feed(series: dict[Monomial, int], source: int, target: int, sign: int = 1) -> None:
        for right, register in series.items():
            for left in lower:
                if len(left + right) <= order:
                    flow.terms.append((entry(left, right, target), position[left, source], register, sign))

    for move, (source, target, function) in enumerate(moves):  # G_ik mu_kj exp(z v b_kj)
        feed(flow.exponential(function + 1, flow.amounts(on_moves, move, 1), monomials), source, target)
    for state in range(states):
        if leaving := [(1.0, function + 1, 0) for source, _, function in moves if source == state]:
            feed({(): flow.sum(leaving)}, state, state, -1)  # -G_ij sum_k mu_jk
        # G_ij z v b_j
        feed({(each,): register for each, register in flow.amounts(in_states, state, 1).items()}, state, state)
        for monomial, register in opening.exponential(0, opening.amounts(on_dates, state, 0), monomials).items():
            opening.terms.append((entry((), monomial, state), state, register, 1))

    busy = {move[0] for move in moves} | {each.where for each in in_states}
    products = [
        (position[left, 0], position[right, end], entry(left, right, end))
        for left in lower
        for right, end in slots
        if len(left + right) <= order
    ]
    return System(
        states=states,
        entries=len(slots),
        resolved=len(lower) * states,
        flow=flow.circuit(),
        lumps=opening.circuit(),
        exits=np.array([(source, function) for source, _, function in moves], np.int64),
        idle=np.array([state not in busy for state in range(states)]),
        products=np.array(products, np.int64),
        monomials=np.array([each + (-1,) * (3 - len(each)) for each, _ in slots], np.int64),
        ends=np.array([end for _, end in slots], np.int64),
    )
