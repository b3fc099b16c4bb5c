//! ASCII to binary and back, field by field (QE71 manual chapter 10).

use crate::{
    peers::{
        Code::{self, Ascii, Binary},
        Frames, READ_D100, Rig, Stub,
        Transport::Tcp,
        body, data, framed, listen, mc, mc_ascii, parts, reply_to, station, text, use_virtual_time,
    },
    support::{Peer, READ, hex, start},
};

/// A body in one code. Each word of `fields` is a field as ASCII has it: a number, whose bytes
/// binary reverses; `'text`, which is the same in both; or `ascii=binary`.
fn in_code(fields: &str, code: Code) -> Vec<u8> {
    let fields = fields.replace("FILE", "KEY 0001 0002 NAME").replace("KEY", "12345601");
    let fields = fields.replace("INFO", "0002 NAME 6B2D 2E94 00001234").replace("NAME", "'MAIN____QPG_");
    let field = |field: &str| match (field.strip_prefix('\''), field.split_once('='), code) {
        (Some(characters), ..) | (_, Some((characters, _)), Ascii) => text(characters),
        (_, Some((_, bytes)), Binary) => hex(bytes),
        (.., Ascii) => text(field),
        (.., Binary) => hex(field).into_iter().rev().collect(),
    };
    fields.split_whitespace().flat_map(field).collect()
}

/// The body of a request, and the data of its reply.
#[rustfmt::skip]
const COMMANDS: &[(&str, &str)] = &[
    // Device memory
    ("0401 0000 W*00010A=0A0100B4 0002", "1234 ABCD"),
    ("0401 0001 M*000100=64000090 0003", "101=1010"),
    ("0401 0000 ZR0FE7FF=FFE70FB0 0001", "0001"),
    ("0401 0002 STN*00000012=0C000000C800 0001", "0102"),
    ("0401 0002 LTN*00000001=010000005200 0004", "0001 0002 0003 0004"),
    ("1401 0001 Y*00001F=1F00009D 0003 011=0110", ""),
    ("0403 0000 01 01 TN000007=070000C2 D*001500=DC0500A8", "0102 04391202"),
    ("1402 0000 01 01 D*000000=000000A8 0550 M*001111=57040090 04250475", ""),
    ("1402 0001 02 M*000050=32000090 00 Y*00002F=2F00009D 01", ""),
    ("1402 0003 01 Y***0000002F=2F0000009D00 0001", ""),
    ("0406 0000 01 01 D*000000=000000A8 0002 B*000100=000100A0 0001", "0008 1030 4849"),
    ("1406 0000 01 01 D*000000=000000A8 0002 0008 1030 M*000128=80000090 0001 4849", ""),
    ("0403 0040 01 00 02 0F 0001 NAME 0000 0000 0000 000003E8 D*000000=000000A8 FFFF 0063 X*000000=0000009C 02 \
      D*000010=0A0000A8", "1234"),
    // The extension specification: link direct, a module's and a CPU's buffer, index, indirection
    ("0401 0080 00J001000W*000100000=0000000100B400000100F9 0001", "1234"),
    ("0401 0080 00U003000G*000001000=0000010000AB00000300F8 0001", "1234"),
    ("1401 0080 00U003000G*000001000=0000010000AB00000300F8 0001 1234", ""),
    ("0401 0082 00U3E00000G***00000000010000=000001000000AB000000E003FA 0001", "1234"),
    ("0403 0080 01 00 000000000D*000100Z04=0440640000A80000000000", "1234"),
    ("0403 0080 01 00 00J001Z12W*000100000=0000000100B40C400100F9", "1234"),
    ("0403 0080 01 00 0@0000000D*000100000=0008640000A80000000000", "1234"),
    // Buffer memory and the EEPROM
    ("0613 0000 00000078 0002", "0500 09C1"),
    ("1613 0000 00002680 0002 0500 09C1", ""),
    ("0601 0000 0000100A 0004 0003", "01 02 03 04"),
    ("1601 0000 0000100A 0004 0003 F4 01 E8 03", ""),
    ("0611 0000 0010 0002", "0002 1234 5678"),
    ("1611 0000 0010 0002 1234 5678", ""),
    // Control
    ("1001 0000 0003 02 00", ""),
    ("1002 0000 0000", ""),
    ("1003 0000 0003", ""),
    ("1005 0000 0001", ""),
    ("1006 0000 0001", ""),
    ("1617 0000", ""),
    ("1617 0001", ""),
    ("0101 0000", "'Q03UDVCPU_______ 0366"),
    ("0619 0000 0003 'A1B", "0003 'A1B"),
    // Drives and files
    ("0205 0000 KEY 0001 0010 0020", "00FF 1234"),
    ("1207 0000 KEY 0001", ""),
    ("0201 0000 KEY 0001 0001 0024", "0005 0002 INFO INFO"),
    ("0202 0000 KEY 0001 0001 0010", "0005 0001 INFO 'The_title_of_the_main_program___"),
    ("0203 0000 KEY 0001 NAME", "0002 00001234"),
    ("0204 0000 KEY 0001", "01 02 03 04 05 06 07 08 09 0A 0B 0C 0D 0E 0F 10 11 12 13 14 15 16 17 18 19 1A 1B 1C 1D 1E 1F 20"),
    ("0206 0000 FILE 00000100 0003", "01 02 03"),
    ("1202 0000 KEY 0001 00000000 NAME 00001234 0000", "0002"),
    ("1203 0000 FILE 00000100 0003 01 02 03", ""),
    ("1203 0001 FILE 00000100 0004 1234", ""),
    ("1204 0000 FILE 000C 6B2D 2E94", ""),
    ("1204 0001 FILE 0023 NAME 00001234 0000", ""),
    ("1204 0002 FILE 002F NAME 6B2D 2E94 00001234 0000", ""),
    ("1205 0000 FILE", ""),
    ("1206 0000 FILE 00000100 01E0 0001 FILE 00000200", ""),
    ("0808 0001 0000 0001 0002 NAME", ""),
    ("0808 0000 0002 0001 0002 NAME", ""),
];

