"""The `[[data]]` sections with no times of moves: transition matrices, panels and prevalence."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import pandas as pd

from msmodel.errors import InputError, located
from msmodel.experience.calendar import day_numbers, years_between
from msmodel.experience.states import match_states
from msmodel.files import name_key, read_table, require
from msmodel.files.bands import age_bands
from msmodel.files.dates import DateOrder, parse_dates
from msmodel.files.numbers import is_blank
from msmodel.generator import Matrices, PanelFit, Prevalence, embed_matrices, fit_panel, solve_prevalence
from msmodel.generator.embedding import Repair
from msmodel.generator.panel import terms_of_law
from msmodel.model import Rate
from msmodel.model.fields import Amount, Names, Number, Period
from msmodel.model.moves import Move, move_name
from msmodel.study.context import Context, FileSource

if TYPE_CHECKING:
    from msmodel.study.data import Data
    from msmodel.study.fits import FitEntry


class Observed(FileSource):
    """`labels` maps the file's codes to states, as in { 1 = "healthy" }."""

    kind: str
    labels: Mapping[str, str] | None = None

    def read(self, context: Context) -> pd.DataFrame:
        raise NotImplementedError

    def _table(self, context: Context, **columns: Any) -> pd.DataFrame:
        table = read_table(context.path(self.file), **columns, **self.settings).rename(columns=name_key)
        for name in table.columns.intersection(["from", "to", "state"]) if self.labels else ():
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

    def embed(self, context: Context) -> Matrices:
        choices: dict[str, Any] = {"states": context.states, "repair": self.repair, "floor": self.floor}
        return embed_matrices(
            self.read(context), context.moves, self.period, name=context.path(self.file).name, **choices
        )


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


class PrevalenceSection(Observed):
    kind: Literal["prevalence"]
    mortality: Amount | None = None
    floor: Number | None = None

    def read(self, context: Context) -> pd.DataFrame:
        table = self._table(context, required=["age", "state", "share"], numbers=["share"], text=["age", "state"])
        return table.assign(age=_ages(self.file, table["age"], half_year=0))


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

    def _solved(self, section: Observed, laws: "Mapping[Move, FitEntry]", solve: Any) -> Any:
        """`solve(table, known)`, again only when a change to the study may alter it."""
        context = self._context
        others = {move: entry for move, entry in context.entries.items() if move not in laws}
        around = (others, context.parameters, context.named_entries) if others or section.kind == "prevalence" else ()

        def compute() -> Any:
            assert context.build is not None
            known = {}
            for move, entry in others.items():
                with located(f'"{move_name(*move)}"'):
                    known[move_name(*move)] = context.build(move, entry)
            return solve(context.remember((section, "table"), lambda: section.read(context)), known)

        return context.remember((section, dict(laws), around, self._data.sections), compute)

    @property
    def matrices(self) -> list[Matrices]:
        """The generators of each file of matrices."""
        context = self._context
        return [
            context.remember(each, lambda each=each: each.embed(context)) for each in self._sections(MatricesSection)
        ]  # type: ignore[misc]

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
        choices |= {"states": self._context.states, "name": self._context.path(section.file).name, "terms": terms}
        return self._solved(section, laws, lambda table, known: fit_panel(table, laws, known=known, **choices))

    @property
    def prevalence(self) -> Prevalence | None:
        if not self._sections(PrevalenceSection) or not self._laws:
            return None
        (section,), context = self._sections(PrevalenceSection), self._context

        def solve(table: pd.DataFrame, known: dict[str, Rate]) -> Prevalence:
            assert context.build is not None
            mortality = section.mortality and context.build(None, section.mortality)
            choices: dict[str, Any] = {"states": context.states, "mortality": mortality, "floor": section.floor}
            return solve_prevalence(table, self._laws, known, name=context.path(section.file).name, **choices)

        return self._solved(section, self._laws, solve)

    @property
    def lives(self) -> pd.DataFrame | None:
        """Rows that hold the covariates of the lives observed."""
        context = self._context
        tables = [context.remember((each, "table"), lambda each=each: each.read(context)) for each in self.sections]  # type: ignore[misc]
        return pd.concat(tables, ignore_index=True) if tables else None

    def check(self) -> None:
        """Read and solve everything, so that a fault is laid to its file and not to the first move that meets it."""
        _ = self.lives, self.matrices, self.panel, self.prevalence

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
