"""A profit test's results as tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmodel.errors import InputError, warn
from msmodel.model.rates import Floats
from msmodel.pricing.profit import measures
from msmodel.pricing.profit.accounts import ITEMS, PARTIES
from msmodel.pricing.profit.selection import Selection
from msmodel.pricing.profit.setting import Setting
from msmodel.pricing.profit.tally import COLUMNS, DATES_A_YEAR, Tally
from msmodel.pricing.views import ProfitsView


@dataclass(frozen=True, eq=False)
class Profits(ProfitsView):
    """The insurer's results, after reinsurance and tax. Income is positive, and `time` is the end of the period.

    `summary` adds each policy's premiums and measures to its columns, and `portfolio` has the measures of them all.
    `cash_flows` is by policy, period and state at its start: items that add up to the expected `profit`, and the profit
    `vector` for a life in that state. `signature` is by policy and period. Above 200 policies both hold totals.
    `totals` has the portfolio's cash flows by period and state, and `reinsurance` has them by period and party.
    `values` has the present value of each item, by party.

    If a large book was sampled, `summary` lists only the sample, with the number of policies that each `stands_for`.
    Every total then has its standard error beside it, under its name with `_std_error`.
    """

    summary: pd.DataFrame
    portfolio: pd.Series
    cash_flows: pd.DataFrame
    signature: pd.DataFrame
    totals: pd.DataFrame
    values: pd.DataFrame
    reinsurance: pd.DataFrame | None
    subsamples: tuple[pd.DataFrame, ...] = ()  # the `totals` of each

    def by_year(self, policy: Any = None) -> pd.DataFrame:
        """The items that arise and the profit, by policy year, or else for the portfolio by year. Year 0 is today."""
        rows = self.totals if policy is None else self.cash_flows[self.cash_flows["policy"] == policy]
        if rows.empty:
            raise InputError(f'policy "{policy}" is not listed. Above 200 policies, only the portfolio is.')
        table = _by_year(rows)
        shown = [*(name for name in ITEMS if table[name].any()), "profit"]
        return _with_errors([table[shown], *(_by_year(each)[shown] for each in self.subsamples)], shown)

    def __repr__(self) -> str:
        return repr(self.summary)


def assemble(
    setting: Setting, frame: pd.DataFrame, chosen: Selection, solved: Floats, figures: dict[str, Floats], tally: Tally
) -> Profits:
    terms, streams, points, book = setting.terms, setting.streams, chosen.points, chosen.points.book
    names = np.array(setting.plans[0].model.states, dtype=object)
    notes = figures["irr_note"].astype(int)
    results: dict[str, Any] = {
        "gross_premium": solved[0],
        **({"target_premium": solved[1]} if terms.target else {}),
        "npv": figures["npv"],
        "pv_premiums": figures["pv_premiums"],
        "margin": _ratio(figures["npv"], figures["pv_premiums"]),
        "irr": figures["irr"],
        "irr_note": pd.Categorical.from_codes(notes, measures.NOTES),
        "payback": figures["payback"],
        "strain": figures["strain"],
        **({} if chosen.draws is None else {"stands_for": book.count}),
    }
    for name in results.keys() & book.covariates.keys():
        raise InputError(f'the policies\' column "{name}" has the name of a result. Rename it.')
    summary = frame.iloc[chosen.rows].reset_index(drop=True).rename(columns={name: f"{name}_given" for name in results})
    summary = summary.assign(
        **{name: each[chosen.point] for name, each in ({"premium": points.premium} | results).items()}
    )
    sizes = zip(tally.dated, points.premium @ points.counts, figures["pv_premiums"] @ points.counts, strict=True)
    measured = [_portfolio(*each, remark=not k) for k, each in enumerate(sizes)]
    numbers = [name for name in measured[0].index if name != "irr_note"]
    portfolio = _with_errors([each.to_frame().T for each in measured], numbers).iloc[0]
    if chosen.draws is not None:
        portfolio["npv_std_error"] = chosen.std_error(figures["npv"])

    def rows_of(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        table = table[["policy", *table.columns[:-1]]].reset_index(drop=True)
        signature = _signature(table.assign(lives=table["lives"] * streams.in_force[table["state"]]))
        vector = _ratio(table["profit"].to_numpy(), table["lives"].to_numpy())
        return table.drop(columns="fund", errors="ignore").assign(state=names[table["state"]], vector=vector), signature

    shown = tally.flows[0, 0, 0] > 0
    shown[0, 0] |= not shown.any()
    totals = [[_totals(flows, shown, streams.states, setting.basis.step) for flows in each] for each in tally.flows]
    if tally.listed:
        listed = pd.concat(tally.listed).sort_index(kind="stable")
        flows, signature = rows_of(listed.assign(policy=book.ids[listed.index]))
    else:
        every = [rows_of(each[0].assign(policy="portfolio")) for each in totals]
        flows = _with_errors([each[0] for each in every], [*COLUMNS, "vector"])
        signature = _with_errors([each[1] for each in every], ["in_force", "vector", "signature", "reserve"])
    _explain(setting, summary, signature, (book.start == 0)[chosen.point], (solved[1] != points.premium)[chosen.point])
    parties, items = pd.Index(PARTIES[: len(totals[0])], name="party"), [*ITEMS, "profit"]
    return Profits(
        summary,
        portfolio,
        flows,
        signature,
        _with_errors([each[0] for each in totals], COLUMNS).assign(state=names[totals[0][0]["state"]]),
        _with_errors([pd.DataFrame(each, parties, COLUMNS)[items] for each in tally.values], items),
        _with_errors([_by_party(each, parties) for each in totals], COLUMNS[1:]) if terms.reinsurance else None,
        tuple(each[0] for each in totals[1:]),
    )


def _with_errors(tables: list[pd.DataFrame], columns: Sequence[str]) -> pd.DataFrame:
    """The first table, with the standard errors that the others, from subsamples, give its columns."""
    if len(tables) == 1:
        return tables[0]
    spread = np.std([each[list(columns)].to_numpy(float) for each in tables[1:]], axis=0, ddof=1)
    return tables[0].assign(
        **{f"{name}_std_error": spread[:, k] / np.sqrt(len(tables) - 1) for k, name in enumerate(columns)}
    )


def _by_year(rows: pd.DataFrame) -> pd.DataFrame:
    year = (np.ceil(rows["time"] - 1e-9) * (rows["period"] > 0)).astype(int).rename("year")
    return rows[[*ITEMS, "profit"]].groupby(year).sum()


def _ratio(part: Floats, whole: Floats) -> Floats:
    return np.divide(part, whole, out=np.full(np.shape(part), np.nan), where=whole > 0)


def _totals(flows: Floats, shown: np.ndarray, states: np.ndarray, step: float) -> pd.DataFrame:
    """`time` counts each policy's periods from today."""
    period, state = np.nonzero(shown)
    keys = {"period": period, "time": (period * step).round(10), "state": states[state]}
    return pd.DataFrame(keys | dict(zip(COLUMNS, flows[:, shown], strict=True)))


