"""Dated stays to events and exposure by age and calendar year, against `pyears` of R's survival package."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import PeerMissing, Result, timed
from benchmarks.r import run_r
from msmodel.experience import read_histories, split_exposure

MOVES = [("alive", "dead")]
LINEAR_SLACK = 1.25

# R starts a band at its lower edge and ends it at its upper one, as we do. Its years of age have 365.25 days.
PYEARS = """
arguments <- commandArgs(TRUE)
reading <- system.time({
  stays <- read.csv(arguments[1], colClasses = "character")
  for (name in c("birth_date", "start_date", "end_date"))
    stays[[name]] <- as.numeric(as.Date(stays[[name]], "%Y-%m-%d"))
  stays$died <- stays$to == "dead"
})[["elapsed"]]
years <- as.numeric(as.Date(paste0(2000:2031, "-01-01")))
split <- function() pyears(
  Surv(end_date - start_date, died) ~ tcut(start_date - birth_date, (0:110) * 365.25) + tcut(start_date, years), stays)
best <- Inf
for (run in 1:3) best <- min(best, system.time(found <- split())[["elapsed"]])
cells <- data.frame(age = 0:109, year = rep(2000:2030, each = 110), events = c(found$event), exposure = c(found$pyears))
write.csv(cells[cells$exposure > 0, ], arguments[2], row.names = FALSE)
cat(reading, best)
"""


def dated_stays(count: int) -> pd.DataFrame:
    """Lives aged 20 to 80 who enter over twenty years and stay for five on average."""
    random = np.random.default_rng(1)
    start = np.datetime64("2000-01-01", "s") + random.integers(0, 7305, count).astype("timedelta64[D]")
    return pd.DataFrame(
        {
            "id": np.arange(count),
            "from": pd.Categorical.from_codes(np.zeros(count, np.int8), ["alive"]),
            "to": pd.Categorical.from_codes((random.random(count) < 0.1).astype(np.int8), ["", "dead"]),
            "birth_date": start - random.integers(7305, 29220, count).astype("timedelta64[D]"),
            "start_date": start,
            "end_date": start + random.integers(1, 3653, count).astype("timedelta64[D]"),
        },
        copy=False,
    )


def disagreement(ours: pd.DataFrame, theirs: pd.DataFrame) -> float:
    """The largest difference in any cell's events, or in its exposure relative to the mean cell's."""
    ours, theirs = (each.set_index(["age", "year"])[["events", "exposure"]] for each in (ours, theirs))
    gaps = ours.sub(theirs, fill_value=0).abs().max()
    return float(max(gaps["events"], gaps["exposure"] / theirs["exposure"].mean()))


def run(scale: float) -> Iterator[Result | PeerMissing]:
    count = round(1_000_000 * scale)
    stays = dated_stays(count)
    split_exposure(stays.head(10), MOVES, ["year"])
    seconds, _ = timed(lambda: split_exposure(stays, MOVES, ["year"]))
    split = Result(f"Split {count:,} dated stays by age and calendar year", seconds, most_megabytes=1000)
    like_r = split_exposure(stays, MOVES, ["year"], anniversaries=False)
    with tempfile.TemporaryDirectory() as folder:
        file, answer = Path(folder) / "stays.csv", Path(folder) / "cells.csv"
        stays.to_csv(file, index=False)
        whole, _ = timed(lambda: read_histories(file, ["alive", "dead"], MOVES).counts(["year"]), 1)
        from_file = Result("The same from a CSV file, with every check of its rows", whole)
        try:
            reading, splitting = map(float, run_r(PYEARS, ["survival"], file, answer).split())
        except PeerMissing as missing:
            yield missing
        else:
            split.peer, split.theirs, split.least_ratio = "pyears", splitting, 1
            split.error, split.tolerance = disagreement(like_r, pd.read_csv(answer)), 1e-9
            from_file.peer, from_file.theirs = "read.csv and pyears, unchecked", reading + splitting
    yield from (split, from_file)
    stays = dated_stays(10 * count)
    longer, cells = timed(lambda: split_exposure(stays, MOVES, ["year"]), 2)
    total = (stays["end_date"] - stays["start_date"]).dt.days.sum() / 365.25
    yield Result(
        f"Split {10 * count:,} dated stays",
        longer,
        "ten times the first row",
        10 * seconds,
        least_ratio=1 / LINEAR_SLACK,
        error=abs(cells["exposure"].sum() / total - 1),
        tolerance=1e-9,
    )
