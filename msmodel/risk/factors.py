"""Random factors on the intensities of moves. Each is drawn once for a scenario, and holds for all its lives."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodel.errors import InputError, suggest
from msmodel.model.fields import MAX_YEARS
from msmodel.model.rates import Floats, Integers, Points

KEYS = ("age", "time", "sojourn")


class Factors(ABC):
    """`bands` are where each range of `by` starts. The last has no end, and below the first the factor is 1."""

    def __init__(self, moves: str | Sequence[str], by: str | None, bands: ArrayLike | None) -> None:
        self.moves = (moves,) if isinstance(moves, str) else tuple(moves)
        self.by, self.bands = by, np.array([0] if bands is None else bands, dtype=float)
        if not self.moves:
            raise InputError("moves is empty. Name the moves whose rates are uncertain.")
        if (by is None) != (bands is None):
            raise InputError('by and bands go together, as in by = "age", bands = [0, 60, 80].')
        if by is not None and by not in KEYS:
            raise InputError(f'factors cannot vary by "{by}". {suggest(by, KEYS)}')
        if self.bands.ndim != 1 or not len(self.bands) or not (np.diff(self.bands) > 0).all():
            raise InputError("bands should list where each band starts, in rising order.")

    @abstractmethod
    def draw(self, random: np.random.Generator, scenarios: int) -> Floats:
        """[scenario, entry of `moves`, band]. The first scenarios are the same however many are asked for."""

    @abstractmethod
    def describe(self) -> str: ...

    def factors(self, drawn: Floats, intensity: Floats, at: Points, scenario: Integers | None = None) -> Floats:
        """At each point, from `drawn[scenario, band]`. `scenario` broadcasts against them, or is each in turn."""
        scenario = _each(drawn, intensity) if scenario is None else scenario
        return np.column_stack([np.ones(len(drawn)), drawn])[scenario, self._band(at) + 1]

    def _band(self, at: Points) -> Integers:
        return np.asarray(np.searchsorted(self.bands, at[self.by], side="right") - 1 if self.by else 0)

    def _in_bands(self) -> str:
        return f" in {len(self.bands)} bands of {self.by}" if self.by else ""


def _each(drawn: Floats, intensity: Floats) -> Integers:
    return np.add.outer(np.arange(len(drawn)), np.zeros(np.shape(intensity), np.int64))


class Lognormal(Factors):
    """Factors with a mean of 1, whose logarithms have the standard deviation `sd`.

    There is one for each band. Without bands there is one for all the moves, or, if `sd` is a list, one for each
    entry of `moves`. `correlation` is that of the logarithms: one number for every pair, or a matrix.
    """

    def __init__(
        self,
        moves: str | Sequence[str],
        sd: ArrayLike,
        correlation: ArrayLike = 0.0,
        by: str | None = None,
        bands: ArrayLike | None = None,
    ) -> None:
        super().__init__(moves, by, bands)
        given = np.asarray(sd, dtype=float)
        count, each = (len(self.bands), "band") if by else (len(self.moves) if given.ndim else 1, "entry of moves")
        if given.shape not in ((), (count,)):
            raise InputError(f"sd should be one number, or {count}: one for each {each}. It has {given.size}.")
        if not ((given >= 0) & (given <= 3)).all():
            raise InputError("sd is that of the factor's logarithm, from 0 to 3. Write 10% as 0.1.")
        self.sd, self._root = np.broadcast_to(given, count), _root(correlation, count)

    def draw(self, random: np.random.Generator, scenarios: int) -> Floats:
        normal = np.einsum("sj,ij->si", random.standard_normal((scenarios, len(self.sd))), self._root)
        factors = np.exp(self.sd * normal - self.sd**2 / 2)
        shape = (scenarios, len(self.moves), len(self.bands))
        return np.broadcast_to(factors[:, None, :] if self.by else factors[:, :, None], shape)

    def describe(self) -> str:
        low, high = self.sd.min(), self.sd.max()
        return f"lognormal factors{self._in_bands()}, with an sd of {low:.3g}{f' to {high:.3g}' if high > low else ''}"


def _root(correlation: ArrayLike, count: int) -> Floats:
    try:
        matrix = np.array(correlation, dtype=float)
    except ValueError:
        matrix = np.empty(0)
    if matrix.ndim == 0:
        if count == 1 and matrix != 0:
            raise InputError("correlation needs several factors. Give bands, or an sd for each entry of moves.")
        matrix = np.where(np.eye(count), 1, matrix)
    if matrix.shape != (count, count):
        raise InputError(f"correlation should be one number, or {count} rows of {count}: one for each factor.")
    if not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1) and (np.abs(matrix) <= 1).all()):
        raise InputError("a correlation matrix is symmetric, with 1 on its diagonal and the rest between -1 and 1.")
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-10:
        raise InputError(
            f"the correlation matrix is not positive semi-definite: its smallest eigenvalue is {values[0]:.3g}, so no "
            "factors can have these correlations together. Move the entries off the diagonal towards 0."
        )
    # The symmetric root is the same whichever eigenvectors a machine picks.
    return (vectors * np.sqrt(values * (values > 1e-12))) @ vectors.T


class BetaRates(Factors):
    """Each annual probability is as uncertain as one observed on `strength` lives: Beta, with the same mean.

    Bands and entries of `moves` are independent. Within a band, every rate is at the same percentile.
    """

    def __init__(
        self, moves: str | Sequence[str], strength: float, by: str | None = None, bands: ArrayLike | None = None
    ) -> None:
        super().__init__(moves, by, bands)
        if not strength >= 1:
            raise InputError(f"strength is a number of lives observed, at least 1, not {strength:g}.")
        self.strength = strength

    def draw(self, random: np.random.Generator, scenarios: int) -> Floats:
        return random.random((scenarios, len(self.moves), len(self.bands)))

    def factors(self, drawn: Floats, intensity: Floats, at: Points, scenario: Integers | None = None) -> Floats:
        from scipy.special import betaincinv

        scenario = _each(drawn, intensity) if scenario is None else scenario
        # The factor changes slowly with the rate, so rates within a hundredth of each other share one.
        band, rate = np.broadcast_arrays(self._band(at), intensity.clip(1e-12, 20))
        code = np.round(100 * np.log(rate)).astype(np.int64) * (len(self.bands) + 1) + band
        _, first, kind = np.unique(code.ravel(), return_index=True, return_inverse=True)
        band, rate = band.ravel()[first], rate.ravel()[first]
        mean, wanted = -np.expm1(-rate), np.zeros((len(drawn), len(first)), bool)
        wanted[scenario, kind.reshape(code.shape)] = True
        row, column = np.nonzero(wanted & (band >= 0))
        shapes = self.strength * mean[column], self.strength * (1 - mean[column])
        probability, found = betaincinv(*shapes, drawn[row, band[column]]), np.ones(wanted.shape)
        found[row, column] = -np.log1p(-np.minimum(probability, 1 - 1e-12)) / rate[column]
        return found[scenario, kind.reshape(code.shape)]

    def describe(self) -> str:
        return f"Beta distributions{self._in_bands()}, with a sample strength of {self.strength:,.0f}"


class FactorTable(Factors):
    """Equally likely scenarios: the columns `scenario`, `factor` and at most one of age, time and sojourn."""

    def __init__(self, moves: str | Sequence[str], table: pd.DataFrame) -> None:
        keys = [column for column in table.columns if column not in ("scenario", "factor")]
        if len(keys) != len(table.columns) - 2 or len(keys) > 1 or table.empty:
            raise InputError(
                f"the table needs rows, and the columns scenario, factor and at most one of {', '.join(KEYS)}. "
                f"It has: {', '.join(map(str, table.columns))}."
            )
        for problem, wrong in (
            ("a cell is empty", table.isna().any(axis=1) | table["scenario"].eq("")),
            ("its factor is negative", table["factor"] < 0),
            (f"its {' and '.join(['scenario', *keys])} repeat an earlier row", table.duplicated(["scenario", *keys])),
        ):
            if wrong.any():
                raise InputError(f"row {wrong.idxmax()}: {problem}.")
        scenario, names = pd.factorize(table["scenario"])
        bands, band = np.unique(table[keys[0]] if keys else np.zeros(len(table)), return_inverse=True)
        super().__init__(moves, keys[0] if keys else None, bands if keys else None)
        self.table = np.full((len(names), len(bands)), np.nan)
        self.table[scenario, band] = table["factor"]
        for row, column in np.argwhere(np.isnan(self.table)):
            raise InputError(f"scenario {names[row]} is too short: it has no row for {self.by} {bands[column]:g}.")

    def draw(self, random: np.random.Generator, scenarios: int) -> Floats:
        chosen = self.table[(random.random(scenarios) * len(self.table)).astype(int), None]
        return np.broadcast_to(chosen, (scenarios, len(self.moves), len(self.bands)))

    def describe(self) -> str:
        return f"one of {len(self.table):,} equally likely scenarios of factors{self._in_bands()}"


def logistic_through(ages: ArrayLike, rates: ArrayLike) -> tuple[float, float, float]:
    """The ceiling, slope and midpoint of the least-squares curve ceiling / (1 + exp(-slope * (age - midpoint)))."""
    from scipy.optimize import least_squares
    from scipy.special import expit

    ages, rates = np.asarray(ages, dtype=float), np.asarray(rates, dtype=float)
    found = least_squares(
        lambda guess: guess[0] * expit(guess[1] * (ages - guess[2])) - rates / rates[-1],
        [1.5, 0.15, ages[-1] - 5],
        xtol=1e-14,
        ftol=1e-14,
        gtol=1e-14,
    ).x
    return float(found[0] * rates[-1]), float(found[1]), float(found[2])


def tail_curves(ages: ArrayLike, rates: ArrayLike, last_sd: float, start: float, curves: int = 19) -> pd.DataFrame:
    """A table of factors for the ages from `start`, where a rate is extrapolated from the points `ages` and `rates`.

    A logistic curve is fitted again with the last rate at each of `curves` evenly spaced percentiles of a normal
    distribution, whose standard deviation is `last_sd`. Each factor is such a curve over the one through the best
    estimate. The table has the columns that `FactorTable` takes.

    >>> table = tail_curves([60, 70, 80, 90], [0.004, 0.02, 0.07, 0.17], last_sd=0.01, start=91, curves=3)
    >>> table.query("age == 91").factor.round(2).tolist()
    [0.96, 1.0, 1.05]
    """
    from scipy.special import expit, ndtri

    ages, rates = np.asarray(ages, dtype=float), np.asarray(rates, dtype=float)
    if len(ages) != len(rates) or len(ages) < 3 or not (np.diff(ages) > 0).all() or not (rates > 0).all():
        raise InputError("a tail needs at least three ages, in rising order, and a rate above 0 for each.")
    if not 1 <= curves <= 999 or not 0 <= start < MAX_YEARS:
        raise InputError(f"a tail has 1 to 999 curves, and starts at an age below {MAX_YEARS}.")
    lasts = rates[-1] + last_sd * ndtri(np.arange(1, curves + 1) / (curves + 1))
    if last_sd < 0 or lasts.min() <= 0:
        raise InputError(f"last_sd must be at least 0, and leave the last rate, {rates[-1]:g}, above 0 in every curve.")
    later = np.arange(start, MAX_YEARS)

    def curve(last: float) -> Floats:
        ceiling, slope, midpoint = logistic_through(ages, np.append(rates[:-1], last))
        return ceiling * expit(slope * (later - midpoint))

    factors = np.array([curve(last) for last in lasts]) / curve(rates[-1])
    scenario = np.repeat(np.arange(1, curves + 1), len(later))
    return pd.DataFrame({"scenario": scenario, "age": np.tile(later, curves), "factor": factors.ravel()})
