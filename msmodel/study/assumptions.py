"""A study file's sections, turned into the model, contract, bases and policies that they describe."""

import os
from collections import ChainMap
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import pandas as pd

from msmodel.errors import InputError, located, suggest, warn
from msmodel.experience import PolicyExtract
from msmodel.experience.counts import COLUMNS
from msmodel.graduation import Fit
from msmodel.model import Contract, Model, Rate, joint_model
from msmodel.model.fields import as_years
from msmodel.model.formula import as_rate
from msmodel.model.joint import own_moves
from msmodel.model.moves import Move, expand_moves, move_name, select_moves
from msmodel.model.plan import make_plan
from msmodel.model.policies import as_frame, read_book
from msmodel.model.rates import innermost
from msmodel.pricing import ProfitTerms
from msmodel.pricing.profit.terms import Changes
from msmodel.risk import Economy, Uncertainty
from msmodel.study.cause_data import CausesSection
from msmodel.study.context import Context
from msmodel.study.curves import curve_files, with_curves
from msmodel.study.data import Data
from msmodel.study.document import find_study, read_document
from msmodel.study.fits import FitEntry
from msmodel.study.idle import warn_of_idle_keys, warn_of_idle_parameters
from msmodel.study.observations import Observations
from msmodel.study.overrides import Overrides, apply_overrides, parse_overrides
from msmodel.study.parameters import NamedRates, named_by, read_parameters
from msmodel.study.policies import warn_of_unmatched_text
from msmodel.study.probabilities import ProbabilityEntry
from msmodel.study.profit import BASES, ChangesSection, ProfitSection, policy_columns
from msmodel.study.replacements import SECOND_LIFE, Replacements
from msmodel.study.review import review_rates
from msmodel.study.risk import RiskSection
from msmodel.study.schema import StudyFile

_ONE_LIFE = ("states", "parameters", "data", "rates", "transitions")
_NO_LAST_AGE = 1000


