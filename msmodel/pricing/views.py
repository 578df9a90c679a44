"""How the results of pricing describe, show and plot themselves. Plots load matplotlib on first use."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodel.display import Presented, Sentence, Table, in_words
from msmodel.projection.views import thinned

if TYPE_CHECKING:
    from msmodel.charts import Ax, Chart

_CENT, _MILLION = 0.005, 1e6
_MOST_COLUMNS = 6  # of a policy's own, beside its results


def _span(values: pd.Series, several: str, one: str) -> str:
    """The template for values from `low` to `high`, or for one value."""
    return f"{several} **{{low:,.2f}}** to **{{high:,.2f}}**" if np.ptp(values) > _CENT else f"{one} **{{low:,.2f}}**"


class PricesView(Presented):
    premiums: pd.DataFrame
    by_benefit: pd.DataFrame
    covariates: tuple[str, ...]

    def describe(self) -> Sentence:
        """The range of the net premiums, and for policies in force the reserve."""
        from msmodel.pricing.plots import paid_once

        table = self.premiums
        net, in_force = table["net_premium"], table.get("time", pd.Series(0, table.index)) > 0
        template = _span(net, "runs from", "is") + (", paid once." if paid_once(table) else " a year.")
        if not in_force.any():
            return Sentence(f"The net premium {template}", low=net.min(), high=net.max())
        return Sentence(
            f"The premium {template} The policies in force keep any that is stated for them, and need a reserve of "
            "**{reserve:,.2f}** today, before expenses.",
            low=net.min(),
            high=net.max(),
            reserve=(table["reserve"] * table.get("count", 1))[in_force].sum(),
        )

    def view(self) -> Table:
        """The premiums of the first policies. What is charged and held shows only where it adds something."""
        table = self.premiums
        results = ["single_premium", "premium_annuity", "net_premium", *table.filter(like="_std_error")]
        own = list(table.columns.difference([*results, "premium", "reserve"], sort=False))
        if len(own) > _MOST_COLUMNS:
            own = [name for name in own if name in ("policy", "age", "time", "state", "count", *self.covariates)]
        results += ["premium", "reserve"] * bool(table["reserve"].any())
        decimals = dict.fromkeys([*results, "premium_charged"], 2) | {"premium_annuity": 4}
        return Table(table[own + results].rename(columns={"premium": "premium_charged"}), decimals, rows=20)

    def costs(self) -> list[Sentence | Table]:
        """Each benefit's part of the single premium, and which costs most."""
        values = self.by_benefit.set_index("policy")
        total = values.mul(np.asarray(self.premiums.get("count", 1)), axis=0).sum()
        found: list[Sentence | Table] = [Table(values, 2, "Expected present value of each benefit", 20)]
        if len(total) > 1 and total.sum() > 0:
            template = "Over all the policies, **{name}** makes up {share:.1%} of the cost."
            found.append(Sentence(template, name=total.idxmax(), share=total.max() / total.sum()))
        return found

    def by_age(self) -> pd.DataFrame:
        """The net premium by age at issue, as `plot` draws it. A large book shows every fifth age."""
        from msmodel.pricing.plots import premiums_by_age

        points = premiums_by_age(self.premiums, self.covariates)
        if "low" in points and len(points) > 60:
            points = points[points["age"] % 5 == 0]
        return points if points["group"].nunique() > 1 else points.drop(columns="group")

    def plot(self, ax: "Ax" = None) -> "Chart":
        """Net premium against age at issue, on `ax` if given. Returns the figure."""
        from msmodel.pricing.plots import plot_premiums

        return plot_premiums(self.premiums, list(self.covariates), ax)


class ReservesView(Presented):
    reserves: pd.DataFrame
    states: tuple[str, ...]

    def describe(self, policy: Any = None) -> Sentence:
        """The largest reserve of one `policy`, by default the first, and any that is negative."""
        from msmodel.projection.plots import rows_of

        rows, whose = rows_of(self.reserves, policy)
        negative = rows[(rows["reserve"] < -_CENT) & (rows["probability"] > 0)]
        template = (
            "For {whose}, the reserve furthest from zero is {peak[reserve]:,.2f}, in state **{peak[state]}** at time "
            "{peak[time]:g}."
        )
        if len(negative):
            template += (
                " It is negative at times in **{states}**, down to {low:,.2f}. A life who lapses then leaves before "
                "paying for the cover already given."
            )
        if "lives" in rows:
            template += " Each figure is for all the lives expected in that state, their number taken as known."
        peak = rows.loc[rows["reserve"].abs().idxmax()]
        states = list(negative["state"].unique())
        return Sentence(template, whose=whose, peak=peak, states=states, low=negative["reserve"].min())

    def view(self, policy: Any = None) -> Table:
        """One `policy`'s reserve and standard deviation through time, in the states where anything is at stake."""
        from msmodel.projection.plots import by_time, rows_of, time_label

        rows, whose = rows_of(self.reserves, policy)
        mean, sd = (by_time(rows, name, self.states) for name in ("reserve", "sd"))
        held = [state for state in self.states if mean[state].any() or sd[state].any()] or self.states[:1]
        columns = {
            f"{name} in {state}": each[state] for state in held for name, each in (("reserve", mean), ("sd", sd))
        }
        caption = f"Reserve and standard deviation (sd) for {whose}, just before any payment due then"
        return Table(thinned(pd.DataFrame(columns)).rename_axis(time_label(rows)), 2, caption, 40)

    def today(self) -> pd.DataFrame:
        """The row of each listed policy as it stands now."""
        table = self.reserves.reset_index(drop=True)
        now = table[table["time"] == table.groupby("policy")["time"].transform("min")]
        return now.loc[now.groupby("policy", sort=False)["probability"].idxmax()].set_index("policy")

    def plot(self, policy: Any = None, ax: "Ax" = None) -> "Chart":
        """One `policy`'s reserve in each state through time, on `ax` if given. Returns the figure."""
        from msmodel.pricing.plots import plot_reserves

        return plot_reserves(self.reserves, self.states, policy, ax)


