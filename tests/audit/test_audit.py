"""A quick run of the audit. `make audit` makes a long one."""

import pytest

from tests.audit.__main__ import main
from tests.audit.run import audit


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 40, 10))
def test_what_must_hold_does_for_drawn_studies(first, tmp_path):
    found = {seed: audit(seed, tmp_path / str(seed)) for seed in range(first, first + 10)}
    assert {seed: faults for seed, (_, faults) in found.items() if faults} == {}
    assert all(made for made, _ in found.values())


def test_a_long_run_resumes_with_the_studies_that_have_not_passed(tmp_path, monkeypatch, capsys):
    seen, arguments = [], ["3", "--state", str(tmp_path / "state.jsonl")]

    def fails_once(seed, *_):
        seen.append(seed)
        return {"check": 0.1}, ["a fault"] * (seen == [0, 1])

    monkeypatch.setattr("tests.audit.__main__.audit", fails_once)
    assert [main(arguments), main(arguments)] == [1, 0]
    assert seen == [0, 1, 2, 1]
    assert "3 studies, 3 checks, 0 failed" in capsys.readouterr().out
