//! What is particular to 1E frames, as a client's and as a station's.

use crate::{
    peers::{
        Code::{Ascii, Binary},
        Frames::{Mc1e, Mc3e},
        READ_D100, Rig, body, data, mc, modbus, reply_to, text, use_virtual_time,
    },
    support::hex,
};

#[tokio::test]
async fn an_old_1e_driver_reads_an_fx5() {
    use_virtual_time();
    let (rig, mut stub) = Rig::and_stub("cpu = 'fx5'").await;
    let request = hex("01 FF 0A 00 64 00 00 00 20 44 01 00");
    let (heard, reply) = stub.exchange(&mut rig.mc().await, &request, |heard| reply_to(heard, 0, &[0x34, 0x12])).await;
    assert_eq!((&heard[..7], body(&heard)), (&hex("5000 00FF FF03 00")[..], &hex(READ_D100)[..]));
    assert_eq!(reply, hex("81 00 34 12"));
}

#[tokio::test]
async fn each_1e_command_becomes_its_3e_counterpart() {
    let (rig, mut stub) = Rig::and_stub("model_code = 0x94").await;
    let mut line = rig.mc().await;
    #[rustfmt::skip]
    let rows = [
        // The 1E request, the 3E body, that one's reply data, and the 1E reply
        ("00 FF 0000 1F000000 2058 0300", "0104 0100 1F00009C 0300", "1010", "80 00 1010"),
        ("01 FF 0000 05000000 4E54 0100", "0104 0000 050000C2 0100", "3412", "81 00 3412"),
        ("01 FF 0000 05000000 4E43 0100", "0104 0000 050000C5 0100", "3412", "81 00 3412"),
        ("00 FF 0000 05000000 5354 0100", "0104 0100 050000C1 0100", "10", "80 00 10"),
        ("00 FF 0000 05000000 4354 0100", "0104 0100 050000C0 0100", "10", "80 00 10"),
        ("00 FF 0000 05000000 5343 0100", "0104 0100 050000C4 0100", "10", "80 00 10"),
        ("00 FF 0000 05000000 4343 0100", "0104 0100 050000C3 0100", "10", "80 00 10"),
        ("00 FF 0000 05000000 2046 0100", "0104 0100 05000093 0100", "10", "80 00 10"),
        ("01 FF 0000 05000000 2052 0100", "0104 0000 050000AF 0100", "3412", "81 00 3412"),
        ("04 FF 0000 0200 94000000 2059 01 2B000000 2042 00", "0214 0100 02 9400009D 01 2B0000A0 00", "", "84 00"),
        ("05 FF 0000 0200 80000000 2059 297B 26000000 2057 3412", "0214 0000 02 00 8000009D 297B 260000B4 3412", "", "85 00"),
        // Block 2 starts at ZR8192, and block 0 is R itself.
        ("17 FF 0000 46000000 2052 0200 0100", "0104 0000 462000B0 0100", "3412", "97 00 3412"),
        ("17 FF 0000 46000000 2052 0000 0100", "0104 0000 460000AF 0100", "3412", "97 00 3412"),
        ("18 FF 0000 00000000 2052 0100 0100 3412", "0114 0000 000000B0 0100 3412", "", "98 00"),
        ("19 FF 0000 0100 01000000 2052 0200 3412", "0214 0000 01 00 012000B0 3412", "", "99 00"),
        ("3B FF 0000 00400000 2052 0100", "0104 0000 004000B0 0100", "3412", "BB 00 3412"),
        ("3C FF 0000 00400000 2052 0100 3412", "0114 0000 004000B0 0100 3412", "", "BC 00"),
        ("13 FF 0000", "0110 0000 0100 00 00", "", "93 00"),
        ("14 FF 0000", "0210 0000 0100", "", "94 00"),
        ("15 FF 0000", "0101 0000", "52303443505520202020202020202020 0048", "95 00 94 00"),
        // A 3E loopback takes only hexadecimal digits.
        ("16 FF 0000 02 00FE", "1906 0000 0400 30304645", "0400 30304645", "96 00 02 00FE"),
    ];
    for (request, sent, answer, expected) in rows {
        let (heard, reply) = stub.exchange(&mut line, &hex(request), |heard| reply_to(heard, 0, &hex(answer))).await;
        assert_eq!((body(&heard), reply), (&hex(sent)[..], hex(expected)), "{request}");
    }
}

