"""The `[[data]]` sections with no times of moves: transition matrices, panels and prevalence."""

import json
from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import pandas as pd

from msmodel.errors import InputError, located, warn
from msmodel.experience.calendar import day_numbers, years_between
from msmodel.experience.states import match_states
from msmodel.files import name_key, read_table, require
from msmodel.files.bands import age_bands
from msmodel.files.dates import DateOrder, parse_dates
from msmodel.files.numbers import is_blank
from msmodel.generator import Matrices, Nonparametric, PanelFit, Prevalence, embed_matrices, fit_panel, solve_prevalence
from msmodel.generator.embedding import Repair
from msmodel.generator.panel import terms_of_law
from msmodel.model import Model, Rate
from msmodel.model.fields import Amount, Names, Number, Period
from msmodel.model.moves import Move, move_name, state_index
from msmodel.study.context import Context, FileSource

if TYPE_CHECKING:
    from msmodel.study.data import Data
    from msmodel.study.fits import FitEntry

_STATES = ["from", "to", "state"]


class Observed(FileSource):
    """`labels` maps the file's codes to states, as in { 1 = "healthy" }.

    `without` lists the study's states that the lives observed could not enter, such as "lapsed" for a survey.
    """

    kind: str
    labels: Mapping[str, str] | None = None
    without: Names | None = None

    def read(self, context: Context) -> pd.DataFrame:
        raise NotImplementedError

    def table(self, context: Context) -> pd.DataFrame:
        return context.remember((self, "table"), lambda: self.read(context))

    def states(self, context: Context, fitted: Collection[Move]) -> tuple[str, ...]:
        """Those of the study that the lives observed could be in."""
        needed, name = {state for move in fitted for state in move}, context.path(self.file).name
        with located(f"{name}: without"):
            for state in self.without or ():
                state_index(state, context.states)
                if state in needed:
                    raise InputError(f'a move of "{state}" is to be fitted to this file. Give its rate another way.')
        if (outside := self.without) is None:
            table = self.table(context)
            written = [each for column in table.columns.intersection(_STATES) for each in table[column].unique()]
            named = {*match_states(pd.Series(written, dtype=object), context.states), *needed}
            outside = self._taken_as_outside([state for state in context.states if state not in named], context)
        return tuple(state for state in context.states if state not in outside)

    def _taken_as_outside(self, unnamed: list[str], context: Context) -> tuple[str, ...]:
        return tuple(unnamed)

    def _table(self, context: Context, **columns: Any) -> pd.DataFrame:
        table = read_table(context.path(self.file), **columns, **self.settings).rename(columns=name_key)
        for name in table.columns.intersection(_STATES) if self.labels else ():
            table[name] = match_states(table[name], context.states, self.labels).fillna(table[name])
        return table


class MatricesSection(Observed):
    kind: Literal["matrices"]
    period: Period = 1
    repair: Repair = "constrained"
    floor: Number = 0

    def read(self, context: Context) -> pd.DataFrame:
        columns = ("age", "from", "to", "probability")
        table = self._table(context, required=columns, numbers=["probability"], text=columns[:3])
        return table.assign(age=_ages(self.file, table["age"], half_year=0.5))

    def embed(self, context: Context, states: tuple[str, ...]) -> Matrices:
        moves, name = [move for move in context.moves if set(move) <= set(states)], context.path(self.file).name
        choices: dict[str, Any] = {"states": states, "repair": self.repair, "floor": self.floor}
        return embed_matrices(self.table(context), moves, self.period, name=name, **choices)


