"""Multi-state models for health and life insurance, from raw data to a price."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from msmodel.errors import InputError
    from msmodel.model import Basis, Contract, Model
    from msmodel.pricing import price, profit_test, reserve, value
    from msmodel.projection import project
    from msmodel.study import load_study

__all__ = [
    "Basis",
    "Contract",
    "InputError",
    "Model",
    "load_study",
    "price",
    "profit_test",
    "project",
    "reserve",
    "value",
]
__version__ = "0.1.0"

# Subpackages load on first use, so that importing the package or asking the command for help is quick.
_HOMES = {
    "Basis": "model",
    "Contract": "model",
    "InputError": "errors",
    "Model": "model",
    "load_study": "study",
    "price": "pricing",
    "profit_test": "pricing",
    "project": "projection",
    "reserve": "pricing",
    "value": "pricing",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'msmodel' has no attribute {name!r}")
    return getattr(import_module(f"msmodel.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
