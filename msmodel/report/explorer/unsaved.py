"""A model that was built in Python, in the shape of a study that the explorer can change."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from msmodel.errors import InputError, require_kind
from msmodel.graduation import Fit, graduate
from msmodel.model import Basis, Contract, Model
from msmodel.model.fields import as_years
from msmodel.model.policies import as_frame
from msmodel.model.rates import CLOCKS
from msmodel.report.explorer.controls import GRADUATION, RATES, Control, scaled_from
from msmodel.study.assumptions import fits_in


@dataclass(frozen=True, eq=False)
class Unsaved:
    model: Model
    contract: Contract | None
    policies: pd.DataFrame | None
    basis: Basis | None
    title: str = "Your model"
    profit: None = None
    _refits: dict[tuple[str, str], Fit] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Model, contract: Contract | None, policies: Any, basis: Basis | None) -> "Unsaved":
        if contract is not None:
            require_kind(contract, Contract, "the explorer")
            require_kind(basis, Basis, "the explorer")
        return cls(model, contract, None if policies is None else as_frame(policies), basis)

    @property
    def fits(self) -> dict[str, Fit]:
        return fits_in(self.model)

    @property
    def reference_life(self) -> dict[str, Any]:
        if names := sorted(self.model.variables - {"age", "time", "sojourn", "issue_age"}):
            raise InputError(f"the rates depend on {', '.join(names)}. Give the explorer policies with those columns.")
        return {}

    def with_settings(self, policy: Mapping[str, Any], chosen: Iterable[tuple[Control, Any]]) -> "Unsaved":
        """The one `policy`, with each control at its chosen value."""
        model, contract, basis, policy = self.model, self.contract, self.basis, dict(policy)
        start, chosen = scaled_from(chosen)
        laws = {
            self.fits[each.path[1]]: self._refit(each.path[1], law) for each, law in chosen if each.group == GRADUATION
        }
        model = model.mapped(lambda rate: laws.get(rate, rate)) if laws else model  # type: ignore[call-overload]
        for control, value in chosen:
            section, *keys = control.path
            if control.group == RATES:
                model = model.scaled({keys[0]: value}, (start, 1000) if start else None)
            elif section == "policies":
                policy[keys[0]] = value
            elif section == "basis" and basis is not None:
                basis = basis.with_interest_shifted(value - control.base)
            elif section == "contract" and contract is not None:
                if keys[0] == "benefits":
                    changed = contract.benefits[keys[1]].model_copy(update={"deferred": as_years(value)})
                    value = {**contract.benefits, keys[1]: changed}
                contract = contract.model_copy(update={keys[0]: value})
        return replace(self, model=model, contract=contract, basis=basis, policies=as_frame([policy]))

    def _refit(self, name: str, law: str) -> Fit:
        """The groups that a GLM told apart by its terms are fitted apart, so that the sexes, say, are not pooled."""
        if (name, law) not in self._refits:
            fit = self.fits[name]
            by = [*fit.by, *sorted(fit.variables - {*CLOCKS, "issue_age", *fit.by})]
            self._refits[name, law] = graduate(fit.cells, law, by=by, extend=fit.extend, name=fit.name)
        return self._refits[name, law]
