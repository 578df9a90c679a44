"""Running a peer that is written in R."""

import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from benchmarks.harness import PeerMissing


def run_r(script: str, packages: Sequence[str], *args: object) -> str:
    """What `script` prints, run with `packages` loaded. It finds `args` as text in `commandArgs(TRUE)`."""
    if (program := shutil.which("Rscript")) is None:
        raise PeerMissing(f"R, with {', '.join(packages)}")
    loading = "".join(f"suppressPackageStartupMessages(library({package}))\n" for package in packages)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "peer.R"
        file.write_text(loading + script, encoding="utf-8")
        done = subprocess.run([program, "--vanilla", str(file), *map(str, args)], capture_output=True, text=True)
    if done.returncode:
        raise PeerMissing(f"R with {', '.join(packages)}: {' '.join(done.stderr.split())[-300:]}")
    return done.stdout
