"""Premiums over a grid of designs: each value of one setting, in each of several cases."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmodel.errors import InputError, located, warn
from msmodel.pricing.sensitivity import Scenario, is_repriced, relative_change, warn_if_overruled
from msmodel.pricing.valuation import Valuation
from msmodel.pricing.views import ComparisonView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from msmodel.charts import Ax

MOST_LINES = 8


@dataclass(frozen=True, eq=False)
class Comparison(ComparisonView):
    """`premiums` has the columns case, value, policy, age (at issue), count, single_premium, net_premium and change.

    change is the net premium's, as a fraction of the same policy's at the first value in the same case.
    `repriced` marks the rows whose premium can move: a policy in force keeps a premium that is stated for it.
    """

    name: str
    premiums: pd.DataFrame
    repriced: NDArray[np.bool_] | None = None

    @property
    def by_age(self) -> pd.DataFrame:
        """Mean net premiums, weighted by count: a row for each case and age at issue, and a column for each value.

        Where the policies have many ages, they are put in bands. Those that keep their premium are left out, unless
        all do.
        """
        moving = self.repriced is not None and self.repriced.any()
        table = (self.premiums[self.repriced] if moving else self.premiums).sort_values("age", kind="stable")
        ages = table["age"].round(6)
        if ages.nunique() <= MOST_LINES:
            labels = ages.map({age: f"{age:g}" for age in ages.unique()})
        else:
            width = next(each for each in (1, 5, 10, 20) if (ages // each).nunique() <= MOST_LINES)
            starts = ages // width * width
            labels = starts.map(
                {at: f"{at:g}-{at + width - 1:g}" if width > 1 else f"{at:g}" for at in starts.unique()}
            )
        table = table.assign(age=labels, total=table["count"] * table["net_premium"])
        sums = table.groupby(["case", "age", "value"], sort=False)[["total", "count"]].sum()
        rows = pd.MultiIndex.from_product([self.premiums["case"].unique(), labels.unique()], names=["case", "age"])
        means = (sums["total"] / sums["count"]).unstack(sort=False)
        return means.reindex(index=rows, columns=self.premiums["value"].unique()).dropna(how="all")

    @property
    def changes(self) -> pd.DataFrame:
        """`by_age`, as the fraction by which each premium exceeds that at the first value."""
        table = self.by_age
        return table.div(table.iloc[:, 0].replace(0, np.nan), axis=0) - 1

    def plot(self, *, relative: bool = False, ax: "Ax" = None) -> "Figure":
        """A panel for each case, and in it a line for each age: of premiums, or if `relative`, of their `changes`."""
        from msmodel import charts

        table, quantity = (self.changes, "Change in net premium") if relative else (self.by_age, "Net premium")
        cases, ages = (table.index.unique(level) for level in ("case", "age"))
        numeric = all(isinstance(value, int | float | np.number) for value in table.columns)
        table = table.sort_index(axis=1) if numeric else table.rename(columns=charts.label)
        title = f"{quantity} by age at issue: {self.name}"
        xlabel = self.name if len(self.name) * min(len(cases), 3) < 110 else ""
        chart, panels = charts.panels(title, list(cases), xlabel, quantity, sharey=True, ax=ax)
        colours = dict(zip(ages, charts.colours(len(ages)), strict=True))
        for case, axes in zip(cases, panels, strict=True):
            for age, row in table.loc[case].iterrows():
                axes.plot(list(row.index), row, marker="o", markersize=4, color=colours[age], label=f"age {age}")
            (charts.percent_axis if relative else charts.money_axis)(axes.yaxis)
            if numeric and len(table.columns) <= MOST_LINES:
                axes.set_xticks(table.columns, [f"{value:,.12g}" for value in table.columns])
        if not (table < 0).any(axis=None):
            panels[0].set_ylim(bottom=0)
        charts.legend(chart)
        return chart

    def __repr__(self) -> str:
        return repr(self.by_age)


def compare_premiums(name: str, scenarios: Mapping[tuple[str, Any], Scenario]) -> Comparison:
    """Price each scenario, keyed by its case and its value. Each gives its model, contract, policies and basis."""
    tables: list[pd.DataFrame] = []
    repriced, overruled = [], False
    firsts: dict[str, Valuation] = {}
    for (case, value), each in scenarios.items():
        with located(f"{case + ', ' if case else ''}value {value}"):
            priced = Valuation(each.model, each.contract, each.policies, each.basis)  # type: ignore[arg-type]
            first = firsts.setdefault(case, priced)
            if not np.array_equal(priced.book.ids, first.book.ids):
                raise InputError("its policies are not those of the first value. It may change their columns only.")
            old, new = first.net_premium, priced.net_premium
        overruled = overruled or warn_if_overruled(f'The comparison "{name}"', priced, first)
        repriced.append(is_repriced(first))
        columns = {"case": case, "value": value, "policy": priced.frame["policy"], "age": priced.book.issue_age}
        figures = {"count": priced.book.count, "single_premium": priced.benefits, "net_premium": new}
        tables.append(pd.DataFrame(columns | figures).assign(change=relative_change(new, old)))
    found = Comparison(name, pd.concat(tables, ignore_index=True), np.concatenate(repriced))
    if not overruled and not found.premiums["change"].ne(0).any():
        kept = "" if any(map(np.any, repriced)) else " Policies in force keep the premium that is stated for them."
        warn(f'The comparison "{name}" gives the same net premiums at every value.{kept}')
    return found
