"""Compiled kernels on disk, filed by the source that went into them.

numba watches only a kernel's own file, although the compiled code also holds the functions and constants that the file
imports. It also numbers a kernel's signatures in one index, which two processes that compile at once can mix up. Here
each signature has its own entry, named by a hash of all that source, so checkouts can share one NUMBA_CACHE_DIR.
"""

import ast
import hashlib
import sys
from collections.abc import Callable
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching

from msmodel.errors import warn

_SETTINGS: Any = numba.config


def cache_for(function: Callable[..., Any]) -> Any:
    """What numba's dispatcher loads `function` from and saves it to."""
    try:
        return _Cache(function)
    except RuntimeError:  # numba found no folder that it can write to.
        return _NoCache()


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        folder = Path(self.cache_path)
        if _SETTINGS.CACHE_DIR and folder.parent == Path(_SETTINGS.CACHE_DIR):
            folder = folder.with_name("msmodel")  # numba's own name for it depends on the checkout's path.
        sources = sorted(_source(module)[0] for module in _imported(function.__module__, set()))
        compiler = numba.__version__, np.__version__, _SETTINGS.BOUNDSCHECK, _SETTINGS.OPT, _SETTINGS.DEBUGINFO_DEFAULT
        self._cache_file: Any = _Entries(folder, self._impl.filename_base, repr((sources, compiler)))


class _Entries:
    def __init__(self, folder: Path, name: str, stamp: str) -> None:
        self.folder, self.name, self.stamp = folder, name, stamp

    def _entry(self, key: Any) -> Any:
        digest = hashlib.sha256(repr((self.stamp, key)).encode()).hexdigest()[:20]
        return caching.IndexDataCacheFile(str(self.folder), f"{self.name}.{digest}", self.stamp)

    def load(self, key: Any) -> Any:
        try:
            return self._entry(key).load(key)
        except OSError:  # Another user's file, say.
            return None

    def save(self, key: Any, compiled: Any) -> None:
        try:
            self.folder.mkdir(exist_ok=True)
            self._entry(key).save(key, compiled)
        except OSError:
            _warn_once()

    def flush(self) -> None:
        """No entry goes stale."""


class _NoCache(caching.NullCache):
    def save_overload(self, sig: Any, cres: Any) -> None:
        _warn_once()


@cache
def _warn_once() -> None:
    warn(
        "Compiled code could not be saved, so each run compiles it again, which can take a minute. The results are the "
        "same. Set the environment variable NUMBA_CACHE_DIR to a folder that you can write to."
    )


def _imported(module: str, found: set[str]) -> set[str]:
    """The module, and those of its package that it imports at the top, directly or through others."""
    if module not in found and getattr(sys.modules.get(module), "__file__", None):
        found.add(module)
        for name in _source(module)[1]:
            if name.partition(".")[0] == module.partition(".")[0] and name != warn.__module__:
                _imported(name, found)
    return found


@cache
def _source(module: str) -> tuple[str, list[str]]:
    """The file's hash and the names that it imports. Read once, since a later edit is not what this process runs."""
    loaded = sys.modules[module]
    text = Path(str(loaded.__file__)).read_bytes()
    names = []
    for statement in ast.parse(text).body:
        if isinstance(statement, ast.Import):
            names += [each.name for each in statement.names]
        elif isinstance(statement, ast.ImportFrom):
            parent = resolve_name("." * statement.level + (statement.module or ""), loaded.__package__)
            names += [parent, *(f"{parent}.{each.name}" for each in statement.names)]
    return hashlib.sha256(text).hexdigest(), names
