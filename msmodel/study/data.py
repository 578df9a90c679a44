"""The `[[data]]` sections of a study, and the events and exposure that they give."""

from functools import cached_property
from typing import Literal

import pandas as pd

from msmodel.errors import InputError
from msmodel.experience import read_counts
from msmodel.model.moves import Move
from msmodel.study.context import Context, FileSource

_COLUMNS = ["from", "to", "age", "width", "events", "exposure"]


class DataSection(FileSource):
    kind: Literal["counts"]

    def counts(self, context: Context) -> pd.DataFrame:
        return read_counts(context.path(self.file), context.states, context.moves, **self.settings)


class Data:
    """All the data of a study, read on first use."""

    def __init__(self, sections: tuple[DataSection, ...], context: Context) -> None:
        self.sections, self._context = sections, context

    @property
    def files(self) -> list[str]:
        return [section.file for section in self.sections]

    @cached_property
    def experience(self) -> pd.DataFrame:
        context = self._context
        frames = [context.remember(each, lambda each=each: each.counts(context)) for each in self.sections]  # type: ignore[misc]
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=_COLUMNS)

    def of_move(self, move: Move) -> pd.DataFrame:
        """What a law for this move is fitted to."""
        table = self.experience
        rows = table[(table["from"] == move[0]) & (table["to"] == move[1])]
        if rows.empty:
            raise InputError(
                "there is no data to fit it to. Add its rows to a [[data]] file, or give the rate another way."
            )
        return rows.dropna(axis=1, how="all")
