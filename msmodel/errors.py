"""The one error that bad input raises, the one warning, and the wording that they share."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """Something that the user supplied is wrong. The message names where, why and the likely fix."""


class ModelWarning(UserWarning):
    """A result stands, but its reader should know something. Reports list these in plain words."""


def warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=3)


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists the known names."""
    names = {str(each).casefold(): str(each) for each in known}
    if nearest := get_close_matches(str(name).casefold(), names, n=1):
        return f'Did you mean "{names[nearest[0]]}"?'
    if not names:
        return "There are none."
    return f"Choose from: {', '.join(list(names.values())[:20])}{', ...' if len(names) > 20 else '.'}"


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` (a file, a key, a move) in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def require_kind(given: object, kind: type, purpose: str) -> None:
    """For arguments that are easily given in the wrong order."""
    if not isinstance(given, kind):
        raise InputError(f"{purpose} needs a {kind.__name__} as its {kind.__name__.lower()}, not {given!r:.40}.")
