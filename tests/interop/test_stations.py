"""What differs from one CPU or port to the next: device numbers, passwords, remote control, old clients."""

import aslmp
import pytest
import slmp
from aslmp import Encoding

from bench import ONLY, Bench, refusal
from clients import Aslmp, Omniplc, PlcCommSlmp, Pymcprotocol, refusals
from processes import HOST, listeners
from servers import Plc

ENCODINGS = {Encoding.BINARY: None, Encoding.ASCII_XY_OCT: "octal", Encoding.ASCII_XY_HEX: "hex"}
CPU_STATUS = ("SD", 203, 1)
RUNNING, STOPPED = [0], [2]


@pytest.mark.parametrize("port_code", ENCODINGS)
@pytest.mark.parametrize("client_code", ENCODINGS)
def test_an_fx5s_y21_is_its_eighteenth_output_in_every_code(
    bench: Bench, client_code: Encoding, port_code: Encoding
) -> None:
    plc = bench.station(Plc("fx5", encoding=port_code))
    near, far = ({"xy_radix": radix} if (radix := ENCODINGS[code]) else {} for code in (client_code, port_code))
    relay = bench.relay(listen=listeners("1/1", {1: "1/1"}, **near), station=[{"id": "1/1", **plc.keys, **far}])
    bench.client(Aslmp(relay, ONLY, encoding=client_code)).raw.write_bit("Y21", True)
    assert plc.get("Y", 0, 40) == [int(output == 17) for output in range(40)]


def test_an_ascii_client_of_an_ascii_fx5_needs_no_radix_key(bench: Bench) -> None:
    plc = bench.station(Plc("fx5", encoding=Encoding.ASCII_XY_OCT))
    bench.client(Aslmp(bench.relay_to(plc), ONLY, encoding=Encoding.ASCII_XY_OCT)).raw.write_bit("Y21", True)
    assert plc.get("Y", 0, 40) == [int(output == 17) for output in range(40)]


def test_an_a_series_clients_special_devices_are_an_iq_rs_sd_and_sm(bench: Bench) -> None:
    plc = bench.station(Plc("iq-r", "4e"))
    client = bench.client(Omniplc(bench.relay_to(plc), ONLY))
    registers, relays = bench.fill(plc, "SD", 1008, 4), bench.fill(plc, "SM", 1030, 20)
    bench.fill(plc, "D", 9008, 4)
    assert (client.read("D", 9008, 4), client.read("M", 9030, 20)) == (registers, relays)


@pytest.mark.parametrize("encoding", [Encoding.BINARY, Encoding.ASCII_XY_HEX])
@pytest.mark.parametrize("transport", ["tcp", "udp"])
def test_the_relay_unlocks_a_port_with_the_stations_password(bench: Bench, transport: str, encoding: Encoding) -> None:
    plc = bench.station(Plc("iq-r", encoding=encoding, transport=transport, password="Secret12"))
    plc.simulator.state.password_locked = True
    values = bench.fill(plc, "D", 0, 2)
    assert refusal(bench.client(Pymcprotocol(bench.relay_to(plc), ONLY)).read, "D", 0, 2) == 0xC201
    assert bench.client(Pymcprotocol(bench.relay_to(plc, password="Secret12"), ONLY)).read("D", 0, 2) == values


def test_a_client_unlocks_and_locks_the_listener_as_it_would_a_plc(bench: Bench) -> None:
    plc = bench.station(Plc("iq-r"))
    relay = bench.relay(listen=listeners("1/1", {1: "1/1"}, password="Secret12"), station=[{"id": "1/1", **plc.keys}])
    client, values = bench.client(PlcCommSlmp(relay, ONLY, profile="melsec:iq-r")), bench.fill(plc, "D", 0, 2)
    assert refusal(client.read, "D", 0, 2) == 0xC201
    client.raw.remote_password_unlock("Secret12")
    assert client.read("D", 0, 2) == values
    client.raw.remote_password_lock("Secret12")
    assert refusal(client.read, "D", 0, 2) == 0xC201
    assert plc.commands() == [0x0401]


def test_remote_stop_is_denied_by_default(bench: Bench) -> None:
    plc = bench.station(Plc("iq-r"))
    client = bench.client(Pymcprotocol(bench.relay_to(plc), ONLY))
    assert refusal(refusals()(client.raw.remote_stop)) == 0x0055
    assert plc.commands() == []


@pytest.mark.parametrize("encoding", [Encoding.BINARY, Encoding.ASCII_XY_HEX])
def test_remote_stop_and_run_reach_the_cpu_with_full_access(bench: Bench, encoding: Encoding) -> None:
    plc = bench.station(Plc("iq-r", encoding=encoding))
    relay = bench.relay(listen=listeners("1/1", {1: "1/1"}, access="full"), station=[{"id": "1/1", **plc.keys}])
    client = bench.client(PlcCommSlmp(relay, ONLY, profile="melsec:iq-r")).raw
    client.remote_stop()
    assert plc.get(*CPU_STATUS) == STOPPED
    client.remote_run(force=False, clear_mode=slmp.RemoteClearMode(0))
    assert plc.get(*CPU_STATUS) == RUNNING


def test_a_command_that_the_cpu_lacks_leaves_the_connection_working(bench: Bench) -> None:
    plc = bench.station(Plc("fx5"))
    client, values = bench.client(Aslmp(bench.relay_to(plc), ONLY)), bench.fill(plc, "D", 0, 2)
    with pytest.raises(aslmp.SlmpEndCodeError) as raised:
        client.raw.raw_command(0x0613, 0, bytes.fromhex("00000000 0100"), mutates=False)
    assert (raised.value.end_code, raised.value.command) == (0xC059, 0x0613)
    assert client.read("D", 0, 2) == values


def test_a_refusal_names_the_relay_that_raised_it(bench: Bench) -> None:
    relay = bench.relay(listen=[{"protocol": "mc", "bind": f"{HOST}:0"}], network=[{"number": 2, "station": 100}])
    with pytest.raises(aslmp.SlmpEndCodeError) as raised:
        bench.client(Aslmp(relay, (2, 5))).raw.read_u16("D0")
    assert (raised.value.end_code, raised.value.responding_station) == (0xC080, aslmp.Route(2, 100))