#[tokio::test]
async fn each_3e_command_becomes_its_1e_counterpart() {
    let (rig, mut stub) = Rig::and_stub("protocol = '1e'").await;
    let mut line = rig.mc().await;
    #[rustfmt::skip]
    let rows = [
        // The 3E body, the 1E command and arguments, that one's reply, and the 3E reply data
        ("0214 0100 02 9400009D 01 2B0000A0 00", "04 0200 94000000 2059 01 2B000000 2042 00", "84 00", ""),
        ("0214 0000 01 01 260000B4 3412 640000A8 01000200", "05 0300 26000000 2057 3412 64000000 2044 0100 65000000 2044 0200", "85 00", ""),
        ("0104 0000 004000B0 0100", "3B 00400000 2052 0100", "BB 00 3412", "3412"),
        ("0114 0000 004000B0 0100 3412", "3C 00400000 2052 0100 3412", "BC 00", ""),
        ("0110 0000 0100 00 00", "13", "93 00", ""),
        ("0210 0000 0100", "14", "94 00", ""),
        ("0101 0000", "15", "95 00 F3 00", "465833552F4658335543202020202020 F300"),
        ("1906 0000 0200 4142", "16 02 4142", "96 00 02 4142", "0200 4142"),
    ];
    for (request, sent, answer, expected) in rows {
        let (heard, reply) = stub.exchange(&mut line, &mc(request), |_| hex(answer)).await;
        assert_eq!((heard[1], without_route(&heard)), (0xFF, hex(sent)), "{request}");
        assert_eq!(reply, reply_to(&mc(request), 0, &hex(expected)), "{request}");
    }
}

#[tokio::test]
async fn a_1e_clients_d9000_and_m9000_are_sd1000_and_sm1000() {
    let (rig, plc) = Rig::and_plc(Mc3e(Binary), "").await;
    let mut line = rig.mc().await;
    for request in [
        "01 FF 0000 27230000 2044 0100",
        "01 FF 0000 28230000 2044 0000",
        "01 FF 0000 28240000 2044 0100",
        "02 FF 0000 27240000 204D 0100 10",
        "01 FF 0000 28230000 204D 0100",
    ] {
        line.ask_1e(&hex(request)).await.unwrap();
    }
    // D8999-D9000 and D9255-D9256 lie in two devices.
    assert_eq!(line.ask_1e(&hex("01 FF 0000 27230000 2044 0200")).await, Err(0x58));
    assert_eq!(line.ask_1e(&hex("01 FF 0000 27240000 2044 0200")).await, Err(0x58));
    assert_eq!(plc.requests(), ["0401 D8999x1", "0401 SD1000x256", "0401 D9256x1", "1401 SM1255x1", "0401 SM1000x1"]);
}

#[tokio::test]
async fn another_dialects_d9000_never_lands_on_a_special_register() {
    let (rig, plc) = Rig::and_plc(Mc1e(Binary), "").await;
    let mut line = rig.mc().await;
    for request in [
        "0114 0000 282300A8 0100 0100",
        "0114 0000 272300A8 0200 0100 0200",
        "0114 0100 27240090 0100 10",
        // One word from M8992 reaches M9007.
        "0114 0000 20230090 0100 FFFF",
        "0214 0000 02 00 000000A8 0100 282300A8 0100",
        // The first pieces of this one would be in order.
        "0104 0000 401F00A8 E903",
        // SD999 has no 1E name.
        "0104 0000 E70300A9 0100",
    ] {
        assert_eq!(line.ask_mc(&mc(request)).await, Err(0xC056), "{request}");
    }
    assert_eq!(rig.modbus().await.ask_modbus(&modbus("06 2328 0001")).await, Err(0x02));
    assert_eq!(plc.requests(), [""; 0]);

    line.ask_mc(&mc("0114 0000 E80300A9 0100 0700")).await.unwrap();
    line.ask_mc(&mc("0104 0000 F8030091 0100")).await.unwrap();
    assert_eq!(plc.requests(), ["03 D9000x1", "01 M9016x1"]);
}

