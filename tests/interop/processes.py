"""melrelay processes, and the route files that they are given."""

import json
import os
import re
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

HOST = "127.0.0.1"
# Seconds until a test gives up. It is far above any time that a test waits for.
PATIENCE = 20

Keys = Mapping[str, object]


def program() -> str:
    return os.environ["MELRELAY"]


def wait_until(what: str, has_happened: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not has_happened():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.002)


def toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value)


def listeners(local: str, units: Mapping[int, str], **mc_keys: object) -> list[Keys]:
    """One listener for each kind of client, on any free port."""
    keys: dict[str, Keys] = {"mc": mc_keys, "modbus": {"units": units}}
    return [
        {"protocol": protocol, "transport": transport, "bind": f"{HOST}:0", "local": local, **keys[protocol]}
        for protocol in keys
        for transport in ("tcp", "udp")
    ]


class Process:
    """A running `melrelay run` or `melrelay sim`."""

    def __init__(self, arguments: Sequence[str], log: Path) -> None:
        self.log = log
        with log.open("w") as output:
            self.child = subprocess.Popen([program(), *arguments], stdout=output, stderr=output)

    def said(self, pattern: str) -> re.Match[str]:
        """Waits for it, since the log has a thread of its own and can lag behind standard output."""
        deadline = time.monotonic() + PATIENCE
        while not (found := re.search(pattern, self.log.read_text(), re.IGNORECASE)):
            assert self.child.poll() is None and time.monotonic() < deadline, self.log.read_text()
            time.sleep(0.01)
        return found

    def wait_until_ready(self) -> None:
        self.said("is running|is listening on")

    def port(self, protocol: str, transport: str = "tcp") -> int:
        return int(self.said(rf"listening for {protocol} clients on \S+:(\d+) \({transport}\)")[1])

    def link_count(self, field: str) -> int:
        """A count from `/api/status`, over all links."""
        port = int(self.said(r"http://\S+:(\d+)/")[1])
        with closing(HTTPConnection(HOST, port, timeout=PATIENCE)) as admin:
            admin.request("GET", "/api/status")
            stations = json.load(admin.getresponse())["stations"]
        return sum(station["link"][field] for station in stations if station["link"])

    def stop(self) -> None:
        self.child.terminate()
        try:
            assert self.child.wait(PATIENCE) == 0, self.log.read_text()
        finally:
            self.child.kill()
