use melrelay::{Client, Simulator};
use serde_json::json;

use crate::{support::Port, *};

/// At this rate and duration each of two clients has one request due, however slow the machine is.
const ONE_EACH: &str = "--clients 2 --rate 100 --duration 20ms --json";

#[tokio::test]
async fn every_dialect_is_served_without_errors() {
    let (_relay, mc, modbus) = plant().await;
    let plc = Simulator::start("127.0.0.1:0".parse().unwrap()).await.unwrap();
    let targets = [
        format!("{mc} --station 3/5 --password ABCD"),
        format!("{mc} --protocol 4e --code ascii --device M0 --count 7"),
        format!("{mc} --protocol 1e --threads 2"),
        format!("{modbus} --protocol modbus --unit 7"),
        format!("{} --transport udp", plc.address()),
    ];
    for target in targets {
        let report = run(&format!("bench {target} {ONE_EACH}")).await.with(0).json();
        assert_eq!((&report["ok"], &report["errors"]), (&json!(2), &json!({})), "{target}");
        assert!(report["latency_ms"]["p50"].as_f64().unwrap() > 0.0);
    }
}

#[tokio::test]
async fn each_client_reads_its_own_range_and_errors_are_counted_by_code() {
    let port = Port::open().await;
    let command = spawn(&format!(
        "bench {} --device D100 --count 1 --stride 256 --clients 3 --rate 100 --duration 30ms --json",
        port.address()
    ));
    let mut clients = [port.accept().await, port.accept().await, port.accept().await];
    for (client, (number, content)) in clients.iter_mut().zip([("00", "00 00 01 00"), ("01", "56 C0"), ("02", "00 00")])
    {
        assert_eq!(body(&client.mc_frame().await), hex(&format!("01 04 00 00 64 {number} 00 A8 01 00")));
        client.send(&reply(content)).await;
    }
    let report = command.end().await.with(0).json();
    assert_eq!((&report["requests"], &report["ok"]), (&json!(3), &json!(1)));
    assert_eq!(report["errors"], json!({"C056": 1, "connection": 1}), "a reply without its data is no success");
}

#[tokio::test]
async fn it_writes_only_where_it_is_told_to() {
    let (_relay, mc, _) = plant().await;
    run(&format!("bench {mc} --write 9")).await.with(USAGE).saying("--device");
    run(&format!("bench {mc} --write 9 --device D1 --count 2 --stride 3 {ONE_EACH}")).await.with(0);
    assert_eq!(Client::builder(mc).build().read("D0", 7).await.unwrap(), [0, 9, 9, 0, 9, 9, 0]);
}

#[tokio::test]
async fn a_rate_that_the_plc_cannot_keep_leaves_no_request_uncounted() {
    let relay = start(
        "listen = [{ protocol = 'mc', bind = '127.0.0.1:0', local = '1/1' }]
        station = [{ id = '1/1', protocol = 'sim', scan = '20ms' }]",
    )
    .await;
    let report =
        run(&format!("bench {} --rate 1000 --duration 100ms --json", relay.addresses()[0])).await.with(0).json();
    let count = |field: &str| report[field].as_u64().unwrap();
    assert!(count("unsent") >= 90, "{report}");
    assert_eq!(count("requests") + count("unsent"), 100);
    assert!(report["latency_ms"]["p50"].as_f64().unwrap() > 40.0, "{report}");
}

#[tokio::test]
async fn two_addresses_are_loaded_in_turn_and_compared() {
    let ((_first, one, _), (_second, other, _)) = (plant().await, plant().await);
    let report = run(&format!("bench {one} {other} --clients 1,3 --duration 500ms --json")).await.with(0).json();
    let [first, second] = &report["runs"].as_array().unwrap()[..] else { panic!("{report}") };
    assert_eq!((&first["clients"], &second["clients"], &second["address"]), (&json!(1), &json!(3), &json!(other)));
    let rate = |of: &Value| of["rate"].as_f64().unwrap();
    assert!((rate(&report["ratio"]) - rate(second) / rate(first)).abs() < 0.001);
}

#[tokio::test]
async fn a_run_without_one_success_fails() {
    let ((_relay, mc, _), (_socket, closed)) = (plant().await, closed_port());
    assert_eq!(
        run(&format!("bench {mc} --station 9/9 {ONE_EACH}")).await.with(REFUSED).json()["errors"],
        json!({"C080": 2})
    );
    run(&format!("bench {closed}")).await.with(NO_ANSWER).saying("refused the connection");
    run(&format!("bench {closed} --count 961")).await.with(USAGE).saying("--count");
}
