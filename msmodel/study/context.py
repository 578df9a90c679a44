"""What each section of a study needs in order to turn itself into objects."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from msmodel.files import Source
from msmodel.model import Rate
from msmodel.model.moves import Move

Value = TypeVar("Value")


@dataclass(frozen=True)
class Context:
    folder: Path
    states: tuple[str, ...]
    moves: tuple[Move, ...]
    parameters: dict[str, Any]
    # Shared by a study and its variants, so that a scenario reads and fits only what it changes.
    memory: dict[Hashable, Any] = field(default_factory=dict)
    # For data such as panels, where one move's estimate depends on what the study says of the others.
    entries: Mapping[Move, Any] = field(default_factory=dict)
    named_entries: Mapping[str, tuple[Move | None, Any]] = field(default_factory=dict)
    build: Callable[[Move | None, Any], Rate] | None = None

    def path(self, file: str) -> Path:
        """A file named in the study, which may have been written on Windows."""
        return self.folder / Path(file.replace("\\", "/")).expanduser()

    def remember(self, key: Any, compute: Callable[[], Value]) -> Value:
        """`compute()`, unless it was done for an equal `key`: a description, or a tuple of those and plain values."""
        text = repr((key, self.states, self.moves))
        if text not in self.memory:
            self.memory[text] = compute()
        return self.memory[text]


class FileSource(Source):
    """A section that names a table in a file."""

    file: str
    """The path of the file, from the folder of the study file."""
