"""The propagators of pieces of time on which every rate is a polynomial, and their products.

A propagator is stored as [entry, start state], and `system` gives its equation. Pieces are integrated 64 at a time,
side by side, so that the processor's vector units serve any model without a new compile.
"""

import numpy as np

from msmodel.engine.chebyshev import NODES, TO_POWERS
from msmodel.engine.compiled import Floats, Integers, kernel
from msmodel.engine.system import Circuit, System

_LANES = 64
_STEP = 0.5  # The most exits expected in one step. It keeps the eighth-order rule near 1e-10.
_STIFF = 2000.0  # Above this many exits in a piece, squaring is quicker than stepping.
_FROZEN = 2 * _LANES  # Parts of a stiff piece, each with constant rates.


def _eighth_order_rule() -> Floats:
    """Dormand and Prince's tableau, with the weights as a last row and the times as a last column."""
    from scipy.integrate import DOP853

    return np.column_stack([np.vstack([DOP853.A, DOP853.B]), np.append(DOP853.C, 1)])


RULE = _eighth_order_rule()
_STAGES = len(RULE) - 1
_FOURTH_ORDER = np.array([[0, 0, 0, 0, 0], [3, 0, 0, 0, 3], [0, 3, 0, 0, 3], [0, 0, 6, 0, 6], [1, 2, 2, 1, 6]]) / 6


@kernel
def multiply_row(row: Floats, right: Floats, products: Integers, resolved: int, result: Floats) -> None:
    """Carry one row of a propagator through a further propagator."""
    for entry in range(len(row)):
        result[entry] = row[entry] if entry >= resolved else 0.0
    for product in range(len(products)):
        offset, entry = products[product, 0], products[product, 1]
        total = 0.0
        for state in range(right.shape[1]):
            total += row[offset + state] * right[entry, state]
        result[products[product, 2]] += total


@kernel
def _append(left: Floats, right: Floats, products: Integers, resolved: int, work: Floats) -> None:
    for start in range(left.shape[1]):
        for entry in range(len(left)):
            work[0, entry] = left[entry, start]
        multiply_row(work[0], right, products, resolved, work[1])
        for entry in range(len(left)):
            left[entry, start] = work[1, entry]


@kernel
def chain_propagators(
    propagators: Floats, order: Integers, first: Integers, products: Integers, resolved: int
) -> Floats:
    """For each span k, the product of the propagators `order[first[k]:first[k + 1]]`."""
    result = np.empty((len(first) - 1, propagators.shape[1], propagators.shape[2]))
    work = np.empty((2, propagators.shape[1]))
    for span in range(len(result)):
        _copy(propagators[order[first[span]]], result[span])
        for piece in range(first[span] + 1, first[span + 1]):
            _append(result[span], propagators[order[piece]], products, resolved, work)
    return result


@kernel
def accumulate_propagators(propagators: Floats, follows: np.ndarray, products: Integers, resolved: int) -> None:
    """Replace each propagator that `follows` the one before it by the product of all since the last that did not."""
    work, own = np.empty((2, propagators.shape[1])), np.empty(propagators.shape[1:])
    for span in range(len(propagators)):
        if follows[span]:
            _copy(propagators[span], own)
            _copy(propagators[span - 1], propagators[span])
            _append(propagators[span], own, products, resolved, work)


@kernel
def _copy(source: Floats, target: Floats) -> None:
    for row in range(source.shape[0]):
        for column in range(source.shape[1]):
            target[row, column] = source[row, column]


@kernel
def _run(circuit: Circuit, inputs: int, registers: Floats) -> None:
    for lane in range(_LANES):
        registers[0, lane] = 1.0
    for register in range(inputs + 1, len(registers)):
        for lane in range(_LANES):
            registers[register, lane] = 0.0
    for operation in range(len(circuit.factors)):
        target = registers[circuit.operations[operation, 0]]
        left, right = registers[circuit.operations[operation, 1]], registers[circuit.operations[operation, 2]]
        factor = circuit.factors[operation]
        for lane in range(_LANES):
            target[lane] += factor * left[lane] * right[lane]


