//! Each way round `writable`, at a listener's gate and at a station's.

use melrelay::Relay;

use crate::{
    rig::*,
    support::{Peer, Port, hex, start},
};

const RANGES: &str = "writable = ['D100-D199', 'M0-M39', 'D9000', 'SD1001']";

/// The listener has full access, so that only `writable` can be what refuses.
async fn behind_each_gate() -> [(Relay, Peer, Recorder); 2] {
    let behind = async |listener_keys: &str, station_keys: &str| {
        let plc = Recorder::start().await;
        let text = listener("mc", &format!("access = 'full'\n{listener_keys}")) + &station(plc.address, station_keys);
        let relay = start(&text).await;
        let client = Peer::of(&relay).await;
        (relay, client, plc)
    };
    [behind(RANGES, "").await, behind("", RANGES).await]
}

async fn check(cases: &[(&str, u16)]) {
    for (_relay, mut client, plc) in behind_each_gate().await {
        for &(body, code) in cases {
            plc.expect(&mut client, body, code).await;
        }
    }
}

#[tokio::test]
async fn the_whole_range_of_a_batch_write_counts() {
    check(&[
        ("01 14 00 00 C6 00 00 A8 02 00 01 00 02 00", DONE),
        ("01 14 00 00 C7 00 00 A8 02 00 01 00 02 00", DENIED),
        ("01 14 00 00 63 00 00 A8 02 00 01 00 02 00", DENIED),
        // M38-M39, and M39-M40
        ("01 14 01 00 26 00 00 90 02 00 11", DONE),
        ("01 14 01 00 27 00 00 90 02 00 11", DENIED),
        // W100 has the number of D100
        ("01 14 00 00 64 00 00 B4 01 00 01 00", DENIED),
    ])
    .await;
}

#[tokio::test]
async fn the_iq_r_format_is_judged_by_all_32_bits() {
    check(&[
        ("01 14 02 00 64 00 00 00 A8 00 01 00 01 00", DONE),
        ("01 14 02 00 64 00 00 01 A8 00 01 00 01 00", DENIED),
    ])
    .await;
}

#[tokio::test]
async fn a_word_of_bits_is_sixteen_points() {
    check(&[
        ("01 14 00 00 18 00 00 90 01 00 FF FF", DONE),
        ("01 14 00 00 19 00 00 90 01 00 FF FF", DENIED),
        ("02 14 00 00 01 00 20 00 00 90 FF FF", DENIED),
    ])
    .await;
}

#[tokio::test]
async fn both_words_of_a_double_word_count() {
    check(&[
        ("02 14 00 00 00 01 C6 00 00 A8 01 00 02 00", DONE),
        ("02 14 00 00 00 01 C7 00 00 A8 01 00 02 00", DENIED),
        // M8-M39, and M9-M40
        ("02 14 00 00 00 01 08 00 00 90 01 00 02 00", DONE),
        ("02 14 00 00 00 01 09 00 00 90 01 00 02 00", DENIED),
    ])
    .await;
}

#[tokio::test]
async fn each_random_entry_counts() {
    check(&[
        ("02 14 00 00 03 00 64 00 00 A8 01 00 65 00 00 A8 02 00 C7 00 00 A8 03 00", DONE),
        ("02 14 00 00 03 00 64 00 00 A8 01 00 00 00 00 A8 02 00 C7 00 00 A8 03 00", DENIED),
        ("02 14 01 00 02 00 00 00 90 01 27 00 00 90 01", DONE),
        ("02 14 01 00 02 00 00 00 90 01 00 00 00 9D 01", DENIED),
    ])
    .await;
}

#[tokio::test]
async fn each_block_counts() {
    check(&[
        ("06 14 00 00 01 01 64 00 00 A8 01 00 07 00 10 00 00 90 01 00 FF FF", DONE),
        ("06 14 00 00 01 01 64 00 00 A8 01 00 07 00 10 00 00 90 02 00 FF FF FF FF", DENIED),
        ("06 14 00 00 02 00 64 00 00 A8 01 00 07 00 C7 00 00 A8 02 00 01 00 02 00", DENIED),
    ])
    .await;
}

