"""A contract's streams valued for a book of policies, and the premium that each policy pays."""

from functools import cached_property

import numpy as np
import pandas as pd

from msmodel.errors import InputError, require_kind, warn
from msmodel.model import Basis, Contract, Model
from msmodel.model.plan import make_plan
from msmodel.model.policies import Book, as_frame, read_book
from msmodel.model.rates import Floats, Integers, Rate
from msmodel.projection.engines import engine_for
from msmodel.projection.portfolio import present_values


class Valuation:
    """Each array has one entry, or one row, for each policy. Nothing is solved until it is asked for."""

    def __init__(
        self, model: Model, contract: Contract, policies: pd.DataFrame, basis: Basis, base: "Valuation | None" = None
    ) -> None:
        """A `base` valuation of the very same policies lends its checked copy of them, where that serves."""
        for given, kind in ((model, Model), (contract, Contract), (basis, Basis)):
            require_kind(given, kind, "a valuation")
        self.contract = contract
        self.frame: pd.DataFrame = base.frame if base else as_frame(policies)
        self.plan = make_plan(model, contract, basis)
        self.engine = engine_for(self.plan)
        amount = contract.premium.amount
        variables = self.plan.variables | (amount.variables if amount else set())
        self._needs: tuple[object, ...] = (model.states, variables, contract.term, contract.to_age)
        lent = base.book if base and base._needs == self._needs else None
        self.book: Book = read_book(self.frame, model.states, variables, contract) if lent is None else lent
        self.is_premium = np.array([stream.benefit is None for stream in self.plan.streams], bool)

    @cached_property
    def scales(self) -> Floats:
        """[policy, stream]: what turns each shape into the benefit, or into a premium that starts at 1 a year."""
        scales = self.plan.scales(self.book)
        if amount := self.contract.premium.amount:
            scales[:, self.is_premium] /= self._first_level(amount.factors()[1])[:, None]
        return scales

    @cached_property
    def values(self) -> Floats:
        """[policy, stream]: expected present values today."""
        if any(stream.indexed_at is not None for stream in self.plan.streams):
            warn("Indexed amounts are priced at their escalation. The risk step prices them on a simulated index.")
        if self.plan.needs_paths:
            return self._replicates.mean(axis=0)
        return self.scales * present_values(self.plan, self.book)

    @cached_property
    def _replicates(self) -> Floats:
        from msmodel.projection import simulation

        warn(simulation.CAUTION)
        return simulation.replicated_values(self.plan, self.book, self.scales, self.stated_premium)

    @property
    def std_errors(self) -> dict[str, Floats]:
        """Columns for the sampling errors of simulated prices. Prices from equations have none."""
        if not self.plan.needs_paths:
            return {}
        from msmodel.projection import simulation

        return simulation.price_errors(self.plan, self.book, self._replicates)

    @cached_property
    def benefits(self) -> Floats:
        return self.values[:, ~self.is_premium].sum(axis=1)

    @cached_property
    def annuity(self) -> Floats:
        return self.values[:, self.is_premium].sum(axis=1)

    @cached_property
    def stated_premium(self) -> Floats:
        """The policy's own premium, else the contract's amount, else NaN."""
        amount = self.contract.premium.amount
        if amount is None:
            return self.book.premium
        level, pattern = amount.factors()
        first = self._level(level, slice(None), 0) * self._first_level(pattern)
        stated = np.where(np.isnan(self.book.premium), first, self.book.premium)
        if (wrong := ~(np.isfinite(stated) & (stated >= 0))).any():
            raise InputError(
                f'policy "{self.book.ids[wrong.argmax()]}": the premium {amount.describe()} is {stated[wrong][0]:g}.'
            )
        return stated

    @cached_property
    def net_premium(self) -> Floats:
        """Solved at issue by equivalence, except that a policy in force keeps any premium stated for it."""
        in_force = self.book.start > 0
        benefits, annuity = self.benefits.copy(), self.annuity.copy()
        if (unstated := in_force & np.isnan(self.stated_premium)).any():
            at_issue = self.scales[unstated] * self._values_at_issue(self.book.take(unstated))
            benefits[unstated] = at_issue[:, ~self.is_premium].sum(axis=1)
            annuity[unstated] = at_issue[:, self.is_premium].sum(axis=1)
        keeps = ~np.isnan(self.stated_premium) & (in_force | (annuity <= 0))
        if (unpaid := ~keeps & (annuity <= 0) & (benefits != 0)).any():
            raise InputError(
                f'policy "{self.book.ids[unpaid.argmax()]}" never pays a premium, so none can be solved for. '
                "Check its state against premium.while_in, or state its premium (0 for a claim in payment)."
            )
        return np.where(keeps, self.stated_premium, benefits / np.where(annuity > 0, annuity, 1))

    @cached_property
    def premium(self) -> Floats:
        """The premium that is charged."""
        stated = self.stated_premium
        return np.where(np.isnan(stated), self.net_premium, stated) if np.isnan(stated).any() else stated

    def reserve(self, premium: Floats) -> Floats:
        """Today's reserve on a given premium, without the rounding error that equivalence leaves."""
        held = self.benefits - premium * self.annuity
        return np.where(np.abs(held) < 1e-14 * np.abs(self.benefits), 0, held)

    @property
    def weights(self) -> Floats:
        """[policy, stream]: what turns each shape into the insurer's outgo."""
        return self.scales * np.where(self.is_premium, -self.premium[:, None], 1)

    def _values_at_issue(self, book: Book) -> Floats:
        try:
            return present_values(self.plan, book.at_issue())
        except InputError as error:
            raise InputError(f'in solving at issue for policies in force that have no "premium": {error}') from None

    def _first_level(self, pattern: Rate) -> Floats:
        """The pattern at issue, or in the first month that is not free. It is 1 if all are."""
        levels = self._level(pattern, slice(None), 0)
        for month in range(1, int(12 * self.book.end.max()) + 1):
            if not len(free := np.flatnonzero((levels == 0) & (month / 12 < self.book.end))):
                break
            levels[free] = self._level(pattern, free, month / 12)
        return np.where(levels == 0, 1, levels)

    def _level(self, rate: Rate, rows: Integers | slice, time: float) -> Floats:
        zero = np.zeros(len(self.book))[rows]
        return zero + rate.evaluate({**self.book.points_on_dates(rate.variables, rows, zero + time), "sojourn": zero})
