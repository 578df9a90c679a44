"""Multi-state models for health and life insurance, from raw data to a price."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from msmodel.errors import InputError
    from msmodel.model import Basis, Contract, Model
    from msmodel.pricing import price, profit_test, reserve
    from msmodel.projection import project
    from msmodel.study import load_study

__all__ = ["Basis", "Contract", "InputError", "Model", "load_study", "price", "profit_test", "project", "reserve"]

# Rooms load on first use, so that importing the package or asking the command for help is quick.
_ROOMS = {
    "Basis": "model",
    "Contract": "model",
    "InputError": "errors",
    "Model": "model",
    "load_study": "study",
    "price": "pricing",
    "profit_test": "pricing",
    "project": "projection",
    "reserve": "pricing",
}


def __getattr__(name: str) -> Any:
    if name not in _ROOMS:
        raise AttributeError(f"module 'msmodel' has no attribute {name!r}")
    return getattr(import_module(f"msmodel.{_ROOMS[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
