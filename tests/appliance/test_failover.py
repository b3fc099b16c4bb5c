"""Two relays with routes/failover.toml, under keepalived with packaging/keepalived.conf."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress

import pytest
from pymcprotocol.mcprotocolerror import MCProtocolError

from lab import ROOT, Machine, example, wait_for
from peers import PLC, Plc, connect

SHARED = "192.0.2.50"
COPY_JOB = '[[copy]]\nfrom = "1/1:D0"\nto = "1/1:D1"\ncount = 1\nevery = "20ms"'
MOST_SECONDS_UNSERVED = 5


class Pair:
    """A client, two relays and a PLC on one switch."""

    def __init__(self, machine: Callable[[str], Machine]) -> None:
        self.scada, plc = machine("scada"), machine("plc")
        self.addresses = {machine("left"): "192.0.2.51", machine("right"): "192.0.2.52"}
        machine("switch").bridge({self.scada: "192.0.2.10", plc: PLC, **self.addresses})
        self.plc = Plc(plc)

    def start_keepalived(self) -> None:
        """One after the other, so that the roles are settled when it returns."""
        for box, role in zip(self.addresses, ("MASTER", "BACKUP"), strict=True):
            # keepalived refuses a file that is executable, as one in a checkout may be.
            settings = box.new_path("conf")
            settings.write_text((ROOT / "packaging/keepalived.conf").read_text())
            files = [f"--use-file={settings}", f"--pid={box.new_path('pid')}", f"--vrrp_pid={box.new_path('pid')}"]
            keepalived = box.start("keepalived", "--dont-fork", "--log-console", "--no-syslog", "--vrrp", *files)
            keepalived.wait_for(f"Entering {role} STATE")

    def holders(self) -> list[Machine]:
        return [box for box in self.addresses if f"{SHARED}/" in box.sh("ip -4 address")]


class Writer(threading.Thread):
    """A client that writes a new number each time, and reconnects after a failure. It never repeats a write itself."""

    def __init__(self, scada: Machine, number: int) -> None:
        super().__init__(daemon=True)
        self.scada, self.number, self.last_value = scada, number, 0
        self.confirmed: list[tuple[int, int]] = []
        self.times: list[float] = []
        self.done = threading.Event()
        scada.cleanup.callback(self.finish)
        self.start()

    def run(self) -> None:
        while not self.done.wait(0.05):
            with suppress(OSError, MCProtocolError, IndexError):
                self.write_until_a_failure()

    def write_until_a_failure(self) -> None:
        client = connect(self.scada, SHARED, 5010, timeout=1)
        while not self.done.is_set():
            self.last_value += 1
            values = [self.number, self.last_value]
            client.batchwrite_wordunits(f"D{100 + 2 * self.number}", values)
            # pymcprotocol takes a closed connection for a good reply to a write, so the value is read back.
            if client.batchread_wordunits(f"D{100 + 2 * self.number}", 2) != values:
                return
            self.confirmed.append((self.number, self.last_value))
            self.times.append(time.monotonic())

    def served_since(self, moment: float) -> list[float]:
        return [served for served in self.times if served > moment]

    def finish(self) -> None:
        self.done.set()
        self.join()


@pytest.fixture
def pair(machine: Callable[[str], Machine]) -> Pair:
    return Pair(machine)


def test_killing_the_active_relay_under_load_costs_under_five_seconds_and_doubles_no_write(pair: Pair) -> None:
    for box in pair.addresses:
        box.route_file.write_text(example("failover.toml"))
    relays = {box: box.start_relay() for box in pair.addresses}
    pair.start_keepalived()
    writers = [Writer(pair.scada, number) for number in range(1, 5)]
    wait_for(lambda: all(len(writer.times) > 50 for writer in writers), "the first relay to serve")
    [active] = pair.holders()

    killed = time.monotonic()
    relays[active].kill()
    wait_for(lambda: all(len(writer.served_since(killed)) > 50 for writer in writers), "the second relay to serve")
    for writer in writers:
        writer.finish()

    # A client may still have been reading one last reply from the first relay.
    unserved = max(writer.served_since(killed)[1] for writer in writers) - killed
    print(f"every client was served again after {unserved:.2f} s")
    assert unserved < MOST_SECONDS_UNSERVED
    [successor] = pair.holders()
    assert successor is not active and pair.plc.peers() == [pair.addresses[successor]]
    arrived = pair.plc.words_written()
    assert len(arrived) == len(set(arrived))
    assert {write for writer in writers for write in writer.confirmed} <= set(arrived)


def test_only_the_holder_of_the_address_has_a_plc_connection_and_runs_copy_jobs(pair: Pair) -> None:
    box, own_address = next(iter(pair.addresses.items()))
    box.route_file.write_text(example("failover.toml") + COPY_JOB)
    relay = box.start_relay()

    def copy(value: int) -> None:
        pair.plc.memory.write_words("D", 0, [value])
        wait_for(lambda: list(pair.plc.memory.read_words("D", 1, 1)) == [value], "the copy job")

    def expect_silence() -> None:
        before = len(pair.plc.requests())
        # Nothing announces that nothing happens. This is 25 of the job's cycles.
        time.sleep(0.5)
        assert (len(pair.plc.requests()), pair.plc.peers()) == (before, [])

    for value in (1, 2):
        relay.wait_for("it is the standby", times=value)
        wait_for(lambda: pair.plc.peers() == [], "the PLC connection to close")
        expect_silence()
        # keepalived gives the address only to a relay that is well.
        box.sh("curl --fail --silent --noproxy '*' http://127.0.0.1:8080/healthz")
        box.sh(f"ip address add {SHARED}/24 dev eth0")
        copy(value)
        assert pair.plc.peers() == [own_address]
        box.sh(f"ip address delete {SHARED}/24 dev eth0")
