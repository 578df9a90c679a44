import tomllib
from pathlib import Path

import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
*CONDA, PIP = yaml.safe_load((ROOT / "environment.yml").read_text(encoding="utf-8"))["dependencies"]


def versions(requirements):
    return {canonicalize_name(each.name): str(each.specifier) for each in map(Requirement, requirements)}


def test_conda_installs_what_pip_would():
    wanted = [f"python{PROJECT['requires-python']}", "pip", *PROJECT["dependencies"]]
    assert versions(CONDA) == versions(wanted)


def test_conda_then_installs_the_checkout_with_its_development_tools():
    assert PIP == {"pip": ["--editable .[dev]"]}
