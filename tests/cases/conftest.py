from pathlib import Path

import pytest

import msmodel as ms


@pytest.fixture
def case():
    """Loads one of the made-up studies in numbers/, on which features that were right alone went wrong together."""
    return lambda name, overrides=None: ms.load_study(Path(__file__).parent / "numbers" / f"{name}.toml", overrides)