#[tokio::test]
async fn a_write_that_the_relay_cannot_see_through_is_denied() {
    check(&[
        // D100Z0, @D100, and J1\W100
        ("01 14 80 00 00 40 64 00 00 A8 00 00 00 00 00 01 00 07 00", DENIED),
        ("01 14 80 00 00 08 64 00 00 A8 00 00 00 00 00 01 00 07 00", DENIED),
        ("01 14 80 00 00 00 64 00 00 A8 00 00 01 00 F9 01 00 07 00", DENIED),
        // Both label writes
        ("1A 14 00 00 01 00 00 00 01 00 41 00 01 00 02 00 07 00", DENIED),
        ("1B 14 00 00 01 00 00 00 01 00 41 00 02 00 07 00", DENIED),
        // More data than its count says, an unknown subcommand, and an unknown command
        ("01 14 00 00 C7 00 00 A8 01 00 01 00 02 00", DENIED),
        ("01 14 04 00 64 00 00 A8 01 00 01 00", DENIED),
        ("77 77 00 00", DENIED),
        // RUN that clears the devices, and latch clear
        ("01 10 00 00 01 00 02 00", DENIED),
        ("05 10 00 00 01 00", DENIED),
    ])
    .await;
}

#[tokio::test]
async fn d9000_in_a_1e_frame_is_sd1000() {
    for (_relay, mut client, plc) in behind_each_gate().await {
        client.send(&hex("03 FF 00 00 28 23 00 00 20 44 01 00 07 00")).await;
        assert_eq!(client.take(2).await, hex("83 55"));
        client.send(&hex("03 FF 00 00 29 23 00 00 20 44 01 00 07 00")).await;
        assert_eq!(client.take(2).await, hex("83 00"));
        assert_eq!(plc.take(), [hex("01 14 00 00 E9 03 00 A9 01 00 07 00")]);
    }
}

#[tokio::test]
async fn a_write_that_would_be_split_is_denied_before_its_first_part() {
    let plc = Recorder::start().await;
    let relay = start(&(listener("mc", "") + &station(plc.address, "cpu = 'qnu'\nwritable = ['D0-D998']"))).await;
    let thousand_words = format!("01 14 00 00 00 00 00 A8 E8 03 {}", "00".repeat(2000));
    plc.expect(&mut Peer::of(&relay).await, &thousand_words, DENIED).await;
}

#[tokio::test]
async fn every_modbus_function_that_writes_is_checked() {
    // On the default assignment holding:100 is D100, and coil:0 is Y0.
    let gates = [("writable = ['holding:100-199', 'coil:0-7']", ""), ("", "writable = ['D100-D199', 'Y0-Y7']")];
    for (listener_keys, station_keys) in gates {
        let plc = Recorder::start().await;
        let relay = start(&(listener("modbus", listener_keys) + &station(plc.address, station_keys))).await;
        let mut client = Peer::of(&relay).await;
        let mut ask = async |pdu: &str| {
            let frame = [&[0, 1, 0, 0, 0, hex(pdu).len() as u8 + 1, 1], &hex(pdu)[..]].concat();
            client.ask_modbus(&frame).await.split_off(7)
        };
        for pdu in [
            "05 00 08 FF 00",
            "06 00 C8 00 01",
            "0F 00 00 00 09 02 FF 01",
            "10 00 C7 00 02 04 00 01 00 02",
            "15 09 06 00 00 00 64 00 01 00 07",
            "16 00 C8 00 F2 00 25",
            "17 00 64 00 01 00 C8 00 01 02 00 FF",
        ] {
            assert_eq!(ask(pdu).await, [hex(pdu)[0] | 0x80, 0x01], "{pdu}");
        }
        assert_eq!(ask("06 00 C7 00 01").await, hex("06 00 C7 00 01"));
        assert_eq!(plc.take(), [hex("01 14 00 00 C7 00 00 A8 01 00 01 00")]);
    }
}

#[tokio::test]
async fn an_ascii_number_is_written_where_the_gate_has_read_it() {
    let port = Port::open().await;
    let far = start(&(listener("relay", "") + &station(port.address(), "code = 'ascii'\nzr_radix = 'decimal'"))).await;
    let hop = station(far.addresses()[0], "protocol = 'relay'\nwritable = ['ZR16']");
    let near = start(&(listener("mc", "") + &hop)).await;
    let mut client = Peer::of(&near).await;
    client.send(b"500000FF03FF00001C000014010000ZR00001000010007").await;
    assert_eq!(port.accept().await.mc_frame().await[22..], *b"14010000ZR00001600010007");
}
