"""The `[[data]]` sections with no times of moves: transition matrices, panels and prevalence."""

import json
from collections.abc import Collection, Mapping
from typing import Any, Literal

import pandas as pd

from msmodel.errors import InputError, located, warn
from msmodel.experience.states import match_states
from msmodel.files.dates import DateOrder
from msmodel.generator import Matrices, embed_matrices
from msmodel.generator.embedding import Repair
from msmodel.generator.readers import STATE_COLUMNS, read_matrices, read_panel, read_prevalence
from msmodel.model.fields import Amount, Names, Number, Period
from msmodel.model.moves import Move, state_index
from msmodel.study.context import Context, FileSource


class Observed(FileSource):
    """What the three kinds share."""

    kind: str
    labels: Mapping[str, str] | None = None
    """The state for each of the file's codes, as in { 1 = "healthy" }."""
    without: Names | None = None
    """The study's states that the lives observed could not enter, such as "lapsed" for a survey."""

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
            written = [each for column in table.columns.intersection(STATE_COLUMNS) for each in table[column].unique()]
            named = {*match_states(pd.Series(written, dtype=object), context.states), *needed}
            outside = self._taken_as_outside([state for state in context.states if state not in named], context)
        return tuple(state for state in context.states if state not in outside)

    def _taken_as_outside(self, unnamed: list[str], context: Context) -> tuple[str, ...]:
        return tuple(unnamed)


class MatricesSection(Observed):
    kind: Literal["matrices"]
    """Probabilities of moving between states over a period, by age."""
    period: Period = 1
    """The time that each matrix spans."""
    repair: Repair = "constrained"
    """How to reach a valid generator where the logarithm of a matrix is none."""
    floor: Number = 0
    """The least intensity a year for any move of the study."""

    def read(self, context: Context) -> pd.DataFrame:
        return read_matrices(context.path(self.file), context.states, labels=self.labels, **self.settings)

    def embed(self, context: Context, states: tuple[str, ...]) -> Matrices:
        moves, name = [move for move in context.moves if set(move) <= set(states)], context.path(self.file).name
        choices: dict[str, Any] = {"states": states, "repair": self.repair, "floor": self.floor}
        return embed_matrices(self.table(context), moves, self.period, name=name, **choices)


class PanelSection(Observed):
    kind: Literal["panel"]
    """The state of each life at its visits."""
    exact: Names = ()
    """The states, such as dead, whose every entry has a row at its true time."""
    censored: Mapping[str, Names] = {}
    """For a label that is no state, the states that it may mean, as in { alive = ["well", "ill"] }."""
    hold: Names = ()
    """Those of age, time and year that keep their value from one visit to the next, and do not run on."""
    exclude: bool = False
    """Leave out, with a warning, the visits that lack a covariate on which a rate depends."""
    date_order: DateOrder | None = None
    """How to read 03/04/2020, where no date in the file settles it."""

    def read(self, context: Context) -> pd.DataFrame:
        options: dict[str, Any] = {"labels": self.labels, "date_order": self.date_order, **self.settings}
        return read_panel(context.path(self.file), [*context.states, *self.censored], **options)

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
    """The share of a population in each state, by age."""
    mortality: Amount | None = None
    """The intensity of death in the whole population, which lets one more rate be solved for."""
    floor: Number | None = None
    """The least intensity a year. Without it, a negative solution is refused."""

    def read(self, context: Context) -> pd.DataFrame:
        return read_prevalence(context.path(self.file), context.states, labels=self.labels, **self.settings)

    def _taken_as_outside(self, unnamed: list[str], context: Context) -> tuple[str, ...]:
        # Shares leave out the dead and may leave out one live state, so the file cannot tell which states it knew.
        exits = [state for state in unnamed if all(source != state for source, _ in context.moves)]
        if len(exits) > 1:
            warn(
                f"{context.path(self.file).name} was solved as if its lives could leave to {' and '.join(exits)}. "
                "List in without = [...] any that they could not, or confirm it with without = []."
            )
        return ()


OBSERVED: dict[str, type[Observed]] = {
    "matrices": MatricesSection,
    "panel": PanelSection,
    "prevalence": PrevalenceSection,
}
