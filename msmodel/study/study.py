"""A study file as the objects that it describes."""

import os
from collections import ChainMap
from collections.abc import Hashable
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, located, suggest, warn
from msmodel.graduation import Fit
from msmodel.graduation.fitting import warn_if_rejected
from msmodel.model import Contract, Model, Rate, joint_model
from msmodel.model.moves import Move, expand_moves, move_name, select_moves
from msmodel.model.plan import make_plan
from msmodel.model.policies import Book, as_frame, read_book
from msmodel.model.probability import Probability
from msmodel.model.rates import innermost
from msmodel.pricing import Comparison, ProfitTerms, Scenario, profit_test, sensitivities
from msmodel.projection import project
from msmodel.risk import Economy, Uncertainty
from msmodel.study import summary
from msmodel.study.context import Context
from msmodel.study.data import Data
from msmodel.study.document import find_study, read_document
from msmodel.study.observations import Observations
from msmodel.study.overrides import Overrides, apply_overrides, parse_overrides
from msmodel.study.parameters import NamedRates, read_parameters
from msmodel.study.policies import warn_of_unmatched_text
from msmodel.study.profit import ProfitSection, policy_columns
from msmodel.study.risk import RiskSection, check_risk
from msmodel.study.schema import StudyFile

_ONE_LIFE = ("states", "parameters", "data", "rates", "transitions")


