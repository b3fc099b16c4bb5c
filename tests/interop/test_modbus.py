"""Maps in both directions, and the MODBUS functions beyond plain reads and writes."""

import pytest
from pymodbus.pdu.file_message import FileRecord

from bench import ONLY, Bench, refusal
from clients import Aslmp, PlcCommSlmp, Pymodbus, accepted
from processes import Keys
from servers import Meter, Plc

MAP: Keys = {
    "holding": [
        {"start": 0, "device": "D1000", "count": 10},
        {"start": 10, "device": "W1A", "count": 10},
        {"start": 100, "device": "D2000", "count": 8, "swap_words": True},
        {"start": 200, "device": "M160", "count": 4},
    ],
    "input_registers": [{"start": 30, "device": "D3000", "count": 10}],
    "coils": [{"start": 5, "device": "B100", "count": 32}],
    "inputs": [{"start": 0, "device": "X17", "count": 16}],
}
# 60.0 as a 32-bit float is 42700000.
LOW, HIGH = 0x0000, 0x4270


def modbus_to_plc(bench: Bench, cpu: str = "iq-r", modbus_map: Keys | None = MAP) -> tuple[Pymodbus, Plc]:
    plc = bench.station(Plc(cpu))
    return bench.client(Pymodbus(bench.relay_to(plc, modbus_map), ONLY)), plc


def mc_to_meter(bench: Bench) -> tuple[PlcCommSlmp, Meter]:
    meter = bench.station(Meter())
    return bench.client(PlcCommSlmp(bench.relay_to(meter, MAP), ONLY, profile="melsec:iq-r")), meter


@pytest.mark.parametrize(
    ("table", "address", "device", "number"),
    [
        ("holding", 100, "D", 100),
        ("holding", 20480 + 600, "SD", 600),
        ("holding", 30720 + 0x1A, "W", 0x1A),
        ("holding", 53248 + 5, "TN", 5),
        ("holding", 61440 + 5, "CN", 5),
        ("coil", 0x20, "Y", 0x20),
        ("coil", 8192 + 7, "M", 7),
        ("coil", 22528 + 9, "L", 9),
        ("coil", 30720 + 0x100, "B", 0x100),
        ("input", 0x17, "X", 0x17),
    ],
)
def test_the_default_assignment_is_the_qj71mt91s(
    bench: Bench, table: str, address: int, device: str, number: int
) -> None:
    client, plc = modbus_to_plc(bench, modbus_map=None)
    values = bench.fill(plc, device, number, 33)
    assert client.read(table, address, 33) == values


def test_a_request_across_two_entries_reaches_both_devices(bench: Bench) -> None:
    client, plc = modbus_to_plc(bench)
    values = bench.values("D", 6)
    client.write("holding", 7, values)
    assert plc.get("D", 1007, 4) + plc.get("W", 0x19, 5) == [*values[:3], 0, 0, *values[3:], 0]
    assert client.read("holding", 7, 6) == values


def test_a_write_that_leaves_the_map_sends_nothing(bench: Bench) -> None:
    client, plc = modbus_to_plc(bench)
    assert refusal(client.write, "holding", 18, [1, 2, 3]) == 0x02
    assert plc.commands() == []


@pytest.mark.parametrize(("cpu", "x17"), [("iq-r", 0x17), ("fx5", 0o17)])
def test_a_maps_device_names_are_read_as_the_stations_cpu_reads_them(bench: Bench, cpu: str, x17: int) -> None:
    client, plc = modbus_to_plc(bench, cpu)
    inputs, coils, registers = bench.fill(plc, "X", x17, 16), bench.values("B", 32), bench.fill(plc, "D", 3000, 10)
    client.write("coil", 5, coils)
    assert plc.get("B", 0x100, 32) == coils
    assert (client.read("input", 0, 16), client.read("input_register", 30, 10)) == (inputs, registers)


def test_a_plcs_float_has_its_high_word_first_only_with_swap_words(bench: Bench) -> None:
    client, plc = modbus_to_plc(bench)
    for number in (1000, 2000):
        plc.simulator.memory.set_f32("D", number, 60.0)
    assert (client.read("holding", 0, 2), client.read("holding", 100, 2)) == ([LOW, HIGH], [HIGH, LOW])
    client.write("holding", 102, client.raw.convert_to_registers(-1234.5, client.raw.DATATYPE.FLOAT32))
    assert plc.simulator.memory.get_f32("D", 2002) == -1234.5


@pytest.mark.parametrize(("start", "count"), [(0, 1), (1, 1), (1, 2), (1, 4), (0, 3), (3, 5), (0, 8)])
def test_halves_of_swapped_pairs_go_to_their_partners_in_both_directions(bench: Bench, start: int, count: int) -> None:
    (modbus, plc), (mc, meter) = modbus_to_plc(bench), mc_to_meter(bench)
    sides = [(modbus, ("holding", 100), plc, ("D", 2000)), (mc, ("D", 2000), meter, ("holding", 100))]
    for client, (near, near_start), station, far in sides:
        held, values = bench.fill(station, *far, 8), bench.values("D", count)
        assert client.read(near, near_start + start, count) == [held[at ^ 1] for at in range(start, start + count)]
        client.write(near, near_start + start, values)
        for at, value in enumerate(values, start):
            held[at ^ 1] = value
        assert station.get(*far, 8) == held


