"""Exhibits of the data step."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from msmodel.errors import InputError
from msmodel.experience import crude_rates
from msmodel.experience.plots import plot_actual_expected, plot_exposure
from msmodel.model.moves import Move, move_name
from msmodel.report.display import Exhibit


def record_checks(qualities: Sequence[Any]) -> Exhibit:
    """What the checks found in each file of records, from `study.data.quality`."""
    out = Exhibit()
    for each in qualities:
        table = each.table[["meaning", "count", "action", "first_rows"]].rename(columns={"meaning": "a row that"})
        out.show(table, caption=each.file)
        out.say(
            "Of the {rows:,} rows of {file}, **{excluded:,}** were left out.",
            rows=len(each.sound),
            file=each.file,
            excluded=(~each.sound).sum(),
            front="Data",
        )
    if qualities:
        checks, rows = (pd.concat([getattr(each, name) for each in qualities]) for name in ("table", "rows"))
        out.save("data_quality", checks, "Each check on the records, and how many rows it found")
        out.save("data_quality_rows", rows, "Every row that a check found")
    return out


def policy_checks(study: Any, valued: pd.DataFrame) -> Exhibit:
    """The checks on the `study`'s file of policies, and its rows and sums carried through to the table `valued`."""
    out, extract = Exhibit(), study.policy_extract
    if study.sections.policies.file is None:
        return out
    out.say("{text}", text=extract.describe())
    if len(found := extract.quality.table.query("count > 0")):
        out.show(found[["meaning", "count", "action", "first_rows"]].rename(columns={"meaning": "a row that"}))
        out.save("policy_quality_rows", extract.quality.rows, "Every row of the policies that a check found")
    try:
        table = extract.reconcile(valued)
    except InputError:  # A notebook has added policies of its own.
        table = extract.reconciliation
    out.show(table, caption="From the file to the result")
    out.save("policy_reconciliation", table, "The rows, policies and sums in the file, left out, and priced")
    return out


def records(data: Any) -> Exhibit:
    """The episodes and stays that the individual records of `study.data` became."""
    out = Exhibit()
    for claims in data.claims:
        episodes = claims.episodes.assign(episodes=1, developed=claims.episodes.get("events", 1.0))
        sums = episodes.columns.intersection(["episodes", "payments", "amount", "developed"])
        summary = episodes.groupby("incident")[sums].sum()
        summary["developed"] = summary["developed"].where(summary.index > 0)
        out.show(summary, {"amount": 0, "developed": 1}, caption="Episodes by a life's incident number; 0 is none")
        if claims.exposure is not None:
            yearly = claims.exposure.groupby(["year", "estimated"])["exposure"].sum()
            out.show(yearly, 0, caption="Exposure in force; estimates are cast back from joiners and lapses")
    if (stays := data.stays) is not None:
        out.show(stays[["id", "from", "to", "start_age", "end_age", "start_time", "start_sojourn"]], 3, rows=6)
        out.say(
            "There are {stays:,} stays of {lives:,} lives. {censored:,} are censored, "
            "and {late:,} start part of the way through a sojourn.",
            stays=len(stays),
            lives=stays["id"].nunique(),
            censored=(stays["to"] == "").sum(),
            late=(stays["start_sojourn"] > 0).sum(),
        )
    return out


def totals_by_move(counts: pd.DataFrame, moves: Sequence[Move]) -> Exhibit:
    """The events and exposure of each move in `counts`, and which of the `moves` have none."""
    out = Exhibit()
    groups = counts.assign(end=counts["age"] + counts["width"]).groupby(["from", "to"], sort=False)
    totals = groups.agg(
        first_age=("age", "min"), up_to_age=("end", "max"), events=("events", "sum"), exposure=("exposure", "sum")
    ).reset_index()
    totals["overall_rate"] = crude_rates(totals)["crude"]
    totals["relative_error"] = totals["events"].where(totals["events"] > 0) ** -0.5
    out.show(totals, {"events": 1, "exposure": 0, "overall_rate": 5, "relative_error": ".1%"}, rows=len(totals))
    thinnest = totals.loc[totals["events"].idxmin()]
    out.say("The move with the fewest events is {row[from]} -> {row[to]}, with {row[events]:,.1f}.", row=thinnest)
    if unseen := [move_name(*move) for move in moves if move not in groups.groups]:
        out.say("There are no counts for {moves}. Check the source of those rates in the study file.", moves=unseen)
    return out


def exposure_by_age(by_age: pd.DataFrame, states: tuple[str, ...]) -> Exhibit:
    """The exposure in each of the `states`, from counts that have been added up over their covariates."""
    out = Exhibit()
    of_moves = by_age.groupby(["from", "age", "width"], sort=False)["exposure"]
    exposure = of_moves.max().reset_index()
    out.show(plot_exposure(exposure, states))
    out.show(exposure.pivot(index=["age", "width"], columns="from", values="exposure"), 0, caption="Exposure in years")
    unequal = exposure.loc[(of_moves.min() < 0.999 * of_moves.max()).to_numpy(), "from"].drop_duplicates()
    if len(unequal):
        out.say("The moves out of {states} differ in exposure. Check that this is intended.", states=unequal)
    return out


def against_tables(comparisons: Mapping[str, Mapping[tuple[str, ...], pd.DataFrame]]) -> Exhibit:
    """Actual against expected, from `study.actual_expected`."""
    out, saved = Exhibit(), []
    formats: dict[str, int | str] = {"exposure": 0, "actual": 1, "expected": 1, "credibility": 2}
    formats |= dict.fromkeys(["ratio", "lower", "upper", "credible_ratio"], ".0%")
    for name, tables in comparisons.items():
        out.say(
            "{name}: {all[actual]:,.0f} against {all[expected]:,.1f} expected, "
            "a ratio of **{all[ratio]:.0%}** ({all[lower]:.0%} to {all[upper]:.0%}).",
            name=name,
            all=tables[()].iloc[0],
            front="Data",
        )
        for by, table in tables.items():
            saved.append(pd.DataFrame({"comparison": name, "by": ", ".join(by), **table}))
            if by:
                out.show(plot_actual_expected(table, by, f"{name}, by {' and '.join(by)}"))
                out.show(table, formats)
    if saved:
        out.save("actual_expected", pd.concat(saved), "Actual against expected events, with credibility")
    return out
