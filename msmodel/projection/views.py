"""How a projection describes, shows and plots itself. Plots load matplotlib, so they are imported on first use."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from msmodel.display import Presented, Sentence, Table

if TYPE_CHECKING:
    from msmodel.charts import Ax, Chart


def thinned(table: pd.DataFrame) -> pd.DataFrame:
    """Every row of a short table by time, and of a long one every fifth and the last."""
    return table.iloc[[*range(0, len(table) - 1, 1 if len(table) <= 16 else 5), -1]]


class ProjectionView(Presented):
    occupancy: pd.DataFrame
    states: tuple[str, ...]

    def describe(self, policy: Any = None) -> Sentence:
        """Where one `policy`, by default the first, is most likely to end."""
        shares, whose = self._by_time(policy, "probability")
        last = shares.iloc[-1]
        return Sentence(
            "For {whose}, the most likely state at time {time:g} is **{state}**, at {share:.1%}.",
            whose=whose,
            time=last.name,
            state=last.idxmax(),
            share=last.max(),
        )

    def view(self, policy: Any = None) -> Table:
        """The probability of each state through time, for one `policy`."""
        shares, whose = self._by_time(policy, "probability")
        return Table(thinned(shares), ".4%", f"State proportions, for {whose}", 40)

    def compare(self) -> Table:
        """Where each policy ends, or for a portfolio its expected numbers of lives."""
        table = self.occupancy
        if "lives" in table:
            return Table(thinned(self._by_time(None, "lives")[0]), 1, "Expected numbers of lives in the portfolio", 40)
        final = table[table["time"] == table.groupby("policy")["time"].transform("max")]
        final = final.pivot_table(index=["policy", "time"], columns="state", values="probability", sort=False)
        return Table(final, ".4%", "State proportions at the last whole year that each policy reaches")

    def plot(self, policy: Any = None, ax: "Ax" = None) -> "Chart":
        """The probability of each state through time for one `policy`, on `ax` if given. Returns the figure."""
        from msmodel.projection.plots import plot_occupancy

        return plot_occupancy(self.occupancy, self.states, policy, ax)

    def _by_time(self, policy: Any, column: str) -> tuple[pd.DataFrame, str]:
        from msmodel.projection.plots import by_time, rows_of, time_label

        rows, whose = rows_of(self.occupancy, policy)
        return by_time(rows, column, self.states).rename_axis(time_label(rows)), whose
