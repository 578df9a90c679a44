"""A rate that a study fits to its data."""

from typing import Self

from pydantic import model_validator

from msmodel.graduation import check_law, graduate
from msmodel.model import Rate
from msmodel.model.description import Description
from msmodel.model.fields import Names
from msmodel.model.moves import Move, move_name
from msmodel.study.context import Context
from msmodel.study.data import Data


class FitEntry(Description):
    fit: str
    terms: str | None = None
    by: Names = ()
    extend: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_law(self.fit, self.terms)
        return self

    @property
    def files(self) -> list[str]:
        return []

    def build(self, move: Move, context: Context, data: Data) -> Rate:
        return context.remember(
            (self, move, data.sections),
            lambda: graduate(
                data.of_move(move), self.fit, terms=self.terms, by=self.by, extend=self.extend, name=move_name(*move)
            ),
        )
