"""A quick run of the audit. `make audit` makes a long one."""

import pytest

from tests.audit.run import audit


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 40, 10))
def test_what_must_hold_does_for_drawn_studies(first, tmp_path):
    found = {seed: audit(seed, tmp_path / str(seed)) for seed in range(first, first + 10)}
    assert {seed: faults for seed, (_, faults) in found.items() if faults} == {}
    assert all(made for made, _ in found.values())
