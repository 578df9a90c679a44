"""A contract's streams valued for a book of policies, and the premium that each policy pays."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msmodel.errors import InputError, require_kind, warn
from msmodel.model import Basis, Contract, Model
from msmodel.model.contract import WHOLE_LIFE
from msmodel.model.fields import MAX_YEARS
from msmodel.model.plan import Plan, Stream, make_plan
from msmodel.model.policies import SAME_TIME, Book, as_frame
from msmodel.model.rates import DURATIONS, Floats, Integers, Rate, in_state
from msmodel.model.streams import ONE, premium_pattern
from msmodel.model.watch import note_valued
from msmodel.pricing.costs import AT_ISSUE, Costs, first_premium
from msmodel.projection import portfolio

if TYPE_CHECKING:
    from msmodel.pricing.profit.terms import ProfitTerms

_STILL_IN_FORCE = 1e-6


class Valuation:
    """Each array has one entry, or one row, for each policy. Nothing is solved until it is asked for."""

    def __init__(
        self,
        model: Model,
        contract: Contract,
        policies: pd.DataFrame,
        basis: Basis,
        base: "Valuation | None" = None,
        terms: "ProfitTerms | None" = None,
        watched: bool = True,
    ) -> None:
        """A `base` valuation of the very same policies lends its checked copy of them, where that serves.

        With `terms`, the expenses, fee, commission, loadings and reinsurance are valued too.
        """
        for given, kind in ((model, Model), (contract, Contract), (basis, Basis)):
            require_kind(given, kind, "a valuation")
        if watched:
            note_valued(model, contract, basis)
        self.frame: pd.DataFrame = base.frame if base else as_frame(policies)
        if contract.paid_up or any(each.of_reserve for each in contract.benefits.values()):
            from msmodel.pricing.surrender import with_reserves

            contract = with_reserves(model, contract, self.frame, basis)
        self.contract, self.terms, self.plan = contract, terms, make_plan(model, contract, basis)
        self.is_premium = np.array([stream.benefit is None for stream in self.plan.streams], bool)
        amount = contract.premium.amount
        variables = self.plan.variables | (amount.variables if amount else set())
        if terms is not None:
            self.costs = Costs(make_plan(terms.loaded(model), contract, basis) if terms.loadings else self.plan, terms)
            variables |= self.costs.variables | (terms.reinsurance.share.variables if terms.reinsurance else set())
        timing = self.plan.sojourn_states, bool(self.plan.claims), contract.runs_on, self.plan.contract
        self._needs: tuple[object, ...] = (model.states, model.moves, variables, contract.term, contract.to_age, timing)
        lent = base.book if base and base._needs == self._needs else None
        self.book: Book = self.plan.read(self.frame, contract, also=variables) if lent is None else lent
        if lent is None and (ended := ~self.book.running).any():
            others = f", as has that of {ended.sum() - 1:,} more" if ended.sum() > 1 else ""
            warn(f'The cover of policy "{self.book.ids[ended.argmax()]}" has already ended{others}. It is worth 0.')
        if contract.term == WHOLE_LIFE:
            self._check_whole_life()

    @cached_property
    def scales(self) -> Floats:
        """[policy, stream]: what turns each shape into the benefit, or into a premium of 1 a year as it is stated."""
        scales = self.plan.scales(self.book)
        scales[:, self.is_premium] /= self._unit[:, None]
        return scales

    @cached_property
    def shapes(self) -> Floats:
        """[policy, stream]: the value today of each shape of `costs.plan`."""
        return self._solved(self.costs.plan, self.book, self.scales, self.written_premium)

    @cached_property
    def values(self) -> Floats:
        """[policy, stream]: expected present values today."""
        if any(stream.indexed_at is not None for stream in self.plan.streams):
            warn("Indexed amounts are priced at their escalation. The risk step prices them on a simulated index.")
        if self.plan.needs_paths:
            return self._replicates.mean(axis=0)
        if self.terms is not None and not self.terms.loadings:
            return self.scales * self.shapes[:, : len(self.is_premium)]
        return self.scales * portfolio.present_values(self.plan, self.book)

    def _solved(self, plan: Plan, book: Book, scales: Floats, premium: Floats) -> Floats:
        if not plan.needs_paths:
            return portfolio.present_values(plan, book)
        sizes = np.column_stack([scales, np.ones((len(book), len(plan.streams) - scales.shape[1]))])
        return _simulated(plan, book, sizes, premium).mean(axis=0) / np.where(sizes == 0, 1, sizes)

    @cached_property
    def _replicates(self) -> Floats:
        return _simulated(self.plan, self.book, self.scales, self.written_premium)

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
    def written_premium(self) -> Floats:
        """The policy's own premium, else the contract's amount, else NaN. One whose cover has ended needs none."""
        book, amount = self.book, self.contract.premium.amount
        stated = np.where(np.isnan(book.premium) & ~book.running, 0, book.premium)
        if self.contract.premium.stated_at is None:
            self._warn_if_premium_moved()
        if amount is not None and len(rows := np.flatnonzero(np.isnan(stated))):
            level = self._level(amount.factors()[0], rows, np.zeros(len(rows))) * self._unit[rows]
            if (wrong := ~(np.isfinite(level) & (level >= 0))).any():
                policy = book.ids[rows[wrong.argmax()]]
                raise InputError(f'policy "{policy}": the premium {amount.describe()} is {level[wrong][0]:g}.')
            stated[rows] = level
            stated[rows] = self.rounded(stated)[rows]
        return stated

    @cached_property
    def stated_premium(self) -> Floats:
        """The premium that is written, or that the contract's `net_multiple` gives, or else NaN."""
        written, multiple = self.written_premium, self.contract.premium.net_multiple
        if multiple is None or not np.isnan(written).any():
            return written
        return np.where(np.isnan(written), self.rounded(multiple * self.net_premium), written)

    @cached_property
    def net_premium(self) -> Floats:
        """Solved at issue by equivalence, except that a policy in force keeps any premium stated for it."""
        in_force, written = self.book.start > 0, self.written_premium
        benefits, annuity = self.benefits.copy(), self.annuity.copy()
        if (unstated := in_force & np.isnan(written)).any():
            at_issue = self.scales[unstated] * self._shapes_at_issue(self.plan, unstated)
            benefits[unstated] = at_issue[:, ~self.is_premium].sum(axis=1)
            annuity[unstated] = at_issue[:, self.is_premium].sum(axis=1)
        keeps = ~np.isnan(written) & (in_force | (annuity <= 0))
        if (unpaid := ~keeps & (annuity <= 0) & (benefits != 0)).any():
            raise InputError(
                f'policy "{self.book.ids[unpaid.argmax()]}" never pays a premium, so none can be solved for. '
                "Check its state against premium.while_in, or state its premium (0 for a claim in payment)."
            )
        return np.where(keeps, written, benefits / np.where(annuity > 0, annuity, 1))

    @cached_property
    def premium(self) -> Floats:
        """The premium that is charged: that stated, or else the net premium."""
        stated = self.stated_premium
        return np.where(np.isnan(stated), self.rounded(self.net_premium), stated) if np.isnan(stated).any() else stated

    @cached_property
    def gross_premium(self) -> Floats:
        """That stated, or else the one that pays for the benefits and the costs at issue, before reinsurance."""
        premium = self.stated_premium.copy()
        if not (unstated := np.isnan(premium)).any():
            return premium
        shapes, book = self.shapes[unstated], self.book.take(unstated).at_issue()
        if (old := unstated & (self.book.start > 0)).any():
            shapes[old[unstated]] = self._shapes_at_issue(self.costs.plan, old)
        values = self._weights(book, unstated) * self._by_line(shapes, book)
        values[:, [line.item == "reinsurance_commission" for line in self.costs.lines]] = 0
        per_premium = np.array([line.per_premium for line in self.costs.lines])
        fixed, kept = -values[:, ~per_premium].sum(axis=1), values[:, per_premium].sum(axis=1)
        book.refuse(
            (fixed < 0) | ((kept <= 0) & (fixed > 0)),
            "no premium balances its benefits and expenses. Check its state against premium.while_in, and the "
            "expenses and commission that grow with the premium, or state its premium.",
        )
        premium[unstated] = fixed / np.where(kept > 0, kept, 1)
        return np.where(unstated, self.rounded(premium), premium)

    def rounded(self, premium: Floats) -> Floats:
        """With each instalment rounded as the contract says."""
        return premium if self.contract.premium.rounded is None else rounded(premium, self.rounding)

    @cached_property
    def rounding(self) -> Floats:
        """What a year's premium is a multiple of, or 0."""
        unit, found = self.contract.premium.rounded, np.zeros(len(self.book))
        for rows, plan in self.plan.split(self.book, by_term=False) if unit else ():
            found[rows] = (unit or 0) * (plan.streams[first_premium(plan)].per_year or 1)
        return found

    def reserve(self, premium: Floats) -> Floats:
        """Today's reserve on a given premium, without the rounding error that equivalence leaves."""
        held = self.benefits - premium * self.annuity
        return np.where(np.abs(held) < 1e-14 * np.abs(self.benefits), 0, held)

    @property
    def weights(self) -> Floats:
        """[policy, stream]: what turns each shape into the insurer's outgo."""
        return self.scales * np.where(self.is_premium, -self.premium[:, None], 1)

    def incomes(self, premium: Floats, ceded: bool = True) -> Floats:
        """[policy, line of `costs`]: what turns its stream into income, after any reinsurance if `ceded`."""
        assert self.terms is not None
        found, treaty = self._weights(self.book, slice(None)), self.terms.reinsurance
        quota = treaty.quota(self.book) if treaty and ceded else 0
        for column, line in zip(found.T, self.costs.lines, strict=True):
            column *= premium if line.per_premium else 1
            if treaty and line.item == "reinsurance_commission":
                column *= quota
            elif treaty and treaty.cedes(line.item):
                column *= 1 - quota
        return found

    def line_values(self, premium: Floats, ceded: bool = True) -> Floats:
        """[policy, line of `costs`]: present values, with income positive."""
        return self.incomes(premium, ceded) * self._by_line(self.shapes, self.book)

    def best_estimate(self, premium: Floats) -> Floats:
        """Outgo less income on a given premium, after any reinsurance."""
        return -self.line_values(premium).sum(axis=1)

    def _weights(self, book: Book, rows: np.ndarray | slice) -> Floats:
        return self.costs.weights(book, self.scales[rows], self.first_year[rows])

    def _by_line(self, shapes: Floats, book: Book) -> Floats:
        at_issue = self.plan.basis.discount(book.delay) * book.running
        return np.array(
            [at_issue if line.stream == AT_ISSUE else shapes[:, line.stream] for line in self.costs.lines]
        ).T

    def _shapes_at_issue(self, plan: Plan, rows: np.ndarray) -> Floats:
        try:
            return self._solved(plan, self.book.take(rows).at_issue(), self.scales[rows], self.written_premium[rows])
        except InputError as error:
            raise InputError(f'in solving at issue for policies in force that have no "premium": {error}') from None

    @cached_property
    def _pattern(self) -> Rate:
        payer = self.plan.streams[first_premium(self.plan)].where[0] if self.is_premium.any() else 0
        return in_state(premium_pattern(self.contract), self.plan.model.states[payer])

    @cached_property
    def _first_level(self) -> Floats:
        """The premium's pattern at issue, or in the first month that is not free. It is 1 if all are."""
        levels = np.ones(len(self.book))
        if self.contract.premium.amount is None or not self._pattern.variables:
            return levels
        free = np.flatnonzero(self.book.running)
        for month in range(int(12 * self.book.end.max()) + 1):
            levels[free] = self._level(self._pattern, free, np.full(len(free), month / 12))
            if not len(free := free[(levels[free] == 0) & ((month + 1) / 12 < self.book.end[free])]):
                break
        return np.where(levels == 0, 1, levels)

    @cached_property
    def _todays_level(self) -> Floats:
        """The pattern in the policy year under way, for policies in force that pay anything in it."""
        levels, rows = self._first_level.copy(), np.flatnonzero((self.book.start > 0) & self.book.running)
        if self._pattern.variables and len(rows):
            levels[rows] = self._level(self._pattern, rows, self.book.start[rows] + 4 * SAME_TIME)
        return np.where(levels == 0, self._first_level, levels)

    @cached_property
    def _unit(self) -> Floats:
        return self._todays_level if self.contract.premium.stated_at == "today" else self._first_level

    @cached_property
    def first_year(self) -> Floats:
        """The first year's premium, for one of 1 as it is stated."""
        return self._first_level / self._unit

    def _warn_if_premium_moved(self) -> None:
        if not self._pattern.variables or not (given := (self.book.premium > 0) & (self.book.start > 0)).any():
            return
        if (moved := given & ~np.isclose(self._todays_level, self._first_level)).any():
            row = moved.argmax()
            today = self.book.premium[row] * self._todays_level[row] / self._first_level[row]
            warn(
                f'The premium of policy "{self.book.ids[row]}" is read as that of its first year, so it now pays '
                f'{today:,.2f}. If the column holds what is paid today, set contract.premium.stated_at = "today"; if '
                'not, "issue".'
            )

    def _level(self, rate: Rate, rows: Integers, time: Floats) -> Floats:
        at = self.book.points_on_dates(rate.variables.difference(DURATIONS), rows, time)
        return 0 * time + rate.evaluate({**at, **dict.fromkeys(DURATIONS, 0 * time)}) if len(rows) else time

    def _check_whole_life(self) -> None:
        """Whole-life cover is followed to the oldest age allowed, which must be beyond all but a few lives."""
        rows = np.flatnonzero(self.book.running & (self.book.end + self.book.issue_age > MAX_YEARS - 1e-6))
        if not len(rows):
            return
        oldest = self.book.take(rows[[np.argmax((self.book.issue_age + self.book.start)[rows])]])
        left = Stream("in force", "at_end", tuple(np.flatnonzero(self.plan.in_force).tolist()), ONE, ONE)
        plan = Plan(self.plan.model, (left,), self.plan.basis)
        if (value := portfolio.present_values(plan, oldest)[0, 0]) > _STILL_IN_FORCE:
            warn(
                f'Whole-life cover is followed to age {MAX_YEARS}, when policy "{oldest.ids[0]}" may be in force. '
                f"About {value:.2%} of what it would then be worth is left out. Check the rates at the oldest ages."
            )


def rounded(premium: Floats, unit: Floats) -> Floats:
    return np.floor(premium / unit + 0.5 + 1e-9) * unit if unit.all() else premium


def _simulated(plan: Plan, book: Book, scales: Floats, premium: Floats) -> Floats:
    """[replicate, policy, stream]."""
    from msmodel.projection import simulation
    from msmodel.projection.simulation.prices import REPLICATES

    warn(simulation.CAUTION)
    found = np.zeros((REPLICATES, *scales.shape))
    for rows, each, part in portfolio.for_equations(plan, book):
        to_today = plan.basis.discount(part.delay)[:, None]
        found[:, rows] = simulation.replicated_values(each, part, scales[rows], premium[rows]) * to_today
    return found
