"""Third-party stations. They run in this process, so a test reaches their memory with no protocol between."""

import asyncio
import threading
from collections.abc import Coroutine, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal, TypeVar

from aslmp import Encoding, FrameType
from aslmp.testing import FX5U_32MT_DS, R04CPU, DeviceMemory, Entry, MemoryRange, PlcSimulator, SimulatorTarget
from pymodbus.server import ModbusTcpServer, ModbusUdpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from processes import HOST, PATIENCE, Keys

T = TypeVar("T")
Transport = Literal["tcp", "udp"]

# The simulated CPU for each value of the `cpu` key. aslmp has no QnU, so that is its iQ-R less what a QnU's port lacks.
CPUS: dict[str, SimulatorTarget] = {
    "fx5": FX5U_32MT_DS,
    "iq-r": R04CPU,
    "qnu": replace(R04CPU, block_access=False, long_device_spec=False),
}
BIT_DEVICES = {"M", "X", "Y", "B", "L", "SM", "coil", "input"}
# The QJ71MT91's default assignment, as far as the tests use it.
DEFAULT_ASSIGNMENT = {"D": ("holding", 0), "W": ("holding", 30720), "Y": ("coil", 0), "M": ("coil", 8192)}

loop = asyncio.new_event_loop()
threading.Thread(target=loop.run_forever, daemon=True).start()


def in_loop(work: Coroutine[Any, Any, T]) -> T:
    return asyncio.run_coroutine_threadsafe(work, loop).result(PATIENCE)


@contextmanager
def paused_stations() -> Iterator[None]:
    """Meanwhile the kernel takes connections and requests for the stations, and they answer none."""
    paused, resumed = threading.Event(), threading.Event()
    loop.call_soon_threadsafe(lambda: (paused.set(), resumed.wait()))
    try:
        assert paused.wait(PATIENCE)
        yield
    finally:
        resumed.set()


def modbus_address(device: str, number: int) -> tuple[str, int]:
    table, start = DEFAULT_ASSIGNMENT.get(device, (device, 0))
    return table, start + number


class Plc:
    """aslmp's simulator, with one port. As an FX5U it takes one connection and one request at a time."""

    def __init__(
        self,
        cpu: str,
        frame: str = "3e",
        encoding: Encoding = Encoding.BINARY,
        transport: Transport = "tcp",
        password: str = "",
    ) -> None:
        target = replace(CPUS[cpu], password=password)
        self.simulator = PlcSimulator(
            target=target,
            entries=[Entry("port", transport, encoding=encoding, frame=FrameType(frame.upper()))],
            memory=DeviceMemory([*target.memory().ranges.values(), MemoryRange("ZR", 0, 32767)]),
            host=HOST,
        )
        in_loop(self.simulator.start())
        self.keys: Keys = {
            "address": f"{HOST}:{self.simulator.port_of('port')}",
            "protocol": frame,
            "code": "ascii" if encoding.is_ascii else "binary",
            "transport": transport,
            "cpu": cpu,
        }

    def get(self, device: str, number: int, count: int) -> list[int]:
        memory = self.simulator.memory
        read = memory.read_bits if device in BIT_DEVICES else memory.read_words
        return [int(value) for value in read(device, number, count)]

    def set(self, device: str, number: int, values: Sequence[int]) -> None:
        if device in BIT_DEVICES:
            self.simulator.memory.write_bits(device, number, [bool(value) for value in values])
        else:
            self.simulator.memory.write_words(device, number, values)

    def frames(self, direction: Literal["rx", "tx"]) -> list[bytes]:
        return [record.data for record in self.simulator.transcript if record.direction == direction]

    def commands(self) -> list[int]:
        """The command of each binary request that has arrived."""
        at = 15 if self.keys["protocol"] == "4e" else 11
        return [int.from_bytes(request[at : at + 2], "little") for request in self.frames("rx")]

    def stop(self) -> None:
        in_loop(self.simulator.aclose())


class Meter:
    """A pymodbus server with unit id 9, and 10,000 addresses in each table."""

    UNIT = 9
    SIZE = 10_000
    FUNCTIONS = {"coil": 1, "input": 2, "holding": 3, "input_register": 4}  # noqa: RUF012

    def __init__(self, transport: Transport = "tcp") -> None:
        self.functions: list[int] = []
        port = in_loop(self.start(transport))
        self.keys: Keys = {"address": f"{HOST}:{port}", "protocol": "modbus", "transport": transport, "unit": self.UNIT}

    async def start(self, transport: Transport) -> int:
        def note(is_sending: bool, packet: bytes) -> bytes:
            if not is_sending:
                self.functions.append(packet[7])
            return packet

        bits = [SimData(0, values=[False] * self.SIZE, datatype=DataType.BITS)]
        words = [SimData(0, values=[0] * self.SIZE, datatype=DataType.REGISTERS)]
        server = ModbusTcpServer if transport == "tcp" else ModbusUdpServer
        self.server = server(SimDevice(self.UNIT, (bits, bits, words, words)), address=(HOST, 0), trace_packet=note)
        await self.server.serve_forever(background=True)
        bound = self.server.transport
        return (bound.sockets[0] if transport == "tcp" else bound.get_extra_info("socket")).getsockname()[1]

    def get(self, device: str, number: int, count: int) -> list[int]:
        table, address = modbus_address(device, number)
        values = in_loop(self.server.async_getValues(self.UNIT, self.FUNCTIONS[table], address, count))
        return [int(value) for value in values]

    def set(self, device: str, number: int, values: Sequence[int]) -> None:
        table, address = modbus_address(device, number)
        typed = [bool(value) for value in values] if device in BIT_DEVICES else list(values)
        in_loop(self.server.async_setValues(self.UNIT, self.FUNCTIONS[table], address, typed))

    def stop(self) -> None:
        in_loop(self.server.shutdown())


Station = Plc | Meter
