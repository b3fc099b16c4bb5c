"""What a test has started, so that all of it is stopped whatever becomes of the test."""

import random
from collections.abc import Callable
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import TypeVar

import pytest

from clients import Client, Refused
from processes import HOST, Keys, Process, listeners, toml
from servers import BIT_DEVICES, Station

C = TypeVar("C", bound=Client)
S = TypeVar("S", bound=Station)

# The one station of `Bench.relay_to`.
ONLY = (1, 1)


class Bench(ExitStack):
    def __init__(self, folder: Path, seed: str) -> None:
        super().__init__()
        self.folder = folder
        self.random = random.Random(seed)
        self.serial = count(1)

    def values(self, device: str, count: int) -> list[int]:
        """Values that no other test and no earlier call has."""
        return [self.random.getrandbits(1 if device in BIT_DEVICES else 16) for _ in range(count)]

    def fill(self, station: Station, device: str, number: int, count: int) -> list[int]:
        values = self.values(device, count)
        station.set(device, number, values)
        return values

    def station(self, station: S) -> S:
        self.callback(station.stop)
        return station

    def client(self, client: C) -> C:
        self.callback(client.close)
        return client

    def start(self, *arguments: str) -> Process:
        process = Process(arguments, self.folder / f"{next(self.serial)}.log")
        self.callback(process.stop)
        process.wait_until_ready()
        return process

    def relay(self, **tables: object) -> Process:
        """Runs a relay whose route file has these top-level keys."""
        file = self.folder / f"{next(self.serial)}.toml"
        file.write_text("".join(f"{key} = {toml(value)}\n" for key, value in tables.items()))
        return self.start("run", str(file))

    def relay_to(self, station: Station, modbus_map: Keys | None = None, **link_keys: object) -> Process:
        """Runs a relay with every kind of listener, and this station as 1/1 and unit 1. `None` leaves a key out."""
        keys = {"id": "1/1", **station.keys, **link_keys, "map": "own" if modbus_map else None}
        return self.relay(
            listen=listeners("1/1", {1: "1/1"}),
            station=[{key: value for key, value in keys.items() if value is not None}],
            map={"own": modbus_map} if modbus_map else {},
            admin={"bind": f"{HOST}:0"},
        )


def refusal(request: Callable[..., object], *arguments: object) -> int | None:
    """The code with which the request is refused."""
    with pytest.raises(Refused) as raised:
        request(*arguments)
    return raised.value.code
