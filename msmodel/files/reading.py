"""What a user says of a table, and what its reader makes of it: the two ends of every layout."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from msmodel.model.table import Holds

KeyedBy = Literal["issue age", "attained age"]

DURATIONS = ("time", "sojourn")
ENTRY = {"time": "issue_age", "sojourn": "entry_age"}


@dataclass(frozen=True)
class Request:
    """The arguments of `read_rates` that bear on the layout. None is a matter that the user has not settled."""

    holds: Holds | None = None
    per: float | None = None
    period: float | str | None = None
    part: int | Sequence[int] | None = None
    keys: Sequence[str] | None = None
    where: Mapping[str, Any] | None = None
    across: str | None = None
    headings: Mapping[str, str] | None = None
    unit: float | None = None
    counts_from: int | None = None
    select_by: KeyedBy | None = None
    ultimate_by: KeyedBy | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    extend: bool = False
    interpolates_age: bool = False


@dataclass
class Reading:
    """Tidy `rows` for a `RateTable`, and those of the `ultimate` rates by attained age that follow them."""

    rows: pd.DataFrame
    holds: Holds
    ultimate: pd.DataFrame | None = None
    period: float | str | None = None
    notes: list[str] = field(default_factory=list)
