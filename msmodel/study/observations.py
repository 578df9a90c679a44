"""What a study's matrices, panel or prevalence say, and the fits that they give."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial
from typing import Any, Protocol, TypeVar

import pandas as pd

from msmodel.errors import InputError, located
from msmodel.generator import Matrices, Nonparametric, PanelFit, Prevalence, fit_panel, solve_prevalence
from msmodel.generator.panel import terms_of_law
from msmodel.model import Model, Rate
from msmodel.model.moves import Move, move_name
from msmodel.study.context import Context
from msmodel.study.data import Data
from msmodel.study.observed import MatricesSection, Observed, PanelSection, PrevalenceSection

Section = TypeVar("Section", bound=Observed)
Result = TypeVar("Result")


class LawEntry(Protocol):
    """What is needed here of a study's entry for a fitted move."""

    @property
    def fit(self) -> str: ...
    @property
    def terms(self) -> str | None: ...
    @property
    def by(self) -> tuple[str, ...]: ...
    @property
    def extend(self) -> bool: ...
    @property
    def overdispersion(self) -> Any: ...
    @property
    def weights(self) -> str | None: ...
    def graduated(self, rows: pd.DataFrame, move: Move) -> Rate: ...


class Observations:
    """What a study's matrices, panel or prevalence say. They serve each fitted move that has no counts of its own."""

    def __init__(self, context: Context, data: Data) -> None:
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
    def _laws(self) -> dict[Move, LawEntry]:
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

    def _solved(self, section: Observed, laws: Mapping[Move, LawEntry], solve: Callable[..., Result]) -> Result:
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

    def _panel(self, laws: Mapping[Move, LawEntry]) -> PanelFit:
        (section,), terms = self._sections(PanelSection), {}
        for move, entry in laws.items():
            with located(f'"{move_name(*move)}"'):
                if entry.overdispersion or entry.weights:
                    raise InputError("overdispersion and weights do not apply to a panel. Remove them.")
                terms[move_name(*move)] = terms_of_law(entry.fit, entry.terms, entry.by)
        choices: dict[str, Any] = {name: getattr(section, name) for name in ("exact", "censored", "hold", "exclude")}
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

    def fit(self, entry: LawEntry, move: Move) -> Rate | None:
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


def observed_fit(entry: LawEntry, move: Move, context: Context, data: Data) -> Rate | None:
    """The move's fit to matrices, a panel or prevalence, or None if it is to be fitted to counts."""
    return Observations(context, data).fit(entry, move)
