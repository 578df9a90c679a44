"""A rate from a model that its user has fitted: a statsmodels result, or anything else with `predict`."""

import inspect
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, suggest, warn
from msmodel.model.rates import CLOCKS, Floats, Points, Rate

_CONSTANTS = ("const", "Intercept", "intercept")
_EXPOSURE = re.compile(r"expos|year|time|dur|risk|^p?y(rs?)?$|^e$", re.IGNORECASE)
_COUNTS = re.compile("Poisson|NegativeBinomial|Tweedie")


class Predicted(Rate):
    """The intensity a year that `fitted.predict(frame)` gives at exact ages. A `Model` wraps such an object itself.

    `variables` are the columns of that frame. They are read from a statsmodels result or a scikit-learn estimator, and
    are otherwise just age. A statsmodels result predicts for an exposure of 1 and an offset of 0.

    >>> class Doubled:
    ...     def predict(self, frame):
    ...         return frame["age"] / 10_000 * (1 + frame["smoker"])
    >>> Predicted(Doubled(), ["age", "smoker"])(age=50, smoker=[0, 1]).tolist()
    [0.005, 0.01]
    """

    def __init__(self, fitted: Any, variables: Sequence[str] | None = None) -> None:
        self.fitted, model = fitted, getattr(fitted, "model", None)
        if hasattr(fitted, "exog_names") and hasattr(fitted, "fit"):
            raise InputError("this statsmodels model is not fitted yet. Give the result of its fit().")
        formula, data = getattr(model, "formula", None), getattr(model, "data", None)
        self._formula = formula if isinstance(formula, str) else ""
        known = getattr(data, "frame" if self._formula else "orig_exog", None)
        known = known if isinstance(known, pd.DataFrame) else pd.DataFrame()
        self._columns = [variables] if isinstance(variables, str) else list(variables or self._names(model, known))
        self.variables = frozenset(self._columns).difference(_CONSTANTS)
        self._seen = {name: known[name].dropna().drop_duplicates() for name in self.variables if name in known}
        # A clock that entered as a factor holds each level until the next.
        factors = re.findall(r"\bC\(\s*(\w+)\s*[,)]", self._formula)
        self._steps = {name: np.sort(self._seen[name].to_numpy()) for name in factors if name in CLOCKS}
        if hasattr(model, "exog_names"):
            self._warn_of_scale(model, known)

    def _names(self, model: Any, known: pd.DataFrame) -> list[str]:
        if self._formula and not known.empty:
            words = re.findall(r"Q\(['\"](.*?)['\"]\)|([^\W\d]\w*)(?![\w(])", self._formula.partition("~")[2])
            return [name for name in dict.fromkeys(map("".join, words)) if name in known]
        if not known.empty:
            if coded := [name for name in known.columns if not str(name).isidentifier()]:
                raise InputError(
                    f'this model reads "{coded[0]}", which no policy has. Fit it with a formula, or if it is the '
                    "statsmodels result of a graduation, use that fit itself as the rate."
                )
            return list(known.columns)
        if (names := getattr(self.fitted, "feature_names_in_", None)) is not None:
            return list(names)
        if hasattr(model, "exog_names") or getattr(self.fitted, "n_features_in_", 1) > 1:
            raise InputError("this model was fitted to arrays with no names. Fit it to a DataFrame, with age in it.")
        with suppress(TypeError, ValueError):
            if "age" in (arguments := inspect.signature(self.fitted.predict).parameters):
                return [name for name, each in arguments.items() if each.default is each.empty or name in CLOCKS]
        return ["age"]

    def _warn_of_scale(self, model: Any, known: pd.DataFrame) -> None:
        """A regression can predict counts, ratios or probabilities, and would give any of them without a murmur."""
        kind, offset = type(getattr(model, "family", model)).__name__, getattr(model, "offset", None)
        if offset is not None and np.any(offset):
            numbers = known.select_dtypes("number")
            rows = getattr(model.data, "row_labels", None)
            numbers = numbers.loc[rows] if len(numbers.columns) and len(numbers) != len(offset) else numbers
            same = [name for name, each in numbers.items() if np.allclose(each, np.exp(offset))]
            exposed = getattr(model, "exposure", None) is not None
            if exposed or (self._formula and not any(_EXPOSURE.search(str(name)) for name in same)):
                warn(
                    f"{self.describe()} is used without its offset, which is right only if that is the logarithm of "
                    'years of exposure. For a standard table, use graduate(counts, "glm", offset=table).'
                )
        elif kind in ("Binomial", "Logit", "Probit"):
            warn(
                f"{self.describe()} predicts a probability. Unless it is in a Probability, it is read as an intensity."
            )
        elif _COUNTS.search(kind) and getattr(model, "exposure", None) is None and not (model.endog % 1).any():
            warn(f"{self.describe()} was fitted with no exposure, so it predicts counts and not a rate a year.")
        if "age" in self._seen.keys() - self._steps.keys() and not (self._seen["age"] % 1).any():
            warn(
                f"{self.describe()} was fitted to whole ages, and is read at exact ages. If those were the starts of "
                "bands, its rates come too early: fit it to their centres, as with counts.assign(age=counts.age + 0.5)."
            )

    def evaluate(self, at: Points) -> Floats:
        shape = np.broadcast_shapes(*(np.shape(at[name]) for name in self.variables))
        if not (size := int(np.prod(shape))):
            return np.empty(shape)
        given = {name: self._as_fitted(name, np.broadcast_to(at[name], shape).ravel()) for name in self.variables}
        frame = pd.DataFrame({name: given.get(name, 1.0) for name in self._columns}, index=range(size))
        try:
            values = np.asarray(self._predict(frame), dtype=float).ravel()
        except Exception as error:  # Each library has errors of its own.
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
            raise InputError(
                f"{self.describe()} cannot predict from {', '.join(self._columns)} ({cause}). If it reads other "
                'variables, name them, as in msmodel.model.Predicted(fitted, ["age", "sex"]).'
            ) from error
        if len(values) not in (1, size):
            raise InputError(f"{self.describe()} gave {len(values):,} values for {size:,} rows. It must give one each.")
        return np.broadcast_to(values, size).reshape(shape)

    def _predict(self, frame: pd.DataFrame) -> Any:
        by_name = False
        with suppress(TypeError, ValueError):
            by_name = "age" in inspect.signature(self.fitted.predict).parameters
        if by_name:
            return self.fitted.predict(**{name: column.to_numpy() for name, column in frame.items()})
        unnamed = hasattr(self.fitted, "n_features_in_") and not hasattr(self.fitted, "feature_names_in_")
        return self.fitted.predict(frame.to_numpy() if unnamed else frame)

    def _as_fitted(self, name: str, values: Any) -> Any:
        """Levels as the data spelt them."""
        if name in self._steps:
            return self._steps[name][np.searchsorted(self._steps[name][1:], values, side="right")]
        if (seen := self._seen.get(name)) is None:
            return values
        if pd.api.types.is_bool_dtype(seen) and values.dtype != object:
            return values != 0
        if pd.api.types.is_numeric_dtype(seen) and not pd.api.types.is_bool_dtype(seen):
            low, high = seen.min(), seen.max()
            band = max(1.0, np.diff(np.sort(seen.to_numpy())).max(initial=0))
            if name in CLOCKS and (values.min() < low - band or values.max() > high + band):
                warn(f"{self.describe()} is used outside its data, in which {name} is {low:.4g} to {high:.4g}.")
            return values
        spelling = {_key(level): level for level in seen}
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        if unknown := [level for level in distinct if _key(level) not in spelling]:
            raise InputError(f'{self.describe()} saw no lives with {name} "{unknown[0]}". {suggest(unknown[0], seen)}')
        return pd.Series([spelling[_key(level)] for level in distinct], dtype=seen.dtype).array[codes]

    def breaks(self, clock: str) -> Floats:
        return np.asarray(self._steps.get(clock, [0])[1:], dtype=float)

    def describe(self) -> str:
        return f"the regression {self._formula}" if self._formula else f"a fitted {type(self.fitted).__name__}"


def _key(level: Any) -> str:
    return f"{level:g}" if isinstance(level, float) else str(level).strip().casefold()