fn request(fields: &str, code: Code) -> Vec<u8> {
    let empty = if code == Ascii { mc_ascii("") } else { mc("") };
    framed(parts(&empty).0, 0, &in_code(fields, code))
}

#[tokio::test]
async fn every_command_with_a_layout_changes_code_in_both_directions() {
    for (from, to) in [(Ascii, Binary), (Binary, Ascii)] {
        let (rig, mut stub) = Rig::and_stub(&Frames::Mc3e(to).keys()).await;
        let mut line = rig.mc().await;
        for (fields, answer) in COMMANDS {
            let request = request(fields, from);
            let (heard, reply) =
                stub.exchange(&mut line, &request, |heard| reply_to(heard, 0, &in_code(answer, to))).await;
            assert_eq!(body(&heard), in_code(fields, to), "{fields} to {to:?}");
            assert_eq!(reply, reply_to(&request, 0, &in_code(answer, from)), "{fields} to {to:?}");
        }
    }
}

#[tokio::test]
async fn a_reply_with_a_word_too_many_or_too_few_is_an_error_and_never_data() {
    for (fields, answer) in COMMANDS {
        let (rig, mut stub) = Rig::and_stub("").await;
        let (mut line, right) = (rig.mc().await, in_code(answer, Binary));
        let wrong = if right.len() % 4 == 2 { right[2..].to_vec() } else { [right, vec![0, 0]].concat() };
        let (_, reply) = stub.exchange(&mut line, &request(fields, Ascii), |heard| reply_to(heard, 0, &wrong)).await;
        assert_eq!(parts(&reply).1, 0xC082, "{fields}");
    }
}

#[tokio::test]
async fn a_plc_set_to_ascii_gets_ascii_from_a_binary_client() {
    use_virtual_time();
    let (rig, mut stub) = Rig::and_stub("code = 'ascii'").await;
    let (heard, reply) = stub.exchange(&mut rig.mc().await, &hex(READ), |heard| reply_to(heard, 0, b"1234")).await;
    assert_eq!(body(&heard), b"04010000D*0001000001");
    assert_eq!(reply, hex("D000 00FF FF03 00 0400 0000 3412"));
}

