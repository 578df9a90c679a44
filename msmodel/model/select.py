"""Tables that follow a life from its age at selection: select and ultimate."""

import numpy as np

from msmodel.model.fields import MAX_YEARS
from msmodel.model.rates import Floats, Points, Rate, select
from msmodel.model.table import RateTable

_YEARS = np.arange(MAX_YEARS + 1.0)
_NOISE = 1e-11


class SelectTable(Rate):
    """The `selected` rates while they last, then the `ultimate` rate for the age at the latest anniversary.

    Selection is at issue, or on entering the state if `selected` is keyed by sojourn. With no `selected` table, this
    reads a table by age as insurers do: one rate for each whole policy year.
    """

    def __init__(self, selected: RateTable | None, ultimate: RateTable) -> None:
        self.selected, self.ultimate, self.holds = selected, ultimate, ultimate.holds
        self._clock = "sojourn" if selected and "sojourn" in selected.variables else "time"
        self._period = selected.breaks(self._clock)[-1] if selected else 0.0
        own = {"age", "sojourn"} if self._clock == "sojourn" else {"issue_age", "time"}
        self.variables = (ultimate.variables - {"age"}) | own | (selected.variables if selected else set())

    def describe(self) -> str:
        if self.selected is None:
            return f"{self.ultimate.describe()}, at the age on each policy anniversary"
        return f"{self.selected.describe()}, for {self._period:g} years, then its ultimate rates"

    def breaks(self, clock: str) -> Floats:
        found = [np.empty(0) if clock == "age" else self.ultimate.breaks(clock)]
        if self.selected is not None:
            found.append(self.selected.breaks(clock))
        if clock == self._clock:
            found.append(_YEARS)
        if clock == "issue_age" and self._clock == "time":
            found.append(np.add.outer(_YEARS, np.unique(self.ultimate.breaks("age") % 1)).ravel())
        return np.unique(np.concatenate(found))

    def guards(self) -> list[Rate]:
        return self.selected.guards() if self.selected else []

    def evaluate(self, at: Points) -> Floats:
        shape = np.broadcast_shapes(*(np.shape(at[name]) for name in self.variables))
        early = np.broadcast_to(at[self._clock] < self._period - _NOISE, shape) & (self.selected is not None)
        result = np.empty(shape)
        if self.selected is not None and early.any():
            result[early] = self.selected.evaluate(select(at, self.variables, early))
        if not early.all():
            late = select(at, self.variables, ~early)
            first = late["issue_age"] if self._clock == "time" else late["age"] - late["sojourn"]
            result[~early] = self.ultimate.evaluate({**late, "age": first + np.floor(late[self._clock] + _NOISE)})
        return result