class ProfitsView(Presented):
    summary: pd.DataFrame
    portfolio: pd.Series
    cash_flows: pd.DataFrame
    signature: pd.DataFrame
    totals: pd.DataFrame
    values: pd.DataFrame
    reinsurance: pd.DataFrame | None

    if TYPE_CHECKING:

        def by_year(self, policy: Any = None) -> pd.DataFrame: ...

    def describe(self) -> Sentence:
        """The portfolio's premiums, value, margin and return."""
        book, charged = self.portfolio, self.summary["premium"]
        template = _span(charged, "At gross premiums from", "At a gross premium of")
        template += ", the portfolio's profits have a net present value of **{npv:,.2f}**"
        template += " (from a sample, with a standard error of {npv_std_error:,.2f})" * ("npv_std_error" in book)
        template += ", a margin of **{margin:.2%}**" * bool(pd.notna(book["margin"]))
        template += (
            ". They have no one rate of return: {irr_note}." if book["irr_note"] else ". The return is **{irr:.2%}**."
        )
        return Sentence(template, **book, low=charged.min(), high=charged.max())

    def view(self) -> Table:
        """The gross premiums and measures of profit of the first policies."""
        words = {"premium": "premium charged", "gross_premium": "by equivalence", "target_premium": "for the target"}
        words |= {"npv": "net present value", "margin": "margin", "irr": "return", "payback": "payback, years"}
        words |= {"strain": "strain"} | ({"irr_note": "why no return"} if self.summary["irr"].isna().any() else {})
        formats = dict.fromkeys(words.values(), 2) | {"margin": ".2%", "return": ".2%"}
        shown = self.summary.filter(["policy", "age", *words]).rename(columns=words)
        empty = [name for name in shown if shown[name].isna().all()]
        return Table(shown.drop(columns=empty), formats, "Gross premiums and profit, for one policy of each row", 20)

    def sources(self, policy: Any = None) -> list[Table]:
        """The value of each item, the first years' cash flows, and one `policy`'s profit vector and signature."""
        from msmodel.projection.plots import rows_of

        values = self._by_item()
        early = self.by_year().head(6).rename(columns=in_words).T.add_prefix("year ").rename_axis("item")
        flows, (signature, whose) = rows_of(self.cash_flows, policy)[0], rows_of(self.signature, policy)
        if not self.summary["policy"].isin(signature["policy"].head(1)).any():
            whose = "the portfolio"
        vector = flows.pivot(index="time", columns="state", values="vector").add_prefix("vector in ")
        return [
            Table(
                values[values.any(axis=1) | (values.index == "profit")],
                2,
                "The portfolio's present values, counting each item as its period ends",
            ),
            Table(early, 0, "The insurer's cash flows in the first years. Year 0 is today"),
            Table(
                vector.join(signature.set_index("time")["signature"]),
                2,
                f"Profit vector by state, and signature, of {whose}",
                13,
            ),
        ]

    def tables(self) -> dict[str, tuple[pd.DataFrame, str]]:
        """Each table that a report saves, by name, with what it holds."""
        found = {
            "summary": (self.summary, "Gross premiums and measures of profit, for one policy of each row"),
            "portfolio": (pd.DataFrame([self.portfolio]), "The measures of profit of the whole portfolio"),
            "values": (self._by_item().reset_index(), "The portfolio's present value of each item, by party"),
            "by_year": (self.by_year().reset_index(), "The insurer's cash flows by year, for the portfolio"),
            "totals": (self.totals, "The insurer's cash flows by period and state, for the portfolio"),
            "signature": (self.signature, "The profit vector and signature, by policy and period"),
            "cash_flows": (self.cash_flows, "Cash flows and the profit vector, by policy, period and state"),
            "reinsurance": (self.reinsurance, "Cash flows by period: the insurer's, the reinsurer's and gross"),
        }
        return {f"profit_{name}": each for name, each in found.items() if each[0] is not None}

    def plot(self, policy: Any = None, ax: "Ax" = None) -> "Chart":
        """The profit by year of one `policy` or else the portfolio, on `ax` if given. Returns the figure."""
        from msmodel.pricing.profit.plots import plot_profits

        return plot_profits(self.by_year(policy), "the portfolio" if policy is None else f"policy {policy}", ax)

    def _by_item(self) -> pd.DataFrame:
        return self.values.rename(columns=lambda name: name.replace("_", " ")).T.rename_axis("item")


