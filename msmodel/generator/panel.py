"""Intensities from lives seen only at visits, by maximum likelihood."""

import hashlib
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located, suggest
from msmodel.experience.display import Displayed
from msmodel.generator.likelihood import Block, Likelihood
from msmodel.generator.maximum import Maximum, drifts, maximise
from msmodel.generator.panel_check import imputed_cells, imputed_totals, observed_and_expected
from msmodel.generator.space import Moves, StateSpace, move_list
from msmodel.generator.tables import REACH
from msmodel.generator.visits import read_visits
from msmodel.graduation.curves import Curve
from msmodel.graduation.fit import Fit, Group
from msmodel.graduation.laws import parse_law
from msmodel.graduation.terms import parse_terms, powers, write_terms
from msmodel.model import Model
from msmodel.model.fields import MAX_YEARS
from msmodel.model.moves import move_name, select_moves
from msmodel.model.rates import CLOCKS, Floats, as_points

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from msmodel.charts import Ax


@dataclass(frozen=True, eq=False)
class PanelFit(Displayed):
    """The fitted moves of one panel, with their joint uncertainty. `fit_panel` makes it. Intervals are at 95%."""

    _likelihood: Likelihood
    _maximum: Maximum
    _terms: dict[int, str]
    _extend: bool

    @property
    def log_likelihood(self) -> float:
        return self._maximum.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's criterion: of two fits to the same visits, the lower is the better."""
        return 2 * self._likelihood.size - 2 * self.log_likelihood

    def _slopes(self, block: Block, place: slice) -> Floats:
        """One move's coefficients, as linear functions of all the weights."""
        slopes = np.zeros((len(block.to_parameters), self._likelihood.size))
        slopes[:, place] = block.to_parameters
        return slopes

    def _std_errors(self, slopes: Floats) -> Floats:
        errors = np.linalg.norm(slopes @ self._maximum.root, axis=-1)
        return np.where(drifts(slopes, self._maximum.unbounded), np.inf, errors)

    @cached_property
    def _places(self) -> list[tuple[int, Block, slice]]:
        return sorted(self._likelihood.places(), key=lambda each: each[0])

    @property
    def parameters(self) -> pd.DataFrame:
        """The coefficients that add up to each log intensity. One that the data cannot bound has an infinite error."""
        moves = self._likelihood.space.moves
        rows = [(*moves[move], name) for move, block, _ in self._places for name in block.form.names]
        slopes = np.vstack([self._slopes(block, place) for _, block, place in self._places])
        table = pd.DataFrame(rows, columns=["from", "to", "parameter"])
        return table.assign(estimate=slopes @ self._maximum.weights, std_error=self._std_errors(slopes))

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of `parameters`, across all moves, from the observed information."""
        labels = pd.MultiIndex.from_frame(self.parameters[["from", "to", "parameter"]])
        root = np.vstack([self._slopes(block, place) for _, block, place in self._places]) @ self._maximum.root
        return pd.DataFrame(root @ root.T, labels, labels)

    @property
    def hazard_ratios(self) -> pd.DataFrame:
        """What one unit more of each term, or each level against the first, multiplies the intensity by."""
        table = self.parameters.query("parameter != 'intercept'").reset_index(drop=True)
        return table.iloc[:, :3].assign(**_with_limits("hazard_ratio", table["estimate"], table["std_error"]))

    def _at(self, values: Mapping[str, Any]) -> tuple[Floats, Floats]:
        """Every move's intensity for one life, and the slopes of its logarithm in the weights."""
        likelihood, at = self._likelihood, as_points({"time": 0, **values})
        if missing := sorted(likelihood.variables - at.keys()):
            raise InputError(f"the panel's rates need a value for {', '.join(missing)}.")
        slopes = np.zeros((len(likelihood.names), likelihood.size))
        for move, block, place in self._places:
            slopes[move] = block.form.design(at) @ self._slopes(block, place)
        return likelihood.rates(self._maximum.weights, at, 1)[0], slopes

    @property
    def typical_life(self) -> dict[str, Any]:
        """For each variable of the rates, a value seen in the panel: the middle number, or the commonest text."""
        life = {}
        for name in sorted(self._likelihood.variables):
            values = pd.Series(self._likelihood.visits.values[name])
            middle = values.mode()[0] if values.dtype.kind not in "iuf" else values.quantile(interpolation="lower")
            life[name] = round(float(middle), 1) if name in CLOCKS else middle
        return life

    def intensities(self, **life: Any) -> pd.DataFrame:
        """Each fitted intensity a year for one life, as in `intensities(age=60, sex="male")`.

        `events` is the number of such moves that the whole panel is expected to have made, seen or not.
        """
        (rates, slopes), fitted = self._at(life), sorted(self._terms)
        table = pd.DataFrame(self._likelihood.space.moves, columns=["from", "to"]).assign(events=self._maximum.events)
        limits = _with_limits("intensity", np.log(rates[fitted].clip(1e-300)), self._std_errors(slopes[fitted]))
        return table.iloc[fitted].assign(**limits).reset_index(drop=True)

    def sojourns(self, **life: Any) -> pd.DataFrame:
        """The mean length of one stay in each state that a life can leave, in years, at its present rates."""
        (rates, slopes), space = self._at(life), self._likelihood.space
        exits = (space.sources == np.arange(len(space.states))[:, None]) * rates
        left = exits.sum(axis=1) > 0
        totals = exits[left].sum(axis=1)
        limits = _with_limits("years", -np.log(totals), self._std_errors(exits[left] @ slopes / totals[:, None]))
        return pd.DataFrame({"state": np.array(space.states)[left], **limits})

    @cached_property
    def prevalence(self) -> pd.DataFrame:
        """The observed and expected share of lives in each state, by time since their first visit."""
        return observed_and_expected(self._likelihood, self._maximum.weights)

    def plot(self, *, ax: "Ax" = None) -> "Figure":
        """Observed against expected prevalence."""
        from msmodel.generator.plots import plot_against_model

        table = self.prevalence.rename(columns={"observed": "estimate", "expected": "model"})
        title = "Share of the panel in each state: observed and expected"
        return plot_against_model(
            table, "time", "state", title, "Years since the first visit", "Share", steps=False, ax=ax
        )

    @cached_property
    def _totals(self) -> pd.DataFrame:
        return imputed_totals(self._likelihood, self._maximum.weights)

    def fit(self, move: str, *, extend: bool | None = None) -> Fit:
        """One move's rate, to use in a `Model`. All of a panel's fits are drawn and saved with their correlation."""
        likelihood, maximum = self._likelihood, self._maximum
        places = {likelihood.names[number]: (number, block, place) for number, block, place in self._places}
        if move not in places:
            raise InputError(f'"{move}" is not fitted to this panel. {suggest(move, places)}')
        number, block, place = places[move]
        values = {"age": np.array([0, MAX_YEARS]), **likelihood.visits.values, **likelihood.clocks}
        numeric = {"age", *(part.variable for column in block.form.columns for part in column.parts)}
        spans = {name: np.array([[values[name].min(), values[name].max()]], dtype=float) for name in sorted(numeric)}
        spans["age"] = np.array([[np.floor(spans["age"].min()), np.ceil(spans["age"].max())]])
        estimate, root = (block.to_parameters @ each[place] for each in (maximum.weights, maximum.root))
        # Draws leave alone a coefficient that the data cannot bound, but its error must not be listed as small.
        curve = Curve(block.form, estimate, root, spans, std_errors=self._std_errors(self._slopes(block, place)))
        law = parse_law("constant") if self._terms[number] == "1" else parse_law("glm", self._terms[number])
        cells = imputed_cells(self._totals, move, law.variables)
        joint = f"panel {hashlib.sha256(np.round(maximum.weights, 4).tobytes()).hexdigest()[:12]}"
        return Fit(move, law, [Group({}, cells, curve)], self._extend if extend is None else extend, joint)

    @cached_property
    def model(self) -> Model:
        """The fitted moves and the known ones, ready to project or price."""
        likelihood = self._likelihood
        known = likelihood.known.rates if likelihood.known else {}
        rates = {move: known[move] if move in known else self.fit(move) for move in likelihood.names}
        return Model(rates, likelihood.space.states)

    def describe(self) -> str:
        visits = self._likelihood.visits
        return (
            f"{self._likelihood.size} parameters fitted to {len(visits.life):,} visits of {visits.opens.sum():,} "
            f"lives, with -2 log L = {-2 * self.log_likelihood:,.3f}"
        )

    def _shown(self) -> pd.DataFrame:
        return self.parameters

    def __repr__(self) -> str:
        return f"{self.describe()}\n{self.parameters!r}"


