//! A station's own refusal on its way to a client of each protocol.

use crate::{
    peers::{Outcome, READ_1E, READ_D100, Rig, Stub, Transport::Udp, mc, modbus, reply_to, text, with_pdu},
    support::hex,
};

/// What a 3E, a 1E and a MODBUS client get when the station answers their reads with `answer`.
async fn outcomes(rig: &Rig, stub: &mut Stub, answer: impl Fn(&[u8]) -> Vec<u8>) -> [Outcome; 3] {
    let (mut line, mut modbus_line) = (rig.mc().await, rig.modbus().await);
    let clients = async {
        [
            line.ask_mc(&mc(READ_D100)).await,
            line.ask_1e(&hex(READ_1E)).await,
            modbus_line.ask_modbus(&modbus("03 0064 0001")).await,
        ]
    };
    let station = async {
        for _ in 0..3 {
            let heard = stub.next().await;
            heard.answer(&answer(&heard.frame)).await;
        }
    };
    tokio::join!(clients, station).0
}

#[tokio::test]
async fn a_3e_end_code_passes_unchanged_or_becomes_the_nearest() {
    let (rig, mut stub) = Rig::and_stub("").await;
    for (end_code, in_1e, exception) in [
        (0xC059, 0x50, 0x01),
        (0x4001, 0x50, 0x01),
        (0xC050, 0x54, 0x03),
        // The QJ71MT91 gives 04 for a write that is refused during RUN.
        (0x0055, 0x55, 0x04),
        (0x4010, 0x55, 0x04),
        (0xC201, 0x55, 0x04),
        (0xC05B, 0x56, 0x02),
        (0x4030, 0x56, 0x02),
        (0xC056, 0x58, 0x02),
        (0x4031, 0x58, 0x02),
        (0xC051, 0x57, 0x03),
        (0xC054, 0x57, 0x03),
        (0xC061, 0x57, 0x03),
        (0x4032, 0x58, 0x04),
        // An FX5 says this of a device that it lacks.
        (0xC05C, 0x58, 0x02),
        (0xC05E, 0x60, 0x0B),
        (0xC0B2, 0x5B11, 0x06),
        (0x4A00, 0x5B10, 0x0A),
        (0xC0D3, 0x5B10, 0x0A),
        (0xC082, 0x5B20, 0x0B),
        (0xF7C1, 0x5B20, 0x0B),
        (0x4043, 0x5B12, 0x04),
        (0x4080, 0x5B11, 0x04),
    ] {
        let refusal = |heard: &[u8]| reply_to(heard, end_code, &hex("00FF FF03 00 0104 0000"));
        assert_eq!(outcomes(&rig, &mut stub, refusal).await, [end_code, in_1e, exception].map(Err), "{end_code:04X}");
    }
}

#[tokio::test]
async fn a_1e_end_code_passes_unchanged_or_becomes_the_nearest() {
    // On UDP the relay need not dial again after each error.
    let mut stub = Stub::open(Udp).await;
    let rig = Rig::to(stub.address, "protocol = '1e'\ntransport = 'udp'").await;
    for (answer, end_code, in_1e, exception) in [
        ("50", 0xC059, 0x50, 0x01),
        ("54", 0xC050, 0x54, 0x03),
        ("55", 0x0055, 0x55, 0x04),
        ("56", 0xC05B, 0x56, 0x02),
        ("57", 0xC056, 0x57, 0x02),
        ("58 0000", 0xC056, 0x58, 0x02),
        ("59", 0xC05B, 0x59, 0x02),
        ("60", 0xC05E, 0x60, 0x0B),
        ("5B 10 00", 0xC0D6, 0x5B10, 0x0A),
        ("5B 10", 0xC0D6, 0x5B10, 0x0A),
        ("5B 12 00", 0x4043, 0x5B12, 0x04),
        ("5B 18 00", 0xC05F, 0x5B18, 0x04),
        ("5B 20 00", 0xC082, 0x5B20, 0x0B),
        ("5B 31 40", 0x4031, 0x40_5B31, 0x02),
    ] {
        let refusal = |_: &[u8]| hex(&format!("81 {answer}"));
        assert_eq!(outcomes(&rig, &mut stub, refusal).await, [end_code, in_1e, exception].map(Err), "{answer}");
    }
}

#[tokio::test]
async fn an_abnormal_code_of_either_width_changes_code() {
    let (rig, mut stub) = Rig::and_stub("protocol = '1e'\ncode = 'ascii'").await;
    let mut line = rig.mc().await;
    for (answer, expected) in [("81 5B 10 00", "81 5B 10 00"), ("81 5B 4031", "81 5B 3140")] {
        let (_, reply) = stub.exchange(&mut line, &hex(READ_1E), |_| text(answer)).await;
        assert_eq!(reply, hex(expected));
    }
}

#[tokio::test]
async fn a_modbus_exception_passes_unchanged_or_becomes_the_nearest() {
    let (rig, mut stub) = Rig::and_stub("protocol = 'modbus'").await;
    for (exception, end_code, in_1e) in [
        (0x01, 0xC059, 0x50),
        (0x02, 0xC056, 0x58),
        (0x03, 0xC051, 0x57),
        (0x04, 0xC05F, 0x5B11),
        (0x06, 0xC0B2, 0x5B11),
        (0x0A, 0xC080, 0x5B10),
        (0x0B, 0xC05E, 0x60),
        (0x7E, 0xC05F, 0x5B11),
    ] {
        let refusal = |heard: &[u8]| with_pdu(heard, &[0x83, exception]);
        assert_eq!(outcomes(&rig, &mut stub, refusal).await, [end_code, in_1e, exception.into()].map(Err));
    }
}
