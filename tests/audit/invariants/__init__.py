"""What must hold for any study. Each check raises `Fault`, or returns False where it does not apply."""

from tests.audit.invariants import books, dates, engines, keys, steps, symmetries  # noqa: F401
from tests.audit.invariants.case import INVARIANTS, Case

__all__ = ["INVARIANTS", "Case"]
