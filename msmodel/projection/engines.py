"""Which engine a plan needs. Users never choose one."""

from collections.abc import Iterator
from typing import Protocol

from msmodel.errors import InputError
from msmodel.model.plan import Plan
from msmodel.model.policies import Book
from msmodel.model.rates import Floats
from msmodel.projection import markov
from msmodel.projection.timeline import Profile


class Engine(Protocol):
    def present_values(self, plan: Plan, book: Book) -> Floats:
        """[policy, stream]: the expected value today of each stream's shape, from the policy's present state."""

    def profiles(self, plan: Plan, book: Book, weights: Floats, order: int, step: float) -> Iterator[Profile]:
        """Occupancy, and moments up to `order` of the streams weighted by `weights[policy, stream]`, in batches."""


def engine_for(plan: Plan) -> Engine:
    if "sojourn" in plan.moving_variables:
        raise InputError("rates and amounts that depend on sojourn are not supported.")
    return markov
