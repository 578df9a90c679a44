"""`python -m benchmarks [NAME ...] [--scale 0.1]`: run benchmarks, each in its own process, and print one table.

A benchmark is a module here with `run(scale)`, which yields a `Result` for each row, or a `PeerMissing` for a row
that it could not measure. The exit status is 1 if any answer disagrees.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path

from benchmarks.harness import PeerMissing, Result

HEADINGS = ["Work", "Ours", "Peer", "Peer's time", "Ratio", "Error", "Peer's error", "Peak MB", "Target", "Met"]


def measure(name: str, scale: float) -> list[Result | PeerMissing]:
    rows = []
    try:
        rows.extend(import_module(f"benchmarks.{name}").run(scale))
    except PeerMissing as missing:
        rows.append(missing)
    return rows


def seconds(value: float | None) -> str:
    return "" if value is None else f"{value * 1000:.3g} ms" if value < 1 else f"{value:,.1f} s"


def agrees(row: Result) -> bool:
    return row.error is None or row.tolerance is None or row.error <= row.tolerance


def cells(row: Result) -> list[str]:
    ratio = None if row.theirs is None else row.theirs / row.ours
    targets = {}
    if row.least_ratio is not None and ratio is not None:
        targets[f"ratio {row.least_ratio:,.4g}"] = ratio >= row.least_ratio
    if row.most_seconds is not None:
        targets[seconds(row.most_seconds)] = row.ours <= row.most_seconds
    if row.most_megabytes is not None:
        targets[f"{row.most_megabytes:,.0f} MB"] = row.megabytes <= row.most_megabytes
    met = "WRONG ANSWER" if not agrees(row) else "" if not targets else "yes" if all(targets.values()) else "no"
    errors = ["" if each is None else f"{each:.0e}" for each in (row.error, row.peer_error)]
    shown = "" if ratio is None else f"{ratio:,.0f}" if ratio >= 20 else f"{ratio:.3g}"
    return [
        row.work,
        seconds(row.ours),
        row.peer,
        seconds(row.theirs),
        shown,
        *errors,
        f"{row.megabytes:,.0f}",
        ", ".join(targets),
        met,
    ]


def main() -> int:
    known = sorted(path.stem for path in Path(__file__).parent.glob("*.py") if "\ndef run(" in path.read_text("utf-8"))
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    parser.add_argument("--scale", type=float, default=1, help="the share of the full size to run; targets need 1")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}")
    rows = []
    for name in options.names or known:
        print(f"Running {name} ...", file=sys.stderr)
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            rows += process.submit(import_module("benchmarks.__main__").measure, name, options.scale).result()
    results = [row for row in rows if isinstance(row, Result)]
    for line in (HEADINGS, ["---"] * len(HEADINGS), *map(cells, results)):
        print(f"| {' | '.join(line)} |")
    for missing in rows:
        if isinstance(missing, PeerMissing):
            print(f"Not run: {missing}")
    return 0 if all(map(agrees, results)) else 1


if __name__ == "__main__":
    sys.exit(main())
