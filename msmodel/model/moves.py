"""Moves written as text: "a -> b", "a -> b, c" and "* -> dead"."""

from collections.abc import Iterable, Sequence

from msmodel.errors import InputError, suggest, warn

MAX_STATES = 200
AND = " & "  # between the states of joint lives
Move = tuple[str, str]


def move_name(source: str, target: str) -> str:
    return f"{source} -> {target}"


def parse_moves(text: str) -> list[Move]:
    sides = [[name.strip() for name in side.split(",")] for side in str(text).replace("→", "->").split("->")]
    if len(sides) != 2 or not all(sides[0] + sides[1]):
        raise InputError(f'"{text}" is no move. Write it as "healthy -> sick", or "healthy -> sick, dead" for several.')
    return [(source, target) for source in sides[0] for target in sides[1]]


def state_index(name: str, states: Sequence[str]) -> int:
    if name not in states:
        raise InputError(f'"{name}" names no state. {suggest(name, states)}')
    return states.index(name)


def select_states(patterns: Iterable[str], states: Sequence[str]) -> list[int]:
    """The positions of the states that any pattern matches. `*` matches any state, or one life's in "dead & *".

    Args:
        patterns: names of states, with or without wildcards.
        states: a model's states.

    >>> select_states(["dead & *"], ["alive & dead", "dead & alive"])
    [1]
    """
    chosen: set[int] = set()
    for pattern in patterns:
        found = {position for position, state in enumerate(states) if names_state(pattern, state)}
        chosen |= found or {state_index(pattern, states)}
    return sorted(chosen)


def names_state(pattern: str, state: str) -> bool:
    parts, own = pattern.split(AND), state.split(AND)
    return pattern == "*" or (len(own) == len(parts) and all(a in ("*", b) for a, b in zip(parts, own, strict=True)))


def check_states(states: Sequence[str]) -> None:
    if not 1 <= len(states) <= MAX_STATES:
        raise InputError(f"a model has 1 to {MAX_STATES} states, not {len(states):,}.")
    for position, state in enumerate(states):
        if not isinstance(state, str) or state in ("", "*") or state != state.strip() or "," in state or "->" in state:
            raise InputError(f'{state!r} cannot name a state. Use text with no comma, "->" or outer spaces.')
        if state in states[:position]:
            raise InputError(f'the state "{state}" is listed twice.')


def expand_moves(keys: Iterable[str], states: Sequence[str]) -> dict[Move, str]:
    """Each move that the keys of a table of transitions name, with the key that names it."""
    found: dict[Move, str] = {}
    for key in keys:
        for move in parse_moves(key):
            for name in move:
                if name not in states:
                    raise InputError(f'in "{key}", "{name}" names no state. {suggest(name, states)}')
            if move[0] == move[1]:
                raise InputError(f'"{key}" leads from a state to itself. Staying put needs no rate.')
            if move in found:
                raise InputError(f'"{move_name(*move)}" is given twice, in "{found[move]}" and "{key}".')
            found[move] = key
    return found


def select_moves(patterns: Iterable[str], states: Sequence[str], moves: Sequence[Move]) -> list[int]:
    """The positions in `moves` that any pattern matches. `*` matches any state, and each pattern must match.

    Args:
        patterns: moves as text, such as "* -> dead".
        states: a model's states.
        moves: its moves, as pairs of states.

    >>> select_moves(["* -> dead"], ["well", "ill", "dead"], [("well", "ill"), ("ill", "dead")])
    [1]
    """
    chosen: set[int] = set()
    for pattern in (each for text in patterns for each in parse_moves(text)):
        sources, targets = ({states[k] for k in select_states([name], states)} for name in pattern)
        matches = {k for k, move in enumerate(moves) if move[0] in sources and move[1] in targets}
        if not matches:
            known = ", ".join(move_name(*move) for move in moves[:20])
            raise InputError(f'"{move_name(*pattern)}" matches no move of the model, whose moves are: {known}.')
        chosen |= matches
        _warn_of_bystander(pattern, [moves[k] for k in sorted(matches)])
    return sorted(chosen)


def _warn_of_bystander(pattern: Move, matched: Sequence[Move]) -> None:
    """Of joint lives, "* -> dead & *" reads as the first life's death, but also matches the second's after it."""
    target = pattern[1].split(AND)
    source = ["*", "*"] if pattern[0] == "*" else pattern[0].split(AND)
    if len(source) != 2 or len(target) != 2 or target.count("*") != 1:
        return
    life = 1 - target.index("*")
    own = [move for move in matched if move[0].split(AND)[life] != target[life]]
    if source[life] == "*" and own and len(own) < len(matched):
        stray = next(move for move in matched if move not in own)
        source[life] = own[0][0].split(AND)[life]
        warn(
            f'"{move_name(*pattern)}" also matches "{move_name(*stray)}", in which only the other life moves. For one '
            f'life\'s own move, name the state that it leaves, as in "{move_name(AND.join(source), pattern[1])}".'
        )