#[tokio::test]
async fn d9000_does_not_reach_an_a_cpu_behind_a_qe71_either() {
    let (rig, plc) = Rig::and_plc(Mc3e(Binary), "cpu = 'a'").await;
    let mut line = rig.mc().await;
    assert_eq!(line.ask_mc(&mc("0114 0200 28230000A800 0100 0100")).await, Err(0xC056));
    // L9000 and S9000
    for device in ["28230092", "28230098"] {
        assert_eq!(line.ask_mc(&mc(&format!("0114 0100 {device} 0100 10"))).await, Err(0xC056));
    }
    assert_eq!(rig.modbus().await.ask_modbus(&modbus("06 2328 0001")).await, Err(0x02));
    assert_eq!(plc.requests(), [""; 0]);
}

#[tokio::test]
async fn words_of_bits_that_do_not_start_at_a_multiple_of_16_go_to_1e_as_bits() {
    let (rig, plc) = Rig::and_plc(Mc1e(Ascii), "").await;
    let mut line = rig.mc().await;
    assert_eq!(line.ask_mc(&mc("0114 0000 05000090 0100 0380")).await, data(""));
    assert_eq!(plc.get("M", 4, 18), [0, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0]);
    assert_eq!(line.ask_mc(&mc("0104 0000 06000090 0100")).await, data("0140"));
    assert_eq!(plc.requests(), ["02 M5x16", "00 M6x16"]);
}

#[tokio::test]
async fn a_1e_random_write_of_timer_contacts_avoids_the_3e_command_that_refuses_them() {
    let (rig, plc) = Rig::and_plc(Mc3e(Binary), "").await;
    assert_eq!(rig.mc().await.ask_1e(&hex("05 FF 0000 0100 10000000 5354 0100")).await, data(""));
    assert_eq!(plc.get("TS", 16, 2), [1, 0]);
}

#[tokio::test]
async fn what_1e_cannot_say_is_refused_and_not_sent() {
    let (rig, stub) = Rig::and_stub("protocol = '1e'\ncpu = 'fx3'").await;
    let mut line = rig.mc().await;
    for (request, end_code) in [
        // PAUSE, a RUN that clears, and buffer memory
        ("0310 0000 0100", 0xC059),
        ("0110 0000 0100 02 00", 0xC059),
        ("1306 0000 78000000 0100", 0xC059),
        // L0, W0, U3\G1, and the 32-bit counter C200
        ("0104 0100 00000092 0100", 0xC05B),
        ("0104 0000 000000B4 0100", 0xC05B),
        ("0104 8000 0000 010000AB 0000 0300 F8 0100", 0xC05B),
        ("0104 0000 C70000C5 0200", 0xC056),
    ] {
        assert_eq!(line.ask_mc(&mc(request)).await, Err(end_code), "{request}");
    }
    // A program read keeps its code.
    assert_eq!(line.ask_1e(&text("0A FF 0000 0064 04 00")).await, Err(0x50));
    assert!(stub.has_heard_nothing());
}

#[tokio::test]
async fn what_only_1e_can_say_is_refused_for_other_stations() {
    let (rig, mut stub) = Rig::and_stub("").await;
    let mut line = rig.mc().await;
    assert_eq!(line.ask_1e(&hex("0E FF 0000 F00700 04 13 00")).await, Err(0x50));
    assert_eq!(line.ask_1e(&hex("17 FF 0000 FF1F0000 2052 0100 0200")).await, Err(0x58));
    assert_eq!(line.ask_1e(&hex("17 FF 0000 00000000 2044 0100 0100")).await, Err(0x56));
    assert!(stub.has_heard_nothing());
    // Without `model_code`, an R04's 4800h is not cut down to one byte.
    let model = hex("52303443505520202020202020202020 0048");
    assert_eq!(stub.exchange(&mut line, &hex("15 FF 0000"), |heard| reply_to(heard, 0, &model)).await.1, hex("95 50"));
}

