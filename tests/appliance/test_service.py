"""What melrelay.service counts on. tests/install checks the unit files themselves."""

import signal
import socket
from collections.abc import Callable

import pytest

from lab import PATIENCE, ROOT, Machine, example, service_capabilities
from peers import connect

DEFAULT_FILE = (ROOT / "packaging/melrelay.toml").read_text()


def test_systemd_hears_of_the_start_the_watchdog_a_reload_and_the_stop(machine: Callable[[str], Machine]) -> None:
    box = machine("box")
    box.route_file.write_text(DEFAULT_FILE)
    path = box.new_path("socket")
    systemd = box.cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    systemd.bind(str(path))
    systemd.settimeout(PATIENCE)
    path.chmod(0o666)

    def hear() -> str:
        return systemd.recv(1000).decode().split()[0]

    def hear_news() -> str:
        return next(said for said in (hear() for _ in range(500)) if said != "WATCHDOG=1")

    relay = box.start_relay(f"NOTIFY_SOCKET={path}", "WATCHDOG_USEC=150000")
    assert [hear() for _ in range(4)] == ["READY=1", "WATCHDOG=1", "WATCHDOG=1", "WATCHDOG=1"]
    for text in (DEFAULT_FILE.replace("5010", "5020"), "not a route file"):
        box.route_file.write_text(text)
        relay.process.send_signal(signal.SIGHUP)
        assert [hear_news(), hear_news()] == ["RELOADING=1", "READY=1"]
        assert connect(box, "127.0.0.1", 5020).batchread_wordunits("D100", 1) == [0]
    relay.process.terminate()
    assert hear_news() == "STOPPING=1"
    assert relay.process.wait(PATIENCE) == 0


def test_default_route_file_listens_on_loopback_only(machine: Callable[[str], Machine]) -> None:
    box = machine("box")
    box.route_file.write_text(DEFAULT_FILE)
    box.start_relay()
    sockets = box.sh("ss --no-header --listening --numeric --tcp --udp").splitlines()
    assert sorted(line.split()[4] for line in sockets) == ["127.0.0.1:5010", "127.0.0.1:8080"]


@pytest.mark.parametrize("missing", service_capabilities())
def test_service_has_no_capability_to_spare(machine: Callable[[str], Machine], missing: str) -> None:
    box = machine("box")
    box.route_file.write_text(example("appliance.toml").replace(":5011", ":502"))
    relay = box.launch_relay([name for name in service_capabilities() if name != missing])
    assert relay.process.wait(PATIENCE) == 1
    assert f"CAP_{missing.upper()}" in relay.log.read_text()