class PanelSection(Observed):
    kind: Literal["panel"]
    exact: Names = ()
    censored: Mapping[str, Names] = {}
    hold: Names = ()
    date_order: DateOrder | None = None

    def read(self, context: Context) -> pd.DataFrame:
        dates = ["date", "birth_date"]
        table = self._table(
            context, required=["id", "state"], numbers=["time", "age", "year"], text=["id", "state", *dates]
        )
        table["state"] = table["state"].mask(
            is_blank(table["state"]) & ~table["state"].isin([*context.states, *self.censored]), ""
        )
        if "date" not in table or "time" in table:
            return table
        written = table[table.columns.intersection(dates)]
        days = {name: day_numbers(each) for name, each in parse_dates(self.file, written, self.date_order).items()}
        for name, each in days.items():
            known = pd.Series(each, table.index).between(*day_numbers(["1800-01-01", "2200-12-31"]))
            require(self.file, known, f'{name} "{{}}" is no date. Write it as 2020-12-31.', written[name])
        origins = pd.Series(days["date"]).groupby(table["id"].to_numpy()).transform("min").to_numpy()
        ages = {"age": years_between(days["birth_date"], days["date"])} if "birth_date" in days else {}
        return table.assign(time=years_between(origins, days["date"]), **ages)

    def _taken_as_outside(self, unnamed: list[str], context: Context) -> tuple[str, ...]:
        # A known move that no life is seen to make would otherwise count against every stay that risks it.
        declared = {*self.exact, *(state for each in self.censored.values() for state in each)}
        if outside := [state for state in unnamed if state not in declared]:
            name = context.path(self.file).name
            warn(
                f"{name} shows no life in {' or '.join(outside)}, so it was fitted as if none could go there. To "
                f"confirm that, add without = {json.dumps(outside, ensure_ascii=False)}; if they could, without = []."
            )
        return tuple(outside)


class PrevalenceSection(Observed):
    kind: Literal["prevalence"]
    mortality: Amount | None = None
    floor: Number | None = None

    def read(self, context: Context) -> pd.DataFrame:
        table = self._table(context, required=["age", "state", "share"], numbers=["share"], text=["age", "state"])
        return table.assign(age=_ages(self.file, table["age"], half_year=0))

    def _taken_as_outside(self, unnamed: list[str], context: Context) -> tuple[str, ...]:
        # Shares leave out the dead and may leave out one live state, so the file cannot tell which states it knew.
        exits = [state for state in unnamed if all(source != state for source, _ in context.moves)]
        if len(exits) > 1:
            warn(
                f"{context.path(self.file).name} was solved as if its lives could leave to {' and '.join(exits)}. "
                "List in without = [...] any that they could not, or confirm it with without = []."
            )
        return ()


def _ages(file: str, written: pd.Series, half_year: float) -> pd.Series:
    """A lone age as it is, and a band as its centre, less the `half_year` by which a whole age precedes its own."""
    start, width = age_bands(file, written)
    return start + (width / 2 - half_year).fillna(0)


OBSERVED: dict[str, type[Observed]] = {
    "matrices": MatricesSection,
    "panel": PanelSection,
    "prevalence": PrevalenceSection,
}
Section = TypeVar("Section", bound=Observed)
Result = TypeVar("Result")


