import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest

from lab import Machine


@pytest.fixture(scope="session")
def folder() -> Iterator[Path]:
    """The checkout may be closed to the unprivileged user that runs the relay."""
    os.umask(0o022)
    with tempfile.TemporaryDirectory(prefix="melrelay-") as name:
        # In memory, so that a busy disk holds up no log, and with it keepalived.
        subprocess.check_call(["mount", "-t", "tmpfs", "-o", "mode=755", "none", name])
        shutil.copyfile(os.environ["MELRELAY"], f"{name}/melrelay")
        os.chmod(f"{name}/melrelay", 0o755)
        yield Path(name)
        subprocess.check_call(["umount", "--lazy", name])


@pytest.fixture
def machine(folder: Path) -> Iterator[Callable[[str], Machine]]:
    with ExitStack() as cleanup:
        yield lambda name: Machine(name, folder, cleanup)


def pytest_unconfigure(config: pytest.Config) -> None:
    stats = config.pluginmanager.get_plugin("terminalreporter").stats
    passed, failed, errors = (len(stats.get(outcome, [])) for outcome in ("passed", "failed", "error"))
    print(f"{passed} passed, {failed + errors} failed")
