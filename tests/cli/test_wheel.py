"""The wheel holds all that the commands need, with no checkout beside it."""

import os
import subprocess
import sys
import zipfile

from msmodel import bundled


def test_the_commands_work_from_a_wheel_in_a_folder_with_spaces_and_accents(tmp_path, command):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=bundled.root(), check=True, capture_output=True)
    site, work = tmp_path / "site é", tmp_path / "my études"
    work.mkdir()
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
        names = wheel.namelist()
    papers = bundled.root().glob("notebooks/papers/*.ipynb")
    assert {f"msmodel/_bundled/notebooks/papers/{path.name}" for path in papers} <= set(names)

    def run(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(site)}
        result = subprocess.run(arguments, cwd=work, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return result.stdout

    assert run(sys.executable, "-c", "from msmodel import bundled; print(bundled.root().name)") == "_bundled\n"
    run(*command, "init", "première")
    assert "01_data.ipynb" in run(*command, "run", "première", "--only", "data")
    assert (work / "reports/première/tables/experience.csv").is_file()
