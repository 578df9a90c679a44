"""Moves written as text: "a -> b", "a -> b, c" and "* -> dead"."""

from collections.abc import Iterable, Sequence

from msmodel.errors import InputError, suggest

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
    """The positions of the states that any pattern matches. `*` matches any state, or one life's in "dead & *"."""
    chosen: set[int] = set()
    for pattern in patterns:
        parts = pattern.split(AND)
        matches = {
            position
            for position, state in enumerate(states)
            if pattern == "*"
            or (
                len(own := state.split(AND)) == len(parts)
                and all(a in ("*", b) for a, b in zip(parts, own, strict=True))
            )
        }
        chosen |= matches or {state_index(pattern, states)}
    return sorted(chosen)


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
    """The positions in `moves` that any pattern matches. `*` matches any state, and each pattern must match."""
    chosen: set[int] = set()
    for pattern in (each for text in patterns for each in parse_moves(text)):
        sources, targets = ({states[k] for k in select_states([name], states)} for name in pattern)
        matches = {k for k, move in enumerate(moves) if move[0] in sources and move[1] in targets}
        if not matches:
            known = ", ".join(move_name(*move) for move in moves[:20])
            raise InputError(f'"{move_name(*pattern)}" matches no move of the model, whose moves are: {known}.')
        chosen |= matches
    return sorted(chosen)
