//! Frames in pieces, frames in bulk, and what is not a frame.

use std::time::Duration;

use tokio::time::sleep;

use crate::{
    peers::{
        Code::{Ascii, Binary},
        Frames::{Mc1e, Mc3e, Mc4e, Modbus},
        READ_1E, READ_D100, Rig, Stub,
        Transport::{Tcp, Udp},
        data, framed, mc, mc_ascii, mc_to, modbus, parts, reply_to, station, text, use_virtual_time, with_pdu,
    },
    simulated,
    support::{Peer, Port, hex},
};

/// In virtual time, long enough for the relay to read what has come.
const A_MOMENT: Duration = Duration::from_millis(5);

/// A write of 1234h to D100 and a read of it, with their replies, in each dialect of an `mc` listener.
fn mc_exchanges() -> Vec<(Vec<u8>, Vec<u8>)> {
    let binary = [
        ("03 FF 0000 64000000 2044 0100 3412", "83 00"),
        (READ_1E, "81 00 3412"),
        ("5000 00FF FF03 00 0C00 0000 0104 0000 640000A8 0100", "D000 00FF FF03 00 0400 0000 3412"),
        ("5400 0102 0000 00FF FF03 00 0C00 0000 0104 0000 640000A8 0100", "D400 0102 0000 00FF FF03 00 0400 0000 3412"),
    ];
    let ascii = [
        ("03 FF 0000 4420 00000064 0100 1234", "83 00"),
        ("01 FF 0000 4420 00000064 0100", "81 00 1234"),
        ("5000 00FF 03FF 00 0018 0000 0401 0000 D*000100 0001", "D000 00FF 03FF 00 0008 0000 1234"),
        ("5400 0201 0000 00FF 03FF 00 0018 0000 0401 0000 D*000100 0001", "D400 0201 0000 00FF 03FF 00 0008 0000 1234"),
    ];
    let binary = binary.map(|(request, reply)| (hex(request), hex(reply)));
    [binary, ascii.map(|(request, reply)| (text(request), text(reply)))].concat()
}

async fn to_simulator() -> Rig {
    Rig::with("", &simulated("1/1")).await
}

#[tokio::test]
async fn a_request_may_be_cut_anywhere_and_the_dialect_may_change_with_each_frame() {
    use_virtual_time();
    let rig = to_simulator().await;
    let by_modbus =
        vec![(modbus("10 0064 0001 02 1234"), modbus("10 0064 0001")), (modbus("03 0064 0001"), modbus("03 02 1234"))];
    for (mut line, exchanges) in [(rig.mc().await, mc_exchanges()), (rig.modbus().await, by_modbus)] {
        for (request, reply) in exchanges {
            let in_two = (1..request.len()).map(|cut| vec![&request[..cut], &request[cut..]]);
            for pieces in in_two.chain([request.chunks(1).collect()]) {
                for piece in &pieces {
                    line.send(piece).await;
                    sleep(A_MOMENT).await;
                }
                assert_eq!(line.receive().await, reply, "{pieces:02X?}");
            }
        }
    }
}

#[tokio::test]
async fn a_segment_may_end_one_request_and_begin_the_next() {
    use_virtual_time();
    let rig = to_simulator().await;
    // 4E replies need not keep their place among the others.
    let (requests, replies): (Vec<_>, Vec<_>) =
        mc_exchanges().into_iter().filter(|(request, _)| request[0] != 0x54 && request[1] != b'4').unzip();
    let (requests, replies, mut client) =
        (requests.concat(), replies.concat(), Peer::connect(rig.address(false, Tcp)).await);
    for cut in 1..requests.len() {
        client.send(&requests[..cut]).await;
        sleep(A_MOMENT).await;
        client.send(&requests[cut..]).await;
        assert_eq!(client.take(replies.len()).await, replies, "cut at {cut}");
    }
}

