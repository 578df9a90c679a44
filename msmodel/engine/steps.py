"""Lives that step between places: forwards for probabilities and cash flows, backwards for reserves and moments.

A place is a state together with what a life there remembers. Node k is the start of step k. Results by period put
today at 0 and step k at k + 1.
"""

from typing import NamedTuple

import numpy as np

from msmodel.engine.compiled import Floats, Integers, kernel


class Graph(NamedTuple):
    """Payments hang on slots: each place as a step starts, then each place as one ends, then each edge."""

    states: int
    streams: int
    state: Integers  # of each place
    active: Integers  # how many leading places can be occupied at each node
    first_edge: Integers
    target: Integers
    chance: Integers  # each edge's column of probabilities
    first_term: Integers  # of each slot
    stream: Integers
    column: Integers  # each term's column of amounts


class Tables(NamedTuple):
    """By life, node and column."""

    spans: Integers
    start: Integers  # the place today
    chances: Floats
    paid: Floats
    worth: Floats  # what is paid, with interest to the end of its step
    growth: Floats  # of 1 over each step


@kernel
def occupancy(graph: Graph, tables: Tables) -> Floats:
    """[life, node, place]."""
    result = np.zeros((len(tables.spans), tables.paid.shape[1], len(graph.state)))
    for life in range(len(tables.spans)):
        result[life, 0, tables.start[life]] = 1.0
        for node in range(tables.spans[life]):
            for place in range(graph.active[node]):
                here = result[life, node, place]
                if here > 0:
                    for edge in range(graph.first_edge[place], graph.first_edge[place + 1]):
                        result[life, node + 1, graph.target[edge]] += (
                            here * tables.chances[life, node, graph.chance[edge]]
                        )
    return result


@kernel
def flows(graph: Graph, tables: Tables, amounts: Floats, occupied: Floats) -> Floats:
    """[stream, life, period, state as the period starts]: expected `amounts`, which are paid or worth."""
    places, first, stream, column = len(graph.state), graph.first_term, graph.stream, graph.column
    result = np.zeros((graph.streams, len(tables.spans), amounts.shape[1], graph.states))
    for life in range(len(tables.spans)):
        start = tables.start[life]
        for term in range(first[places + start], first[places + start + 1]):
            result[stream[term], life, 0, graph.state[start]] += amounts[life, 0, column[term]]
        for node in range(tables.spans[life]):
            for place in range(graph.active[node]):
                here = occupied[life, node, place]
                if here == 0:
                    continue
                state = graph.state[place]
                for term in range(first[place], first[place + 1]):
                    result[stream[term], life, node + 1, state] += here * amounts[life, node, column[term]]
                for edge in range(graph.first_edge[place], graph.first_edge[place + 1]):
                    moving = here * tables.chances[life, node, graph.chance[edge]]
                    for term in range(first[2 * places + edge], first[2 * places + edge + 1]):
                        result[stream[term], life, node + 1, state] += moving * amounts[life, node, column[term]]
                    for term in range(first[places + graph.target[edge]], first[places + graph.target[edge] + 1]):
                        result[stream[term], life, node + 1, state] += moving * amounts[life, node + 1, column[term]]
    return result


@kernel
def moments(
    graph: Graph, tables: Tables, lives: Integers, weights: Floats, order: int, least: float, before: bool
) -> Floats:
    """[moment, policy, node, place]: the mean and central moments of later payments, with no mean below `least`.

    `weights` is by policy, period (or one for all) and stream. `before` counts the payments that close the last step.
    """
    places, first, stream, column = len(graph.state), graph.first_term, graph.stream, graph.column
    worth, chances = tables.worth, tables.chances
    result = np.zeros((order, len(lives), worth.shape[1], places))
    arriving, outcome = np.empty(places), np.empty(len(graph.target))
    for policy in range(len(lives)):
        life = lives[policy]
        for node in range(tables.spans[life], -1, -1):
            if node < tables.spans[life]:
                period, factor = min(node + 1, weights.shape[1] - 1), 1 / tables.growth[life, node]
                for place in range(graph.active[node]):
                    opening = mean = variance = third = 0.0
                    for term in range(first[place], first[place + 1]):
                        opening += weights[policy, period, stream[term]] * worth[life, node, column[term]]
                    for edge in range(graph.first_edge[place], graph.first_edge[place + 1]):
                        value = arriving[graph.target[edge]]
                        for term in range(first[2 * places + edge], first[2 * places + edge + 1]):
                            value += weights[policy, period, stream[term]] * worth[life, node, column[term]]
                        outcome[edge] = value
                        mean += chances[life, node, graph.chance[edge]] * value
                    result[0, policy, node, place] = max((opening + mean) * factor, least)
                    if order < 2:
                        continue
                    for edge in range(graph.first_edge[place], graph.first_edge[place + 1]):
                        chance, gap = chances[life, node, graph.chance[edge]], outcome[edge] - mean
                        spread = result[1, policy, node + 1, graph.target[edge]]
                        variance += chance * (gap * gap + spread)
                        if order > 2:
                            skew = result[2, policy, node + 1, graph.target[edge]]
                            third += chance * (gap * (gap * gap + 3 * spread) + skew)
                    if variance > 1e-24 * mean * mean:  # Anything less is the rounding error of a certain payment.
                        result[1, policy, node, place] = variance * factor * factor
                        if order > 2:
                            result[2, policy, node, place] = third * factor * factor * factor
            period = min(node, weights.shape[1] - 1)
            for place in range(graph.active[node]):
                value = result[0, policy, node, place]
                for term in range(first[places + place], first[places + place + 1]):
                    value += weights[policy, period, stream[term]] * worth[life, node, column[term]]
                arriving[place] = value
                if before:
                    result[0, policy, node, place] = value
    return result


@kernel
def carried(graph: Graph, tables: Tables, occupied: Floats, lives: Integers, values: Floats) -> Floats:
    """[start or end, policy, period, state as the period starts]: expected `values[policy, node, place]`."""
    result = np.zeros((2, len(lives), values.shape[1], graph.states))
    for policy in range(len(lives)):
        life = lives[policy]
        result[1, policy, 0, graph.state[tables.start[life]]] = values[policy, 0, tables.start[life]]
        for node in range(tables.spans[life]):
            for place in range(graph.active[node]):
                here = occupied[life, node, place]
                if here > 0:
                    later = 0.0
                    for edge in range(graph.first_edge[place], graph.first_edge[place + 1]):
                        later += (
                            tables.chances[life, node, graph.chance[edge]]
                            * values[policy, node + 1, graph.target[edge]]
                        )
                    result[0, policy, node + 1, graph.state[place]] += here * values[policy, node, place]
                    result[1, policy, node + 1, graph.state[place]] += here * later
    return result
