"""The `[review]` section of a study. The method is in the review notebook."""

from typing import Any, Self

from pydantic import StrictInt, model_validator

from msmodel.errors import InputError, located, suggest
from msmodel.model import Model
from msmodel.model.description import Description
from msmodel.model.expenses import check_range
from msmodel.model.fields import DAYS_IN_YEAR, Names, Number, Period
from msmodel.model.moves import select_moves

_MOST_STEPS = 10


class ReviewSection(Description):
    previous: str
    """Last period's study. Its policies are matched with this one's by the column `policy`."""
    period: Period | None = None
    """The time between the two. By default it comes from their valuation dates, or else is a year."""
    exits: str | None = None
    """The state of the policies that have left the file before their expiry."""
    full_credibility: Number = 1082
    """The expected number of moves at which experience gets full weight."""
    loss_ratio: Number | None = None
    """The target for benefits over premiums, in present value. By default, the ratio on last period's assumptions."""
    margin: Number | None = None
    """Or else the target for profit over premiums, after expenses and commission."""
    past_premiums: Number = 0
    """Premiums to date, with interest. With `past_benefits` they make the loss ratio a lifetime one."""
    past_benefits: Number = 0
    """Benefits paid to date, with interest."""
    cap: Number | None = None
    """The largest rise in premiums that one review may make."""
    phasing: StrictInt = 1
    """The number of equal yearly steps in which the rise is made."""
    lapses: Names = ()
    """The moves that a rise makes more frequent."""
    extra_lapses: Number = 0
    """What each step adds to their intensity for a year, as a multiple of the step: at 0.3, a 10% rise adds 0.03."""
    every: StrictInt = 5
    """The years between reviews, in the simulation of reviewable premiums."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_range(self, 5, "loss_ratio", "cap", "extra_lapses")
        check_range(self, 0.99, "margin", least=-1)
        for key in ("full_credibility", "loss_ratio", "period", "phasing", "every"):
            if getattr(self, key) is not None and not getattr(self, key) > 0:
                raise InputError(f"{key} should be above 0.")
        if self.phasing > _MOST_STEPS:
            raise InputError(f"phasing is {self.phasing} years, and the limit is {_MOST_STEPS}.")
        if min(self.past_premiums, self.past_benefits) < 0:
            raise InputError("past_premiums and past_benefits are amounts of 0 or more.")
        if self.margin is not None and (self.loss_ratio or self.past_premiums or self.past_benefits):
            raise InputError("a margin is the target in place of a loss ratio. Remove loss_ratio and the past amounts.")
        if bool(self.lapses) != bool(self.extra_lapses):
            raise InputError('lapses and extra_lapses go together, as in lapses = "* -> lapsed", extra_lapses = 0.3.')
        return self

    def check(self, model: Model, this: Any, last: Any) -> None:
        """`this` and `last` are the sections of the two studies."""
        if None in (this.contract, this.policies, last.contract, last.policies):
            raise InputError("both this study and the previous one need [contract] and [policies].")
        if set(this.states) != set(last.states):
            raise InputError(f"the previous study has other states: {', '.join(last.states)}. Give both the same.")
        self.months(this, last)
        with located("lapses"):
            select_moves(self.lapses, model.states, model.moves)
        ends = [state for state in model.states if state not in dict(model.moves)]
        if self.exits is not None and self.exits not in ends:
            raise InputError(f'exits: "{self.exits}" names no state that is never left. {suggest(self.exits, ends)}')

    def months(self, this: Any, last: Any) -> int:
        """From the previous study to this one, to the nearest."""
        start, end = last.policies.valuation_date, this.policies.valuation_date
        dated = round(12 * (end - start).days / DAYS_IN_YEAR) if start and end else None
        months = round(12 * self.period) if self.period else 12 if dated is None else dated
        if dated not in (None, months):
            raise InputError(f"period is {months} months, but the valuation dates are {dated} apart. Remove it.")
        if months < 1:
            raise InputError("the previous study should be valued at least a month before this one.")
        return months