#[tokio::test]
async fn lower_case_and_spaces_are_accepted() {
    let (rig, mut stub) = Rig::and_stub("").await;
    let request = framed(&text("5000 00 ff 03ff 00"), 0, &text("1401 0000 w_ ____1a 0001 beef"));
    let (heard, reply) = stub.exchange(&mut rig.mc().await, &request, |heard| reply_to(heard, 0, &[])).await;
    assert_eq!(body(&heard), hex("0114 0000 1A0000B4 0100 EFBE"));
    assert_eq!(reply, text("D000 00 FF 03FF 00 0004 0000"));
}

#[tokio::test]
async fn x_y_and_zr_are_numbered_as_the_station_reads_them() {
    let (y45, zr100) = ("0104 0100 2500009D 0100", "0104 0000 640000B0 0100");
    for (keys, request, device) in [
        ("", y45, "Y*000025"),
        ("cpu = 'fx5'", y45, "Y*000045"),
        ("cpu = 'fx5'\nxy_radix = 'hex'", y45, "Y*000025"),
        ("xy_radix = 'octal'", y45, "Y*000045"),
        ("", zr100, "ZR000064"),
        ("zr_radix = 'decimal'", zr100, "ZR000100"),
    ] {
        let (rig, mut stub) = Rig::and_stub(&format!("code = 'ascii'\n{keys}")).await;
        rig.mc().await.send(&mc(request)).await;
        assert_eq!(&body(&stub.next().await.frame)[8..16], device.as_bytes(), "{keys}");
    }
}

#[tokio::test]
async fn a_listeners_radix_tells_how_its_ascii_clients_number_x_and_y() {
    let mut stub = Stub::open(Tcp).await;
    let file = listen("mc", "local = '1/1'\nxy_radix = 'octal'");
    let relay = start(&(file + &station("1/1", stub.address, "code = 'ascii'"))).await;
    let mut client = Peer::connect(relay.addresses()[0]).await;
    assert_eq!(parts(&client.ask_mc(&mc_ascii("0401 0001 X*000018 0001")).await).1, 0xC050);
    client.send(&mc_ascii("0401 0001 X*000017 0001")).await;
    assert_eq!(body(&stub.next().await.frame), text("0401 0001 X*00000F 0001"));
}

#[tokio::test]
async fn a_command_that_names_no_device_passes_whatever_the_radixes() {
    let mut stub = Stub::open(Tcp).await;
    let file = listen("mc", "local = '1/1'\nxy_radix = 'hex'\naccess = 'full'");
    let relay = start(&(file + &station("1/1", stub.address, "code = 'ascii'\ncpu = 'fx5'"))).await;
    let mut client = Peer::connect(relay.addresses()[0]).await;
    client.send(&mc_ascii("1810 0000 0001")).await;
    assert_eq!(body(&stub.next().await.frame), text("1810 0000 0001"));
}

#[tokio::test]
async fn what_has_no_form_in_the_other_code_is_refused_and_not_sent() {
    let (rig, mut stub) = Rig::and_stub("code = 'ascii'").await;
    let mut line = rig.mc().await;
    for (request, end_code) in [
        // D1000000 needs seven digits.
        ("0104 0000 40420FA8 0100", 0xC056),
        // A label read has no known layout.
        ("1A04 0000 0100 0000", 0xC059),
        // A long timer has no code in the Q/L format.
        ("0104 0000 00000052 0400", 0xC05B),
        ("0114 0100 00000090 0100 20", 0xC060),
    ] {
        assert_eq!(line.ask_mc(&mc(request)).await, Err(end_code), "{request}");
    }
    let (heard, reply) = stub.exchange(&mut line, &mc(READ_D100), |heard| reply_to(heard, 0, b"0001")).await;
    assert_eq!((body(&heard), Ok(body(&reply).to_vec())), (&b"04010000D*0001000001"[..], data("0100")));
}
