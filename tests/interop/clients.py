"""Third-party clients behind one face, so that one test can run with each of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import aslmp
import aslmp.sync
import omniplc
import pymcprotocol
import slmp
from fx3u_mcprotocol import FX3UClient
from fx3u_mcprotocol.exceptions import PLCError
from pymcprotocol.mcprotocolerror import MCProtocolError
from pymodbus.client import ModbusTcpClient, ModbusUdpClient
from pymodbus.pdu import ModbusPDU

from processes import HOST, PATIENCE, Process
from servers import BIT_DEVICES, modbus_address

# Network and station. 1E frames carry only the station, and MODBUS carries it as the unit id.
Id = tuple[int, int]
CONNECTED: Id = (0, 0xFF)


class Refused(Exception):
    """An end code or an exception, as the client's library reported it."""

    def __init__(self, code: int | None) -> None:
        super().__init__(f"{code:04X}" if code else "no code")
        self.code = code


class Client(ABC):
    """`raw` is the library's own client."""

    dialect = "mc"
    writes = True

    @abstractmethod
    def read(self, device: str, number: int, count: int) -> list[int]: ...

    @abstractmethod
    def write(self, device: str, number: int, values: Sequence[int]) -> None: ...

    @abstractmethod
    def close(self) -> None: ...


@contextmanager
def refusals() -> Iterator[None]:
    try:
        yield
    except MCProtocolError as error:
        raise Refused(int(error.errorcode, 16)) from error
    except (slmp.SlmpError, aslmp.SlmpEndCodeError) as error:
        raise Refused(error.end_code) from error
    except PLCError as error:
        raise Refused(int(str(error)[-2:], 16)) from error


def typed(device: str, values: Sequence[int]) -> list[int]:
    return [bool(value) for value in values] if device in BIT_DEVICES else list(values)


class Pymcprotocol(Client):
    def __init__(self, relay: Process, to: Id, frame: str = "3e", code: str = "binary", series: str = "Q") -> None:
        self.raw = (pymcprotocol.Type3E if frame == "3e" else pymcprotocol.Type4E)(plctype=series)
        self.raw.connect(HOST, relay.port("mc"))
        self.raw.setaccessopt(commtype=code, network=to[0], pc=to[1], timer_sec=PATIENCE)

    @refusals()
    def read(self, device: str, number: int, count: int) -> list[int]:
        read = self.raw.batchread_bitunits if device in BIT_DEVICES else self.raw.batchread_wordunits
        return [value & 0xFFFF for value in read(f"{device}{number}", count)]

    @refusals()
    def write(self, device: str, number: int, values: Sequence[int]) -> None:
        write = self.raw.batchwrite_bitunits if device in BIT_DEVICES else self.raw.batchwrite_wordunits
        write(f"{device}{number}", [(value ^ 0x8000) - 0x8000 for value in values])

    def close(self) -> None:
        self.raw.close()


class PlcCommSlmp(Client):
    """Its profile picks the frame: 3E for an iQ-F, and 4E with the iQ-R device format for an iQ-R."""

    def __init__(self, relay: Process, to: Id, transport: str = "tcp", profile: str = "melsec:iq-f") -> None:
        self.raw = slmp.SlmpClient(
            HOST,
            relay.port("mc", transport),
            transport=transport,
            default_target=slmp.SlmpTarget(*to, 0x3FF, 0),
            plc_profile=profile,
            timeout=PATIENCE,
            monitoring_timer=4 * PATIENCE,
        )
        self.raw.connect()

    @refusals()
    def read(self, device: str, number: int, count: int) -> list[int]:
        values = self.raw.read_devices(f"{device}{number}", count, bit_unit=device in BIT_DEVICES)
        return [int(value) for value in values]

    @refusals()
    def write(self, device: str, number: int, values: Sequence[int]) -> None:
        self.raw.write_devices(f"{device}{number}", typed(device, values), bit_unit=device in BIT_DEVICES)

    def close(self) -> None:
        self.raw.close()


class Aslmp(Client):
    """Its handshake checks the CPU's model, so a test asks for it only of a station that has the profile's."""

    def __init__(
        self,
        relay: Process,
        to: Id,
        transport: str = "tcp",
        frame: str = "3e",
        encoding: aslmp.Encoding = aslmp.Encoding.BINARY,
        profile: str = "melsec:iq-f/fx5u",
        handshake: aslmp.Handshake = aslmp.Handshake.NONE,
    ) -> None:
        self.raw = aslmp.sync.Plc(
            HOST,
            relay.port("mc", transport),
            profile=profile,
            transport=aslmp.TransportKind(transport),
            frame=aslmp.FrameType(frame.upper()),
            encoding=encoding,
            route=aslmp.Route(*to),
            handshake=handshake,
            timeout=PATIENCE,
            connect_timeout=PATIENCE,
            validate_ranges=False,
        )
        self.raw.connect()

    @refusals()
    def read(self, device: str, number: int, count: int) -> list[int]:
        read = self.raw.read_bits if device in BIT_DEVICES else self.raw.read_words
        return [int(value) for value in read(f"{device}{number}", count)]

    @refusals()
    def write(self, device: str, number: int, values: Sequence[int]) -> None:
        write = self.raw.write_bits if device in BIT_DEVICES else self.raw.write_words
        write(f"{device}{number}", typed(device, values))

    def close(self) -> None:
        self.raw.close()


