"""A study: its assumptions, and the scenarios, comparisons, summaries and checks that are made of them."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from msmodel.errors import InputError, located, warn
from msmodel.graduation.fitting import warn_if_rejected
from msmodel.model import Model
from msmodel.model.policies import as_frame, read_book
from msmodel.pricing import Comparison, Scenario, sensitivities
from msmodel.pricing.comparison import compare_premiums
from msmodel.pricing.variations import with_experience_changed, with_reserving_held
from msmodel.projection import project
from msmodel.risk.monitor import check_actual
from msmodel.risk.results import periods_in
from msmodel.study import summary
from msmodel.study.assumptions import Assumptions
from msmodel.study.capital import CapitalRules
from msmodel.study.comparisons import ComparisonSection
from msmodel.study.document import find_study, read_document
from msmodel.study.idle import warn_of_unread_overrides
from msmodel.study.overrides import Overrides, apply_overrides, parse_overrides
from msmodel.study.parameters import named_by
from msmodel.study.profit import policy_columns
from msmodel.study.schema import SensitivitySection


class Study(Assumptions):
    """Made by `load_study`. Its keys and names are checked at once; files are read and laws fitted on first use.

    `model`, `contract`, `policies` and `basis` are what `price` takes, and `profit`, `scenarios` and `fits` what the
    other steps do. `with_overrides`, `with_fits` and `with_experience` give changed studies.

    >>> study = load_study("disability_income")
    >>> study.states
    ('healthy', 'disabled', 'dead')
    """

    @cached_property
    def scenarios(self) -> dict[str, Scenario]:
        """The study's `[sensitivities]`."""
        scenarios = {}
        for name, section in self.sections.sensitivities.items():
            with located(f'sensitivity "{name}"'):
                scenarios[name] = self._scenario(name, section)
        return scenarios

    def _scenario(self, name: str, section: SensitivitySection) -> Scenario:
        variant = self.with_overrides(section.overrides) if section.overrides else self
        model, terms = variant.model.scaled(section.scale, section.ages), variant.profit
        if self.profit is None and terms is not None:
            warn(f'The sensitivity "{name}" changes expenses, but the study states none, and so shows no profit.')
        if terms is not None and self.profit is not None and self.basis is not None and variant.basis is not None:
            terms = with_experience_changed(terms, variant.model, variant.basis, section.scale, section.ages)
            if _reserving(variant.document) == _reserving(self.document):
                terms = with_reserving_held(terms, self.profit, self.model, self.basis, model)
        same = variant is self or variant._policies_read() == self._policies_read()
        return Scenario(model, variant.contract, None if same else variant.policies, variant.basis, terms)

    def _policies_read(self) -> tuple[Any, ...]:
        """What decides the table of policies, so that scenarios which leave it alone share one."""
        written = self.document.get("policies")
        return written, named_by(written, self.document), self.states, self._variables | policy_columns(self)

    @cached_property
    def comparisons(self) -> dict[str, Comparison]:
        """The study's `[comparisons]`, priced."""
        return {name: self._compared(name, section) for name, section in self.sections.comparisons.items()}

    def _compared(self, name: str, section: ComparisonSection) -> Comparison:
        scenarios = {}
        with located(f'comparison "{name}"'):
            common = self.with_overrides(section.fixed)
            for case, overrides in (section.cases or {"": {}}).items():
                for value in section.values:
                    with located(f"{case + ', ' if case else ''}{section.vary} = {value}"):
                        each = common.with_overrides(overrides).with_overrides({section.vary: value})
                        if each.contract is None or each.policies is None:
                            raise InputError("there is no premium to compare without a contract and policies.")
                        scenarios[case, value] = Scenario(each.model, each.contract, each.policies, each.basis)
            return compare_premiums(name, scenarios)

    @property
    def rules(self) -> CapitalRules | None:
        """The rules that `[capital]` names."""
        return self.sections.capital.read_rules(self._context) if self.sections.capital else None

    @property
    def previous(self) -> "Study | None":
        """Last period's study, which `[review]` names, without any review of its own."""
        if (review := self.sections.review) is None:
            return None

        def load() -> Study:
            document, files = read_document(find_study(review.previous.replace("\\", "/"), self.path.parent))
            return Study(files, {key: each for key, each in document.items() if key != "review"}, {}, {})

        with located("review.previous"):
            return self._context.remember(("previous", review.previous), load)

    @property
    def inputs(self) -> list[Path]:
        """The study file, any that it extends, then every file that they name."""
        rules = self.sections.capital.files(self._context) if self.sections.capital else []
        return list(dict.fromkeys([*super().inputs, *rules, *(self.previous.inputs if self.previous else [])]))

    def _check_names(self, outline: Model) -> None:
        if self.sections.capital is not None:
            with located("capital"):
                self.sections.capital.check(outline, self.sections.contract, self._context)
        if self.sections.review is not None and (last := self.previous) is not None:
            with located("review"):
                self.sections.review.check(outline, self.sections, last.sections)
        super()._check_names(outline)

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
        self._check_risk()
        for fit in self.fits.values():
            warn_if_rejected(fit)
        with located(self.path.name):
            if policies is None:
                summary.check_rates(self)
            elif self.contract is not None and self.basis is not None:
                sensitivities(model, self.contract, policies, self.basis, scenarios, terms=self.profit)
            else:
                project(model, policies, years=None if "term" in policies else 1, basis=self.basis)
            _ = self.comparisons

    def _check_risk(self) -> None:
        """Raise whatever error `[risk]` would in a run, without simulating a life."""
        _, economy, actual, risk = self.uncertainty, self.economy, self.actual_results, self.risk
        if self.contract is not None:
            risk.check_benefits(self.contract.benefits)
        if (economy is None and actual is None) or self.policies is None or self.contract is None or self.basis is None:
            return
        book = read_book(as_frame(self.policies), self.states, (), self.contract)
        years = float((book.end - book.start).max())
        if economy is not None:
            with located(f"{self.path.name}: risk.interest"):
                economy.check(risk.simulations, years)
                economy.paths(self.basis, years, 1, risk.seed)
        if actual is not None and risk.actual is not None:
            with located(risk.actual.file):
                check_actual(actual, risk.actual.period, periods_in(book, self.basis, risk.actual.period))

    def __repr__(self) -> str:
        return f"<Study {self.title!r}: {len(self.states)} states, {len(self.moves)} moves>"


def _reserving(document: dict[str, Any]) -> tuple[Any, ...]:
    written = document.get("profit", {}).get("reserving")
    return written, named_by(written, document)


def load_study(study: str | PathLike[str], overrides: Overrides = None) -> Study:
    """Read a study file, or a bundled study by name.

    `study` is a file, a folder that holds `study.toml`, or a bundled study's name. `overrides` maps dotted keys to
    new values. The `Study` that it returns has the `model`, `contract`, `policies` and `basis` that `price` takes.

    >>> load_study("disability_income", {"basis.interest": 0.03}).basis.describe()
    'interest of 3% a year'
    """
    path, changes = find_study(study), parse_overrides(overrides)
    document, files = read_document(path)
    with located(path.name):
        document = apply_overrides(document, changes)
        loaded = Study(files, document, changes, {})
    warn_of_unread_overrides(changes, document)
    return loaded
