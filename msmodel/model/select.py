"""Tables that follow a life from its age at selection: select and ultimate."""

from typing import Any

import numpy as np

from msmodel.errors import InputError
from msmodel.model.fields import MAX_YEARS
from msmodel.model.rates import Floats, Points, Rate, describe_point, select
from msmodel.model.table import HELD, RateTable

YEARS = np.arange(MAX_YEARS + 1.0)
NOISE = 1e-11


class SelectTable(Rate):
    """The `selected` rates while they last, then the `ultimate` rate for the age at the latest anniversary.

    Selection is at issue, or on entering the state if `selected` is keyed by sojourn. With no `selected` table, this
    reads a table by age as insurers do: one rate for each whole policy year. If `ultimate` is extended, a life for
    which there is no select rate takes the ultimate one.
    """

    def __init__(self, selected: RateTable | None, ultimate: RateTable) -> None:
        self.arguments = {"selected": selected, "ultimate": ultimate}
        self.selected, self.ultimate, self.holds = selected, ultimate, ultimate.holds
        self.name, self.age_basis, self.notes = ultimate.name, ultimate.age_basis, ultimate.notes
        self.clock = "sojourn" if selected and "sojourn" in selected.variables else "time"
        self._period = selected.edges(self.clock)[-1] if selected else 0.0
        own = {"age", "sojourn"} if self.clock == "sojourn" else {"issue_age", "time"}
        self.variables = (ultimate.variables - {"age"}) | own | (selected.variables if selected else set())

    def describe(self) -> str:
        if self.selected is None:
            return f"{self.ultimate.describe()}, at the age on each policy anniversary"
        extended = ", extended" if self.ultimate.extend else ""
        return f"{self.selected.describe()}, for {self._period:g} years, then its ultimate rates{extended}"

    def ranges(self) -> dict[str, tuple[float, float]]:
        return (self.selected.ranges() if self.selected else {}) | self.ultimate.ranges()

    def samples(self) -> list[dict[str, Any]]:
        """One life in its first year, its second and its first ultimate one, or three ages if none is select."""
        if self.selected is None:
            return [{**point, "issue_age": point["age"], "time": 0.0} for point in self.ultimate.samples()]
        point, starts = self.selected.samples()[1], self.selected.edges(self.clock)
        first = point["age"] - point["sojourn"] if self.clock == "sojourn" else point.get("issue_age", point.get("age"))
        first = self.ultimate.samples()[0]["age"] if first is None else first
        return [
            {**point, "issue_age": first, self.clock: each, "age": first + each} for each in starts[[0, 1, -1]].tolist()
        ]

    def breaks(self, clock: str) -> Floats:
        found = [np.empty(0) if clock in ("age", "year") else self.ultimate.breaks(clock)]
        if self.selected is not None:
            found.append(self.selected.edges(clock))
        if clock == self.clock:
            found.append(YEARS)
        if clock == "issue_age" and self.clock == "time":
            found.append(np.add.outer(YEARS, np.unique(self.ultimate.breaks("age") % 1)).ravel())
        return np.unique(np.concatenate(found))

    def guards(self) -> list[Rate]:
        found = self.selected.guards() if self.selected else []
        for key in sorted(self.ultimate.keys & ({"age", "year"} if self.clock == "sojourn" else {"year"})):
            found.append(_WholeAtStart(key, self.clock, self.ultimate.breaks(key)[0] % 1))
        return found

    def level(self, variable: str) -> bool:
        mixed = {self.clock, "year"} if "year" in self.ultimate.keys else set()
        if variable in mixed | ({"age", "sojourn"} if self.clock == "sojourn" else set()):
            return False
        late = self.ultimate.level(variable) and (variable != "issue_age" or self.ultimate.level("age"))
        return late and (self.selected is None or self.selected.level(variable))

    def evaluate(self, at: Points) -> Floats:
        shape = np.broadcast_shapes(*(np.shape(at[name]) for name in self.variables))
        early = np.broadcast_to(at[self.clock] < self._period - NOISE, shape) & (self.selected is not None)
        result = np.full(shape, np.nan)
        if self.selected is not None and early.any():
            result[early] = self.selected.evaluate(select(at, self.variables, early), lenient=True)
            if (missing := early & np.isnan(result)).any():
                self._require_ultimate(self.selected, select(at, self.variables, missing))
        if (later := np.isnan(result)).any():
            late = select(at, self.variables, later)
            first = late["issue_age"] if self.clock == "time" else late["age"] - late["sojourn"]
            years = np.floor(late[self.clock] + NOISE)
            since = late[self.clock] - years
            held = {"age": first + years, HELD: since > 1e-6} | (
                {"year": late["year"] - since} if "year" in late else {}
            )
            result[later] = self.ultimate.evaluate({**late, **held})
        return result

    def _require_ultimate(self, selected: RateTable, at: Points) -> None:
        if (at[self.clock] < selected.edges(self.clock)[0] - NOISE).any():
            selected.evaluate(at)  # Before the table starts, it has its own advice.
        if not self.ultimate.extend:
            raise InputError(
                f"{self.name} has no select rate{describe_point(at, selected.variables, np.array(True))}: that is "
                "outside its rows. Check the policy, or set extend = true to give such lives the ultimate rates."
            )


class _WholeAtStart(Rate):
    """The whole age or year when `clock` was 0. It is fixed for a life, but its steps lie across both variables."""

    def __init__(self, key: str, clock: str, offset: float) -> None:
        self.key, self.clock, self.offset = key, clock, offset
        self.variables = frozenset({key, clock})

    def evaluate(self, at: Points) -> Floats:
        return np.floor(at[self.key] - at[self.clock] - self.offset + NOISE)

    def describe(self) -> str:
        return f"the whole {self.key} at {self.clock} 0"
