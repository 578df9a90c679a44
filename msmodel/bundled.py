"""What ships with the package: where its notebooks and data are, and which code it holds."""

import hashlib
from functools import cache
from pathlib import Path


def root() -> Path:
    """The folder that holds `data/` and `notebooks/`: inside the package once installed, else the checkout."""
    package = Path(__file__).resolve().parent
    return package / "_bundled" if (package / "_bundled").is_dir() else package.parent


def studies() -> dict[str, Path]:
    return {path.parent.name: path for path in sorted(root().glob("data/studies/*/study.toml"))}


@cache
def source_hash() -> str:
    """Tells apart two copies of the package that bear one version number, whatever their line endings."""
    package, digest = Path(__file__).parent, hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*")):
        if name.endswith((".py", ".html", ".css")) and not name.startswith("_bundled/") and "/." not in f"/{name}":
            digest.update((package / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()
