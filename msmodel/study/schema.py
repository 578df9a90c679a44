"""Every key that a study file may hold."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import ConfigDict, model_validator

from msmodel.errors import InputError, located, suggest
from msmodel.model import Basis, Contract
from msmodel.model.description import Description
from msmodel.model.fields import Amount, Names, Number
from msmodel.model.moves import check_states
from msmodel.study.comparisons import ComparisonSection
from msmodel.study.data import DataSection
from msmodel.study.expected import ExpectedSection
from msmodel.study.parameters import check_name
from msmodel.study.policies import PoliciesSection
from msmodel.study.profit import ProfitSection
from msmodel.study.risk import RiskSection
from msmodel.study.transitions import Entry, NamedEntry


class SensitivitySection(Description):
    """`scale` by move, within `ages` if given; `interest`; and any other key of the study as an override."""

    model_config = ConfigDict(extra="allow")
    scale: Mapping[str, Number] = {}
    ages: tuple[Number, Number] | None = None
    interest: Any = None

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
            if (section := key.partition(".")[0]) in ("profit", "risk", "expected"):
                raise InputError(
                    f"a sensitivity shows net premiums and reserves, which {section} cannot change. "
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
    shock: Mapping[str, Amount] = {}


class StudyFile(Description):
    extends: str | None = None  # This and `remove` are resolved as the file is read.
    remove: Names = ()
    title: str | None = None
    states: tuple[str, ...]
    parameters: Mapping[str, Any] = {}
    data: tuple[DataSection, ...] = ()
    expected: Mapping[str, ExpectedSection] = {}
    rates: Mapping[str, NamedEntry] = {}
    transitions: Mapping[str, Entry]
    scale: Mapping[str, Number] = {}
    joint: JointSection | None = None
    contract: Contract | None = None
    basis: Basis | None = None
    policies: PoliciesSection | None = None
    profit: ProfitSection | None = None
    sensitivities: Mapping[str, SensitivitySection] = {}
    comparisons: Mapping[str, ComparisonSection] = {}
    risk: RiskSection | None = None
    sources: Mapping[str, str] = {}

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
        return self