#[tokio::test]
async fn a_reply_that_is_cut_anywhere_reaches_the_client_in_one_write() {
    use_virtual_time();
    for frames in [Mc3e(Binary), Mc3e(Ascii), Mc4e(Binary), Mc4e(Ascii), Mc1e(Binary), Mc1e(Ascii), Modbus] {
        let (rig, mut stub) = Rig::and_stub(&frames.keys()).await;
        let mut line = rig.mc().await;
        for cut in 1.. {
            line.send(&mc(READ_D100)).await;
            let heard = stub.next().await;
            let reply = match frames {
                Mc1e(Binary) => hex("81 00 3412"),
                Mc1e(Ascii) => text("81 00 1234"),
                Mc3e(Ascii) | Mc4e(Ascii) => reply_to(&heard.frame, 0, b"1234"),
                Modbus => with_pdu(&heard.frame, &hex("03 02 1234")),
                _ => reply_to(&heard.frame, 0, &[0x34, 0x12]),
            };
            heard.answer(&reply[..cut]).await;
            sleep(A_MOMENT).await;
            heard.answer(&reply[cut..]).await;
            assert_eq!(line.outcome().await, data("3412"), "{frames:?} cut at {cut}");
            if cut == reply.len() {
                break;
            }
        }
    }
}

#[tokio::test]
async fn a_thousand_pipelined_requests_run_in_order() {
    let rig = to_simulator().await;
    let (mut mc_client, mut modbus_client) =
        (Peer::connect(rig.address(false, Tcp)).await, Peer::connect(rig.address(true, Tcp)).await);
    let count_to_500 =
        |exchange: &dyn Fn(u16) -> [Vec<u8>; 2]| (0..500).flat_map(exchange).collect::<Vec<_>>().concat();
    let write = |value: u16| mc(&format!("0114 0000 640000A8 0100 {:04X}", value.swap_bytes()));
    mc_client.send(&count_to_500(&|value| [write(value), hex(READ_1E)])).await;
    let expected = count_to_500(&|value| [reply_to(&mc(""), 0, &[]), [[0x81, 0], value.to_le_bytes()].concat()]);
    assert_eq!(mc_client.take(expected.len()).await, expected);

    let numbered = |id: u16, pdu: &str| [&id.to_be_bytes(), &modbus(pdu)[2..]].concat();
    let write = |value: u16| numbered(2 * value, &format!("06 0064 {value:04X}"));
    modbus_client.send(&count_to_500(&|value| [write(value), numbered(2 * value + 1, "03 0064 0001")])).await;
    let mut replies = Vec::new();
    for _ in 0..1000 {
        replies.push(modbus_client.modbus_frame().await);
    }
    // The transaction id comes first, so this sorts them by it.
    replies.sort();
    assert_eq!(
        replies.concat(),
        count_to_500(&|value| [write(value), numbered(2 * value + 1, &format!("03 02 {value:04X}"))])
    );
}

#[tokio::test]
async fn sixty_four_requests_of_one_client_can_be_in_flight_and_answered_in_any_order() {
    let port = Port::open().await;
    let rig = Rig::to(port.address(), "protocol = '4e'\npipeline = 64\nmerge = false").await;
    let read = |number: u8| mc(&format!("0104 0000 {number:02X}0000A8 0100"));
    let mut client = Peer::connect(rig.address(false, Tcp)).await;
    client.send(&(0..64).flat_map(read).collect::<Vec<u8>>()).await;
    let (mut plc, mut in_flight) = (port.accept().await, Vec::new());
    for _ in 0..64 {
        in_flight.push(plc.mc_frame().await);
    }
    for request in in_flight.iter().rev() {
        plc.send(&reply_to(request, 0, &[parts(request).2[4], 0])).await;
    }
    for number in 0..64 {
        assert_eq!(client.mc_frame().await, reply_to(&read(number), 0, &[number, 0]));
    }
}

#[tokio::test]
async fn a_3e_reply_waits_its_turn_and_a_4e_reply_does_not() {
    let mut slow = Stub::open(Tcp).await;
    let rig = Rig::with("", &(station("1/1", slow.address, "") + &simulated("1/2"))).await;
    let mut client = Peer::connect(rig.address(false, Tcp)).await;
    let requests =
        [mc(READ_D100), mc_to("0102", READ_D100), framed(&hex("5400 0700 0000 0102 FF03 00"), 0, &hex(READ_D100))];
    client.send(&requests.concat()).await;
    assert_eq!(client.mc_frame().await, reply_to(&requests[2], 0, &[0, 0]));
    slow.next().await.succeed("0100").await;
    assert_eq!(client.mc_frame().await, reply_to(&requests[0], 0, &[1, 0]));
    assert_eq!(client.mc_frame().await, reply_to(&requests[1], 0, &[0, 0]));
}

