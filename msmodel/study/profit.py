"""The `[profit]` section of a study."""

from collections.abc import Mapping
from typing import Any, Protocol

from msmodel.model import Basis, Model
from msmodel.pricing.profit.terms import Changes, ProfitTerms

BASES = ("experience", "reserving")


class ChangesSection(Changes):
    """In a study, a basis may also change `parameters`, and its `transitions` may be tables or fits."""

    parameters: Mapping[str, Any] = {}
    """Other values of the study's parameters. They reach its rates, benefits, interest and expenses."""
    transitions: Mapping[str, Any] = {}
    """Other rates for these moves, written as in [transitions]. The study's own scale does not apply to them."""

    def describe(self) -> str:
        parts = [f"{name} = {value}" for name, value in self.parameters.items()]
        parts += [f"another rate for {moves}" for moves in self.transitions]
        parts += [f"{moves} times {factor:g}" for moves, factor in self.scale.items()]
        return "".join(f"{part}; " for part in parts)


class ProfitSection(ProfitTerms):
    experience: ChangesSection = ChangesSection()
    """How what is expected to happen differs from the pricing basis."""
    reserving: ChangesSection = ChangesSection()
    """How the basis of the reserves differs from the pricing basis."""


class _Tested(Protocol):
    """What these functions read of a study."""

    sections: Any
    basis: Basis | None

    @property
    def model(self) -> Model: ...

    @property
    def profit(self) -> ProfitTerms | None: ...


def policy_columns(study: _Tested) -> frozenset[str]:
    """The names that the profit test looks for among the policies' columns."""
    if (terms := study.profit) is None or study.basis is None:
        return frozenset()
    return terms.variables | study.basis.expenses.variables | ({terms.fund_column} if terms.fund else set())


def describe_profit(study: _Tested) -> list[tuple[str, str]]:
    if (terms := study.profit) is None or study.basis is None:
        return []
    expenses = study.basis.expenses.describe()
    lines = [("Expenses", expenses), *terms.describe()]
    if not study.basis.step:
        lines.append(("Profit test's clock", study.basis.model_copy(update={"clock": "monthly"}).describe()))
    for name in BASES:
        if (section := getattr(study.sections.profit or terms, name)).model_fields_set:
            basis = getattr(terms, name).applied(study.model, study.basis)[1]
            costs = "" if basis.expenses.describe() == expenses else f"; expenses of {basis.expenses.describe()}"
            lines.append((f"{name.title()} basis", f"{section.describe()}{basis.describe()}{costs}"))
    return lines
