"""Build a report aside and move it into place only when it is complete.

`run.json` lists the files of a report with their hashes. Only those are ever replaced or removed.
"""

import hashlib
import json
import os
import secrets
import shutil
import signal
import socket
import stat
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from msmodel.errors import InputError

RECORD = "run.json"
_PREFIX = ".msmodel-staging-"


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_current(folder: Path, record: dict[str, Any]) -> bool:
    """Whether `folder` holds a whole and unedited report of a run that had this `record`, at whatever time."""
    if not (files := files_of_report(folder)):
        return False
    earlier, wanted = read_record(folder), json.loads(json.dumps(record, default=str))
    # Compared as text, since the order of overrides matters.
    same = all(json.dumps(earlier.get(key)) == json.dumps(value) for key, value in wanted.items() if key != "started")
    return same and all(
        (folder / name).is_file() and digest in ("", sha256(folder / name)) for name, digest in files.items()
    )


def read_record(folder: Path) -> dict[str, Any]:
    return json.loads((folder / RECORD).read_text(encoding="utf-8"))


def files_of_report(folder: Path) -> dict[str, str]:
    """The hash of each file that an earlier run wrote here, by relative path. The record itself has an empty hash."""
    try:
        record = read_record(folder)
        files = {**record["files"], RECORD: ""} if "msmodel" in record["versions"] else {}
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    return {name: digest for name, digest in files.items() if not Path(name).anchor and ".." not in Path(name).parts}


@contextmanager
def staged(out: Path, record: dict[str, Any], expected: Iterable[str] = ()) -> Iterator[Path]:
    """Give an empty folder, and publish its files to `out`, with `record`, if the block ends well.

    `expected` names files that the block will write, so that a clash is refused before any work is done.
    """
    out = out.expanduser().resolve()
    _refuse_clashes(out, [RECORD, *expected])
    work = _work_folder(out)
    try:
        new = work / "new"
        new.mkdir()
        yield new
        files = {path.relative_to(new).as_posix(): sha256(path) for path in sorted(new.rglob("*")) if path.is_file()}
        text = json.dumps({**record, "files": files}, indent=2, ensure_ascii=False, default=str)
        (new / RECORD).write_text(text + "\n", encoding="utf-8")
        _refuse_clashes(out, files)
        with _signals_held():
            _swap(new, out, work / "old", [*files, RECORD])
    except OSError as error:
        if not error.strerror:
            raise
        hint = " Is one of its files open in another program?" if isinstance(error, PermissionError) else ""
        raise OSError(f"The report could not be written, so {out} is as it was: {error.strerror}.{hint}") from error
    finally:
        shutil.rmtree(work, ignore_errors=True)


def _refuse_clashes(out: Path, names: Iterable[str]) -> None:
    ours = files_of_report(out)
    for name in names:
        path = out / name
        if blocker := next((each for each in path.parents if each.exists() and not each.is_dir()), None):
            raise InputError(f"{blocker} is a file, and the report needs a folder there. Choose another --out.")
        if os.path.lexists(path) and (name not in ours or path.is_dir()):
            raise InputError(
                f"{path} is not part of an earlier report, and this one would replace it. "
                "Move it, or choose another --out."
            )


def _work_folder(out: Path) -> Path:
    """A new folder on the same disk as `out`, so that moving a file is one rename. Outside `out` where possible.

    A file keeps the group and access list that it was born with, so it must be born with those that `out` gives.
    """
    nearest = next(folder for folder in (out, *out.parents) if folder.exists())
    beside = nearest == out and not os.path.ismount(out) and os.access(out.parent, os.W_OK)
    home = out.parent if beside and os.name == "posix" and _access(out) == _access(out.parent) else nearest
    machine = hashlib.sha256(socket.gethostname().encode()).hexdigest()[:8]
    for left in home.glob(f"{_PREFIX}*-{machine}-*"):
        owner = left.name.removeprefix(_PREFIX).partition("-")[0]
        # What a killed run left. One killed while swapping holds files of the earlier report, so it stays.
        if owner.isdigit() and not psutil.pid_exists(int(owner)) and not (left / "old").exists():
            shutil.rmtree(left, ignore_errors=True)
    work = home / f"{_PREFIX}{os.getpid()}-{machine}-{secrets.token_hex(4)}"
    try:
        work.mkdir(0o700 if os.name == "posix" else 0o777)  # On Windows its files would stay private.
    except OSError as error:
        raise InputError(f"{out}: cannot write there ({error.strerror}). Choose another --out.") from None
    return work


def _access(folder: Path) -> tuple[Any, ...]:
    """What a folder's new files inherit."""
    status, lists = folder.stat(), {}
    with suppress(OSError, AttributeError):  # Only Linux shows access lists in this way.
        lists = {name: os.getxattr(folder, name) for name in os.listxattr(folder) if "acl" in name}
    return status.st_gid, status.st_mode & stat.S_ISGID, lists


def _swap(new: Path, out: Path, old: Path, names: list[str]) -> None:
    """Renames only, undone if one fails: on Windows, for one, a workbook that is open cannot be moved."""
    outdated = [
        name
        for name, digest in files_of_report(out).items()
        # A file that this run does not write again, and that the user has since edited, is now the user's.
        if (out / name).is_file() and (name in names or sha256(out / name) == digest)
    ]
    moves = [(out / name, old / name) for name in outdated] + [(new / name, out / name) for name in names]
    for _, target in moves:
        target.parent.mkdir(parents=True, exist_ok=True)
    done = []
    try:
        for source, target in moves:
            os.replace(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            os.replace(target, source)
        raise
    for folder in {(out / name).parent for name in outdated} - {out}:
        with suppress(OSError):
            folder.rmdir()


@contextmanager
def _signals_held() -> Iterator[None]:
    """Put off Ctrl-C and a polite kill until the block ends."""
    held: list[int] = []
    kinds = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers = {kind: signal.signal(kind, lambda number, _: held.append(number)) for kind in kinds}
    try:
        yield
    finally:
        for kind, handler in handlers.items():
            signal.signal(kind, handler)
        for number in held:
            signal.raise_signal(number)
