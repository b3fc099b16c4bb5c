//! `[map.NAME]` from a MODBUS client to a PLC, and from an MC client to a MODBUS station.

use melrelay::RouteFile;

use crate::{
    peers::{
        Code::Binary,
        Frames::{Mc1e, Mc3e, Modbus},
        Rig, body, data, listen, mc, modbus,
    },
    support::hex,
};

const MAP: &str = "map = 'line'
    [map.line]
    coils = [{ start = 10, device = 'Y20', count = 16 }]
    inputs = [{ start = 0, device = 'X10', count = 16 }]
    input_registers = [{ start = 5, device = 'R0', count = 4 }]
    holding = [
        { start = 0, device = 'D1000', count = 2 },
        { start = 2, device = 'W10', count = 2 },
        { start = 11, device = 'D2000', count = 4, swap_words = true },
        { start = 20, device = 'M100', count = 3 },
    ]";

#[tokio::test]
async fn a_maps_devices_are_numbered_in_their_own_radix() {
    for (keys, table, device, expected) in [
        ("", "coils", "B100", "0001 00A0"),
        ("", "holding", "D100", "6400 00A8"),
        ("cpu = 'q'", "coils", "X17", "1700 009C"),
        ("cpu = 'fx5'", "coils", "X17", "0F00 009C"),
    ] {
        let map = format!("{keys}\nmap = 'm'\n[map.m]\n{table} = [{{ start = 0, device = '{device}', count = 1 }}]");
        let (rig, mut stub) = Rig::and_stub(&map).await;
        rig.modbus().await.send(&modbus(if table == "coils" { "05 0000 FF00" } else { "06 0000 0001" })).await;
        assert_eq!(body(&stub.next().await.frame)[4..8], hex(expected), "{device} {keys}");
    }
}

#[tokio::test]
async fn a_floats_words_swap_only_with_swap_words() {
    let (rig, plc) = Rig::and_plc(Mc3e(Binary), MAP).await;
    let mut line = rig.modbus().await;
    // 60.0
    plc.set("D", 1000, &[0x0000, 0x4270]);
    plc.set("D", 2000, &[0x0000, 0x4270, 3, 4]);
    assert_eq!(line.ask_modbus(&modbus("03 0000 0002")).await, data("04 0000 4270"));
    assert_eq!(line.ask_modbus(&modbus("03 000B 0002")).await, data("04 4270 0000"));

    // Pairs count from the entry's start, wherever the request starts.
    assert_eq!(line.ask_modbus(&modbus("03 000C 0002")).await, data("04 0000 0004"));
    line.ask_modbus(&modbus("10 000C 0003 06 000A 000B 000C")).await.unwrap();
    assert_eq!(plc.get("D", 2000, 4), [0xA, 0x4270, 0xC, 0xB]);
    line.ask_modbus(&modbus("16 000B 00FF 1100")).await.unwrap();
    assert_eq!(plc.get("D", 2000, 2), [0xA, 0x1170]);
}

#[tokio::test]
async fn a_modbus_client_reaches_each_table_of_a_map_and_nothing_else() {
    for frames in [Mc3e(Binary), Mc1e(Binary)] {
        let (rig, plc) = Rig::and_plc(frames, MAP).await;
        let mut line = rig.modbus().await;
        plc.set("X", 0x11, &[1, 0, 1]);
        plc.set("R", 3, &[0x1234]);
        assert_eq!(line.ask_modbus(&modbus("02 0001 0003")).await, data("01 05"));
        assert_eq!(line.ask_modbus(&modbus("04 0008 0001")).await, data("02 1234"));
        line.ask_modbus(&modbus("05 0019 FF00")).await.unwrap();
        assert_eq!(plc.get("Y", 0x2E, 3), [0, 1, 0]);

        // Across two adjacent entries
        line.ask_modbus(&modbus("10 0001 0002 04 1111 2222")).await.unwrap();
        assert_eq!((plc.get("D", 1001, 2), plc.get("W", 0x10, 1)), (vec![0x1111, 0], vec![0x2222]));
        assert_eq!(line.ask_modbus(&modbus("03 0000 0004")).await, data("08 0000 1111 2222 0000"));

        // Bits, 16 to a register
        line.ask_modbus(&modbus("06 0015 8002")).await.unwrap();
        assert_eq!((plc.get("M", 116, 2), plc.get("M", 131, 2)), (vec![0, 1], vec![1, 0]));
        assert_eq!(line.ask_modbus(&modbus("03 0014 0003")).await, data("06 0000 8002 0000"));

        plc.requests();
        for pdu in ["10 0003 0002 04 0001 0002", "03 000A 0002", "01 0009 0001", "01 2000 0001", "04 0009 0001"] {
            assert_eq!(line.ask_modbus(&modbus(pdu)).await, Err(0x02), "{pdu}");
        }
        assert_eq!(plc.requests(), [""; 0]);
    }
}