def _signature(flows: pd.DataFrame) -> pd.DataFrame:
    sums = {"in_force": ("lives", "sum"), "signature": ("profit", "sum"), "reserve": ("reserve", "sum")}
    fund = {"fund": ("fund", "first")} if "fund" in flows else {}
    table = flows.groupby(["policy", "period", "time"], sort=False).agg(**sums, **fund).reset_index()
    table.insert(4, "vector", _ratio(table["signature"].to_numpy(), table["in_force"].to_numpy()))
    return table


def _by_party(tables: list[pd.DataFrame], parties: pd.Index) -> pd.DataFrame:
    sums = [table.groupby(["period", "time"])[list(COLUMNS[1:])].sum() for table in tables]
    return pd.concat(sums, keys=parties).reset_index()


def _portfolio(dated: Floats, premium: float, premiums: float, remark: bool) -> pd.Series:
    dates = np.union1d(0, np.flatnonzero(dated[2]))
    times, (profits, discounted, turnover) = dates[None] / DATES_A_YEAR, dated[:, None, dates]
    found = measures.returns(times, measures.without_noise(profits, turnover))
    if remark and found.note[0] == measures.NOT_UNIQUE:
        warn(_not_unique("the portfolio", found.candidates[0]))
    return pd.Series(
        {
            "premium": premium,
            "npv": discounted.sum(),
            "pv_premiums": premiums,
            "margin": discounted.sum() / premiums if premiums > 0 else np.nan,
            "irr": found.rate[0],
            "irr_note": measures.NOTES[found.note[0]],
            "payback": measures.payback(times, discounted)[0],
            "strain": max(0.0, -profits.cumsum().min()),
        },
        name="portfolio",
    )


def _not_unique(whose: str, rates: Floats) -> str:
    listed = " and at ".join(f"{rate:.2%}" for rate in np.sort(rates[np.isfinite(rates)]))
    return (
        f"The return of {whose} is not unique{f': its profits are worth 0 at {listed}' if listed else ''}. Losses "
        "follow profits, so no one rate describes them. Use the net present value, or reserve for the later losses."
    )


def _explain(
    setting: Setting, summary: pd.DataFrame, signature: pd.DataFrame, new: np.ndarray, stated: np.ndarray
) -> None:
    """Say where a target was missed, or a return has no one value."""
    target, ids, notes = setting.terms.target, summary["policy"], summary["irr_note"]
    several = notes == measures.NOTES[measures.NOT_UNIQUE]
    if target and target.irr is not None and (wrong := new & ~stated & (notes != "") & ~several).any():
        raise InputError(
            f'policy "{ids[wrong].iloc[0]}": no premium gives {target.describe()}. Where its profits are worth 0 at '
            f"that rate, they have no return ({notes[wrong].iloc[0]}). A return needs an early loss: zeroise the "
            "reserves, or aim at a margin or a value."
        )
    if target and (wrong := new & summary["target_premium"].isna()).any():
        warn(f'No premium gives policy "{ids[wrong].iloc[0]}" {target.describe()}. It is tested at its stated premium.')
    if several.any() and len(ids) > 1:  # One policy is the portfolio.
        rows = signature[signature["policy"] == ids[several].iloc[0]]
        rates = np.empty(0)
        if len(rows):
            rates = measures.returns(*rows[["time", "signature"]].to_numpy().T[:, None]).candidates[0]
        others = f" The same goes for {several.sum() - 1:,} more." if several.sum() > 1 else ""
        warn(_not_unique(f'policy "{ids[several].iloc[0]}"', rates) + others)
