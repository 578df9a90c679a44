"""Writes derived_forces.csv and derived_paths.csv from the printed tables. README.md explains both."""

from pathlib import Path

import numpy as np
import pandas as pd

import msmodel as ms
from msmodel.model import RateTable
from msmodel.projection import path_probabilities

HERE = Path(__file__).parent
AGES = pd.RangeIndex(20, 80, name="age")
SURVIVAL = 28 / 365


def printed_probabilities() -> dict[str, pd.DataFrame]:
    """Tables 55-64, with the cells that the scan has lost interpolated along age."""
    rows = pd.read_csv(HERE / "table55_64_annual_probabilities.csv")
    return {
        scope: table.pivot(index="age", columns="transition", values="probability_per_10000").interpolate("cubic") / 1e4
        for scope, table in rows.groupby("scope")
    }


def forces() -> pd.DataFrame:
    fitted = pd.read_csv(HERE / "table48_53_fitted_intensities.csv")
    fitted = fitted.pivot(index="age", columns=["transition", "condition"], values="intensity_per_10000")
    fitted = np.exp(np.log(fitted / 1e4).interpolate("cubic")).loc[AGES]
    any_first = fitted.ha.cancer + fitted.ha.cardiovascular
    backed_out = pd.read_csv(HERE / "derived_all_ci_forces.csv").pivot(
        index="age", columns="transition", values="force"
    )
    tables = {}
    for scope, printed in printed_probabilities().items():
        table = pd.DataFrame(index=AGES)
        for row in pd.read_csv(HERE / "derived_withdrawal_forces.csv").itertuples():
            if row.scopes == "all" or scope in row.scopes.split():
                table[row.transition] = np.exp(row.beta_1 + row.beta_2 * AGES + row.beta_3 * AGES**2)
        table["ha"] = any_first if scope == "all_ci" else fitted.ha[scope]
        table["ab"] = backed_out.ab if scope == "all_ci" else fitted.ab_same[scope]
        for state in (state for state in "habo" if f"{state}d" in printed):
            # p = force / total * (1 - exp(-total)), solved by iteration
            others, force = table[[move for move in table if move[0] == state]].sum(axis=1), 0
            for _ in range(10):
                force = printed[f"{state}d"] * (force + others) / -np.expm1(-force - others)
            table[f"{state}d"] = force
        tables[scope] = table if scope == "all_ci" else table.assign(ho=any_first - table.ha)

    # No table has cancer other than of the breast. Moving breast cancer from A to O approximates it.
    whole, breast = tables["cancer"], tables["breast"]
    tables["cancer_ex_breast"] = whole.assign(
        **{move: whole[move] - breast[move] for move in ("ha", "ad", "bd")},
        ho=whole.ho + breast.ha,
        od=whole.od + breast.ad + breast.bd,
    )
    return pd.concat(tables, names=["conditions"])


def probabilities(forces: pd.DataFrame, held: float = 0) -> pd.DataFrame:
    rates = {
        " -> ".join(move): RateTable(force.rename("rate").reset_index(), "intensity") for move, force in forces.items()
    }
    paths = path_probabilities(ms.Model(rates), AGES, held=held)
    names = paths.path.str.replace(" -> ", "").replace({"^(.)$": r"\1\1", "^hab": "hb"}, regex=True)
    return paths.assign(path=names).pivot(index="age", columns="path", values="probability")


def paths(forces: pd.DataFrame) -> pd.DataFrame:
    printed, tables = printed_probabilities(), {}
    for scope in "all_ci", "cancer", "cancer_ex_breast", "cardiovascular":
        own = forces.loc[scope].dropna(axis=1)
        main = own.drop(columns="ho", errors="ignore")  # The printed row for H adds up to 1 without it.
        table = probabilities(main)
        table = printed[scope].combine_first(table) if scope in printed else table.assign(ho=probabilities(own).ho)
        table = table.assign(ho=0, oo=0, od=0) if scope == "all_ci" else table
        survived = probabilities(main, SURVIVAL)
        tables[scope] = pd.DataFrame(
            {
                **{path: table[path] for path in ("hh", "ha", "hb", "ho", "aa", "ab", "oo", "od")},
                "h_dead": table.hd + table.had + table.hbd,
                "a_dead": table.ad + table.abd,
                "ha_survived": survived.ha + survived.had,
                "hb_survived": survived.hb + survived.hbd,
                "ab_survived": survived.ab + survived.abd,
            }
        )
    return pd.concat(tables, names=["conditions"])


if __name__ == "__main__":
    found = forces()
    for name, table in {"forces": found, "paths": paths(found)}.items():
        table.to_csv(HERE / f"derived_{name}.csv", lineterminator="\n", float_format="%.8g")
