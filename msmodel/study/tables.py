"""A rate that a study takes from a table."""

from typing import Literal

from msmodel.files import Source, name_key, read_table
from msmodel.model import Rate, RateTable
from msmodel.model.moves import Move
from msmodel.model.rates import CLOCKS
from msmodel.study.context import Context
from msmodel.study.data import Data


class TableEntry(Source):
    table: str
    holds: Literal["intensity", "probability"]
    extend: bool = False
    age_basis: Literal["last", "nearest", "next"] = "last"

    @property
    def files(self) -> list[str]:
        return [self.table]

    def build(self, move: Move, context: Context, data: Data) -> Rate:
        path = context.path(self.table)

        def read() -> Rate:
            rows = read_table(path, required=["rate"], numbers=["rate", "issue_age", *CLOCKS], **self.settings)
            return RateTable(
                rows.rename(columns=name_key), self.holds, extend=self.extend, age_basis=self.age_basis, name=path.name
            )

        return context.remember(self, read)
