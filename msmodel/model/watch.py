"""Lets a report see what each of its steps values, so that it can tell when one strays from the run's model."""

from collections.abc import Callable

from msmodel.model.basis import Basis
from msmodel.model.contract import Contract
from msmodel.model.model import Model

watchers: list[Callable[[Model, Contract | None, Basis | None], None]] = []


def note_valued(model: Model, contract: Contract | None = None, basis: Basis | None = None) -> None:
    for watcher in watchers:
        watcher(model, contract, basis)
