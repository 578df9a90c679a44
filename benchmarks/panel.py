"""Panel fits against R's msm on its cav data, a panel of a million rows, and Aalen-Johansen against R's etm.

cav is under the GPL, so it is read from the installed package and never stored.
"""

import io
import runpy
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import msmodel as ms
from benchmarks.harness import PeerMissing, Result, relative_error, timed
from benchmarks.r import run_r
from msmodel import bundled
from msmodel.errors import ModelWarning
from msmodel.generator import Nonparametric, PanelFit, fit_panel

CAV_MOVES = ["1 -> 2, 4", "2 -> 1, 3, 4", "3 -> 2, 4"]
# msm is timed as its manual runs it, but with age it needs scaling. It then values our estimates, as a check on ours.
MSM = """
start <- rbind(c(0, 0.25, 0, 0.25), c(0.166, 0, 0.166, 0.166), c(0, 0.25, 0, 0.25), 0)
covariate <- commandArgs(TRUE)[1]
ours <- matrix(as.numeric(commandArgs(TRUE)[-1]), ncol = 7)
terms <- if (covariate == "none") NULL else reformulate(covariate)
fit <- function(start, ...) msm(state ~ years, PTNUM, cav, start, deathexact = 4, covariates = terms, ...)
usual <- function() fit(start, control = if (covariate == "age") list(fnscale = 4000, maxit = 1000) else list())
seconds <- min(replicate(if (covariate == "none") 3 else 1, system.time(found <<- usual())[["elapsed"]]))
rates <- t(replace(t(start), t(start) > 0, exp(ours[1, ])))
slopes <- if (covariate == "none") NULL else setNames(list(ours[2, ]), covariate)
check <- fit(rates, covinits = slopes, center = FALSE, fixedpars = TRUE)
cat(format(c(seconds, found$minus2loglik, check$minus2loglik), digits = 15))
"""
ETM = """
stays <- read.csv(commandArgs(TRUE)[1])
allowed <- matrix(c(F, T, T, T, F, T, F, F, F), 3, byrow = TRUE)
seconds <- system.time(found <- etm(stays, c("0", "1", "2"), allowed, "cens", s = 0))[["elapsed"]]
last <- length(found$time)
cat(format(c(seconds, found$est[1, , last], sqrt(diag(found$cov[, , last])[c(1, 4, 7)])), digits = 17))
"""


def against_msm() -> Iterator[Result]:
    cav = pd.read_csv(io.StringIO(run_r("write.csv(cav)", ["msm"]))).rename(columns={"PTNUM": "id", "years": "time"})
    for covariates in ([], ["sex"], ["age"]):

        def fit(covariates: list[str] = covariates) -> PanelFit:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ModelWarning)  # no woman is seen to die from state 2
                return fit_panel(cav, CAV_MOVES, exact=["4"], covariates=covariates)

        fit()
        ours, fitted = timed(fit)
        found, estimates = -2 * fitted.log_likelihood, fitted.parameters["estimate"]
        theirs, usual, check = map(float, run_r(MSM, ["msm"], *covariates or ["none"], *estimates).split())
        best = min(usual, check)
        yield Result(
            f"Panel fit to {' with '.join(['cav', *covariates])}: -2 log L {found:.3f} (msm {usual:.3f})",
            ours,
            "R msm",
            theirs,
            least_ratio=None if covariates else 10,
            error=max(relative_error(found, check), relative_error(found, best)),
            peer_error=relative_error(usual, best),
            tolerance=1e-7,
        )


def against_etm(scale: float) -> Iterator[Result]:
    rng, lives = np.random.default_rng(1), max(200, int(20_000 * scale))
    stays, state, start = [], np.zeros(lives, int), rng.integers(0, 200, lives) / 100
    for _ in range(4):
        end = np.round(start + 0.01 + rng.exponential(3, lives), 2)
        after = np.where(state < 2, rng.choice([-1, 2, 3], lives, p=[0.3, 0.2, 0.5]), -1)
        after = np.where(after == 3, 1 - state, after)
        rows = {"id": range(lives), "from": state, "to": after, "entry": start, "exit": end}
        stays.append(pd.DataFrame(rows)[state < 2])
        state, start = np.where(after < 0, 2, after), end
    table = pd.concat(stays).astype({"from": str, "to": str}).sort_values(["id", "entry"])
    table = table[table["entry"] < 8].assign(to=lambda rows: rows["to"].mask(rows["exit"] > 8, "-1"))
    ours = table.rename(columns={"entry": "start_age", "exit": "end_age"}).replace({"to": {"-1": ""}})
    Nonparametric(ours, "012").aalen_johansen(0)
    seconds, found = timed(lambda: Nonparametric(ours, "012").aalen_johansen(0).tail(3))
    with tempfile.TemporaryDirectory() as folder:
        table.replace({"to": {"-1": "cens"}}).to_csv(file := Path(folder) / "stays.csv", index=False)
        theirs, *values = map(float, run_r(ETM, ["etm"], file).split())
    error = relative_error([*found["probability"], *found["std_error"]], values)
    yield Result(
        f"Aalen-Johansen with errors, {len(table):,} stays", seconds, "R etm", theirs, error=error, tolerance=1e-10
    )


def large_panel(scale: float) -> Result:
    """The bundled panel study, from file to model. The error is that of the intensities at 75, against the truth."""
    script = runpy.run_path(str(bundled.root() / "data" / "studies" / "dementia_panel" / "simulate.py"))
    rows = max(10_000, int(1_000_000 * scale))
    with tempfile.TemporaryDirectory() as folder:
        script["simulate"](rows // 4, seed=1).head(rows).to_csv(file := Path(folder) / "visits.csv", index=False)
        seconds, model = timed(lambda: ms.load_study("dementia_panel", {"data.0.file": str(file)}).model, repeats=1)
    found = [rate(age=75, sex="female") for rate in model.rates.values()]
    truth = {(script["STATES"][move[0]], script["STATES"][move[1]]): move[2] for move in script["MOVES"]}
    return Result(
        f"Panel fit, {rows:,} rows, 14 parameters, ageing between visits",
        seconds,
        error=relative_error(found, [truth[move] for move in model.moves]),
        tolerance=40 / rows**0.5,
        most_megabytes=2000,
    )


def run(scale: float) -> Iterator[Result | PeerMissing]:
    for rows in (against_msm(), against_etm(scale)):
        try:
            yield from rows
        except PeerMissing as missing:
            yield missing
    yield large_panel(scale)
