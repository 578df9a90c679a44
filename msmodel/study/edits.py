"""A study whose model, contract, policies or basis was changed in Python. Its variants keep the change."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from msmodel.errors import InputError
from msmodel.graduation import Fit
from msmodel.model import Basis, Contract, Formula, Model, Rate
from msmodel.model.description import Description
from msmodel.model.fields import ByState
from msmodel.model.rates import Constant, Scaled
from msmodel.study.assumptions import fits_in
from msmodel.study.overrides import Overrides
from msmodel.study.study import Study

PARTS: dict[str, type] = {"model": Model, "contract": Contract, "policies": pd.DataFrame, "basis": Basis}


class EditedStudy(Study):
    """`base` with some of its `PARTS` replaced. `changes` holds each as it was and as it is to be.

    A variant, such as a sensitivity, gets both its own changes and these.
    """

    def __init__(self, base: Study, changes: Mapping[str, tuple[Any, Any]]) -> None:
        derived = {name for name in vars(base) if isinstance(getattr(type(base), name, None), cached_property)}
        vars(self).update({name: value for name, value in vars(base).items() if name not in derived})
        self._base, self._edits = base, changes
        self.basis = self._part("basis")
        if "model" in changes:
            self.states, self.moves = changes["model"][1].states, changes["model"][1].moves

    def _part(self, name: str) -> Any:
        own = getattr(self._base, name)
        return merged(*self._edits[name], own, name) if name in self._edits else own

    @cached_property
    def model(self) -> Model:
        return self._part("model")

    @cached_property
    def contract(self) -> Contract | None:
        return self._part("contract")

    @cached_property
    def policies(self) -> pd.DataFrame | None:
        return self._part("policies")

    @property
    def fits(self) -> dict[str, Fit]:
        names = {fit: name for name, fit in self._base.fits.items()}
        return {names.get(fit, name): fit for name, fit in fits_in(self.model).items()}

    def with_overrides(self, overrides: Overrides) -> "EditedStudy":
        return EditedStudy(self._base.with_overrides(overrides), self._edits)

    def with_fits(self, fits: Mapping[str, Any]) -> "EditedStudy":
        return EditedStudy(self._base.with_fits(fits), self._edits)

    def with_experience(self, counts: pd.DataFrame) -> "EditedStudy":
        return EditedStudy(self._base.with_experience(counts), self._edits)


def same(one: Any, other: Any) -> bool:
    """Whether two parts of a study say the same. A fit or a table equals only itself, which variants share."""
    if one is other:
        return True
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(same(one[key], other[key]) for key in one)
    if isinstance(one, Model) and isinstance(other, Model):
        return one.states == other.states and same(one.rates, other.rates)
    if isinstance(one, Description) and isinstance(other, Description):
        return same(dict(one), dict(other))
    if isinstance(one, pd.DataFrame | pd.Series):
        return one.equals(other)
    if isinstance(one, Rate):
        if type(one) is not type(other) or one.describe() != other.describe():
            return False
        if isinstance(one, Formula) and isinstance(other, Formula):
            return same(one._bound, other._bound)
        if isinstance(one, ByState) and isinstance(other, ByState):
            return same(one.amounts, other.amounts)
        return same(one.parts(), other.parts()) if one.parts() else isinstance(one, Constant)
    return type(other) not in (pd.DataFrame, pd.Series) and bool(one == other)


def merged(before: Any, edited: Any, varied: Any, name: str) -> Any:
    """What was `before`, with both the user's edit and a variant's. Where both set one value, the variant's holds."""
    if same(before, varied):
        return edited
    if same(before, edited):
        return varied
    three = (before, edited, varied)
    if all(isinstance(each, Model) for each in three):
        return Model(merged(before.rates, edited.rates, varied.rates, name), edited.states)
    if all(isinstance(each, Description) for each in three):
        fields = merged(dict(before), dict(edited), dict(varied), name)
        return edited.model_copy(
            update={key: each for key, each in fields.items() if each is not getattr(edited, key, None)}
        )
    if all(isinstance(each, Mapping) for each in three):
        found = {key: merged(*(each.get(key) for each in three), name) for key in {**edited, **varied}}  # type: ignore[call-arg]
        return {key: each for key, each in found.items() if each is not None or key in edited.keys() & varied.keys()}
    if all(isinstance(each, pd.DataFrame) for each in three) and before.index.equals(varied.index):
        changed = [column for column in varied if column not in before or not same(before[column], varied[column])]
        if edited.index.isin(before.index).all() and all(
            column not in before or same(before[column].loc[edited.index], edited.get(column)) for column in changed
        ):
            return edited.assign(**{column: varied[column] for column in changed})
    elif isinstance(edited, Rate) and isinstance(varied, Rate):
        if (grafted := _grafted(before, edited, varied)) is not None:
            return grafted
    elif not isinstance(edited, pd.DataFrame):
        return varied
    raise InputError(
        f"it changes a part of the {name} that a notebook has also changed, and the two cannot be combined. "
        "Make the notebook's change in the study file instead."
    )


def _grafted(before: Rate, edited: Rate, varied: Rate) -> Rate | None:
    """`edited` with `varied` in the place of `before`, if it is a multiple or a formula of that rate."""
    if same(edited, before):
        return varied
    if isinstance(edited, Scaled):
        if (inner := _grafted(before, edited.rate, varied)) is not None:
            return Scaled(inner, edited.factor, edited.ages)
        if isinstance(before, Scaled) and (before.factor, before.ages) == (edited.factor, edited.ages):
            return _grafted(before.rate, edited.rate, varied)  # A further scale goes inside the study's own.
    if isinstance(edited, Formula):
        parts = {key: _grafted(before, part, varied) for key, part in edited.parts().items()}
        if any(parts.values()):
            return Formula(edited.text, edited._bound | {key: part for key, part in parts.items() if part})
    return None
