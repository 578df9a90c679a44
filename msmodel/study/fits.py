"""A rate that a study fits to its data."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from msmodel.errors import InputError, located, warn
from msmodel.graduation import Fit, check_law, graduate
from msmodel.graduation.laws import SETTINGS
from msmodel.graduation.sample import has_gaps
from msmodel.model import Rate
from msmodel.model.description import Description
from msmodel.model.fields import Amount, Names, Number
from msmodel.model.moves import Move, move_name
from msmodel.study.context import Context
from msmodel.study.data import Data
from msmodel.study.observations import observed_fit


class FitEntry(Description):
    fit: str
    """The law: "constant", "crude", "loglinear", "GM(r,s)", "LGM(r,s)", "perks", "whittaker", "glm" or "best"."""
    terms: str | None = None
    """The terms of a "glm", as in "spline(age, 4) + sex", or the one or two variables of "whittaker"."""
    by: Names = ()
    """Covariates whose groups are fitted apart."""
    extend: bool = False
    """Allow the fit to be used outside the range of its data."""
    overdispersion: bool = False
    """Scale the variance by Pearson's statistic over its degrees of freedom, if that is above 1."""
    weights: Literal["relative"] | None = None
    """For rates without counts: errors count in proportion to the rate."""
    offset: Amount | None = None
    """The standard rate that a "glm" multiplies: a name in [rates], a formula or a number."""
    base: Mapping[str, str | bool | float] | None = None
    """For each factor of a "glm", the level against which the others are measured. By default it is the first."""
    family: Literal["poisson", "negative binomial"] | None = None
    """The distribution of the counts in a "glm". By default it is Poisson."""
    blend: Number | None = None
    """For "perks": the age above which a polynomial takes over, with the same value and slope."""
    degree: int | None = None
    """The degree of that polynomial, from 1 to 7. By default it is 5."""
    stages: int | None = None
    """2 fits "perks" to the ages up to the blend first, and then the polynomial. By default both are fitted at once."""
    order: int | None = None
    """For "whittaker": the order of the differences to keep small, from 1 to 4. By default it is 2."""
    smoothing: Number | tuple[Number, ...] | None = None
    """For "whittaker": one number, or one for each variable. By default it is chosen by REML."""
    criterion: str | None = None
    """How "best" chooses: "AIC" (the default), "BIC" or "likelihood ratio"."""
    candidates: Names | None = None
    """The laws that "best" chooses among."""
    _named: str = ""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_law(self.fit, self.terms, **self._settings)
        return self

    @property
    def _settings(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in SETTINGS}

    @property
    def files(self) -> list[str]:
        return []

    def fit_to(self, rows: pd.DataFrame, name: str) -> Fit:
        if "events" in rows and "width" in rows and (rows["width"] == 1).all() and _evenly_apart(rows["age"]):
            first, second = np.unique(rows["age"])[:2]
            warn(
                f"{name}: ages {first:g}, {second:g} and so on are read as single years, with gaps between. If they "
                f"are bands, write them so, as in {first:g}-{second - 1:g}."
            )
        shared = {key: getattr(self, key) for key in ("terms", "by", "extend", "overdispersion", "weights")}
        return graduate(rows, self.fit, name=name, **shared, **self._settings)

    def graduated(self, rows: pd.DataFrame, move: Move) -> Fit:
        return self.fit_to(rows, move_name(*move))

    def resolved(self, context: Context) -> Self:
        """The entry with the rates that its offset names."""
        if self.offset is None or context.build is None:
            return self
        with located("offset"):
            entry = self.model_copy(update={"offset": context.build(None, self.offset)})
        entry._named = repr((context.parameters, context.named_entries))
        return entry

    def __repr__(self) -> str:
        """A study remembers its fits by this, and an offset's text alone does not say what its names stand for."""
        return super().__repr__() + self._named

    def build(self, move: Move, context: Context, data: Data) -> Rate:
        entry = self.resolved(context)
        if (found := observed_fit(entry, move, context, data)) is None:
            return context.remember((entry, move, data.sections), lambda: entry.graduated(data.of_move(move), move))
        unused = [key for key in ("offset", "base", "family") if getattr(self, key) not in (None, "poisson")]
        if unused and getattr(found, "joint", None):
            raise InputError(f"{unused[0]} does not apply to a panel. Remove it.")
        return found


def _evenly_apart(ages: pd.Series) -> bool:
    return has_gaps(ages) and len(np.unique(np.diff(np.unique(ages)))) == 1
