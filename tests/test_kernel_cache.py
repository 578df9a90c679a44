"""What we assume of numba's cache, on a small package of kernels in processes of their own."""

import os
import shutil
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

FILES = {
    "__init__": "",
    "constants": "FACTOR = 2",
    "inner": "from .constants import FACTOR\n@kernel\ndef scaled(x):\n    return FACTOR * x",
    "outer": "from toy.inner import scaled\n@kernel\ndef total(x):\n    return scaled(x) + 1",
    "other": "",
}
RUN = "from toy.outer import total; print(total(10), total(0.25), 'loaded' if total.stats.cache_hits else 'compiled')"


@pytest.fixture
def checkout(tmp_path):
    (tmp_path / "first/toy").mkdir(parents=True)
    for name, text in FILES.items():
        (tmp_path / f"first/toy/{name}.py").write_text(f"from msmodel.engine.compiled import kernel\n{text}\n")
    return tmp_path / "first"


def run(checkout, **variables):
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    result = subprocess.run([sys.executable, "-Bc", RUN], cwd=checkout, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip(), result.stderr


def test_checkouts_share_kernels_until_a_file_that_they_import_changes(checkout, tmp_path):
    assert run(checkout, NUMBA_CACHE_DIR=tmp_path / "cache") == ("21 1.5 compiled", "")
    second = shutil.copytree(checkout, tmp_path / "second", copy_function=shutil.copy)
    (second / "toy/other.py").write_text("# No kernel reads this.")
    assert run(second, NUMBA_CACHE_DIR=tmp_path / "cache") == ("21 1.5 loaded", "")
    (second / "toy/constants.py").write_text("FACTOR = 3")
    assert run(second, NUMBA_CACHE_DIR=tmp_path / "cache") == ("31 1.75 compiled", "")


def test_with_no_writable_folder_kernels_still_run_and_say_why_they_are_slow(checkout):
    blocked = checkout / "toy/__pycache__"
    blocked.touch()  # A file in the way stops even the administrator.
    printed, errors = run(checkout, NUMBA_CACHE_DIR=blocked, XDG_CACHE_HOME=blocked, HOME=blocked)
    assert printed == "21 1.5 compiled"
    assert errors.count("Set the environment variable NUMBA_CACHE_DIR") == 1
