"""What every benchmark reports, and how it measures."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np


class PeerMissing(Exception):
    """A peer is not installed, or would not run. The table names it."""


def peak_megabytes(of_children: bool = False) -> float:
    peak = resource.getrusage(resource.RUSAGE_CHILDREN if of_children else resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


@dataclass
class Result:
    """One row of the table. Times are in seconds, for the same amount of work."""

    work: str
    ours: float
    peer: str = ""
    theirs: float | None = None
    least_ratio: float | None = None  # the target for theirs / ours
    most_seconds: float | None = None
    error: float | None = None  # ours, relative to a converged or independent answer
    peer_error: float | None = None
    tolerance: float | None = None
    most_megabytes: float | None = None
    megabytes: float = field(default_factory=peak_megabytes)


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The shortest of several runs, and the result. Compile first: that time is reported apart."""
    best, result = np.inf, None
    for _ in range(repeats):
        result = None
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return best, result


def run_jact(**task: Any) -> dict[str, float]:
    """Seconds for each policy, the error and the steps of `jact_peer.py`, which has an environment of its own."""
    here = Path(__file__).parent
    python = Path(os.environ.get("MSMODEL_PEERS", here.parent / ".venv-peers")) / "bin" / "python"
    if not python.exists():
        raise PeerMissing("jact, which `make bench` installs")
    text = json.dumps(task, default=list)
    done = subprocess.run([python, here / "jact_peer.py"], input=text, capture_output=True, text=True)
    if done.returncode:
        raise PeerMissing(f"jact: {done.stderr.strip().splitlines()[-1:]}")
    return json.loads(done.stdout)


def relative_error(found: Any, expected: Any) -> float:
    return float(np.abs(np.asarray(found) / np.asarray(expected) - 1).max())
