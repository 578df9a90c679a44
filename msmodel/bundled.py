"""Where the notebooks and data that ship with the package are."""

from pathlib import Path


def root() -> Path:
    """The folder that holds `data/` and `notebooks/`: inside the package once installed, else the checkout."""
    package = Path(__file__).resolve().parent
    return package / "_bundled" if (package / "_bundled").is_dir() else package.parent


def studies() -> dict[str, Path]:
    return {path.parent.name: path for path in sorted(root().glob("data/studies/*/study.toml"))}
