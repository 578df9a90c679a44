"""A study: its assumptions, and the scenarios, comparisons, summaries and checks that are made of them."""

from functools import cached_property
from os import PathLike
from typing import Any

import pandas as pd

from msmodel.errors import InputError, located, warn
from msmodel.graduation.fitting import warn_if_rejected
from msmodel.pricing import Comparison, Scenario, profit_test, sensitivities
from msmodel.pricing.comparison import compare_premiums
from msmodel.projection import project
from msmodel.study import summary
from msmodel.study.assumptions import Assumptions
from msmodel.study.comparisons import ComparisonSection
from msmodel.study.document import find_study, read_document
from msmodel.study.overrides import Overrides, apply_overrides, parse_overrides
from msmodel.study.risk import check_risk


class Study(Assumptions):
    """Made by `load_study`. Its keys and names are checked at once; files are read and laws fitted on first use."""

    @cached_property
    def scenarios(self) -> dict[str, Scenario]:
        """The study's `[sensitivities]`."""
        scenarios = {}
        for name, section in self.sections.sensitivities.items():
            with located(f'sensitivity "{name}"'):
                variant = self.with_overrides(section.overrides) if section.overrides else self
                if variant.basis and self.basis and variant.basis.expenses.describe() != self.basis.expenses.describe():
                    warn(f'The sensitivity "{name}" changes expenses, which net premiums and their reserves leave out.')
                model = variant.model.scaled(section.scale, section.ages)
                same = all(variant.document.get(key) == self.document.get(key) for key in ("policies", "parameters"))
                scenarios[name] = Scenario(model, variant.contract, None if same else variant.policies, variant.basis)
        return scenarios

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
        return Study(files, apply_overrides(document, changes), changes, {})
