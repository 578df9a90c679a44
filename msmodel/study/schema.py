"""Every key that a study file may hold."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import ConfigDict, model_validator

from msmodel.errors import InputError, located, suggest
from msmodel.model import Basis, Contract
from msmodel.model.description import Description
from msmodel.model.fields import Amount, Names, Number
from msmodel.model.moves import check_states
from msmodel.study.capital import CapitalSection
from msmodel.study.comparisons import ComparisonSection
from msmodel.study.data import DataSection
from msmodel.study.expected import ExpectedSection
from msmodel.study.parameters import check_name
from msmodel.study.policies import PoliciesSection
from msmodel.study.previous import ReviewSection
from msmodel.study.profit import ProfitSection
from msmodel.study.risk import RiskSection
from msmodel.study.transitions import Entry, NamedEntry


class SensitivitySection(Description):
    """`scale` by move, within `ages` if given; `interest`; and any other key of the study as an override."""

    model_config = ConfigDict(extra="allow")
    scale: Mapping[str, Number] = {}
    """Factors on the intensities of these moves. A move that two patterns match takes both."""
    ages: tuple[Number, Number] | None = None
    """The scale applies from the first of these ages up to the second."""
    interest: Any = None
    """A rate of interest, or a yield curve, in the place of the basis's."""

    @property
    def overrides(self) -> dict[str, Any]:
        return {**(self.model_extra or {}), **({} if self.interest is None else {"basis.interest": self.interest})}

    @model_validator(mode="after")
    def _check(self) -> Self:
        known = [
            *type(self).model_fields,
            *StudyFile.model_fields.keys() - {"sensitivities", "comparisons", "title", "extends", "remove", "sources"},
        ]
        for key in self.model_extra or {}:
            if (section := key.partition(".")[0]) in ("risk", "expected", "capital", "review"):
                raise InputError(
                    f"a sensitivity shows premiums, reserves and profit, which {section} cannot change. "
                    "Compare whole reports with msmodel batch."
                )
            if section not in known:
                raise InputError(f'unknown key "{key}". {suggest(key, known)}')
        if not self.scale and not self.overrides:
            raise InputError("it changes nothing. Give it a scale, an interest or an override.")
        if self.ages and not self.scale:
            raise InputError("ages limits a scale, but there is none.")
        return self


class JointSection(Description):
    """Two lives. The `second` is another study's, or else like the first. A `shock` moves both at once."""

    second: str | None = None
    """A study that gives the second life's states and rates. By default it is like the first."""
    shock: Mapping[str, Amount] = {}
    """The rates of moves that both lives make at once."""


class StudyFile(Description):
    extends: str | None = None
    """A study file, or a bundled study's name, to start from."""
    remove: Names = ()
    """Dotted keys to drop from the study that this one extends."""
    title: str | None = None
    """The report's title. By default it is the name of the file or its folder."""
    states: tuple[str, ...]
    """The states. Policies start in the first."""
    parameters: Mapping[str, Any] = {}
    """Numbers, texts and lists that formulas and periods may name."""
    data: tuple[DataSection, ...] = ()
    """The files of experience to which laws are fitted."""
    expected: Mapping[str, ExpectedSection] = {}
    """Named comparisons of actual with expected events."""
    rates: Mapping[str, NamedEntry] = {}
    """Tables, fits and formulas that other formulas may name."""
    transitions: Mapping[str, Entry]
    """The rate of each move, as in "healthy -> dead" = 0.01."""
    scale: Mapping[str, Number] = {}
    """Factors on the intensities of these moves, throughout the study."""
    scale_from_age: Mapping[str, Mapping[str, Number]] = {}
    """Further factors that apply from an age onwards, as in 50 = { "healthy -> sick" = 1.2 }."""
    joint: JointSection | None = None
    """Makes the study one of two lives."""
    contract: Contract | None = None
    """The term, the premium and the benefits."""
    basis: Basis | None = None
    """Interest, the clock and expenses."""
    policies: PoliciesSection | None = None
    """The policies to value: a file, or lists whose product forms a grid."""
    profit: ProfitSection | None = None
    """The terms of a profit test."""
    sensitivities: Mapping[str, SensitivitySection] = {}
    """Named scenarios, each of which changes some assumptions."""
    comparisons: Mapping[str, ComparisonSection] = {}
    """Named grids of designs whose premiums are set side by side."""
    risk: RiskSection | None = None
    """The simulation of the portfolio, and what is uncertain in it."""
    capital: CapitalSection | None = None
    """Which of the standard formula's shocks each move takes."""
    review: ReviewSection | None = None
    """Last period's study, and the target that premiums should meet."""
    sources: Mapping[str, str] = {}
    """Where each assumption came from, for the report."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        with located("states"):
            check_states(self.states)
        for name in self.rates:
            with located(f"rates.{name}"):
                check_name(name)
                if name in self.parameters:
                    raise InputError("a parameter has the same name. Rename one of them.")
        if not self.transitions:
            raise InputError('[transitions] is empty. Give at least one move, such as "healthy -> dead" = 0.01.')
        if self.contract is not None and self.basis is None:
            raise InputError("a contract needs a basis to be valued on. Add [basis], with interest = 0.04 or your own.")
        if self.profit is not None and self.contract is None:
            raise InputError("[profit] needs a contract to test. Add [contract], or remove it.")
        tested = self.profit is not None or (self.basis is not None and "expenses" in self.basis.model_fields_set)
        for name, section in () if tested else self.sensitivities.items():
            if any(key.partition(".")[0] == "profit" for key in section.overrides):
                raise InputError(
                    f'sensitivity "{name}": with no profit test it shows premiums and reserves, which profit cannot '
                    "change. Add [profit] to the study."
                )
        return self