#[tokio::test]
async fn a_1e_reply_of_the_wrong_kind_or_length_is_an_error() {
    for answer in ["80 00 3412", "81 00 3412 7856", "D000 00FF FF03 00 0400 0000 3412"] {
        let (rig, mut stub) = Rig::and_stub("protocol = '1e'").await;
        let (_, reply) = stub.exchange(&mut rig.mc().await, &mc(READ_D100), |_| hex(answer)).await;
        assert_eq!(reply[9..11], [0x82, 0xC0], "{answer}");
    }
}

#[tokio::test]
async fn what_trails_a_1e_error_does_not_begin_the_next_reply() {
    let (rig, mut stub) = Rig::and_stub("protocol = '1e'").await;
    let mut line = rig.mc().await;
    line.send(&mc(READ_D100)).await;
    let refused = stub.next().await;
    refused.answer(&hex("81 57")).await;
    assert_eq!(line.outcome().await, Err(0xC056));

    line.send(&mc(READ_D100)).await;
    let next = stub.next().await;
    refused.answer(&hex("0000")).await;
    next.answer(&hex("81 00 3412")).await;
    assert_eq!(line.outcome().await, data("3412"));
}

/// The command and arguments of a binary 1E frame.
fn without_route(frame: &[u8]) -> Vec<u8> {
    [&frame[..1], &frame[4..]].concat()
}

/// Running numbers skip the blocks that a cassette lacks, so block 10 need not start at 9 x 8192.
#[tokio::test]
async fn between_1e_ends_a_block_is_never_turned_into_a_running_number() {
    let (rig, mut stub) = Rig::and_stub("protocol = '1e'\ncpu = 'a'").await;
    let (mut first, mut second, mut third) = (rig.mc().await, rig.mc().await, rig.mc().await);
    let read = |number: u8| hex(&format!("17 FF 0000 {number:02X}000000 2052 0A00 0100"));

    // One entry more than the module takes, which is for it to judge.
    let write = hex(&format!("19 FF 0000 2900 {}", "00000000 2052 0A00 3412".repeat(41)));
    first.send(&write).await;
    let heard = stub.next().await;
    assert_eq!(without_route(&heard.frame), without_route(&write));
    second.enqueue(&read(0)).await;
    third.enqueue(&read(1)).await;
    heard.answer(&hex("99 00")).await;
    for number in [0, 1] {
        let heard = stub.next().await;
        assert_eq!(without_route(&heard.frame), without_route(&read(number)));
        heard.answer(&hex("97 00 0000")).await;
    }

    assert_eq!(first.receive().await, hex("99 00"));
    for (request, reply) in
        [("1A FF 0000 0200 05000000 2052 0A00 03000000 2052 0A00", "9A 00"), ("1B FF 0000", "9B 00 0500 0300")]
    {
        first.send(&hex(request)).await;
        for number in [5, 3] {
            let heard = stub.next().await;
            assert_eq!(without_route(&heard.frame), without_route(&read(number)));
            heard.answer(&[0x97, 0, number, 0]).await;
        }
        assert_eq!(first.receive().await, hex(reply));
    }
}

#[tokio::test]
async fn model_code_also_holds_for_a_1e_station_of_the_clients_own_code() {
    let (rig, mut stub) = Rig::and_stub("protocol = '1e'\nmodel_code = 0xF3").await;
    let (_, reply) = stub.exchange(&mut rig.mc().await, &hex("15 FF 0000"), |_| hex("95 00 94 00")).await;
    assert_eq!(reply, hex("95 00 F3 00"));
}