class Assumptions:
    """What a study assumes. Keys and names are checked at once; files are read and laws fitted on first use."""

    def __init__(
        self,
        files: list[Path],
        document: dict[str, Any],
        overrides: dict[str, Any],
        memory: dict[Hashable, Any],
        replaced: Replacements | None = None,
    ):
        self.path, self.overrides = files[0], overrides
        self._files, self._replaced = files, replaced or Replacements()
        self.parameters = read_parameters(document)
        self._with_curves = with_curves(document, self.path.parent, self.parameters, memory)
        self.sections = file = StudyFile.parse(self._with_curves, self.parameters)
        self.title = file.title or (self.path.parent.name if self.path.stem == "study" else self.path.stem)
        self.document = document
        self.scale = file.scale
        self.basis, self.risk = file.basis, file.risk or RiskSection()
        with located("transitions"):
            keys = expand_moves(file.transitions, file.states)
        self._entries = {move: file.transitions[key] for move, key in keys.items()}
        self._context = Context(
            self.path.parent, file.states, tuple(keys), self.parameters, memory, self._entries, file.rates, self._build
        )
        named = {name: (move, self._entry("rates", name, entry)) for name, (move, entry) in file.rates.items()}
        self._rates = NamedRates(named, lambda entry: self._build(*entry))
        self.data = Data(file.data, self._context)
        if self._replaced.experience is not None:
            self.data.experience = self._replaced.experience
        self.observations = Observations(self._context, self.data)
        self._second = None
        if file.joint is not None and file.joint.second is not None:
            with located("joint.second"):
                second = self._context.remember(file.joint.second, partial(self._load_second, file.joint.second))
                self._second = second.with_fits(self._replaced.second_life) if self._replaced.second_life else second
        outline = self._joined(_outline(self._context), _outline(self._second._context) if self._second else None)
        self.states, self.moves = outline.states, outline.moves
        self._check_names(outline)

    def _load_second(self, name: str) -> "Assumptions":
        document, files = read_document(find_study(name, self.path.parent))
        one_life = {key: document[key] for key in _ONE_LIFE if key in document}
        if "joint" not in document:
            one_life |= {key: document[key] for key in ("scale", "scale_from_age") if key in document}
        return Assumptions(files, one_life, {}, {})

    def _joined(self, first: Model, second: Model | None, built: bool = False) -> Model:
        """Unless `built`, the shocks have no rates, so that nothing is read or fitted."""
        if self.sections.joint is None:
            return first
        with located("joint"):
            shocks = self.sections.joint.shock
            return joint_model(
                first, second, {key: self._build(None, each) if built else 0 for key, each in shocks.items()}
            )

    def _check_names(self, outline: Model) -> None:
        self._scaled(outline)
        if self.sections.contract is not None and self.basis is not None:
            with located("contract"):
                make_plan(outline, self.sections.contract, self.basis)
        for key in ("order", "at_step_end") if self.basis is not None else ():
            with located(f"basis.{key}"):
                select_moves(getattr(self.basis, key), self.states, self.moves)
        for name, section in self.sections.sensitivities.items():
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
        entries = [*self._entries.values(), *(entry for _, entry in self.sections.rates.values())]
        entries += [each.rate for each in self.sections.expected.values() if each.rate is not None]
        files = [*self.data.files, *(file for each in entries if not isinstance(each, Rate) for file in each.files)]
        if self.sections.policies is not None and self.sections.policies.file is not None:
            files.append(self.sections.policies.file)
        files += [*self.risk.files, *curve_files(self.document)]
        paths = [*self._files, *map(self._context.path, files), *(self._second.inputs if self._second else [])]
        for name in BASES if self.sections.profit else ():
            if (section := getattr(self.sections.profit, name)).transitions:
                with located(f"profit: {name}"):
                    paths += self._on_basis(section).inputs
        return list(dict.fromkeys(Path(os.path.normpath(path)) for path in paths))

    @property
    def experience(self) -> pd.DataFrame:
        """Events and exposure by move, age and covariates."""
        return self.data.experience

    @cached_property
    def actual_expected(self) -> dict[str, dict[tuple[str, ...], pd.DataFrame]]:
        """For each of `[expected]`, a table for all its data under the key (), and one for each grouping."""
        _, tables = self.experience, {}
        for name, section in self.sections.expected.items():
            with located(f'{self.path.name}: expected "{name}"'):
                tables[name] = section.compare(self._context, self.data)
        return tables

    def _entry(self, section: str, key: str, own: Any) -> Any:
        return self._replaced.entries.get((section, key), own)

    def _build(self, move: Move | None, entry: Any) -> Rate:
        rate = entry if isinstance(entry, Rate) else self._replaced.within(entry.build(move, self._context, self.data))
        if rate is entry or isinstance(entry, ProbabilityEntry):
            return rate.given({name: self._rates[name] for name in sorted(rate.variables) if name in self._rates})
        return rate

    @cached_property
    def _one_life(self) -> Model:
        entries = {move: self._entry("transitions", move_name(*move), each) for move, each in self._entries.items()}
        if not self._replaced.entries or not all(isinstance(each, Rate) for each in entries.values()):
            _ = self.experience  # A fault in a data file is no fault of the first move that needs it.
            self.observations.check()
        rates = {}
        with located(self.path.name):
            for move, entry in entries.items():
                with located(f'"{move_name(*move)}"'):
                    rates[move_name(*move)] = self._build(move, entry)
            review_rates(rates, self._context)
            return Model(rates, self._context.states)

    @cached_property
    def _unscaled(self) -> Model:
        return self._joined(self._one_life, self._second.model if self._second else None, built=True)

    @cached_property
    def model(self) -> Model:
        """The states and the rate of each move, after any `scale`."""
        return self._scaled(self._unscaled)

    def _scaled(self, model: Model) -> Model:
        with located("scale"):
            model = model.scaled(self.scale) if self.scale else model
        for age, factors in self.sections.scale_from_age.items():
            with located(f"scale_from_age.{age}"):
                model = model.scaled(factors, (as_years(age, self.parameters), _NO_LAST_AGE))
        return model

    @cached_property
    def contract(self) -> Contract | None:
        """The study's `[contract]`."""
        if self.sections.contract is None or not self._rates:
            return self.sections.contract
        with located(f"{self.path.name}: contract"):  # Read again, now that its amounts may name rates.
            return Contract.parse(self.document["contract"], self._names)

    @property
    def _names(self) -> Mapping[str, Any]:
        return ChainMap(self.parameters, self._rates)  # type: ignore[arg-type]

    @cached_property
    def profit(self) -> ProfitTerms | None:
        """The terms of the profit test. A study has one if it has `[profit]`, or a contract and expenses."""
        if "profit" not in self.document:
            return ProfitSection() if self.contract and "expenses" in self.document["basis"] else None
        with located(f"{self.path.name}: profit"):  # Read again, as the contract is.
            section, bases = ProfitSection.parse(self._with_curves["profit"], self._names), {}
            for name in BASES:
                with located(name):
                    bases[name] = self._changes(name, getattr(section, name))
            return section.model_copy(update=bases)

    def _on_basis(self, section: ChangesSection) -> Self:
        """The study as it would be priced on another basis's rates and parameters."""
        overrides = {f'transitions."{move_name(*move)}"': rate for move, rate in self._own_rates(section).items()}
        overrides |= {f"parameters.{name}": value for name, value in section.parameters.items()}
        return self.with_overrides({**overrides, "profit": None, "sensitivities": {}})

    def _own_rates(self, section: ChangesSection) -> dict[Move, Any]:
        states, moves = self._context.states, self._context.moves
        return {moves[k]: rate for key, rate in section.transitions.items() for k in select_moves([key], states, moves)}

    def _changes(self, name: str, section: ChangesSection) -> Changes:
        """A basis of the profit test, with its parameters and entries turned into rates."""
        if not section.transitions and not section.parameters:
            return section
        variant = self._on_basis(section)
        assert variant.basis is not None
        warn_of_idle_parameters(name, self.document)
        section = ChangesSection.parse(self._with_curves["profit"][name], variant._names)  # on its own parameters
        # The study's scale adjusts the study's rates, and not those that the basis states for itself.
        own = own_moves(self._own_rates(section), self.states, self.moves, both=self._second is None)
        rates = variant.model.rates | {move: variant._unscaled.rates[move] for move in own}
        basis = section.model_copy(update={"transitions": {}, "scale": {}}).applied(variant.model, variant.basis)[1]
        expenses = basis.expenses.model_copy(update=dict(basis.expenses))  # so that every key counts as given
        changes = Changes.model_construct(
            interest=basis.interest, expenses=expenses, transitions=rates, scale=section.scale
        )
        if section.parameters.keys() & named_by(self.document["contract"], self.document):
            changes._contract = variant.contract
        return changes

    @property
    def rates_in_use(self) -> dict[str, Rate]:
        """Those of `[rates]` that the model or the contract names."""
        _ = self.model, self.contract
        return self._rates.built

    @property
    def fits(self) -> dict[str, Fit]:
        """By move. A fit that is one part of a move's rate is listed as "move: part"."""
        second = self._second.fits if self._second else {}
        return fits_in(self._one_life) | {name + SECOND_LIFE: fit for name, fit in second.items()}

    @cached_property
    def _variables(self) -> frozenset[str]:
        if self.contract is None or self.basis is None:
            return self.model.variables
        amount = self.contract.premium.amount
        return make_plan(self.model, self.contract, self.basis).variables | (amount.variables if amount else set())

    @cached_property
    def policy_extract(self) -> PolicyExtract | None:
        """The policies as read, with the checks on their rows and the reconciliation of their sums."""
        if (section := self.sections.policies) is None:
            return None
        return section.extract(self._context, self._variables | policy_columns(self), self.states)

    @cached_property
    def policies(self) -> pd.DataFrame | None:
        """The study's `[policies]`, checked, with a row for each."""
        if (section := self.sections.policies) is None or self.policy_extract is None:
            return None
        written, variables = self.policy_extract.policies, self._variables
        with section.located(written, self.path.name):
            frame = as_frame(written)
            book = read_book(frame, self.states, variables, self.contract, years=None if self.contract else 1)
        warn_of_unmatched_text(frame, self.document)
        warn_of_idle_keys(self.sections, frame, book, tested=self.profit is not None)
        return frame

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

    def with_overrides(self, overrides: Overrides) -> Self:
        """A changed study. It shares the files that this one has read and the fits that the change leaves alone.

        `overrides` maps dotted keys to new values, or lists texts such as "basis.interest=0.03".

        >>> from msmodel import load_study
        >>> load_study("disability_income").with_overrides({"contract.term": 5}).contract.term
        5.0
        """
        changes = parse_overrides(overrides)
        document = apply_overrides(self.document, changes)
        replaced = self._replaced.standing(self.document, document)
        return type(self)(self._files, document, self.overrides | changes, self._context.memory, replaced)

    def with_fits(self, fits: Mapping[str, Any]) -> Self:
        """The study with other rates in the place of its own. Scenarios, comparisons and profit bases all follow.

        The keys of `fits` are those of `study.fits`, or any moves of `[transitions]`. Each value is a fit, a number,
        a formula or any other rate. A variant that itself changes one of these rates, or its data, uses its own.

        >>> from msmodel import load_study
        >>> study = load_study("disability_income")
        >>> study.with_fits({"healthy -> dead": 0.01}).model.rates["healthy -> dead"].describe()
        '0.01'
        """
        moves = {move_name(*move): entry for move, entry in self._entries.items()}
        entries: dict[tuple[str, str], Rate] = {}
        parts: dict[Rate, Rate] = {}
        second = {}
        for key, given in fits.items():
            move, _, part = key.partition(": ")
            if self._second is not None and key.endswith(SECOND_LIFE):
                second[key.removesuffix(SECOND_LIFE)] = given
                continue
            with located(f'"{key}"'):
                rate = as_rate(given, self._names)
            if key in moves and (isinstance(moves[key], Rate) or type(moves[key]) is FitEntry or key not in self.fits):
                entries["transitions", key] = rate
            elif move in moves and part in self.sections.rates and type(self.sections.rates[part][1]) is FitEntry:
                entries["rates", part] = rate
            elif key in self.fits:  # Several moves may share it.
                parts[self.fits[key]] = rate
            else:
                raise InputError(f'"{key}" names no move or fit of the study. {suggest(key, {**moves, **self.fits})}')
        replaced = self._replaced.then(Replacements(entries, parts, second))
        return type(self)(self._files, self.document, self.overrides, self._context.memory, replaced)

    def with_experience(self, counts: pd.DataFrame) -> Self:
        """The study with `counts`, laid out as `study.experience` is, in the place of its events and exposure.

        Its laws are fitted to them afresh. A variant that changes `[[data]]` reads the files again.

        >>> from msmodel import load_study
        >>> study = load_study("buy_back")
        >>> float(study.with_experience(study.experience.query("age < 60")).experience["age"].max())
        55.0
        """
        if missing := [column for column in COLUMNS if column not in counts]:
            raise InputError(f"the counts lack {', '.join(missing)}. Give them the columns of study.experience.")
        if any(isinstance(section, CausesSection) for section in self.data.sections):
            warn("Fits by cause read their own file, and not the counts that you gave.")
        entries = {key: rate for key, rate in self._replaced.entries.items() if not isinstance(rate, Fit)}
        replaced = replace(self._replaced, entries=entries, parts={}, experience=counts.copy())
        return type(self)(self._files, self.document, self.overrides, {}, replaced)


def fits_in(model: Model) -> dict[str, Fit]:
    """By move. A fit that is one part of a move's rate is listed as "move: part"."""
    found: dict[Fit, str] = {}
    for move, rate in model.rates.items():
        for name, part in innermost(rate, move):
            if isinstance(part, Fit):
                found.setdefault(part, name)
    return {name: fit for fit, name in found.items()}


def _outline(context: Context) -> Model:
    """The states and moves alone, against which names can be checked before anything is fitted."""
    return Model({move_name(*move): 0 for move in context.moves}, context.states)
