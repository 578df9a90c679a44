"""The terms of a profit test under a scenario, which moves the experience basis and leaves the reserving basis."""

from collections.abc import Mapping

from msmodel.model import Basis, Model
from msmodel.pricing.profit import ProfitTerms


def with_reserving_held(
    terms: ProfitTerms, base: ProfitTerms, model: Model, basis: Basis, changed: Model | None = None
) -> ProfitTerms:
    """`terms`, reserving as `base` does on `model` and `basis`, for the moves that the `changed` model still has.

    Reserves that followed the scenario would be larger from today, and their release would hide its cost.
    """
    if terms.reserves == "none":
        return terms
    model, basis = base.reserving.applied(model, basis)
    rates = {move: rate for move, rate in model.rates.items() if move in (changed or model).rates}
    expenses = basis.expenses.model_copy(update=dict(basis.expenses))  # so that every key counts as given
    held = {"transitions": rates, "scale": {}, "interest": basis.interest, "expenses": expenses}
    return terms.model_copy(update={"reserving": terms.reserving.model_copy(update=held)})


def with_experience_changed(
    terms: ProfitTerms,
    model: Model,
    basis: Basis,
    scale: Mapping[str, float] | None = None,
    ages: tuple[float, float] | None = None,
    shift: float = 0,
) -> ProfitTerms:
    """`terms`, with a `scale` of rates or a `shift` of interest borne by what the experience basis states itself."""
    own = terms.experience
    if scale and own.transitions:
        rates = own.model_copy(update={"scale": {}}).applied(model, basis)[0].scaled(scale, ages).rates
        own = own.model_copy(update={"transitions": rates})
    if shift and own.interest is not None:
        own = own.model_copy(update={"interest": own.applied(model, basis)[1].with_interest_shifted(shift).interest})
    return terms.model_copy(update={"experience": own})
