"""Every key that a study file may hold."""

import keyword
from collections.abc import Mapping
from typing import Any, Self

from pydantic import ConfigDict, model_validator

from msmodel.errors import InputError, located, suggest
from msmodel.model import Basis, Contract
from msmodel.model.description import Description
from msmodel.model.fields import Number
from msmodel.model.moves import check_states
from msmodel.model.rates import CLOCKS
from msmodel.study.data import DataSection
from msmodel.study.policies import PoliciesSection
from msmodel.study.risk import RiskSection
from msmodel.study.transitions import Entry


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
        known = [*type(self).model_fields, *StudyFile.model_fields.keys() - {"sensitivities", "title"}]
        for key in self.model_extra or {}:
            if key.partition(".")[0] not in known:
                raise InputError(f'unknown key "{key}". {suggest(key, known)}')
        if not self.scale and not self.overrides:
            raise InputError("it changes nothing. Give it a scale, an interest or an override.")
        if self.ages and not self.scale:
            raise InputError("ages limits a scale, but there is none.")
        return self


class StudyFile(Description):
    title: str | None = None
    states: tuple[str, ...]
    parameters: Mapping[str, Any] = {}
    data: tuple[DataSection, ...] = ()
    transitions: Mapping[str, Entry]
    contract: Contract | None = None
    basis: Basis | None = None
    policies: PoliciesSection | None = None
    sensitivities: Mapping[str, SensitivitySection] = {}
    risk: RiskSection | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        with located("states"):
            check_states(self.states)
        if not self.transitions:
            raise InputError('[transitions] is empty. Give at least one move, such as "healthy -> dead" = 0.01.')
        if self.contract is not None and self.basis is None:
            raise InputError("a contract needs a basis to be valued on. Add [basis], with interest = 0.04 or your own.")
        return self


def read_parameters(document: Mapping[str, Any]) -> dict[str, Any]:
    """The `[parameters]`, which must be known before the formulas that use them can be read."""
    parameters = document.get("parameters", {})
    if not isinstance(parameters, Mapping):
        raise InputError("parameters should be a table of names and values.")
    for name, value in parameters.items():
        if not name.isidentifier() or keyword.iskeyword(name) or name in (*CLOCKS, "issue_age"):
            raise InputError(
                f'parameters: "{name}" cannot name a parameter. It is taken, or a formula could not hold it.'
            )
        if not isinstance(value, int | float | str):
            raise InputError(f"parameters.{name}: should be a number or text, not {value!r:.60}.")
    return dict(parameters)
