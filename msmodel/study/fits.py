"""A rate that a study fits to its data."""

from typing import Any, Literal, Self

import pandas as pd
from pydantic import model_validator

from msmodel.graduation import Fit, check_law, graduate
from msmodel.model import Rate
from msmodel.model.description import Description
from msmodel.model.fields import Names, Number
from msmodel.model.moves import Move, move_name
from msmodel.study.context import Context
from msmodel.study.data import Data
from msmodel.study.observations import observed_fit


class FitEntry(Description):
    fit: str
    terms: str | None = None
    by: Names = ()
    extend: bool = False
    overdispersion: bool = False
    weights: Literal["relative"] | None = None
    blend: Number | None = None
    degree: int | None = None
    order: int | None = None
    smoothing: Number | tuple[Number, ...] | None = None
    criterion: str | None = None
    candidates: Names | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_law(self.fit, self.terms, **self._settings)
        return self

    @property
    def _settings(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("blend", "degree", "order", "smoothing", "criterion", "candidates")}

    @property
    def files(self) -> list[str]:
        return []

    def fit_to(self, rows: pd.DataFrame, name: str) -> Fit:
        shared = {key: getattr(self, key) for key in ("terms", "by", "extend", "overdispersion", "weights")}
        return graduate(rows, self.fit, name=name, **shared, **self._settings)

    def graduated(self, rows: pd.DataFrame, move: Move) -> Fit:
        return self.fit_to(rows, move_name(*move))

    def build(self, move: Move, context: Context, data: Data) -> Rate:
        if (found := observed_fit(self, move, context, data)) is not None:
            return found
        return context.remember((self, move, data.sections), lambda: self.graduated(data.of_move(move), move))
