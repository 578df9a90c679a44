"""A paper's `scorecard.toml`: how each of its tables is scored, and what is listed without a comparison."""

import tomllib
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, ValidationError

from msmodel.errors import InputError, suggest
from msmodel.report.scores import Mask

# Columns with the value, or one of the values, that a cell must have. A list of these means any of them.
Choice = dict[str, Any] | list[dict[str, Any]]
Unscored = Literal["input", "not derivable", "not redrawn"]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Tolerance(_Strict):
    where: Choice
    tolerance: float
    relative: bool = False


class Rule(_Strict):
    """One row of the scorecard. It takes the cells `where` says that no earlier rule took.

    `tolerances` gives some cells their own. With no `tolerance`, the cells bring theirs in a column of that name. The
    other keys are those of `Scorecard.compare`.
    """

    table: str
    where: Choice = {}
    tolerance: float | None = None
    relative: bool = False
    tolerances: list[Tolerance] = []
    repeats: Choice | bool = False
    close: str | None = None
    disagrees: str | None = None
    computed_by: Literal["package", "notebook"] = "package"
    fitted: str = ""
    money: bool = False
    printed: bool = True
    note: str = ""
    rows: int = 12

    def arguments(self, cells: pd.DataFrame) -> dict[str, Any]:
        """Those of `Scorecard.compare`. Only a cell that the source has lost is left out."""
        if self.tolerance is None and "tolerance" not in cells:
            raise InputError(f'{self.table} needs a tolerance, in scorecard.toml or in a column "tolerance".')
        tolerance = np.array(
            np.broadcast_to(cells["tolerance"] if self.tolerance is None else self.tolerance, len(cells))
        )
        relative = np.full(len(cells), self.relative)
        for own in self.tolerances:
            tolerance[chosen(cells, own.where)], relative[chosen(cells, own.where)] = own.tolerance, own.relative
        return self.model_dump(exclude={"where", "tolerances"}) | {
            "cells": cells.drop(columns="tolerance", errors="ignore"),
            "tolerance": tolerance,
            "relative": relative,
            "repeats": self.repeats if isinstance(self.repeats, bool) else chosen(cells, self.repeats),
            "leave_out": cells["published"].isna().to_numpy(),
        }


class Rules(_Strict):
    score: dict[str, list[Rule]] = {}
    listed: dict[Unscored, dict[str, str]] = {}
    misprints: dict[str, str] = {}

    @classmethod
    def read(cls, path: Path) -> "Rules":
        try:
            return cls.model_validate(tomllib.loads(path.read_text(encoding="utf-8-sig")))
        except (OSError, tomllib.TOMLDecodeError, ValidationError) as error:
            raise InputError(f"{path.parent.name}/{path.name} cannot be read: {error}") from None

    def share_out(self, name: str, cells: pd.DataFrame) -> list[tuple[Rule, pd.DataFrame]]:
        """Each rule of this name with its cells. Every cell must find one, so that none can be dropped for failing."""
        if name not in self.score:
            raise InputError(f"scorecard.toml has no [[score.{name}]]. {suggest(name, self.score)}")
        shares, rest = [], cells
        for rule in self.score[name]:
            taken = chosen(rest, rule.where)
            shares.append((rule, rest[taken]))
            rest = rest[~taken]
        if len(rest):
            raise InputError(f"no [[score.{name}]] takes {len(rest)} of the cells, such as {rest.iloc[0].to_dict()}.")
        return shares


def chosen(cells: pd.DataFrame, choice: Choice) -> Mask:
    if isinstance(choice, list):
        return np.any([chosen(cells, each) for each in choice], axis=0)
    found = np.ones(len(cells), bool)
    for column, wanted in choice.items():
        if column not in cells:
            raise InputError(f'scorecard.toml chooses cells by "{column}", which they lack. {suggest(column, cells)}')
        found &= cells[column].isin(wanted if isinstance(wanted, list) else [wanted]).to_numpy()
    return found