class Observations:
    """What a study's matrices, panel or prevalence say. They serve each fitted move that has no counts of its own."""

    def __init__(self, context: Context, data: "Data") -> None:
        self._context, self._data = context, data
        self.sections = [each for each in data.sections if isinstance(each, Observed)]
        if len(self.sections) > 1 and {each.kind for each in self.sections} != {"matrices"}:
            raise InputError(
                f"{' and '.join(each.file for each in self.sections)} would each fix the same rates. Keep one panel "
                "or one file of prevalence, or else only matrices. Counts and histories may stand beside any of them."
            )

    def _sections(self, kind: type[Section]) -> list[Section]:
        return [each for each in self.sections if isinstance(each, kind)]

    @cached_property
    def _counted(self) -> set[Move]:
        return set(self._data.experience[["from", "to"]].drop_duplicates().itertuples(index=False, name=None))

    @cached_property
    def _laws(self) -> "dict[Move, FitEntry]":
        """The moves that are left to these sections."""
        entries = [*self._context.named_entries.values(), *self._context.entries.items()]
        laws = {move: entry for move, entry in entries if hasattr(entry, "graduated") and move not in self._counted}
        return {move: laws[move] for move in self._context.moves if move in laws}

    def _states(self, section: Observed) -> tuple[str, ...]:
        context, fitted = self._context, list(self._laws)
        return context.remember((section, "states", fitted), lambda: section.states(context, fitted))

    def _rates(self, moves: Collection[Move]) -> dict[str, Rate]:
        context, rates = self._context, {}
        assert context.build is not None
        for move in moves:
            with located(f'"{move_name(*move)}"'):
                rates[move_name(*move)] = context.build(move, context.entries[move])
        return rates

    def _moves(self, section: Observed) -> list[Move]:
        states = set(self._states(section))
        return [move for move in self._context.moves if set(move) <= states]

    def _solved(self, section: Observed, laws: "Mapping[Move, FitEntry]", solve: Callable[..., Result]) -> Result:
        """`solve(table, moves, known, ...)`, again only when a change to the study may alter it."""
        context = self._context
        others = {move: context.entries[move] for move in self._moves(section) if move not in laws}
        around = (others, context.parameters, context.named_entries) if others or section.kind == "prevalence" else ()

        def compute() -> Result:
            given = {"known": self._rates(others), "states": self._states(section)}
            return solve(section.table(context), laws, name=context.path(section.file).name, **given)

        return context.remember((section, dict(laws), around, self._data.sections), compute)

    @property
    def matrices(self) -> list[Matrices]:
        """The generators of each file of matrices."""
        context, states = self._context, [(each, self._states(each)) for each in self._sections(MatricesSection)]
        return [context.remember((each, among), partial(each.embed, context, among)) for each, among in states]

    @property
    def panel(self) -> PanelFit | None:
        return self._panel(self._laws) if self._sections(PanelSection) and self._laws else None

    def _panel(self, laws: "Mapping[Move, FitEntry]") -> PanelFit:
        (section,), terms = self._sections(PanelSection), {}
        for move, entry in laws.items():
            with located(f'"{move_name(*move)}"'):
                if entry.overdispersion or entry.weights:
                    raise InputError("overdispersion and weights do not apply to a panel. Remove them.")
                terms[move_name(*move)] = terms_of_law(entry.fit, entry.terms, entry.by)
        choices: dict[str, Any] = {"exact": section.exact, "censored": section.censored, "hold": section.hold}
        return self._solved(section, laws, partial(fit_panel, terms=terms, **choices))

    @property
    def prevalence(self) -> Prevalence | None:
        if not self._sections(PrevalenceSection) or not self._laws:
            return None
        (section,), context = self._sections(PrevalenceSection), self._context
        assert context.build is not None
        mortality = None if section.mortality is None else context.build(None, section.mortality)
        return self._solved(section, self._laws, partial(solve_prevalence, mortality=mortality, floor=section.floor))

    @property
    def model(self) -> Model:
        """The study's rates for one life, before any `scale`, among the states that these sections observe."""
        if not self.sections:
            return Model(self._rates(self._context.moves), self._context.states)
        return Model(self._rates(self._moves(self.sections[0])), self._states(self.sections[0]))

    @cached_property
    def histories(self) -> tuple[Nonparametric, Model] | None:
        """The study's stays, and its rates for the moves that they show. None if they show no move."""
        if (stays := self._data.stays) is None:
            return None
        made = set(stays[["from", "to"]].drop_duplicates().itertuples(index=False, name=None))
        if not (moves := [move for move in self._context.moves if move in made]):
            return None
        states = [state for state in self._context.states if any(state in pair for pair in made)]
        return Nonparametric(stays, states), Model(self._rates(moves), states)

    @property
    def lives(self) -> pd.DataFrame | None:
        """Rows that hold the covariates of the lives observed."""
        tables = [each.table(self._context) for each in self.sections]
        return pd.concat(tables, ignore_index=True) if tables else None

    def check(self) -> None:
        """Read and solve everything, so that a fault is laid to its file and not to the first move that meets it."""
        _ = [each.table(self._context) for each in self.sections], self.matrices, self.panel, self.prevalence

    def fit(self, entry: "FitEntry", move: Move) -> Rate | None:
        if not self.sections or move in self._counted:
            return None
        if self._sections(PanelSection):
            panel = self._panel({**self._laws, move: entry})
            return self._context.remember(
                (id(panel), move, entry), lambda: panel.fit(move_name(*move), extend=entry.extend)
            )
        sources: list[Any] = self.matrices or [self.prevalence]

        def graduate() -> Rate:
            rates = pd.concat([each.rates for each in sources], ignore_index=True)
            return entry.graduated(rates[(rates["from"] == move[0]) & (rates["to"] == move[1])], move)

        # The study's memory keeps the sources alive, so their identities stay theirs.
        return self._context.remember((list(map(id, sources)), move, entry), graduate)


def observed_fit(entry: "FitEntry", move: Move, context: Context, data: "Data") -> Rate | None:
    """The move's fit to matrices, a panel or prevalence, or None if it is to be fitted to counts."""
    return Observations(context, data).fit(entry, move)