def _with_limits(name: str, logs: Any, errors: Any) -> dict[str, Any]:
    with np.errstate(over="ignore"):
        return {name: np.exp(logs), "lower": np.exp(logs - REACH * errors), "upper": np.exp(logs + REACH * errors)}


def fit_panel(
    visits: pd.DataFrame,
    moves: Moves,
    *,
    states: Sequence[str] | None = None,
    exact: Collection[str] = (),
    censored: Mapping[str, Sequence[str]] | None = None,
    terms: str | Mapping[str, str] = "1",
    covariates: Collection[str] = (),
    hold: Collection[str] = (),
    known: Mapping[str, Any] | None = None,
    extend: bool = False,
    exclude: bool = False,
    name: str = "panel",
) -> PanelFit:
    """Fit the intensities of `moves` to a table with the columns id, time (in years), state, and any variables.

    Args:
        visits: The table. `read_panel` makes it from a file, or from a frame with dates or codes.
        moves: Such as ["well -> ill, dead", "ill -> dead"].
        states: By default, those that the moves name.
        exact: The states whose every entry has a row at its true time.
        censored: For a label that is no state, the states that it may mean.
        terms: What a log intensity is linear in, as "age + sex": one text, or one for each pattern like "* -> dead".
        covariates: Terms of every move, all held.
        hold: Between visits age, time and year run on unless named here. Other variables keep their last value.
        known: Further moves, with rates that are not fitted.
        extend: Let the fits be used at ages beyond the data.
        exclude: Leave out the visits that lack a covariate.
        name: What messages call the table.

    Returns:
        The fit, with its `parameters`, `hazard_ratios`, `intensities` and `model`.

    >>> import pandas as pd
    >>> seen = pd.DataFrame({"id": [1, 1, 2, 2], "time": [0, 3, 0, 1], "state": ["alive", "alive", "alive", "dead"]})
    >>> fit_panel(seen, ["alive -> dead"], exact=["dead"]).intensities().intensity.round(4).tolist()
    [0.25]
    """
    exact, covariates, hold = ([each] if isinstance(each, str) else list(each) for each in (exact, covariates, hold))
    if not (moves := move_list(moves)):
        raise InputError('name at least one move to fit, such as "healthy -> dead".')
    space = StateSpace.of([*moves, *(known or {})], states)
    given = Model(known, space.states) if known else None
    texts = {number: "1" for number, move in enumerate(space.moves) if not given or move not in given.moves}
    for pattern, text in ({"* -> *": terms} if isinstance(terms, str) else terms).items():
        texts |= dict.fromkeys(texts.keys() & select_moves([pattern], space.states, space.moves), text)
    parsed = {}
    for number, text in texts.items():
        texts[number] = " + ".join([text, *covariates]).removeprefix("1 + ")
        with located(f'"{move_name(*space.moves[number])}"'):
            parsed[number] = parse_terms(texts[number])
    variables = {part.variable for each in parsed.values() for term in each for part in term}
    variables |= given.variables if given else set()
    for variable in set(hold) - {"age", "time", "year", *variables}:
        raise InputError(f'hold names "{variable}", on which no rate depends. {suggest(variable, variables)}')
    seen = read_visits(visits, space, exact, censored or {}, variables, name, exclude)
    likelihood = Likelihood(seen, space, parsed, given, [*hold, *covariates])
    return PanelFit(likelihood, maximise(likelihood), texts, extend)


def terms_of_law(law: str, terms: str | None = None, by: Sequence[str] = ()) -> str:
    """A law of graduation as the terms of a panel fit, if its logarithm is linear in its parameters.

    >>> terms_of_law("GM(0,2)", by=["sex"])
    'factor(sex) + age + age*factor(sex)'
    """
    name = parse_law(law, terms).name
    if gompertz := re.fullmatch(r"GM\(0,(\d+)\)", name):
        parts = [str(term[0]) for term in powers("age", int(gompertz[1]) - 1)]
    elif name in ("constant", "glm"):
        bracketed = re.search(r"(?<!\w)\(", terms or "")  # as in (age + sex)*smoker, where "+" parts no terms
        spelt_out = write_terms(parse_terms(terms)) if terms and bracketed else terms
        parts = [part.strip() for part in spelt_out.split("+")] if spelt_out else []
    else:
        raise InputError(f'"{name}" cannot be fitted to a panel. Use "constant", "GM(0,s)", or "glm" with its terms.')
    if groups := "*".join(f"factor({variable})" for variable in by):
        parts = [groups, *parts, *(f"{part}*{groups}" for part in parts if part != "1")]
    return " + ".join(parts) or "1"
