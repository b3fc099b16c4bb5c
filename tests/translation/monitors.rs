//! Monitor lists belong to a client, and never reach the PLC as such.

use crate::{
    peers::{
        Code::{Ascii, Binary},
        Frames::{Mc1e, Mc3e},
        Limits, Plc, Rig, Transport, body, data, mc, mc_ascii, mc_to, reply_to, station, text,
    },
    support::hex,
};

const MONITOR: &str = "0208 0000";

#[tokio::test]
async fn each_client_monitors_its_own_list_also_across_a_relay_link() {
    for transport in Transport::BOTH {
        let plc = Plc::start(Mc3e(Binary), Transport::Tcp, Limits::NONE).await;
        plc.set("D", 1, &[0x11, 0x22, 0x33]);
        for rig in [Rig::to(plc.address, "").await, Rig::across(transport, plc.address, "").await] {
            let (mut first, mut second) = (rig.mc_over(transport).await, rig.mc_over(transport).await);
            assert_eq!(first.ask_mc(&mc("0108 0000 01 00 010000A8")).await, data(""));
            assert_eq!(second.ask_mc(&mc(MONITOR)).await, Err(0xC05D));
            assert_eq!(second.ask_mc(&mc_ascii("0801 0000 00 01 D*000002")).await, data(""));
            assert_eq!(first.ask_mc(&mc(MONITOR)).await, data("1100"));
            assert_eq!(second.ask_mc(&mc_ascii("0802 0000")).await, Ok(text("00330022")));
            assert_eq!(plc.requests(), ["0403 D1x1", "0403 D2x2", "0403 D1x1", "0403 D2x2"]);
        }
    }
}

#[tokio::test]
async fn a_client_has_a_list_for_each_station_and_the_last_registration_wins() {
    let plc = Plc::start(Mc3e(Binary), Transport::Tcp, Limits::NONE).await;
    plc.set("D", 1, &[0x11, 0x22, 0x33]);
    let rig = Rig::with("", &(station("1/1", plc.address, "") + &station("1/2", plc.address, ""))).await;
    let mut line = rig.mc().await;
    for (route, device) in [("00FF", "010000A8"), ("0102", "020000A8"), ("0101", "030000A8")] {
        line.ask_mc(&mc_to(route, &format!("0108 0000 01 00 {device}"))).await.unwrap();
    }
    assert_eq!(line.ask_mc(&mc(MONITOR)).await, data("3300"));
    assert_eq!(line.ask_mc(&mc_to("0102", MONITOR)).await, data("2200"));
}

#[tokio::test]
async fn a_list_that_the_plc_refuses_is_not_kept() {
    let (rig, mut stub) = Rig::and_stub("").await;
    let mut line = rig.mc().await;
    let refusal = |heard: &[u8]| reply_to(heard, 0x4031, &hex("00FF FF03 00 0304 0000"));
    let (_, reply) = stub.exchange(&mut line, &mc("0108 0000 01 00 FFFF0FA8"), refusal).await;
    assert_eq!((&reply[9..11], &body(&reply)[5..]), (&hex("3140")[..], &hex("0108 0000")[..]));
    assert_eq!(line.ask_mc(&mc(MONITOR)).await, Err(0xC05D));
}

#[tokio::test]
async fn a_1e_client_has_three_lists_on_any_station() {
    for frames in [Mc3e(Binary), Mc1e(Binary), Mc1e(Ascii)] {
        let (rig, plc) = Rig::and_plc(frames, "").await;
        plc.set("M", 5, &[1]);
        plc.set("D", 7, &[0x1234]);
        plc.set("ZR", 8192 + 9, &[0x5678]);
        let mut line = rig.mc().await;
        assert_eq!(line.ask_1e(&hex("08 FF 0000")).await, Err(0x57));
        for (request, reply) in [
            ("06 FF 0000 0300 05000000 204D 00000000 2059 05000000 204D", ""),
            ("07 FF 0000 0200 07000000 2044 00000000 204D", ""),
            ("1A FF 0000 0100 09000000 2052 0200", ""),
            ("08 FF 0000", "10 10"),
            ("09 FF 0000", "3412 2000"),
            ("1B FF 0000", "7856"),
        ] {
            assert_eq!(line.ask_1e(&hex(request)).await, data(reply), "{request} to {frames:?}");
        }
    }
}
