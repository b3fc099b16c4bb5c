import signal
from collections.abc import Iterator
from pathlib import Path

import pytest

from bench import Bench


@pytest.fixture
def bench(tmp_path: Path, request: pytest.FixtureRequest) -> Iterator[Bench]:
    with Bench(tmp_path, request.node.name) as bench:
        yield bench


def pytest_sessionstart(session: pytest.Session) -> None:
    """A run that is told to end finishes the test in hand and stops its processes.

    An exception would not do, since some client libraries catch every one.
    """

    def end(*_: object) -> None:
        session.shouldstop = "told to end"

    for order in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(order, end)


def pytest_unconfigure(config: pytest.Config) -> None:
    outcomes = config.pluginmanager.get_plugin("terminalreporter").stats
    passed, failed, errors = (len(outcomes.get(outcome, [])) for outcome in ("passed", "failed", "error"))
    print(f"{passed} passed, {failed + errors} failed")