class Omniplc(Client):
    """1E in binary. It writes one value a request."""

    dialect = "1e"

    def __init__(self, relay: Process, to: Id, transport: str = "tcp") -> None:
        client = omniplc.MelsecMcTcpClient if transport == "tcp" else omniplc.MelsecMcUdpClient
        self.raw = client(HOST, relay.port("mc", transport), frame="1E", pc_number=to[1])
        self.raw.receive_timeout = PATIENCE
        assert self.raw.connect(), self.raw.last_error

    def read(self, device: str, number: int, count: int) -> list[int]:
        is_read, values = self.raw.read_range(f"{device}{number}", count, self.kind(device))
        if not is_read:
            raise Refused(self.raw.last_error_code)
        return [int(value) for value in values]

    def write(self, device: str, number: int, values: Sequence[int]) -> None:
        for offset, value in enumerate(typed(device, values)):
            if not self.raw.write(f"{device}{number + offset}", self.kind(device), value):
                raise Refused(self.raw.last_error_code)

    @staticmethod
    def kind(device: str) -> omniplc.DataType:
        return omniplc.DataType.BOOL if device in BIT_DEVICES else omniplc.DataType.USHORT

    def close(self) -> None:
        self.raw.disconnect()


class Fx3uMcprotocol(Client):
    """1E in ASCII. It only reads, and has no setting for the PC number."""

    dialect = "1e"
    writes = False

    def __init__(self, relay: Process, to: Id) -> None:
        self.raw = FX3UClient(HOST, relay.port("mc"), timeout=PATIENCE)
        self.raw.protocol = type("Addressed", (self.raw.protocol,), {"_PC_NO": f"{to[1]:02X}"})
        self.raw.connect()

    @refusals()
    def read(self, device: str, number: int, count: int) -> list[int]:
        read = self.raw.readBits if device in BIT_DEVICES else self.raw.readRegs
        return [int(value) for value in read(f"{device}{number}", count)]

    def write(self, device: str, number: int, values: Sequence[int]) -> None:
        raise NotImplementedError

    def close(self) -> None:
        self.raw.close()


def accepted(reply: ModbusPDU) -> ModbusPDU:
    if reply.isError():
        raise Refused(reply.exception_code)
    return reply


class Pymodbus(Client):
    """A device is a MODBUS table, or a PLC device at its place in the default assignment."""

    dialect = "modbus"

    def __init__(self, relay: Process, to: Id, transport: str = "tcp") -> None:
        client = ModbusTcpClient if transport == "tcp" else ModbusUdpClient
        self.raw = client(HOST, port=relay.port("modbus", transport), timeout=PATIENCE, retries=0)
        self.unit = to[1]
        assert self.raw.connect()

    def read(self, device: str, number: int, count: int) -> list[int]:
        table, address = modbus_address(device, number)
        read = {
            "coil": self.raw.read_coils,
            "input": self.raw.read_discrete_inputs,
            "holding": self.raw.read_holding_registers,
            "input_register": self.raw.read_input_registers,
        }[table]
        reply = accepted(read(address, count=count, device_id=self.unit))
        return [int(bit) for bit in reply.bits[:count]] if device in BIT_DEVICES else reply.registers

    def write(self, device: str, number: int, values: Sequence[int]) -> None:
        table, address = modbus_address(device, number)
        write = self.raw.write_coils if table == "coil" else self.raw.write_registers
        accepted(write(address, typed(device, values), device_id=self.unit))

    def close(self) -> None:
        self.raw.close()


CLIENTS: dict[str, Callable[[Process, Id], Client]] = {
    "pymcprotocol-3e": Pymcprotocol,
    "pymcprotocol-3e-ascii": partial(Pymcprotocol, code="ascii"),
    "pymcprotocol-4e": partial(Pymcprotocol, frame="4e"),
    "pymcprotocol-4e-ascii-iqr": partial(Pymcprotocol, frame="4e", code="ascii", series="iQ-R"),
    "slmp-3e": PlcCommSlmp,
    "slmp-4e-iqr": partial(PlcCommSlmp, profile="melsec:iq-r"),
    "slmp-4e-iqr-udp": partial(PlcCommSlmp, profile="melsec:iq-r", transport="udp"),
    "aslmp-3e": Aslmp,
    "aslmp-4e-udp": partial(Aslmp, frame="4e", transport="udp"),
    "aslmp-3e-ascii-udp": partial(Aslmp, encoding=aslmp.Encoding.ASCII_XY_HEX, transport="udp"),
    "omniplc-1e": Omniplc,
    "omniplc-1e-udp": partial(Omniplc, transport="udp"),
    "fx3u-1e-ascii": Fx3uMcprotocol,
    "pymodbus": Pymodbus,
    "pymodbus-udp": partial(Pymodbus, transport="udp"),
}
