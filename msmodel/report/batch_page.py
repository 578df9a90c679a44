"""The page and tables that compare the runs of a batch."""

from pathlib import Path
from typing import Any

import nbformat
import numpy as np
import pandas as pd

from msmodel.report.display import table_outputs
from msmodel.report.pages import INDEX, write_pages
from msmodel.report.runs import Run
from msmodel.report.staging import read_record
from msmodel.report.step import save_table
from msmodel.report.workbook import WORKBOOK, write_workbook

FILES = (INDEX, WORKBOOK, "tables/runs.csv", "tables/premiums.csv")
_MOST_POLICIES, _MOST_SHOWN, _MOST_BARS = 200, 8, 60
_NUMBERS = ["age", "count", "single_premium", "net_premium"]
_PROFIT = {"premium_charged": "premium charged", "npv": "net present value", "margin": "margin", "irr": "return"}
_PROFIT_FORMATS = dict(zip(_PROFIT.values(), (",.2f", ",.2f", ".2%", ".2%"), strict=True))


def write_comparison(
    folder: Path, out: Path, runs: list[Run], failures: dict[str, str], record: dict[str, Any]
) -> None:
    """Read the finished reports under `out`, and write their comparison into `folder`."""
    rows, listed = [], []
    for run in runs:
        row: dict[str, Any] = {"run": run.name, "status": "failed", "changes": "; ".join(run.overrides)}
        if run.name not in failures:
            row |= {"status": "done", "warnings": len(read_record(out / run.folder)["warnings"])}
            if (premiums := _premiums(out / run.folder)) is not None:
                totals = premiums[_NUMBERS[2:]].mul(premiums["count"], axis=0).sum(skipna=False)
                row |= {"policies": premiums["count"].sum(), **totals}
                if len(premiums) <= _MOST_POLICIES:
                    listed.append(premiums.assign(run=run.name)[["run", *premiums]])
            row |= _profit(out / run.folder)
        rows.append(row | {"folder": run.folder, "cause": failures.get(run.name, "")})
    columns = ["run", "status", "changes", "policies", *_NUMBERS[2:], "change", "warnings", "folder", "cause"]
    summary = pd.DataFrame(rows, columns=[*columns, *_PROFIT]).astype({"net_premium": float})
    tested = summary.dropna(subset="npv").set_index("run")[list(_PROFIT)].rename(columns=_PROFIT)
    summary = summary if len(tested) else summary[columns]
    priced = summary.dropna(subset="net_premium")
    base = priced.iloc[0] if len(priced) else None
    summary["change"] = summary["net_premium"] / (np.nan if base is None else base["net_premium"] or np.nan) - 1
    save_table(folder, "runs", summary, "batch", "Each run, with its premiums summed over its policies")
    by_policy = pd.concat(listed, ignore_index=True) if listed else None
    if by_policy is not None:
        about = f"The premium of each policy, in each run of up to {_MOST_POLICIES} policies"
        save_table(folder, "premiums", by_policy, "batch", about)
    facts = [(f"Failed: {name}", cause) for name, cause in failures.items()]
    write_pages(
        folder,
        record["title"],
        [],
        "batch.html",
        record=record,
        runs=summary.astype(object).where(summary.notna(), None).to_dict("records"),
        base=None if base is None else base["run"],
        chart=_chart(priced) if 1 < len(priced) <= _MOST_BARS else None,
        by_policy=None if by_policy is None else _side_by_side(by_policy),
        profits=_output(table_outputs(tested, _PROFIT_FORMATS, len(tested))) if len(tested) else None,
        tables=write_workbook(folder, record["title"], facts, []),
    )


def _premiums(report: Path) -> pd.DataFrame | None:
    if not (path := report / "tables" / "premiums.csv").is_file():
        return None
    table = pd.read_csv(
        path,
        usecols=lambda name: name in ("policy", *_NUMBERS),
        dtype={"policy": str},
        keep_default_na=False,
        na_values=dict.fromkeys(_NUMBERS, ("",)),
    )
    return table.assign(count=table.get("count", 1)).reindex(columns=["policy", *_NUMBERS])


def _profit(report: Path) -> dict[str, float]:
    if not (path := report / "tables" / "profit_portfolio.csv").is_file():
        return {}
    return pd.read_csv(path).rename(columns={"premium": "premium_charged"}).filter(_PROFIT).iloc[0].to_dict()


def _side_by_side(premiums: pd.DataFrame) -> Any:
    """A row for each run and a column for each policy. One id at two ages is two policies."""
    names = premiums["policy"] + premiums["age"].map(": age {:.4g}".format)
    shown = names.unique()[:_MOST_SHOWN]
    table = premiums.assign(name="policy " + names)[names.isin(shown)].drop_duplicates(["run", "name"])
    wide = table.pivot(index="run", columns="name", values="net_premium").loc[table["run"].unique(), "policy " + shown]
    caption = f"The first {len(shown)} of {names.nunique():,} policies" if names.nunique() > len(shown) else None
    return _output(table_outputs(wide, 2, len(wide), caption))


def _chart(priced: pd.DataFrame) -> Any:
    from msmodel import charts

    title = "Net premium of all policies, by run"
    size = (charts.WIDTH, 1.3 + 0.3 * len(priced))
    chart, axes = charts.figure(title, "Net premium", size=size, alt=f"{title}. The table above holds the figures.")
    places = np.arange(len(priced))
    bars = axes.barh(places, priced["net_premium"], color=charts.PALETTE[0], height=0.65)
    backing = {"facecolor": "white", "linewidth": 0, "pad": 1}
    axes.bar_label(bars, fmt="{:,.2f}", padding=4, fontsize=9, color=charts.INK, bbox=backing)
    axes.axvline(priced["net_premium"].iloc[0], color=charts.INK, linewidth=1, linestyle="--")
    axes.margins(x=0.15)
    axes.set_yticks(places, [charts.label(name if len(name) <= 40 else name[:39] + "…") for name in priced["run"]])
    axes.set_ylim(len(priced) - 0.4, -0.6)
    axes.grid(False, axis="y")
    charts.money_axis(axes.xaxis)
    return _output(*chart._repr_mimebundle_())


def _output(data: dict[str, Any], metadata: dict[str, Any] | None = None) -> Any:
    return nbformat.v4.new_output("display_data", data, metadata=metadata or {})