@kernel
def _integrate(
    system: System,
    rule: Floats,
    powers: Floats,
    width: Floats,
    steps: int,
    rows: Floats,
    registers: Floats,
    slopes: Floats,
) -> None:
    """Advance `rows[start, entry, lane]` across each lane's piece, given `powers[function, power, lane]`."""
    terms, trial, stages = system.flow.terms, slopes[_STAGES], len(rule) - 1
    for step in range(steps):
        for stage in range(stages):
            at = 2 * (step + rule[stage, stages]) / steps - 1
            for function in range(len(powers)):
                values, series = registers[stage, function + 1], powers[function]
                for lane in range(_LANES):
                    value = 0.0
                    for power in range(NODES):
                        value = value * at + series[NODES - 1 - power, lane]
                    values[lane] = value
            _run(system.flow, len(powers), registers[stage])
        for start in range(system.states):
            if system.idle[start]:
                continue
            row = rows[start]
            for stage in range(stages + 1):
                # Summed entries feed nothing, so only the last stage needs them.
                size = (system.entries if stage == stages else system.resolved) * _LANES
                flat, base = trial.reshape(-1), row.reshape(-1)
                for cell in range(size):
                    flat[cell] = 0.0
                for earlier in range(stage):
                    weight, slope = rule[stage, earlier] / steps, slopes[earlier].reshape(-1)
                    if weight != 0:
                        for cell in range(size):
                            flat[cell] += weight * slope[cell]
                for entry in range(size // _LANES):
                    for lane in range(_LANES):
                        trial[entry, lane] = row[entry, lane] + width[lane] * trial[entry, lane]
                if stage == stages:
                    for cell in range(size):
                        base[cell] = flat[cell]
                    break
                slope = slopes[stage].reshape(-1)
                for cell in range(len(slope)):
                    slope[cell] = 0.0
                for term in range(len(terms)):
                    to, origin = slopes[stage, terms[term, 0]], trial[terms[term, 1]]
                    coefficient, sign = registers[stage, terms[term, 2]], float(terms[term, 3])
                    for lane in range(_LANES):
                        to[lane] += sign * coefficient[lane] * origin[lane]


@kernel
def _open(system: System, amounts: Floats, inputs: int, rows: Floats) -> None:
    """Start each row with the lump sums in registers 1 to `inputs` of `amounts`."""
    _run(system.lumps, inputs, amounts)
    rows.fill(0.0)
    terms = system.lumps.terms
    for term in range(len(terms)):
        to, amount = rows[terms[term, 1], terms[term, 0]], amounts[terms[term, 2]]
        for lane in range(_LANES):
            to[lane] = amount[lane]


@kernel
def _cross_stiff(
    system: System, series: Floats, width: float, exits: float, result: Floats, registers: Floats, slopes: Floats
) -> None:
    """Append a piece with huge rates to `result`, as frozen parts that start short, each by repeated squaring."""
    rows = np.empty((system.states, system.entries, _LANES))
    powers, widths = np.zeros((len(series), NODES, _LANES)), np.empty(_LANES)
    doublings = np.empty(_LANES, np.int64)
    part, twin, work = np.empty_like(result), np.empty_like(result), np.empty((2, system.entries))
    for first in range(0, _FROZEN, _LANES):
        for lane in range(_LANES):
            low, high = ((first + lane) / _FROZEN) ** 3, ((first + lane + 1) / _FROZEN) ** 3
            doublings[lane] = max(0, int(np.ceil(np.log2(exits * (high - low) / _STEP))))
            widths[lane] = width * (high - low) / 2.0 ** doublings[lane]
            for function in range(len(series)):
                value = 0.0
                for power in range(NODES):
                    value = value * (low + high - 1) + series[function, NODES - 1 - power]
                powers[function, 0, lane] = value
        rows.fill(0.0)
        for state in range(system.states):
            rows[state, state].fill(1.0)
        _integrate(system, RULE, powers, widths, np.int64(1), rows, registers, slopes)
        for lane in range(_LANES):
            _store(rows, lane, part)
            for _ in range(doublings[lane]):
                _copy(part, twin)
                _append(part, twin, system.products, system.resolved, work)
            _append(result, part, system.products, system.resolved, work)


@kernel
def _gentle(powers: Floats, exits: Floats, lanes: int) -> bool:
    """Whether so little happens in these pieces, as in a month, that the classical four-stage rule is as accurate."""
    excess = 0.0
    for lane in range(lanes):
        excess += exits[lane] > 0.04
    for function in range(len(powers)):
        for lane in range(lanes):
            level = abs(powers[function, 0, lane])
            excess += (abs(powers[function, 1, lane]) > 0.01 * level) + (abs(powers[function, 4, lane]) > 1e-9 * level)
    return excess == 0


@kernel
def _store(rows: Floats, lane: int, result: Floats) -> None:
    for entry in range(result.shape[0]):
        for start in range(result.shape[1]):
            result[entry, start] = rows[start, entry, lane]


@kernel
def piece_maps(system: System, samples: Floats, lumps: Floats, widths: Floats, least_steps: int) -> Floats:
    """The propagator of each piece, from `samples[function, node, piece]` and the opening `lumps[function, piece]`."""
    functions, pieces = len(samples), len(widths)
    propagators = np.empty((pieces, system.entries, system.states))
    rows = np.empty((system.states, system.entries, _LANES))
    powers, width, exits = np.zeros((functions, NODES, _LANES)), np.zeros(_LANES), np.empty(_LANES)
    registers = np.empty((_STAGES, system.flow.registers, _LANES))
    amounts = np.zeros((system.lumps.registers, _LANES))
    slopes = np.empty((_STAGES + 1, system.entries, _LANES))
    leaving = np.empty((system.states, _LANES))
    for first in range(0, pieces, _LANES):
        lanes = min(_LANES, pieces - first)
        for function in range(functions):
            for power in range(NODES):
                series, block = powers[function, power], samples[function, :, first : first + lanes]
                for lane in range(lanes):
                    value = 0.0
                    for node in range(NODES):
                        value += TO_POWERS[power, node] * block[node, lane]
                    series[lane] = value
        for function in range(len(lumps)):
            for lane in range(lanes):
                amounts[function + 1, lane] = lumps[function, first + lane]
        leaving.fill(0.0)
        for move in range(len(system.exits)):
            total, block = leaving[system.exits[move, 0]], samples[system.exits[move, 1], :, first : first + lanes]
            for lane in range(lanes):
                total[lane] += max(block[0, lane], block[NODES // 2, lane], block[NODES - 1, lane])
        width.fill(0.0)
        steps = least_steps
        for lane in range(lanes):
            exits[lane] = 0.0
            for state in range(system.states):
                exits[lane] = max(exits[lane], leaving[state, lane] * widths[first + lane])
            if exits[lane] <= _STIFF:
                width[lane] = widths[first + lane]
                steps = max(steps, int(exits[lane] / _STEP) + 1)
        _open(system, amounts, len(lumps), rows)
        gentle = steps == 1 and _gentle(powers, exits, lanes)
        _integrate(system, _FOURTH_ORDER if gentle else RULE, powers, width, steps, rows, registers, slopes)
        for lane in range(lanes):
            piece = first + lane
            _store(rows, lane, propagators[piece])
            if exits[lane] > _STIFF:
                _cross_stiff(
                    system, powers[:, :, lane], widths[piece], exits[lane], propagators[piece], registers, slopes
                )
    return propagators
