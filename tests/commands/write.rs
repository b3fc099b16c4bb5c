use crate::{support::Port, *};

/// Runs `write` against a PLC that expects these 3E bodies, and no more, and gives these replies.
async fn write_mc(words: &str, exchanges: &[(&str, &str)]) -> Ended {
    let port = Port::open().await;
    let command = spawn(&format!("write {} {words}", port.address()));
    let mut plc = port.accept().await;
    for (request, content) in exchanges {
        assert_eq!(body(&plc.mc_frame().await), hex(request), "{words}");
        plc.send(&reply(content)).await;
    }
    assert_eq!(plc.rest().await, b"");
    drop(plc);
    command.end().await
}

/// The same with a MODBUS device and PDUs. A request need only start with the expected bytes.
async fn write_modbus(words: &str, exchanges: &[(&str, &str)]) -> Ended {
    let port = Port::open().await;
    let command = spawn(&format!("write {} {words}", port.address()));
    let mut device = port.accept().await;
    for (request, answer) in exchanges {
        let (frame, answer) = (device.modbus_frame().await, hex(answer));
        assert!(frame[7..].starts_with(&hex(request)), "{frame:02X?}");
        device.send(&[&frame[..5], &[answer.len() as u8 + 1, frame[6]], &answer].concat()).await;
    }
    assert_eq!(device.rest().await, b"");
    drop(device);
    command.end().await
}

#[tokio::test]
async fn values_go_out_as_a_plc_keeps_them() {
    let cases = [
        ("D100 1 -2 0x1F", "00 00 64 00 00 A8 03 00 01 00 FE FF 1F 00", "D100-D102"),
        ("Y1F on 0 1", "01 00 1F 00 00 9D 03 00 10 10", "Y1F-Y21"),
        ("D0 -1.5 --as float", "00 00 00 00 00 A8 02 00 00 00 C0 BF", "D0-D1"),
        ("D0 --as i32 --high-first -2", "00 00 00 00 00 A8 02 00 FF FF FE FF", "D0-D1"),
        ("M0 00FF --as hex", "00 00 00 00 00 90 01 00 FF 00", "M0-M15"),
        ("D0 ABC --as text --length 6", "00 00 00 00 00 A8 03 00 41 42 43 00 00 00", "D0-D2"),
    ];
    for (words, arguments, range) in cases {
        let ended = write_mc(words, &[(&format!("01 14 {arguments}"), "00 00")]).await;
        assert_eq!(ended.with(0).out, format!("wrote {range}\n"));
    }
}

#[tokio::test]
async fn nothing_is_sent_if_one_value_does_not_fit() {
    let (_socket, closed) = closed_port();
    let cases = [
        ("D0 1 65536", "-32768 to 65535"),
        ("D0 -1 --as u32", "0 to 4294967295"),
        ("D0 1e39 --as float", "3.4e38"),
        ("M0 2", "0, 1, off or on"),
        ("D0.F 1 1", "end of their word"),
        ("D0 ABC --as text --length 2", "longer than --length"),
        ("input:0 1", "read-only"),
        ("LCN0 70000 --cpu iq-r --high-first", "one 32-bit device"),
        ("D0 0x1234 --high-first", "several words"),
    ];
    for (words, complaint) in cases {
        run(&format!("write {closed} {words}")).await.with(USAGE).saying(complaint);
    }
}

const READ_D100: &str = "01 04 00 00 64 00 00 A8 01 00";

#[tokio::test]
async fn a_bit_of_a_word_keeps_its_neighbours_and_says_how() {
    let exchanges = [(READ_D100, "00 00 F1 80"), ("01 14 00 00 64 00 00 A8 01 00 E9 80", "00 00")];
    write_mc("D100.3 1 0", &exchanges).await.with(0).saying("read and written back").saying("wrote D100.3-D100.4");
}

#[tokio::test]
async fn a_word_is_not_written_back_without_need_or_without_its_old_value() {
    write_mc("D100.3 1", &[(READ_D100, "00 00 08 00")]).await.with(0).saying("left alone");
    write_mc("D100.3 1", &[(READ_D100, "5E C0")]).await.with(NO_ANSWER).saying("nothing was written");
}

#[tokio::test]
async fn a_modbus_device_keeps_the_other_bits_itself_if_it_can() {
    let mask = "16 00 64 FF F7 00 08";
    assert_eq!(write_modbus("holding:100.3 1", &[(mask, mask)]).await.with(0).err, "");
    let exchanges = [(mask, "96 01"), ("03 00 64 00 01", "03 02 80 01"), ("06 00 64 80 09", "06 00 64 80 09")];
    write_modbus("holding:100.3 1", &exchanges).await.with(0).saying("read and written back");
}

#[tokio::test]
async fn a_long_write_is_cut_between_values_and_a_partial_one_is_reported() {
    let exchanges = [("10 00 00 00 78", "10 00 00 00 78"), ("10 00 78 00 04", "90 02")];
    let ended = write_modbus(&format!("holding:0 --as float --json {}", "1.5 ".repeat(62)), &exchanges).await;
    assert_eq!(ended.with(REFUSED).json()["error"]["write"], "partial");
}

#[tokio::test]
async fn an_unanswered_write_has_an_unknown_outcome() {
    let port = Port::open().await;
    let command = spawn(&format!("write {} D0 1 --json", port.address()));
    port.accept().await.mc_frame().await;
    assert_eq!(
        command.end().await.with(NO_ANSWER).saying("may have been carried out").json()["error"]["write"],
        "unknown"
    );

    let (_socket, closed) = closed_port();
    assert_eq!(run(&format!("write {closed} D0 1 --json")).await.with(NO_ANSWER).json()["error"]["write"], "unsent");
}
