"""A rate that a study takes from a table."""

from typing import Any

from msmodel.files import Source, read_rates
from msmodel.files.rates import AgeAt
from msmodel.model import Rate
from msmodel.model.fields import Names, Number
from msmodel.model.moves import Move
from msmodel.model.table import AgeBasis, Holds
from msmodel.study.context import Context


class TableEntry(Source):
    """Each key but `table` is one of `read_rates`."""

    table: str
    holds: Holds | None = None
    extend: bool = False
    age_basis: AgeBasis | None = None
    age_at: AgeAt | None = None
    keys: Names | None = None
    per: Number = 1
    part: int | tuple[int, ...] | None = None

    @property
    def files(self) -> list[str]:
        return [self.table]

    def build(self, move: Move | None, context: Context, data: Any) -> Rate:
        options = {name: value for name, value in self if name != "table"}
        return context.remember(self, lambda: read_rates(context.path(self.table), **options))