class Study:
    """Made by `load_study`. Its keys and names are checked at once; files are read and laws fitted on first use."""

    def __init__(
        self, files: list[Path], document: dict[str, Any], overrides: dict[str, Any], memory: dict[Hashable, Any]
    ):
        self.path, self.overrides = files[0], overrides
        self._files, self._document = files, document
        self.parameters = read_parameters(document)
        self._file = file = StudyFile.parse(document, self.parameters)
        self.title = file.title or (self.path.parent.name if self.path.stem == "study" else self.path.stem)
        self.document, self.scale = document, file.scale
        self.basis, self.risk = file.basis, file.risk or RiskSection()
        with located("transitions"):
            keys = expand_moves(file.transitions, file.states)
        self._entries = {move: file.transitions[key] for move, key in keys.items()}
        self._context = Context(
            self.path.parent, file.states, tuple(keys), self.parameters, memory, self._entries, file.rates, self._build
        )
        self._rates = NamedRates(file.rates, lambda entry: self._build(*entry))
        self.data = Data(file.data, self._context)
        self.observations = Observations(self._context, self.data)
        self._second = None
        if file.joint is not None and file.joint.second is not None:
            with located("joint.second"):
                self._second = self._context.remember(file.joint.second, partial(self._load_second, file.joint.second))
        outline = self._joined(_outline(self._context), _outline(self._second._context) if self._second else None)
        self.states, self.moves = outline.states, outline.moves
        self._check_names(outline)

    def _load_second(self, name: str) -> "Study":
        document, files = read_document(find_study(name, self.path.parent))
        one_life = {key: document[key] for key in _ONE_LIFE if key in document}
        if "scale" in document and "joint" not in document:
            one_life["scale"] = document["scale"]
        return Study(files, one_life, {}, {})

    def _joined(self, first: Model, second: Model | None) -> Model:
        with located("joint"):
            return first if self._file.joint is None else joint_model(first, second, self._file.joint.shock)

    def _check_names(self, outline: Model) -> None:
        if self._file.scale:
            with located("scale"):
                outline.scaled(self._file.scale)
        if self._file.contract is not None and self.basis is not None:
            with located("contract"):
                make_plan(outline, self._file.contract, self.basis)
        for key in ("order", "at_step_end") if self.basis is not None else ():
            with located(f"basis.{key}"):
                select_moves(getattr(self.basis, key), self.states, self.moves)
        for name, section in self._file.sensitivities.items():
            with located(f'sensitivity "{name}"'):
                select_moves(section.scale, self.states, self.moves)
        for name, doubt in self.risk.rates.items():
            with located(f"risk.rates.{name}"):
                select_moves(doubt.moves, self.states, self.moves)
        for path in self.inputs:
            if not path.is_file():
                nearby = [each.name for each in path.parent.glob("*.*")]
                hint = suggest(path.name, nearby)
                fix = hint if hint.startswith("Did") else "Paths are relative to the study file."
                raise InputError(f'the file "{path.name}" does not exist in {path.parent.name or "its folder"}. {fix}')

    @property
    def inputs(self) -> list[Path]:
        """The study file, any that it extends, then every file that they name."""
        entries = [*self._entries.values(), *(entry for _, entry in self._file.rates.values())]
        entries += [each.rate for each in self._file.expected.values() if each.rate is not None]
        files = [*self.data.files, *(file for each in entries if not isinstance(each, Rate) for file in each.files)]
        if self._file.policies is not None and self._file.policies.file is not None:
            files.append(self._file.policies.file)
        files += self.risk.files
        paths = [*self._files, *map(self._context.path, files), *(self._second.inputs if self._second else [])]
        with located("profit"):
            variants = self._file.profit.variants(self) if self._file.profit else []
        paths += [path for variant in variants for path in variant.inputs]
        return list(dict.fromkeys(Path(os.path.normpath(path)) for path in paths))

    @property
    def experience(self) -> pd.DataFrame:
        """Events and exposure by move, age and covariates."""
        return self.data.experience

    @cached_property
    def actual_expected(self) -> dict[str, dict[tuple[str, ...], pd.DataFrame]]:
        """For each of `[expected]`, a table for all its data under the key (), and one for each grouping."""
        _, tables = self.experience, {}
        for name, section in self._file.expected.items():
            with located(f'{self.path.name}: expected "{name}"'):
                tables[name] = section.compare(self._context, self.data)
        return tables

    def _build(self, move: Move | None, entry: Any) -> Rate:
        rate = entry if isinstance(entry, Rate) else entry.build(move, self._context, self.data)
        if rate is entry or isinstance(rate, Probability):
            return rate.given({name: self._rates[name] for name in sorted(rate.variables) if name in self._rates})
        return rate

    @cached_property
    def _one_life(self) -> Model:
        _ = self.experience  # A fault in a data file is no fault of the first move that needs it.
        self.observations.check()
        rates = {}
        with located(self.path.name):
            for move, entry in self._entries.items():
                with located(f'"{move_name(*move)}"'):
                    rates[move_name(*move)] = self._build(move, entry)
            return Model(rates, self._context.states)

    @cached_property
    def model(self) -> Model:
        model = self._joined(self._one_life, self._second.model if self._second else None)
        return model.scaled(self._file.scale) if self._file.scale else model

    @cached_property
    def contract(self) -> Contract | None:
        if self._file.contract is None or not self._rates:
            return self._file.contract
        with located(f"{self.path.name}: contract"):  # Read again, now that its amounts may name rates.
            return Contract.parse(self._document["contract"], ChainMap(self.parameters, self._rates))  # type: ignore[arg-type]

    @cached_property
    def profit(self) -> ProfitTerms | None:
        """The terms of the profit test. A study has one if it has `[profit]`, or a contract and expenses."""
        if "profit" not in self._document:
            return ProfitSection() if self.contract and "expenses" in self._document["basis"] else None
        with located(f"{self.path.name}: profit"):  # Read again, as the contract is.
            names: Any = ChainMap(self.parameters, self._rates)  # type: ignore[arg-type]
            return ProfitSection.parse(self._document["profit"], names).resolved(self)

    @property
    def rates_in_use(self) -> dict[str, Rate]:
        """Those of `[rates]` that the model or the contract names."""
        _ = self.model, self.contract
        return self._rates.built

    @property
    def fits(self) -> dict[str, Fit]:
        """By move. A fit that is one part of a move's rate is listed as "move: part"."""
        found: dict[Fit, str] = {}
        for move, rate in self._one_life.rates.items():
            for name, part in innermost(rate, move):
                if isinstance(part, Fit):
                    found.setdefault(part, name)
        second = self._second.fits if self._second else {}
        return {name: fit for fit, name in found.items()} | {
            f"{name} (second life)": fit for name, fit in second.items()
        }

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
        written = section.build(self._context, variables | policy_columns(self))
        with section.located(written, self.path.name):
            frame = as_frame(written)
            book = read_book(frame, self.states, variables, self.contract, years=None if self.contract else 1)
        warn_of_unmatched_text(frame, self._document)
        self._warn_of_idle_keys(book)
        return frame

    def _warn_of_idle_keys(self, book: Book) -> None:
        if self.basis is not None and not self.basis.step and self.profit is None:
            for key in sorted(self.basis.model_fields_set & {"decrements", "order", "at_step_end"}):
                warn(f'basis.{key} changes nothing in continuous time. It needs clock = "monthly" or "annual".')
        longest = np.maximum(book.end, book.end - book.start + book.sojourn).max()
        for name, benefit in self.contract.benefits.items() if self.contract else ():
            if benefit.deferred >= longest:
                warn(
                    f'"{name}" is deferred for {benefit.deferred:g} years, which outlasts every policy, so it is never '
                    'paid. A shorter period needs its unit, as in "13 weeks".'
                )

    @cached_property
    def scenarios(self) -> dict[str, Scenario]:
        """The study's `[sensitivities]`."""
        scenarios = {}
        for name, section in self._file.sensitivities.items():
            with located(f'sensitivity "{name}"'):
                variant = self.with_overrides(section.overrides) if section.overrides else self
                if variant.basis and self.basis and variant.basis.expenses.describe() != self.basis.expenses.describe():
                    warn(f'The sensitivity "{name}" changes expenses, which net premiums and their reserves leave out.')
                model = variant.model.scaled(section.scale, section.ages)
                same = all(variant._document.get(key) == self._document.get(key) for key in ("policies", "parameters"))
                scenarios[name] = Scenario(model, variant.contract, None if same else variant.policies, variant.basis)
        return scenarios

    @cached_property
    def comparisons(self) -> dict[str, Comparison]:
        """The study's `[comparisons]`, priced."""
        return {name: section.run(name, self) for name, section in self._file.comparisons.items()}

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """What `[risk]` says is uncertain about the rates."""
        with located(self.path.name):
            return self.risk.uncertainty(self._context)

    @cached_property
    def economy(self) -> Economy | None:
        """The scenarios of `[risk.interest]`."""
        with located(f"{self.path.name}: risk.interest"):
            return self.risk.interest.build(self._context) if self.risk.interest else None

    @cached_property
    def actual_results(self) -> pd.DataFrame | None:
        """The rows of `[risk.actual]`, for the monitor."""
        return self.risk.actual.build(self._context) if self.risk.actual else None

    def with_overrides(self, overrides: Overrides) -> "Study":
        """A changed study. It shares the files that this one has read and the fits that the change leaves alone."""
        changes = parse_overrides(overrides)
        return Study(
            self._files, apply_overrides(self._document, changes), self.overrides | changes, self._context.memory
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
        _ = self.actual_expected
        check_risk(self)
        for fit in self.fits.values():
            warn_if_rejected(fit)
        with located(self.path.name):
            if policies is None:
                summary.check_rates(self)
            elif self.contract is not None and self.basis is not None:
                sensitivities(model, self.contract, policies, self.basis, scenarios)
                if (terms := self.profit) is not None:
                    with located("profit"):
                        profit_test(model, self.contract, policies, self.basis, terms)
            else:
                project(model, policies, years=None if "term" in policies else 1, basis=self.basis)
            _ = self.comparisons

    def __repr__(self) -> str:
        return f"<Study {self.title!r}: {len(self.states)} states, {len(self.moves)} moves>"


def _outline(context: Context) -> Model:
    """The states and moves alone, against which names can be checked before anything is fitted."""
    return Model({move_name(*move): 0 for move in context.moves}, context.states)


def load_study(study: str | PathLike[str], overrides: Overrides = None) -> Study:
    """Read a study file, or a bundled study by name. `overrides` maps dotted keys to new values.

    >>> load_study("disability_income", {"basis.interest": 0.03}).basis.describe()
    'interest of 3% a year'
    """
    path, changes = find_study(study), parse_overrides(overrides)
    document, files = read_document(path)
    with located(path.name):
        return Study(files, apply_overrides(document, changes), changes, {})
