"""The `[profit]` section of a study."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from msmodel.errors import located
from msmodel.pricing.profit.terms import Changes, ProfitTerms

if TYPE_CHECKING:
    from msmodel.study.study import Study

_BASES = ("experience", "reserving")


class ChangesSection(Changes):
    """In a study, a basis may also change `parameters`, and its `transitions` may be tables or fits."""

    parameters: Mapping[str, Any] = {}
    transitions: Mapping[str, Any] = {}

    def variant(self, study: "Study") -> "Study":
        overrides = {f'transitions."{moves}"': rate for moves, rate in self.transitions.items()}
        overrides |= {f"parameters.{name}": value for name, value in self.parameters.items()}
        return study.with_overrides({**overrides, "profit": None}) if overrides else study

    def resolved(self, study: "Study") -> Changes:
        if (variant := self.variant(study)) is study or variant.basis is None:
            return self
        model, basis = self.model_copy(update={"transitions": {}}).applied(variant.model, variant.basis)
        expenses = basis.expenses.model_copy(update=dict(basis.expenses))  # so that every key counts as given
        return Changes.model_construct(interest=basis.interest, expenses=expenses, transitions=model.rates)

    def describe(self) -> str:
        parts = [f"{name} = {value}" for name, value in self.parameters.items()]
        parts += [f"another rate for {moves}" for moves in self.transitions]
        parts += [f"{moves} times {factor:g}" for moves, factor in self.scale.items()]
        return "".join(f"{part}; " for part in parts)


class ProfitSection(ProfitTerms):
    experience: ChangesSection = ChangesSection()
    reserving: ChangesSection = ChangesSection()

    def resolved(self, study: "Study") -> ProfitTerms:
        bases = {}
        for name in _BASES:
            with located(name):
                bases[name] = getattr(self, name).resolved(study)
        return self.model_copy(update=bases)

    def variants(self, study: "Study") -> list["Study"]:
        """The variants of the study that may read files of their own."""
        bases = [getattr(self, name) for name in _BASES]
        return [each.variant(study) for each in bases if each.transitions]


def policy_columns(study: "Study") -> frozenset[str]:
    """The names that the profit test looks for among the policies' columns."""
    if (terms := study.profit) is None or study.basis is None:
        return frozenset()
    return terms.variables | study.basis.expenses.variables | ({terms.fund_column} if terms.fund else set())


def describe_profit(study: "Study") -> list[tuple[str, str]]:
    if (terms := study.profit) is None or study.basis is None:
        return []
    expenses = study.basis.expenses.describe()
    lines = [("Expenses", expenses), *terms.describe()]
    if not study.basis.step:
        lines.append(("Profit test's clock", study.basis.model_copy(update={"clock": "monthly"}).describe()))
    for name in _BASES:
        if (section := getattr(study._file.profit or terms, name)).model_fields_set:
            basis = getattr(terms, name).applied(study.model, study.basis)[1]
            costs = "" if basis.expenses.describe() == expenses else f"; expenses of {basis.expenses.describe()}"
            lines.append((f"{name.title()} basis", f"{section.describe()}{basis.describe()}{costs}"))
    return lines
