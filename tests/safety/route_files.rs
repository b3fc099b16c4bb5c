//! Route files as engineers save them, and what `melrelay check` says of bad ones.

use std::process::Command;

use melrelay::{Relay, RouteFile};
use tempfile::{NamedTempFile, TempDir};

use crate::{rig::*, support::Peer};

const FILE: &str = "\
# COMMENT
[[listen]]
protocol = 'mc'
bind = '127.0.0.1:0'
local = '1/1'
writable = ['D100-D199'] # COMMENT
[[station]]
id = '1/1'
protocol = 'sim'
";

/// The file must load, and its rules must be in force.
async fn assert_works(bytes: &[u8]) {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let relay = Relay::start(&RouteFile::load(&file).unwrap_or_else(|error| panic!("{error}"))).await.unwrap();
    let mut client = Peer::of(&relay).await;
    assert_eq!(client.outcome(&write_d100(1)).await, DONE);
    assert_eq!(client.outcome("01 14 00 00 00 00 00 A8 01 00 07 00").await, DENIED);
}

fn with_bytes(text: &str, comment: &[u8]) -> Vec<u8> {
    text.split("COMMENT").map(str::as_bytes).collect::<Vec<_>>().join(comment)
}

#[tokio::test]
async fn a_byte_order_mark_and_any_line_end_are_read() {
    for line_end in ["\r\n", "\r"] {
        assert_works(format!("\u{FEFF}{}", FILE.replace('\n', line_end)).as_bytes()).await;
    }
}

#[tokio::test]
async fn utf16_is_read_in_both_orders_with_or_without_its_mark() {
    for mark in ["\u{FEFF}", ""] {
        let text = mark.to_owned() + &FILE.replace("COMMENT", "プレス機").replace('\n', "\r\n");
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_works(&text.encode_utf16().flat_map(order).collect::<Vec<_>>()).await;
        }
    }
}

#[tokio::test]
async fn comments_may_be_in_shift_jis_or_windows_1252() {
    // プレス表, whose last byte is a backslash; and Größe – 5 °C
    assert_works(&with_bytes(FILE, b"\x83\x76\x83\x8C\x83\x58\x95\x5C")).await;
    assert_works(&with_bytes(FILE, b"Gr\xF6\xDFe \x96 5 \xB0C")).await;
}

#[tokio::test]
async fn values_may_have_any_letter_case_and_stray_spaces() {
    let sloppy = [("'mc'", "' MC '"), ("'sim'", "'Sim'"), ("D100-D199", " d100 - d199"), ("'1/1'", "'1 / 1 '")];
    let text = sloppy.iter().fold(FILE.to_owned(), |text, (neat, sloppy)| text.replace(neat, sloppy));
    assert_works(text.replace(" = ", "\u{3000}=\u{A0}").replace(":0'", ": 0 '\t").as_bytes()).await;
}

/// What `melrelay check` prints for files named 1.toml, 2.toml and so on, if it fails.
fn check(files: &[impl AsRef<[u8]>]) -> Option<String> {
    let (folder, mut command) = (TempDir::new().unwrap(), Command::new(env!("CARGO_BIN_EXE_melrelay")));
    command.current_dir(&folder).arg("check");
    for (number, bytes) in (1..).zip(files) {
        std::fs::write(folder.path().join(format!("{number}.toml")), bytes).unwrap();
        command.arg(format!("{number}.toml"));
    }
    let output = command.output().unwrap();
    (!output.status.success()).then(|| String::from_utf8(output.stderr).unwrap())
}

#[track_caller]
fn assert_errors(files: &[impl AsRef<[u8]>], wanted: &[&str]) {
    let errors = check(files).expect("the check passed");
    wanted.iter().for_each(|text| assert!(errors.contains(text), "{text:?} is not in:\n{errors}"));
}

#[test]
fn all_errors_come_at_once_with_their_lines_and_the_key_that_was_meant() {
    let text = FILE.replace("writable", "writeable").replace("'mc'", "'modbsu'") + "timeout = '5'\n";
    let wanted = [
        "1.toml:3: error",
        "\"modbus\"",
        "1.toml:6: error",
        "did you mean `writable`?",
        "1.toml:10: error",
        "3 errors",
    ];
    assert_errors(&[text], &wanted);
}

#[test]
fn a_legacy_code_page_in_a_value_is_an_error_and_not_a_guess() {
    assert_errors(&[with_bytes(&format!("{FILE}name = 'COMMENT'"), b"Gr\xF6\xDFe")], &["1.toml:10: error", "UTF-8"]);
}

#[test]
fn duplicates_name_the_first_entry() {
    let twice =
        format!("{}[[network]]\nnumber = 1\n[[route]]\nnetwork = 2\nvia = '1/1'\n", FILE.replace(":0", ":5010"))
            .repeat(2);
    assert_errors(&[twice], &["listener's at line 4", "one at line 8", "one at line 11", "one at line 14"]);
}

#[test]
fn a_via_or_a_local_that_leads_nowhere_is_an_error() {
    let text = FILE.replace("local = '1/1'", "local = '1/9'") + "[[route]]\nnetwork = 3\nvia = '2/4'\n";
    assert_errors(&[text], &["1.toml:5: error: 1/9 leads nowhere", "1.toml:12: error: `via` leads nowhere"]);
}

#[test]
fn a_station_that_points_at_the_relay_itself_is_an_error() {
    for (bind, address) in [("127.0.0.1", "127.0.0.1"), ("0.0.0.0", "localhost")] {
        let text = FILE.replace("127.0.0.1:0", &format!("{bind}:5010"));
        assert_errors(
            &[text.replace("protocol = 'sim'", &format!("address = '{address}:5010'"))],
            &["this relay itself"],
        );
    }
}

#[test]
fn a_file_that_is_too_large_or_not_text_is_refused() {
    assert_errors(&[vec![b'#'; (16 << 20) + 1]], &["above the limit of 16384 KiB"]);
    assert_errors(&[b"PK\x03\x04\x14\x00\x06\x00"], &["not text"]);
}

/// Relay 1/`own`, which sends network 9 on to 1/`next`, or else has 9/1 itself.
fn relay(own: u8, next: Option<u8>) -> String {
    let listen =
        |protocol: &str, port: u16| format!("[[listen]]\nprotocol = '{protocol}'\nbind = '127.0.0.{own}:{port}'\n");
    let onward = next.map_or(SIMULATOR.replace("1/1", "9/1"), |next| {
        format!(
            "[[station]]\nid = '1/{next}'\nprotocol = 'relay'\naddress = '127.0.0.{next}:5020'\n\
             [[route]]\nnetwork = 9\nvia = '1/{next}'\n"
        )
    });
    format!("{}{}[[network]]\nnumber = 1\nstation = {own}\n{onward}", listen("mc", 5010), listen("relay", 5020))
}

#[test]
fn a_loop_among_several_files_is_found_once() {
    let ring = [relay(1, Some(2)), relay(2, Some(3)), relay(3, Some(1))];
    assert_eq!(check(&ring[..2]), None);
    assert_errors(&ring, &["loop: 1.toml -> 2.toml -> 3.toml -> 1.toml", "1 error"]);
}

#[test]
fn seven_relays_in_a_row_pass_and_eight_do_not() {
    let row = |last: u8| (1..=last).map(|own| relay(own, (own < last).then_some(own + 1))).collect::<Vec<_>>();
    assert_eq!(check(&row(7)), None);
    assert_errors(&row(8), &["9/1 pass more than seven relays: 1.toml -> 2.toml", "8.toml"]);
}
