"""A `[[data]]` section whose counts are split by cause."""

from typing import Literal

import pandas as pd

from msmodel.errors import located
from msmodel.experience import read_counts
from msmodel.experience.causes import CauseCounts
from msmodel.model.moves import Move, move_name
from msmodel.study.context import Context, FileSource


class CausesSection(FileSource):
    """Counts with a column `cause`, and optionally `group`: of the move, or of entry to the state that it leaves."""

    kind: Literal["causes"]
    """Counts that are split by cause."""
    cause_of: Literal["move", "entry"] = "move"
    """Whether the causes are those of the move itself, or of entry to the state that it leaves."""

    def by_move(self, context: Context) -> dict[Move, CauseCounts]:
        def read() -> dict[Move, CauseCounts]:
            path, found = context.path(self.file), {}
            for move, rows in read_counts(path, context.states, context.moves, **self.settings).groupby(["from", "to"]):
                with located(f'{path.name}, "{move_name(*move)}"'):
                    found[move] = CauseCounts.of(rows, self.cause_of)
            return found

        return context.remember((self, "by move"), read)

    def counts(self, context: Context) -> pd.DataFrame:
        """All causes together."""
        return pd.concat([each.together() for each in self.by_move(context).values()], ignore_index=True)
