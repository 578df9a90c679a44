"""Draw studies and check what must always hold: python -m tests.audit [STUDIES] [--first SEED] [--keep FOLDER]."""

import argparse
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.audit.run import audit


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", type=int, nargs="?", default=2000)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first study")
    parser.add_argument("--only", help="make just the checks whose names hold this text")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the studies that fail")
    options = parser.parse_args()
    checks, spent, failed, started = Counter(), Counter(), 0, time.process_time()
    for seed in range(options.first, options.first + options.studies):
        with tempfile.TemporaryDirectory() as folder:
            made, faults = audit(seed, Path(folder), options.only)
            if faults and options.keep:
                shutil.copytree(folder, options.keep / str(seed), dirs_exist_ok=True)
        checks.update(list(made))
        spent.update(made)
        failed += bool(faults)
        for fault in faults:
            print(f"seed {seed}: {fault}", flush=True)
        if seed % 100 == 99:
            print(f"Done up to seed {seed}. To resume, give --first {seed + 1}.", flush=True)
    for name, count in sorted(checks.items()):
        print(f"{count:6,} checks {spent[name]:5.0f} s  {name}")
    seconds = time.process_time() - started
    print(
        f"{options.studies:,} studies, {checks.total():,} checks, {failed:,} studies failed, {seconds:.0f} CPU seconds"
    )
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
