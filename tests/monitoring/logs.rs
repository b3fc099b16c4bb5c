//! What the log says, and how often.

use melrelay::Client;
use serde_json::{Value, json};

use crate::{
    HEAD, SIMULATED,
    ports::closed_port,
    program::Program,
    read, station,
    support::{Peer, Port, hex, soon},
};

fn lines_with<'a>(log: &'a str, words: &str) -> Vec<&'a str> {
    log.lines().filter(|line| line.contains(words)).collect()
}

/// Runs two reads, a write, and a read that has no route.
async fn log_of_four_requests(flags: &[&str]) -> String {
    let mut program = Program::run(&format!("{HEAD}{SIMULATED}"), flags).await;
    let client = Client::builder(program.listener("mc")).build();
    client.read("D100", 3).await.unwrap();
    client.write("M5", &[1, 0]).await.unwrap();
    client.read("X1F", 1).await.unwrap();
    assert_eq!(read(&client, "9/9", "W1A").await, 0xC080);
    program.stop().await
}

#[tokio::test]
async fn v_shows_each_request_decoded_in_one_line() {
    let log = log_of_four_requests(&["-v"]).await;
    let expected =
        [("read D100-D102", "ok"), ("write M5-M6 = 1 0", "ok"), ("read X1F", "ok"), ("read W1A", "no_route")];
    let lines = lines_with(&log, "melrelay::requests");
    assert_eq!(lines.len(), 4, "{log}");
    for (line, (request, result)) in lines.into_iter().zip(expected) {
        assert!(line.contains(request) && line.contains(&format!("result=\"{result}\"")), "{line}");
    }
}

#[tokio::test]
async fn without_v_a_write_is_logged_and_a_read_that_succeeds_is_not() {
    let log = log_of_four_requests(&[]).await;
    assert_eq!(["write M5-M6 = 1 0", "read D100", "read X1F"].map(|words| lines_with(&log, words).len()), [1, 0, 0]);
}

#[tokio::test]
async fn every_line_of_a_json_log_is_an_object_even_for_errors_of_many_lines() {
    let file = format!("name = 'a \"b\" \\'\n{HEAD}{SIMULATED}");
    let mut program = Program::run(&file, &["-v", "--log", "trace", "--log-format", "json"]).await;
    Client::builder(program.listener("mc")).build().write("D7", &[8]).await.unwrap();
    let mut confused = Peer::connect(program.listener("mc")).await;
    confused.send(&hex("FF 0A 22 0A 00 00 00 00 00 00 00 00")).await;
    confused.rest().await;
    program.fail_to_reload(&format!("{file}colour = \"red\"\nsize = 3")).await;

    let log = program.stop().await;
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).expect(line)).collect();
    for line in &lines {
        assert!(["timestamp", "level", "target", "message"].iter().all(|field| line[field].is_string()), "{line}");
    }
    let write = lines.iter().find(|line| line["target"] == "melrelay::audit").unwrap();
    assert_eq!(json!([write["message"], write["station"], write["result"]]), json!(["write D7 = 8", "1/1", "ok"]));
}

#[tokio::test]
async fn a_failing_station_logs_each_change_of_state_once() {
    let (port, address) = closed_port();
    let mut program = Program::run(&format!("{HEAD}{}", station("1/1", address)), &[]).await;
    let client = Client::builder(program.listener("mc")).build();
    for number in 0..50 {
        assert_eq!(read(&client, "1/1", &format!("D{number}")).await, 0xC082);
    }

    let port = Port(port.listen(1).unwrap());
    let plc = async {
        let mut plc = port.accept().await;
        loop {
            plc.mc_frame().await;
            plc.send(&hex("D0 00 00 FF FF 03 00 04 00 00 00 34 12")).await;
        }
    };
    let three_answers = async {
        for _ in 0..3 {
            while read(&client, "1/1", "D0").await != 0 {}
        }
    };
    tokio::select! {
        () = plc => {}
        () = soon(three_answers) => {}
    }

    let log = program.stop().await;
    let [failed, recovered] = lines_with(&log, "1/1")[..] else { panic!("{log}") };
    assert!(failed.contains("WARN") && failed.contains("refused the connection"), "{failed}");
    assert!(recovered.contains("INFO") && recovered.contains("answers again"), "{recovered}");
}