#[tokio::test]
async fn an_mc_client_reaches_a_modbus_station_through_the_same_map() {
    let (rig, meter) = Rig::and_plc(Modbus, MAP).await;
    let mut line = rig.mc().await;
    meter.set("input", 1, &[1, 0, 1]);
    meter.set("input_register", 8, &[0x1234]);
    meter.set("holding", 11, &[0x4270, 0x0000]);
    assert_eq!(line.ask_mc(&mc("0104 0100 1100009C 0300")).await, data("1010"));
    assert_eq!(line.ask_mc(&mc("0104 0000 1000009C 0100")).await, data("0A00"));
    assert_eq!(line.ask_mc(&mc("0104 0000 030000AF 0100")).await, data("3412"));
    assert_eq!(line.ask_mc(&mc("0104 0000 D00700A8 0200")).await, data("0000 7042"));
    assert_eq!(line.ask_1e(&hex("01 FF 0000 D1070000 2044 0100")).await, data("7042"));

    line.ask_mc(&mc("0114 0000 D20700A8 0200 0000 8040")).await.unwrap();
    line.ask_mc(&mc("0114 0100 2F00009D 0100 10")).await.unwrap();
    line.ask_mc(&mc("0114 0000 110000B4 0100 EFBE")).await.unwrap();
    assert_eq!(meter.get("holding", 13, 2), [0x4080, 0x0000]);
    assert_eq!((meter.get("coil", 24, 3), meter.get("holding", 3, 1)), (vec![0, 1, 0], vec![0xBEEF]));

    meter.requests();
    for (request, end_code) in [
        ("0114 0000 E90300A8 0200 0100 0200", 0xC056),
        ("0104 0100 000000A0 0100", 0xC05B),
        // Inputs cannot be written.
        ("0114 0100 1000009C 0100 10", 0xC05B),
        ("0114 0000 000000AF 0100 0100", 0xC05B),
    ] {
        assert_eq!(line.ask_mc(&mc(request)).await, Err(end_code), "{request}");
    }
    assert_eq!(meter.requests(), [""; 0]);
}

#[tokio::test]
async fn writing_some_bits_of_a_register_leaves_its_other_bits_alone() {
    let (rig, meter) = Rig::and_plc(Modbus, MAP).await;
    let mut line = rig.mc().await;
    meter.set("holding", 20, &[0x00FF, 0x1234, 0xFF00]);
    // M114-M133: two bits of the first register, all of the second, and two of the third
    line.ask_mc(&mc("0114 0100 72000090 1400 10 1111111100000000 01")).await.unwrap();
    assert_eq!(meter.get("holding", 20, 3), [0x40FF, 0x00FF, 0xFF02]);
    assert_eq!(meter.requests(), ["FC22 holding20x1", "FC6 holding21x1", "FC22 holding22x1"]);
    assert_eq!(line.ask_mc(&mc("0104 0100 71000090 0500")).await, data("01 01 10"));
}

#[tokio::test]
async fn zr_is_a_modbus_stations_file_records_and_no_request_runs_from_one_file_into_the_next() {
    let (rig, meter) = Rig::and_plc(Modbus, "").await;
    let mut line = rig.mc().await;
    line.ask_mc(&mc("0114 0000 1E4E00B0 0400 0100 0200 0300 0400")).await.unwrap();
    assert_eq!(meter.get("file", 19_998, 4), [1, 2, 3, 4]);
    assert_eq!(line.ask_mc(&mc("0104 0000 1F4E00B0 0200")).await, data("0200 0300"));
    assert_eq!(meter.requests(), ["FC21 file19998x2", "FC21 file20000x2", "FC20 file19999x1", "FC20 file20000x1"]);
}

#[tokio::test]
async fn a_device_in_several_tables_has_one_address_wherever_a_request_starts() {
    let map = "map = 'm'
        [map.m]
        holding = [{ start = 0, device = 'ZR100', count = 2 }, { start = 500, device = 'D10', count = 1 }, { start = 9, device = 'M0', count = 1 }]
        input_registers = [{ start = 0, device = 'D0', count = 20 }]
        coils = [{ start = 0, device = 'M0', count = 16 }]";
    let (rig, meter) = Rig::and_plc(Modbus, map).await;
    let mut line = rig.mc().await;
    meter.set("input_register", 9, &[1, 2, 3]);
    meter.set("holding", 500, &[7]);
    assert_eq!(line.ask_mc(&mc("0104 0000 090000A8 0300")).await, data("0100 0700 0300"));
    line.ask_mc(&mc("0114 0000 630000B0 0200 0800 0900")).await.unwrap();
    line.ask_mc(&mc("0114 0100 03000090 0100 10")).await.unwrap();
    assert_eq!(
        [meter.get("file", 99, 2), meter.get("holding", 0, 1), meter.get("coil", 3, 1)],
        [vec![8, 0], vec![9], vec![1]]
    );
}

#[test]
fn overlaps_and_misfits_are_route_file_errors() {
    let entry =
        |start: u32, device: &str, count: u32| format!("{{ start = {start}, device = '{device}', count = {count} }},");
    for (keys, table, entries, complaint) in [
        ("cpu = 'fx5'", "coils", entry(0, "X18", 1), "octal"),
        ("protocol = '1e'\ncpu = 'fx3'", "coils", entry(0, "X18", 1), "octal"),
        ("", "holding", entry(0, "D0", 10) + &entry(9, "D100", 1), "overlap"),
        ("protocol = 'modbus'", "holding", entry(0, "D0", 10) + &entry(10, "D9", 1), "overlap"),
        ("", "coils", entry(0, "D0", 1), "word device"),
        ("", "holding", entry(65_535, "D0", 2), "past the last address"),
        ("", "holding", entry(0, "D16777215", 2), "does not fit"),
        ("protocol = '1e'", "holding", entry(0, "D8999", 2), "9000"),
        ("protocol = '1e'", "coils", entry(0, "L0", 1), "no device L"),
        ("", "swap_words = true\nholding", entry(0, "D0", 3), "even"),
    ] {
        let file = listen("mc", "")
            + &format!("[[station]]\nid = '1/1'\naddress = '127.0.0.1:1025'\nmap = 'm'\n{keys}\n")
            + &format!("[map.m]\n{table} = [{entries}]");
        let error = RouteFile::parse(&file).map(drop).expect_err(&entries).to_string();
        assert!(error.contains(complaint), "{error}");
    }
}