class SensitivitiesView(Presented):
    sensitivity: pd.DataFrame
    summary: pd.DataFrame
    repriced: np.ndarray

    @property
    def measures(self) -> list[str]:
        """The columns of `summary` worth plotting, the chief one first. A book in force leads with its value."""
        moved = [name for name in self.summary.filter(like="change") if self.summary[name].fillna(0).any()]
        value = [name for name in ("best_estimate_change", "reserve_change") if name in moved][:1]
        premium, profit = ([name] * (name in moved) for name in ("change", "npv_change"))
        in_force = not self.repriced.all()
        return ([*value, *premium, *profit] if in_force else [*(premium or value), *profit]) or ["change"]

    def describe(self) -> Sentence:
        """The scenario that matters most."""
        from msmodel.pricing.plots import CHANGES

        column = self.measures[0]
        changes = self.summary.set_index("scenario")[column].drop("base").dropna()
        if not changes.any():
            return Sentence("No scenario changes the result.")
        name = changes.abs().idxmax()
        return Sentence(
            "The scenario that matters most is **{name}**, which {moves} the {what} by "
            + ("**{size:.2%}**." if column == "change" else "**{size:,.2f}**."),
            name=name,
            moves="raises" if changes[name] > 0 else "lowers",
            what=CHANGES[column],
            size=abs(changes[name]),
        )

    def view(self) -> Table:
        """The totals in each scenario."""
        table = self.summary.set_index("scenario").dropna(axis=1, how="all")
        places = 0 if table.abs().max(axis=None) >= _MILLION else 2
        formats = {name: f"{'+' * name.endswith('_change')},.{places}f" for name in table} | {"premium_change": "+.2%"}
        pairs = [name for total in table for name in (total, "change" if total == "net_premium" else f"{total}_change")]
        table = table.filter(list(dict.fromkeys(pairs))).rename(columns={"change": "premium_change"})
        return Table(table, formats, "Totals over all the policies", 100)

    def spread(self) -> list[Sentence | Table]:
        """The range of the change in net premium across the policies whose premium can move, if there are several."""
        changes = self.sensitivity["change"].to_numpy().reshape(len(self.summary), -1)
        changes = changes[1:, self.repriced] if len(self.repriced) else changes[1:]
        if changes.shape[1] < 2:
            return []
        table = pd.DataFrame(changes.T, columns=self.summary["scenario"][1:]).agg(["min", "median", "max"])
        table = table.set_axis(["lowest", "median", "highest"]).T
        mixed = table.index[(table["lowest"] < -5e-5) & (table["highest"] > 5e-5)]
        return [
            Table(table, "+.2%", "Change in net premium, across the rows of policies", 100),
            Sentence("Scenarios that raise some premiums and lower others: {names}.", names=mixed),
        ]

    def plot(self, column: str | None = None, ax: "Ax" = None) -> "Chart":
        """A tornado chart of one `column` of changes in `summary`, on `ax` if given. Returns the figure."""
        from msmodel.pricing.plots import plot_tornado

        return plot_tornado(self.summary, column or self.measures[0], ax)


class ComparisonView(Presented):
    name: str

    if TYPE_CHECKING:

        @property
        def by_age(self) -> pd.DataFrame: ...

        @property
        def changes(self) -> pd.DataFrame: ...

    def describe(self) -> Sentence:
        """What going from the first value to the last does to the premium."""
        values, rise = self.view().frame.columns, self.changes.iloc[:, -1].dropna()
        template = "**{name}**: going from {first} to {last} changes the net premium "
        template += "by {low:+.1%} to {high:+.1%}, by age and case." if len(rise) else "from nothing."
        return Sentence(template, name=self.name, first=values[0], last=values[-1], low=rise.min(), high=rise.max())

    def view(self, relative: bool = False) -> Table:
        """The net premium at each value, or if `relative` its change from the first."""
        table = self.changes if relative else self.by_age
        table = table.rename(columns=lambda value: value if isinstance(value, str) else f"{value:,.12g}")
        table = table.droplevel("case") if list(table.index.unique("case")) == [""] else table
        if relative:
            return Table(table, "+.1%", "Change from the first value", 100)
        return Table(table, 2, f"{self.name}: the net premium at each value, by age at issue", 100)
