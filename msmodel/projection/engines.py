"""Which engine a plan needs. Users never choose one."""

from collections.abc import Iterator
from typing import Protocol

from msmodel.model.plan import Plan
from msmodel.model.policies import Book
from msmodel.model.rates import Floats
from msmodel.projection import markov
from msmodel.projection.timeline import Profile


class Engine(Protocol):
    def present_values(self, plan: Plan, book: Book) -> Floats:
        """[policy, stream]: the expected value today of each stream's shape, from the policy's present state."""

    def profiles(
        self, plan: Plan, book: Book, weights: Floats, order: int, step: float, pooled: bool = False
    ) -> Iterator[Profile]:
        """Occupancy, and moments up to `order` of the streams weighted by `weights[policy, stream]`, in batches.

        Where sojourn matters, the policy's own stay runs on and other states are valued as just entered. `pooled`
        instead averages the mean and variance over the sojourns that lives in each state will have, for totals.
        """


def engine_for(plan: Plan) -> Engine:
    """For one part of a book, as `portfolio` splits it."""
    assert not plan.varies, "Terms by policy need `portfolio`, or `plan.split`."
    if plan.needs_paths:
        from msmodel.projection import simulation

        return simulation
    if plan.basis.step:
        from msmodel.projection import discrete

        return discrete
    if plan.needs_sojourn:
        from msmodel.projection import semimarkov

        return semimarkov
    return markov
