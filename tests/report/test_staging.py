import errno
import json
import os
import struct
import subprocess
import sys

import pytest

from msmodel.errors import InputError
from msmodel.report.staging import staged

RECORD = {"versions": {"msmodel": "0"}}


def write(out, files):
    with staged(out, RECORD) as folder:
        for name, text in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(text)


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_text() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def out(tmp_path):
    write(tmp_path / "out", {"index.html": "old", "tables/a.csv": "old", "tables/b.csv": "old"})
    return tmp_path / "out"


def test_a_new_report_removes_outdated_files_and_none_of_the_users(out):
    (out / "tables/mine.csv").write_text("mine")
    (out / "tables/b.csv").write_text("edited")
    write(out, {"index.html": "new"})
    expected = {"index.html": "new", "tables/mine.csv": "mine", "tables/b.csv": "edited"}
    assert {name: text for name, text in contents(out).items() if name != "run.json"} == expected


@pytest.mark.parametrize("name", ["index.html", "run.json", "tables"])
def test_a_users_file_in_the_way_is_refused_not_replaced(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name} is .*--out"):
        write(tmp_path, {"index.html": "new", "tables/a.csv": "new"})
    assert contents(tmp_path) == {name: "mine"}


def test_an_edited_record_cannot_remove_files_outside_the_report(out):
    record = json.loads((out / "run.json").read_text())
    (out.parent / "mine").write_text("old")
    record["files"] |= dict.fromkeys(["../mine", str(out.parent / "mine")], record["files"]["index.html"])
    (out / "run.json").write_text(json.dumps(record))
    write(out, {"index.html": "new"})
    assert (out.parent / "mine").exists()


@pytest.mark.parametrize("failing_move", range(7))
def test_a_full_disk_at_any_point_of_the_swap_leaves_the_earlier_report(out, monkeypatch, failing_move):
    before, replace, moves = contents(out.parent), os.replace, iter(range(100))

    def full_disk(source, target):
        if next(moves) == failing_move:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", full_disk)
    with pytest.raises(OSError, match="No space"):
        write(out, {"index.html": "new", "tables/a.csv": "new"})
    assert contents(out.parent) == before


def test_a_run_that_dies_leaves_the_earlier_report_and_the_next_run_tidies_up(out):
    before = contents(out)
    script = """
import os, pathlib, sys
from msmodel.report.staging import staged
with staged(pathlib.Path(sys.argv[1]), {}) as folder:
    (folder / "index.html").write_text("half")
    os._exit(9)
"""
    assert subprocess.run([sys.executable, "-c", script, out]).returncode == 9
    assert contents(out) == before
    write(out, {"index.html": "new"})
    assert list(out.parent.iterdir()) == [out]


def test_files_get_the_group_of_a_shared_folder(out):
    if os.name != "posix" or not (others := {*os.getgroups(), *([1] if os.geteuid() == 0 else [])} - {os.getegid()}):
        pytest.skip("this user has no second group")
    group = min(others)
    os.chown(out, -1, group)
    out.chmod(0o2770)
    write(out, {"index.html": "new", "pages/a.html": "new"})
    assert {path.stat().st_gid for path in out.rglob("*")} == {group}


def test_files_get_the_access_list_of_a_shared_folder(out):
    anyone = 0xFFFFFFFF
    entries = [(1, 7, anyone), (4, 5, anyone), (8, 7, 1), (16, 7, anyone), (32, 0, anyone)]  # Group 1 may write.
    try:
        packed = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)
        os.setxattr(out, "system.posix_acl_default", packed)
    except (OSError, AttributeError):
        pytest.skip("this disk has no access lists")
    write(out, {"index.html": "new"})
    (out / "plain").touch()
    ours, plain = (os.getxattr(out / name, "system.posix_acl_access") for name in ("index.html", "plain"))
    assert ours == plain
