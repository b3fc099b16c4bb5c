"""Waits for events, so that no check depends on how fast the machine is."""

import time
from collections.abc import Callable
from typing import TypeVar

# Seconds. It only ends a check that would otherwise hang.
PATIENCE = 90

T = TypeVar("T")


def until(look: Callable[[], T], what: str) -> T:
    """The first value of `look` that is true."""
    deadline = time.monotonic() + PATIENCE
    while not (found := look()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.05)
    return found
