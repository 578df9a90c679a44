"""Draw studies and check what must always hold: python -m tests.audit [STUDIES] [--first SEED] [--state FILE]."""

import argparse
import json
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.audit.run import audit


def _options(arguments):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", type=int, nargs="?", default=2000)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first study")
    parser.add_argument("--only", help="make just the checks whose names hold this text")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the studies that fail")
    parser.add_argument("--state", type=Path, help="a file of the studies that passed, which a later run skips")
    return parser.parse_args(arguments)


def _record(seed, options):
    started = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        made, faults = audit(seed, Path(folder), options.only)
        if faults and options.keep:
            shutil.copytree(folder, options.keep / str(seed), dirs_exist_ok=True)
    record = {"seed": seed, "only": options.only, "made": made, "seconds": time.process_time() - started}
    for fault in faults:
        print(f"seed {seed}: {fault}", flush=True)
    if options.state and not faults:
        with options.state.open("a") as file:
            print(json.dumps(record), file=file)
    return record | {"failed": bool(faults)}


def main(arguments=None):
    options = _options(arguments)
    lines = options.state.read_text().splitlines() if options.state and options.state.exists() else []
    passed = {each["seed"]: each for each in map(json.loads, lines) if each["only"] == options.only}
    if passed:
        print(f"Resuming: {options.state} lists {len(passed):,} studies that passed. Delete it to start afresh.")
    checks, spent, failed, seconds = Counter(), Counter(), 0, 0.0
    for seed in range(options.first, options.first + options.studies):
        record = passed.get(seed) or _record(seed, options)
        checks.update(list(record["made"]))
        spent.update(record["made"])
        failed, seconds = failed + record.get("failed", 0), seconds + record["seconds"]
    for name, count in sorted(checks.items()):
        print(f"{count:6,} checks {spent[name]:5.0f} s  {name}")
    print(f"{options.studies:,} studies, {checks.total():,} checks, {failed:,} failed, {seconds:.0f} CPU seconds")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