#[tokio::test]
async fn a_malformed_frame_that_can_be_framed_gets_an_error_and_the_client_goes_on() {
    let rig = to_simulator().await;
    for mut line in [rig.mc().await, rig.mc_over(Udp).await] {
        for (request, end_code) in [
            (hex("5000 00FF FF03 00 0000"), 0xC061),
            (mc(""), 0xC061),
            (mc("0104 0000 640000A8"), 0xC061),
            (mc("0104 0000 640000A8 0100 00"), 0xC061),
            (mc("0114 0000 640000A8 0200 3412"), 0xC061),
            (mc_ascii("04G1 0000 D*000100 0001"), 0xC050),
            (mc_ascii("0401 0000 D*00010A 0001"), 0xC050),
            (mc_ascii("0401 0000 Q*000100 0001"), 0xC05B),
        ] {
            let reply = line.ask(&request).await;
            assert_eq!(parts(&reply).1, end_code, "{request:02X?}");
        }
        assert_eq!(line.ask_1e(&text("01 FG 0000 4420 00000064 0100")).await, Err(0x54));
        assert_eq!(line.ask_1e(&hex("02 FF 0000 64000000 204D 0100 20")).await, Err(0x58));
        assert_eq!(line.ask_mc(&mc(READ_D100)).await, data("0000"));
    }
}

#[tokio::test]
async fn what_cannot_be_framed_closes_that_connection_alone() {
    let rig = to_simulator().await;
    let mut bystander = rig.mc().await;
    for (is_modbus, sent, last_words) in [
        (false, text("GET_/_HTTP/1.1"), vec![]),
        (false, hex("5001 00FF FF03 00 0C00"), vec![]),
        (false, text("5000 00FF 03FF 00 00G0"), vec![]),
        (
            false,
            hex("5000 00FF FF03 00 FFFF 0000 0104 0000"),
            hex("D000 00FF FF03 00 0B00 61C0 00FF FF03 00 0104 0000"),
        ),
        // The size of a 1E parameter read is not established.
        (false, hex("10 FF 0000 000000 01"), hex("90 50")),
        (true, hex("0001 0000 0000"), vec![]),
        (true, hex("0001 0000 0001 FF"), vec![]),
        (true, hex("0001 0000 00FF FF 03"), vec![]),
    ] {
        let mut client = Peer::connect(rig.address(is_modbus, Tcp)).await;
        client.send(&sent).await;
        assert_eq!(client.rest().await, last_words, "{sent:02X?}");
        assert_eq!(bystander.ask_mc(&mc(READ_D100)).await, data("0000"));
    }
}

#[tokio::test]
async fn a_request_before_the_garbage_is_still_answered() {
    let rig = to_simulator().await;
    let mut client = Peer::connect(rig.address(false, Tcp)).await;
    client.send(&[hex(READ_1E), vec![0xFF; 20]].concat()).await;
    assert_eq!(client.rest().await, hex("81 00 0000"));
}

#[tokio::test]
async fn a_datagram_is_one_frame_and_a_bad_one_does_not_spoil_the_next() {
    let rig = to_simulator().await;
    let (mut line, read) = (rig.mc_over(Udp).await, mc(READ_D100));
    assert_eq!(parts(&line.ask(&read[..read.len() - 1]).await).1, 0xC061);
    assert_eq!(line.ask_1e(&hex(READ_1E)[..11]).await, Err(0x57));
    assert_eq!(parts(&line.ask(&read.repeat(2)).await).1, 0xC061);
    for unanswerable in [&[][..], &[0xFF], &read[..4]] {
        line.send(unanswerable).await;
    }
    assert_eq!(line.ask_mc(&read).await, data("0000"));

    let mut line = rig.line(Modbus, Udp).await;
    line.send(&modbus("03 0064 0001")[..9]).await;
    assert_eq!(line.ask_modbus(&modbus("03 0064 0001")).await, data("02 0000"));
}
