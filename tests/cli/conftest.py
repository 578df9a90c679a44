import subprocess
import sys

import pytest

COMMAND = [sys.executable, "-c", "from msmodel.cli import main; main()"]


@pytest.fixture(scope="session")
def command():
    return COMMAND


@pytest.fixture(scope="session")
def msmodel():
    """Runs the command in its own process, as a user does."""
    return lambda *arguments: subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True)