def test_a_register_packs_sixteen_bits_lowest_first(bench: Bench) -> None:
    client, plc = modbus_to_plc(bench)
    client.write("holding", 201, [0x8003])
    assert plc.get("M", 175, 18) == [0, 1, 1, *[0] * 13, 1, 0]
    plc.set("M", 162, [1])
    assert client.read("holding", 200, 2) == [0x0004, 0x8003]


def test_an_mc_bit_write_changes_only_its_bits_of_a_meters_registers(bench: Bench) -> None:
    client, meter = mc_to_meter(bench)
    meter.set("holding", 200, [0x5555, 0x0000, 0xAAAA])
    client.write("M", 174, [0, 1, *[1] * 16, 1, 0])
    assert meter.get("holding", 200, 3) == [0x9555, 0xFFFF, 0xAAA9]
    assert meter.functions == [22, 6, 22]
    assert client.read("M", 173, 4) == [0, 0, 1, 1]


def test_mc_software_reads_a_meters_tables_by_device_name(bench: Bench) -> None:
    meter = bench.station(Meter())
    client = bench.client(Aslmp(bench.relay_to(meter, MAP), ONLY, profile="melsec:iq-r")).raw
    meter.set("holding", 100, [HIGH, LOW])
    registers, inputs = bench.fill(meter, "input_register", 30, 10), bench.fill(meter, "input", 0, 16)
    assert client.read_f32("D2000") == 60.0
    assert (list(client.read_words("D3000", 10)), list(client.read_bits("X17", 16))) == (registers, inputs)


def test_what_a_meter_cannot_take_is_refused_unsent(bench: Bench) -> None:
    client, meter = mc_to_meter(bench)
    assert refusal(client.write, "D", 3000, [1]) == 0xC05B
    assert refusal(client.read, "R", 0, 1) == 0xC05B
    assert refusal(client.write, "D", 1009, [1, 2]) == 0xC056
    assert meter.functions == []


def test_functions_5_and_6_write_one_point(bench: Bench) -> None:
    client, plc = modbus_to_plc(bench)
    accepted(client.raw.write_coil(6, True))
    accepted(client.raw.write_register(1, 0xBEEF))
    assert plc.get("B", 0x100, 3) + plc.get("D", 1000, 3) == [0, 1, 0, 0, 0xBEEF, 0]


def test_functions_20_and_21_reach_file_registers(bench: Bench) -> None:
    client, plc = modbus_to_plc(bench)
    written = [FileRecord(1, 5, bytes.fromhex("1234 5678")), FileRecord(2, 9999, bytes.fromhex("9ABC"))]
    accepted(client.raw.write_file_record(written))
    assert plc.get("ZR", 10005, 2) + plc.get("ZR", 29999, 1) == [0x1234, 0x5678, 0x9ABC]
    plc.set("ZR", 10007, [0xDEF0])
    # pymodbus takes the length in bytes.
    asked = [FileRecord(1, 6, record_length=4), FileRecord(2, 9999, record_length=2)]
    read = accepted(client.raw.read_file_record(asked)).records
    assert [record.record_data.hex() for record in read] == ["5678def0", "9abc"]


def test_a_device_that_an_fx5_lacks_is_an_illegal_address(bench: Bench) -> None:
    client, _ = modbus_to_plc(bench, "fx5", modbus_map=None)
    edge_relay = 43008
    assert refusal(client.read, "coil", edge_relay, 1) == 0x02


def test_function_22_gives_the_standards_example(bench: Bench) -> None:
    client, plc = modbus_to_plc(bench, "fx5")
    plc.set("D", 1004, [0x12])
    accepted(client.raw.mask_write_register(address=4, and_mask=0xF2, or_mask=0x25))
    assert plc.get("D", 1004, 1) == [0x17]


def test_function_23_writes_before_it_reads(bench: Bench) -> None:
    client, plc = modbus_to_plc(bench, "fx5")
    held = bench.fill(plc, "D", 1000, 4)
    reply = accepted(client.raw.readwrite_registers(read_address=0, read_count=4, write_address=1, values=[7, 8]))
    assert reply.registers == plc.get("D", 1000, 4) == [held[0], 7, 8, held[3]]


def test_a_function_that_no_plc_has_is_an_illegal_function(bench: Bench) -> None:
    client, _ = modbus_to_plc(bench)
    assert refusal(accepted, client.raw.report_device_id()) == 0x01


def test_a_modbus_station_gets_each_function_as_it_was_sent(bench: Bench) -> None:
    meter = bench.station(Meter())
    client = bench.client(Pymodbus(bench.relay_to(meter), ONLY))
    accepted(client.raw.write_register(0, 0x12))
    accepted(client.raw.write_registers(1, [2]))
    accepted(client.raw.mask_write_register(address=0, and_mask=0xF2, or_mask=0x25))
    reply = accepted(client.raw.readwrite_registers(read_address=0, read_count=3, write_address=2, values=[3]))
    accepted(client.raw.report_device_id())
    assert (reply.registers, meter.functions) == ([0x17, 2, 3], [6, 16, 22, 23, 17])
