"""A row for each life, with a column of dates for each event, turned into a row for each stay."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msmodel.experience import calendar
from msmodel.experience.exposure import Axis
from msmodel.model.moves import Move
from msmodel.model.rates import Floats


class Events:
    """`moments` has a column for each event, on the axis of the stays. `leads_to` gives each column's state.

    Call `end_stays`, then `follow` once the ends are known, then `cut` on the rows that are kept.
    """

    def __init__(
        self, moments: pd.DataFrame, leads_to: Mapping[str, str], states: Sequence[str], moves: Sequence[Move]
    ) -> None:
        self._index, self._states = moments.index, pd.Index(states)
        self._when = moments.fillna(np.inf).to_numpy(float)
        self._targets = self._states.get_indexer(pd.Index([leads_to[str(name)] for name in moments]))
        self._allowed = np.array([[(source, target) in moves for target in states] for source in states])
        self._final = ~self._allowed[self._targets].any(axis=1)
        self._steps: list[tuple[Floats, np.ndarray]] = []
        self.earliest = pd.Series(self._when.min(axis=1), self._index)
        self.before_start = self.after_end = self.passed_over = pd.Series(False, self._index)

    def end_stays(self, table: pd.DataFrame) -> None:
        """The first event into an absorbing state ends its row, unless the row has ended already."""
        told_by_dates = table["to"].isin(self._states[self._targets[~self._final]])
        table["to"] = table["to"].mask(told_by_dates | (table["to"] == table["from"]), "")
        axis = Axis(table)
        for bound in (axis.start[:, None], axis.end[:, None]):  # ages that were worked out in different ways
            self._when = np.where(np.abs(self._when - bound) < 1e-9, bound, self._when)
        when = np.where(self._final, self._when, np.inf)
        first = when.min(axis=1)
        ends = np.isfinite(first) & ~(first > axis.end)
        end = np.where(ends, first, axis.end)
        table["end_date" if axis.dated else "end_age"] = calendar.as_dates(end) if axis.dated else end
        table["to"] = table["to"].mask(ends, self._states[self._targets[when.argmin(axis=1)]].to_numpy(object))

    def follow(self, table: pd.DataFrame) -> pd.Series:
        """Take each life through its events in order, and return the state that it is last in.

        Events up to the start of a row only set its `from`. One for which the model has no move is passed over.
        """
        axis, rows = Axis(table), np.arange(len(table))
        self.after_end = pd.Series(
            (np.isfinite(self._when) & (self._when > axis.end[:, None])).any(axis=1), self._index
        )
        waiting = np.where(~self._final & (self._when <= axis.end[:, None]), self._when, np.inf)
        state = opening = self._states.get_indexer(pd.Index(table["from"].astype(object)))
        known, passed = state >= 0, np.zeros(len(table), bool)
        for _ in range((~self._final).sum()):
            when = waiting.min(axis=1)
            possible = self._allowed[state[:, None], self._targets]
            column = ((waiting == when[:, None]) * (1 + possible)).argmax(axis=1)  # on one day, what can happen first
            due = np.isfinite(when) & known
            moved = due & possible[rows, column]
            passed |= due & ~moved & ~((when <= axis.start) & (self._targets[column] == state))
            state = np.where(moved, self._targets[column], state)
            opening = np.where(moved & (when <= axis.start), state, opening)
            self._steps.append((np.where(moved, when, np.nan), state))
            waiting[rows, column] = np.inf
        self.passed_over = pd.Series(passed, self._index)
        self.before_start = pd.Series(np.any([when <= axis.start for when, _ in self._steps], axis=0), self._index)
        last = table["from"].mask(known, self._states[state].to_numpy(object))
        table["from"] = table["from"].mask(known, self._states[opening].to_numpy(object))
        return last

    def cut(self, table: pd.DataFrame) -> pd.DataFrame:
        """The stays of these rows, which have their origins, in order and each under its row's label."""
        axis, own = Axis(table), self._index.get_indexer(table.index)
        start, entered = axis.start, axis.scale("sojourn").origin
        state, parts = table["from"].to_numpy(object), []

        def piece(end: Floats, to: np.ndarray) -> pd.DataFrame:
            clocks: dict[str, Any]
            if axis.dated:
                times = {"start_date": start, "end_date": end, "entered_date": entered}
                clocks = {name: calendar.as_dates(days) for name, days in times.items()}
            else:
                running = table.columns.intersection(["start_time", "start_year"])
                clocks = {name: table[name] + start - axis.start for name in running}
                clocks |= {"start_age": start, "end_age": end, "start_sojourn": start - entered}
            return table.assign(**clocks, **{"from": state, "to": to}, _order=np.arange(len(table)))

        for moments, codes in self._steps:
            when, reached = moments[own], self._states[codes[own]].to_numpy(object)
            during = when > axis.start
            parts.append(piece(when, reached)[during])
            start, state = np.where(during, when, start), np.where(during, reached, state)
            entered = np.where(np.isnan(when), entered, when)
        spent = (start == axis.end) & (start > axis.start) & (table["to"] == "").to_numpy()
        parts.append(piece(axis.end, table["to"].to_numpy(object))[~spent])
        stays = pd.concat(parts).sort_values("_order", kind="stable").drop(columns="_order")
        return stays.astype(table.dtypes[["from", "to"]].to_dict())
