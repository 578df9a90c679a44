"""A study file as the objects that it describes."""

from collections.abc import Hashable
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from msmodel.errors import InputError, located, suggest
from msmodel.graduation import Fit
from msmodel.model import Model, Rate
from msmodel.model.moves import expand_moves, move_name, select_moves
from msmodel.model.plan import make_plan
from msmodel.model.policies import as_frame, read_book
from msmodel.pricing import Scenario, sensitivities
from msmodel.projection import project
from msmodel.study import summary
from msmodel.study.context import Context
from msmodel.study.data import Data
from msmodel.study.document import find_study, read_document
from msmodel.study.overrides import Overrides, apply_overrides, parse_overrides
from msmodel.study.schema import StudyFile, read_parameters


class Study:
    """Made by `load_study`. Its keys and names are checked at once; files are read and laws fitted on first use."""

    def __init__(self, path: Path, document: dict[str, Any], overrides: dict[str, Any], memory: dict[Hashable, Any]):
        self.path, self.overrides = path, overrides
        self._document = document
        self.parameters = read_parameters(document)
        self._file = StudyFile.parse(document, self.parameters)
        self.title = self._file.title or (path.parent.name if path.stem == "study" else path.stem)
        self.states, self.contract, self.basis = self._file.states, self._file.contract, self._file.basis
        with located("transitions"):
            keys = expand_moves(self._file.transitions, self.states)
        self.moves = list(keys)
        self._entries = {move: self._file.transitions[key] for move, key in keys.items()}
        self._context = Context(path.parent, self.states, tuple(self.moves), self.parameters, memory)
        self.risk = self._file.risk
        self.data = Data(self._file.data, self._context)
        self._check_names()

    def _check_names(self) -> None:
        if self.contract is not None and self.basis is not None:
            with located("contract"):
                make_plan(Model({move_name(*move): 0 for move in self.moves}, self.states), self.contract, self.basis)
        for name, section in self._file.sensitivities.items():
            with located(f'sensitivity "{name}"'):
                select_moves(section.scale, self.states, self.moves)
        for path in self.inputs:
            if not path.is_file():
                nearby = [each.name for each in path.parent.glob("*.*")]
                hint = suggest(path.name, nearby)
                fix = hint if hint.startswith("Did") else "Paths are relative to the study file."
                raise InputError(f'the file "{path.name}" does not exist in {path.parent.name or "its folder"}. {fix}')

    @property
    def inputs(self) -> list[Path]:
        """The study file, then every file that it names."""
        files = [
            *self.data.files,
            *(file for each in self._entries.values() if not isinstance(each, Rate) for file in each.files),
        ]
        if self._file.policies is not None and self._file.policies.file is not None:
            files.append(self._file.policies.file)
        return list(dict.fromkeys([self.path, *map(self._context.path, files)]))

    @property
    def experience(self) -> pd.DataFrame:
        """Events and exposure by move, age and covariates."""
        return self.data.experience

    @cached_property
    def model(self) -> Model:
        _ = self.experience  # A fault in a data file is no fault of the first move that needs it.
        rates = {}
        with located(self.path.name):
            for move, entry in self._entries.items():
                with located(f'"{move_name(*move)}"'):
                    rates[move_name(*move)] = (
                        entry if isinstance(entry, Rate) else entry.build(move, self._context, self.data)
                    )
            return Model(rates, self.states)

    @property
    def fits(self) -> dict[str, Fit]:
        return {move: rate for move, rate in self.model.rates.items() if isinstance(rate, Fit)}

    @cached_property
    def policies(self) -> pd.DataFrame | None:
        if (section := self._file.policies) is None:
            return None
        variables = self.model.variables
        if self.contract is not None and self.basis is not None:
            amount = self.contract.premium.amount
            variables = make_plan(self.model, self.contract, self.basis).variables | (
                amount.variables if amount else set()
            )
        frame = section.build(self._context, variables)
        with located(section.file or self.path.name):
            frame = as_frame(frame)
            read_book(frame, self.states, variables, self.contract, years=None if self.contract else 1)
        return frame

    @cached_property
    def scenarios(self) -> dict[str, Scenario]:
        """The study's `[sensitivities]`."""
        scenarios = {}
        for name, section in self._file.sensitivities.items():
            with located(f'sensitivity "{name}"'):
                variant = self.with_overrides(section.overrides) if section.overrides else self
                model = variant.model.scaled(section.scale, section.ages)
                same = all(variant._document.get(key) == self._document.get(key) for key in ("policies", "parameters"))
                scenarios[name] = Scenario(model, variant.contract, None if same else variant.policies, variant.basis)
        return scenarios

    def with_overrides(self, overrides: Overrides) -> "Study":
        """A changed study. It shares the files that this one has read and the fits that the change leaves alone."""
        changes = parse_overrides(overrides)
        return Study(
            self.path, apply_overrides(self._document, changes), self.overrides | changes, self._context.memory
        )

    @property
    def reference_life(self) -> dict[str, Any]:
        """The covariates of the first policy, for `model.generator(age, **reference_life)`."""
        return summary.kinds_of_life(self)[0]

    def rate_table(self) -> pd.DataFrame:
        """Intensities at whole ages over the range of the data and the policies, at time and sojourn 0."""
        return summary.rate_table(self)

    def describe(self) -> list[tuple[str, str]]:
        """What the study says, as headings and plain words."""
        return summary.describe(self)

    def check(self) -> None:
        """Read every file, fit every law and value every policy, to raise whatever error a run would."""
        model, policies, scenarios = self.model, self.policies, self.scenarios
        with located(self.path.name):
            if policies is None:
                summary.check_rates(self)
            elif self.contract is not None and self.basis is not None:
                sensitivities(model, self.contract, policies, self.basis, scenarios)
            else:
                project(model, policies, years=None if "term" in policies else 1)

    def __repr__(self) -> str:
        return f"<Study {self.title!r}: {len(self.states)} states, {len(self.moves)} moves>"


def load_study(study: str | PathLike[str], overrides: Overrides = None) -> Study:
    """Read a study file, or a bundled study by name. `overrides` maps dotted keys to new values.

    >>> load_study("disability_income", {"basis.interest": 0.03}).basis.describe()
    'interest of 3% a year'
    """
    path, changes = find_study(study), parse_overrides(overrides)
    document = read_document(path)
    with located(path.name):
        return Study(path, apply_overrides(document, changes), changes, {})
