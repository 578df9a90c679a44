"""A quick run of the audit. `make audit` makes a long one."""

import pytest

from tests.audit.__main__ import main
from tests.audit.invariants import INVARIANTS
from tests.audit.run import audit


@pytest.mark.slow
def test_every_invariant_holds_for_drawn_studies(tmp_path):
    """Twenty studies as in the long audit, and then more until each check has applied to one."""
    names, done = {check.__name__ for check in INVARIANTS}, set()
    for seed in range(300):
        made, faults = audit(seed, tmp_path / str(seed), but=done if seed >= 20 else ())
        assert faults == [], f"python -m tests.audit 1 --first {seed} --only CHECK --keep FOLDER"
        done.update(made)
        if seed >= 20 and done == names:
            break
    assert done == names


def test_a_long_run_resumes_with_the_studies_that_have_not_passed(tmp_path, monkeypatch, capsys):
    seen, arguments = [], ["3", "--state", str(tmp_path / "state.jsonl")]

    def fails_once(seed, *_):
        seen.append(seed)
        return {"check": 0.1}, ["a fault"] * (seen == [0, 1])

    monkeypatch.setattr("tests.audit.__main__.audit", fails_once)
    assert [main(arguments), main(arguments)] == [1, 0]
    assert seen == [0, 1, 2, 1]
    assert "3 studies, 3 checks, 0 failed" in capsys.readouterr().out
