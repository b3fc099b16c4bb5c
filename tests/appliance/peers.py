"""The third-party ends of the cable, which know nothing of the relay."""

import asyncio
import struct
import threading
from collections.abc import Sequence

from aslmp.testing import FX5U_32MT_DS, Entry, PlcSimulator
from pymcprotocol import Type3E

from lab import PATIENCE, Machine

PLC = "192.0.2.39"
# The port in the example route files, and one that they do not list.
PORT, OTHER_PORT = 1025, 1026
BATCH_WRITE = 0x1401


class Plc:
    """aslmp's FX5U, whose ports take one peer each. It runs in this process, so a test can look inside."""

    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        entries = [Entry(f"{kind} {port}", kind, port) for kind in ("tcp", "udp") for port in (PORT, OTHER_PORT)]
        self.simulator = PlcSimulator(target=FX5U_32MT_DS, entries=entries, host=PLC)
        self.memory = self.simulator.memory
        loop = asyncio.new_event_loop()
        with machine.entered():
            threading.Thread(target=loop.run_forever, daemon=True).start()
        asyncio.run_coroutine_threadsafe(self.simulator.start(), loop).result(PATIENCE)
        machine.cleanup.callback(loop.call_soon_threadsafe, loop.stop)
        machine.cleanup.callback(lambda: asyncio.run_coroutine_threadsafe(self.simulator.aclose(), loop).result())

    def requests(self) -> list[bytes]:
        return [record.data for record in self.simulator.transcript if record.direction == "rx"]

    def words_written(self) -> list[Sequence[int]]:
        """The values of each 3E batch write that has arrived."""
        writes = (request for request in self.requests() if struct.unpack_from("<H", request, 11) == (BATCH_WRITE,))
        return [struct.unpack_from(f"<{(len(write) - 21) // 2}H", write, 21) for write in writes]

    def peers(self) -> list[str]:
        """The address of each connection that it holds open."""
        lines = self.machine.sh("ss --no-header --tcp --numeric state established").splitlines()
        return [line.split()[-1].rpartition(":")[0] for line in lines]


def connect(machine: Machine, address: str = PLC, port: int = PORT, timeout: float = PATIENCE) -> Type3E:
    client = Type3E()
    client.soc_timeout = timeout
    with machine.entered():
        client.connect(address, port)
    machine.cleanup.callback(client.close)
    return client
