"""`run --capture`, as tshark reads it."""

from pathlib import Path

from lab import Lab, listener, station, tool
from waiting import until

WRITE_1234_TO_100 = "0001 0000 0006 01 06 0064 04D2"
READ_100 = "0002 0000 0006 01 03 0064 0001"
READ_125_REGISTERS = "0003 0000 0006 01 03 0000 007D"


def fields(capture: Path, *names: str, only: str = "") -> list[list[str]]:
    checks = ["-o", "ip.check_checksum:TRUE", "-o", "tcp.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE"]
    wanted = [word for name in names for word in ("-e", name)]
    output = tool("tshark", "-n", "-r", capture, *checks, "-Y", only, "-T", "fields", *wanted)
    return [line.split("\t") for line in output.splitlines()]


def check_tshark_decodes_modbus_on_both_sides(lab: Lab) -> None:
    capture, (_, address) = lab.folder / "plant.pcapng", lab.plc("--protocol", "modbus")
    device = station("1/1", f"protocol = 'modbus'\nunit = 9\naddress = '{address}'")
    relay = lab.relay(listener("modbus", "local = '1/1'") + device, "--capture", capture)
    listening = relay.address("modbus")
    client = lab.connect(listening)
    client.modbus(WRITE_1234_TO_100)
    assert client.modbus(READ_100) == bytes.fromhex("03 02 04D2")
    relay.stop()

    order = [["1", "6"], ["9", "6"], ["9", "6"], ["1", "6"], ["1", "3"], ["9", "3"], ["9", "3"], ["1", "3"]]
    assert fields(capture, "mbtcp.unit_id", "modbus.func_code") == order
    replies = fields(
        capture, "modbus.regval_uint16", "frame.comment", only="modbus.func_code == 3 && tcp.srcport == 502"
    )
    assert replies == [["1234", f"the server's real port is {each.split(':')[1]}"] for each in (address, listening)]
    assert fields(capture, "frame.number", only="_ws.malformed || _ws.expert.severity >= warning") == []


def check_mc_frames_keep_their_ports_and_bytes_while_the_relay_runs(lab: Lab) -> None:
    capture, (_, address) = lab.folder / "plant.pcapng", lab.plc()
    plc = station("1/1", f"transport = 'udp'\naddress = '{address}'")
    relay = lab.relay(listener("modbus", "local = '1/1'") + plc, "--capture", capture)
    lab.connect(relay.address("modbus")).modbus(READ_100)

    until(lambda: capture.read_bytes().count(bytes.fromhex("0002 0000 0005 01 03 02")), "the reply to be written")
    assert fields(capture, "frame.number", only="mbtcp") == [["1"], ["4"]]
    request, reply = fields(capture, "udp.dstport", "udp.srcport", "udp.payload", only="udp")
    assert request[0] == reply[1] == address.split(":")[1]
    assert request[2].startswith("500000ffff03000c00") and request[2].endswith("01040000640000a80100"), request
    assert reply[2] == "d00000ffff0300040000000000"


def check_a_capture_keeps_to_its_size_and_holds_the_latest_frames(lab: Lab) -> None:
    capture = lab.folder / "plant.pcapng"
    relay = lab.relay(listener("modbus", "local = '1/1'") + station("1/1"), "--capture", capture, "--capture-size", "1")
    client = lab.connect(relay.address("modbus"))
    # About 3 MB.
    for _ in range(6000):
        client.modbus(READ_125_REGISTERS)
    client.modbus(WRITE_1234_TO_100)
    relay.stop()

    files = sorted(lab.folder.glob("plant.pcapng*"))
    assert [file.name for file in files] == ["plant.pcapng", "plant.pcapng.1"]
    assert files[0].stat().st_size <= 1_000_000 and 990_000 < files[1].stat().st_size <= 1_000_000
    newer, older = (fields(file, "modbus.func_code") for file in files)
    assert newer[-1] == ["6"] and {code for (code,) in older} == {"3"}
