"""`msmodel run` on a file of income protection policies, report included, at two sizes."""

import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import psutil
import tomli_w

from benchmarks import books, loop
from benchmarks.harness import Result


def whole_run(size: int, folder: Path) -> tuple[float, float]:
    """Seconds, and the most megabytes that the command and its notebook kernels held together."""
    books.income_protection(size).to_csv(folder / "policies.csv", index_label="policy")
    study = {"extends": str(loop.FOLDER / "study.toml"), "policies": {"file": "policies.csv"}}
    (folder / "study.toml").write_text(tomli_w.dumps(study), "utf-8")
    command = [
        Path(sys.executable).with_name("msmodel"),
        "run",
        folder / "study.toml",
        "--out",
        folder / f"report{size}",
    ]
    start, peak = time.perf_counter(), 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in [process, *process.children(recursive=True)]))
            time.sleep(0.1)
    seconds = time.perf_counter() - start
    for table, column in (("premiums", "net_premium"), ("valuation", "best_estimate"), ("profit_summary", "npv")):
        if pd.read_csv(folder / f"report{size}/tables/{table}.csv", usecols=[column])[column].count() != size:
            raise RuntimeError(f"The report's {table} table does not hold every policy.")
    return seconds, peak / 1e6


def run(scale: float) -> Iterator[Result]:
    size = int(100_000 * scale)
    with tempfile.TemporaryDirectory() as folder:
        whole_run(300, Path(folder))  # compiles
        (small, fewer), (large, megabytes) = (whole_run(each, Path(folder)) for each in (size, 10 * size))
    yield Result(f"`msmodel run` on {size:,} policies, report included", small, megabytes=fewer)
    work, peer = f"`msmodel run` on {10 * size:,} policies, report included", f"10 times the run on {size:,}"
    yield Result(work, large, peer, 10 * small, least_ratio=1, most_megabytes=2000, megabytes=megabytes)
