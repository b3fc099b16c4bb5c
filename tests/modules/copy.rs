//! Copy jobs at work.

use std::time::Duration;

use melrelay::{Client, Relay, Request, Simulator};
use tokio::{sync::mpsc, time::timeout};
use tower::util::MapRequestLayer;

use crate::{
    LISTENER, becomes, plc,
    support::{Peer, Port, hex, route_file, soon, start},
};

const SIMULATED: &str = r#"protocol = "sim""#;
const JOB: &str = r#"from = "1/1:D10", to = "2/1:D200", count = 2"#;
const DONE: &str = "D0 00 00 FF FF 03 00 02 00 00 00";
const REFUSED: &str = "D0 00 00 FF FF 03 00 0B 00 31 40 00 FF FF 03 00 01 04 00 00";

/// Stations 1/1 and 2/1 with these keys, and one job.
fn file(source: &str, target: &str, job: &str) -> String {
    format!(
        r#"listen = [{LISTENER}]
        station = [{{ id = "1/1", {source} }}, {{ id = "2/1", {target} }}]
        copy = [{{ every = "5ms", {job} }}]"#
    )
}

/// A relay, and the requests that its jobs make.
struct Watched {
    relay: Relay,
    source: Client,
    target: Client,
    requests: mpsc::UnboundedReceiver<String>,
}

impl Watched {
    async fn start(file: &str) -> Self {
        let (sender, requests) = mpsc::unbounded_channel();
        let watch = MapRequestLayer::new(move |request: Request| {
            if request.client().ip().is_unspecified() {
                let _ = sender.send(format!("{} {request}", request.station().unwrap()));
            }
            request
        });
        let relay = Relay::builder().layer(watch).start(&route_file(file)).await.unwrap();
        Self { source: plc(&relay, "1/1"), target: plc(&relay, "2/1"), relay, requests }
    }

    async fn simulated(keys: &str) -> Self {
        Self::start(&file(SIMULATED, SIMULATED, &format!("{JOB}, {keys}"))).await
    }

    /// The writes since the last call, once some more whole cycles have run.
    async fn writes(&mut self) -> Vec<String> {
        let mut seen: Vec<String> = std::iter::from_fn(|| self.requests.try_recv().ok()).collect();
        let before = seen.len();
        while seen[before..].iter().filter(|request| request.starts_with("1/1 read")).count() < 6 {
            seen.push(soon(self.requests.recv()).await.unwrap());
        }
        seen.retain(|request| request.contains("write"));
        seen
    }
}

/// A PLC that the test plays, and the keys of its station.
async fn played() -> (Port, String) {
    let port = Port::open().await;
    let keys = format!(r#"address = "{}", timeout = "50s""#, port.address());
    (port, keys)
}

async fn answer(plc: &mut Peer, body: &str, reply: &str) {
    assert_eq!(plc.mc_frame().await[11..], hex(body));
    plc.send(&hex(reply)).await;
}

/// A relay in front of a simulated station 2/1, with an `mc`, a `modbus` and a `relay` listener.
async fn far_relay() -> Relay {
    let listener = |protocol: &str| format!(r#"{{ protocol = "{protocol}", bind = "127.0.0.1:0", local = "2/1" }},"#);
    let listeners = ["mc", "modbus", "relay"].map(listener).concat();
    start(&format!("listen = [{listeners}]\nstation = [{{ id = \"2/1\", {SIMULATED} }}]")).await
}

#[tokio::test]
async fn more_than_one_request_holds_is_copied_to_and_from_every_dialect() {
    let values: Vec<u16> = (1..=1000).collect();
    for (keys, listener) in [
        (r#"protocol = "3e""#, 0),
        (r#"protocol = "4e", code = "ascii", cpu = "iq-r""#, 0),
        (r#"protocol = "1e""#, 0),
        (r#"protocol = "1e", code = "ascii", cpu = "fx3""#, 0),
        (r#"protocol = "modbus""#, 1),
        (r#"protocol = "relay""#, 2),
    ] {
        let far = far_relay().await;
        let there = r#"from = "1/1:D0", to = "2/1:D2000", count = 1000"#;
        let back = r#"every = "5ms", from = "2/1:D2000", to = "1/1:D4000", count = 1000"#;
        let target = format!(r#"{keys}, address = "{}""#, far.addresses()[listener]);
        let near = start(&file(SIMULATED, &target, &format!("{there} }}, {{ {back}"))).await;
        plc(&near, "1/1").write("D0", &values).await.unwrap();
        becomes(&plc(&far, "2/1"), "D2000", &values).await;
        becomes(&plc(&near, "1/1"), "D4000", &values).await;
    }
}

#[tokio::test]
async fn bits_are_counted_singly_among_themselves_and_by_sixteen_against_words() {
    let low_and_high = [&[1, 1][..], &[0; 13], &[1]].concat();
    let cases = [
        ("M3", vec![1, 0, 1, 1], "Y1F", 3, vec![1, 0, 1, 0]),
        ("M3", low_and_high.clone(), "D0", 1, vec![0x8003, 0]),
        ("D0", vec![0x8003, 0xFFFF], "M3", 1, [low_and_high, vec![0]].concat()),
    ];
    for (from, values, to, count, expected) in cases {
        let job = format!(r#"from = "1/1:{from}", to = "2/1:{to}", count = {count}"#);
        let relay = start(&file(SIMULATED, SIMULATED, &job)).await;
        plc(&relay, "1/1").write(from, &values).await.unwrap();
        becomes(&plc(&relay, "2/1"), to, &expected).await;
    }
}

#[tokio::test]
async fn each_modbus_table_is_reached_by_its_own_function() {
    // The request and the reply after their headers, and what must arrive.
    let cases: [(&str, &str, &str, &str, &[u16]); 4] = [
        ("coil:19", "01 00 13 00 02", "01 01 02", "M0", &[0, 1]),
        ("input:196", "02 00 C4 00 02", "02 01 01", "M0", &[1, 0]),
        ("holding:107", "03 00 6B 00 02", "03 04 02 2B 00 64", "D0", &[0x022B, 0x0064]),
        ("input_register:8", "04 00 08 00 02", "04 04 00 0A 00 0B", "D0", &[10, 11]),
    ];
    for (from, request, reply, to, values) in cases {
        let (port, keys) = played().await;
        let job = format!(r#"from = "1/1:{from}", to = "2/1:{to}", count = 2"#);
        let relay = start(&file(&format!(r#"{keys}, protocol = "modbus""#), SIMULATED, &job)).await;
        let mut meter = port.accept().await;
        let frame = meter.modbus_frame().await;
        assert_eq!(frame[7..], hex(request));
        let length = u8::try_from(1 + hex(reply).len()).unwrap();
        meter.send(&[&frame[..5], &[length, frame[6]], &hex(reply)].concat()).await;
        becomes(&plc(&relay, "2/1"), to, values).await;
    }
}

#[tokio::test]
async fn outputs_are_numbered_as_their_station_numbers_them() {
    let far = far_relay().await;
    let behind = format!(r#"protocol = "relay", address = "{}""#, far.addresses()[2]);
    for (target, keys) in [(r#"protocol = "sim", cpu = "fx5""#, ""), (behind.as_str(), r#"xy_radix = "octal""#)] {
        let job = format!(r#"from = "1/1:M0", to = "2/1:Y20", count = 1, {keys}"#);
        let relay = start(&file(SIMULATED, target, &job)).await;
        plc(&relay, "1/1").write("M0", &[1]).await.unwrap();
        // This client counts in hexadecimal.
        becomes(&plc(&relay, "2/1"), "Y10", &[1]).await;
    }
}

#[tokio::test]
async fn on_change_writes_each_new_value_once() {
    let mut job = Watched::simulated("on_change = true").await;
    assert_eq!(job.writes().await, ["2/1 write D200-D201 = 0 0"]);
    job.source.write("D11", &[5]).await.unwrap();
    assert_eq!(job.writes().await, ["2/1 write D200-D201 = 0 5"]);
    // Nor does a look at the target lead to a write.
    while soon(job.requests.recv()).await.unwrap() != "2/1 read D200" {}
    assert_eq!(job.writes().await, [""; 0]);
}

#[tokio::test]
async fn on_change_writes_again_to_a_target_that_has_restarted() {
    for is_behind_a_hop in [false, true] {
        let simulator = Simulator::start("127.0.0.1:0".parse().unwrap()).await.unwrap();
        let (port, direct) = played().await;
        let far = start(&format!(
            "listen = [{{ protocol = \"relay\", bind = \"127.0.0.1:0\" }}]\nstation = [{{ id = \"2/1\", {direct} }}]"
        ))
        .await;
        let behind = format!(r#"protocol = "relay", address = "{}""#, far.addresses()[0]);
        let target = if is_behind_a_hop { &behind } else { &direct };
        let relay = start(&file(SIMULATED, target, &format!("{JOB}, on_change = true"))).await;
        plc(&relay, "1/1").write("D10", &[1, 2]).await.unwrap();

        // The PLC's port closes and its memory is cleared, between two requests.
        let memory = Client::builder(simulator.address()).build();
        for _ in 0..2 {
            let (mut outer, mut inner) = (port.accept().await, Peer::connect(simulator.address()).await);
            while memory.read("D200", 2).await.unwrap() != [1, 2] {
                let reply = inner.ask_mc(&outer.mc_frame().await).await;
                outer.send(&reply).await;
            }
            memory.write("D200", &[0, 0]).await.unwrap();
        }
    }
}

const WRITE_ZEROS: &str = "01 14 00 00 C8 00 00 A8 02 00 00 00 00 00";
const PROBE: &str = "01 04 00 00 C8 00 00 A8 01 00";
const ZERO: &str = "D0 00 00 FF FF 03 00 04 00 00 00 00 00";
const FRESH: &str = "01 14 01 00 00 00 00 90 01 00 00";
const STALE: &str = "01 14 01 00 00 00 00 90 01 00 10";

#[tokio::test]
async fn on_change_tries_again_after_a_refusal_and_status_follows_the_data() {
    let (port, keys) = played().await;
    let _relay = start(&file(SIMULATED, &keys, &format!(r#"{JOB}, on_change = true, status = "M0""#))).await;
    let mut plc = port.accept().await;
    for (body, reply) in [(WRITE_ZEROS, REFUSED), (STALE, DONE), (WRITE_ZEROS, DONE), (FRESH, DONE)] {
        answer(&mut plc, body, reply).await;
    }
    // A target that cannot be read is there all the same.
    for (body, reply) in [(PROBE, "D0 00 00 FF FF 03 00 02 00 56 C0"), (FRESH, DONE), (PROBE, ZERO), (FRESH, DONE)] {
        answer(&mut plc, body, reply).await;
    }
    // After a restart the data comes before the word that it is fresh.
    drop(plc);
    let mut plc = port.accept().await;
    loop {
        let body = plc.mc_frame().await.split_off(11);
        assert_ne!(body, hex(FRESH));
        if body == hex(WRITE_ZEROS) {
            break;
        }
        plc.send(&hex(if body == hex(PROBE) { ZERO } else { DONE })).await;
    }
}

#[tokio::test]
async fn an_edge_copies_once_and_a_level_in_every_cycle() {
    for (trigger, copies) in [("edge", 1..=1), ("level", 2..=usize::MAX)] {
        let mut job = Watched::simulated(&format!(r#"when = "1/1:D0 > 100", trigger = "{trigger}""#)).await;
        for _ in 0..2 {
            job.source.write("D0", &[100]).await.unwrap();
            job.writes().await;
            assert_eq!(job.writes().await, [""; 0]);
            job.source.write("D0", &[101]).await.unwrap();
            assert!(copies.contains(&job.writes().await.len()), "{trigger}");
        }
    }
}

#[tokio::test]
async fn each_sign_compares_as_signed_unless_told() {
    // A value that fails the test, and one that passes.
    for (test, fails, passes) in [
        (r#"= 5""#, 4, 5),
        (r#"!= 0""#, 0, 1),
        (r#"< 0""#, 0, 0xFFFF),
        (r#"<= -2""#, 0xFFFF, 0xFFFE),
        (r#"> 0""#, 0x8000, 1),
        (r#">= 5""#, 4, 5),
        (r#"> 32767", unsigned = true"#, 0x7FFF, 0x8000),
    ] {
        let mut job = Watched::simulated(&format!(r#"when = "1/1:D0 {test}"#)).await;
        for (value, copies) in [(fails, 0), (passes, 1)] {
            job.source.write("D0", &[value]).await.unwrap();
            assert_eq!(job.writes().await.len(), copies, "{value} {test}");
        }
    }
}

#[tokio::test]
async fn an_edge_whose_write_failed_is_not_repeated_and_leaves_the_data_stale() {
    let (port, keys) = played().await;
    let _relay = start(&file(SIMULATED, &keys, &format!(r#"{JOB}, when = "1/1:D0 = 0", status = "M0""#))).await;
    let mut plc = port.accept().await;
    for (body, reply) in [(WRITE_ZEROS, REFUSED), (STALE, DONE), (STALE, DONE), (STALE, DONE)] {
        answer(&mut plc, body, reply).await;
    }
}

#[tokio::test]
async fn a_failed_read_writes_nothing_but_the_status() {
    let (port, keys) = played().await;
    let job = Watched::start(&file(&keys, SIMULATED, &format!(r#"{JOB}, status = "D199""#))).await;
    let (mut plc, read) = (port.accept().await, "01 04 00 00 0A 00 00 A8 02 00");
    let data = |first: &str| format!("D0 00 00 FF FF 03 00 06 00 00 00 {first} 00 02 00");
    for (reply, expected) in [(data("01"), [0, 1, 2]), (REFUSED.to_owned(), [1, 1, 2]), (data("03"), [0, 3, 2])] {
        answer(&mut plc, read, &reply).await;
        becomes(&job.target, "D199", &expected).await;
    }
    drop((plc, port));
    becomes(&job.target, "D199", &[1, 3, 2]).await;
}

#[tokio::test]
async fn a_cycle_waits_for_the_last_even_across_a_reload() {
    let (port, keys) = played().await;
    let mut job = Watched::start(&file(SIMULATED, &keys, JOB)).await;
    let mut plc = port.accept().await;
    plc.mc_frame().await;
    let changed = file(SIMULATED, &keys, &JOB.replace("D10", "D20"));
    for _ in 0..2 {
        soon(job.requests.recv()).await;
    }
    for _ in 0..2 {
        assert!(timeout(Duration::from_millis(100), job.requests.recv()).await.is_err());
        job.relay.reload(&route_file(&changed)).await.unwrap();
    }
    plc.send(&hex(DONE)).await;
    assert_eq!(soon(job.requests.recv()).await.unwrap(), "1/1 read D20-D21");
}

#[tokio::test]
async fn a_reload_leaves_an_unchanged_job_alone_and_ends_a_removed_one() {
    let text = file(SIMULATED, SIMULATED, &format!(r#"{JOB}, on_change = true, status = "M0""#));
    let mut job = Watched::start(&text).await;
    job.writes().await;
    job.relay.reload(&route_file(&format!("name = \"other\"\n{text}"))).await.unwrap();
    assert!(job.writes().await.iter().all(|write| write == "2/1 write M0 = 0"));

    job.relay.reload(&route_file(text.split("copy =").next().unwrap())).await.unwrap();
    becomes(&job.target, "M0", &[1]).await;
    while job.requests.try_recv().is_ok() {}
    assert!(timeout(Duration::from_millis(100), job.requests.recv()).await.is_err());
}

#[tokio::test]
async fn on_change_writes_again_to_a_target_that_a_reload_has_moved_within_its_connection() {
    for is_behind_a_hop in [false, true] {
        let gateway = start(
            "listen = [{ protocol = 'modbus', bind = '127.0.0.1:0', units = { 3 = '3/3', 4 = '3/4' } }]
            station = [{ id = '3/3', protocol = 'sim' }, { id = '3/4', protocol = 'sim' }]",
        )
        .await;
        let address = gateway.addresses()[0];
        let meter =
            |unit: u8| format!("protocol = 'modbus', address = '{address}', share_connection = true, unit = {unit}");
        let far_file = |unit| {
            format!(
                "listen = [{{ protocol = 'relay', bind = '127.0.0.1:0' }}]\nstation = [{{ id = '2/1', {} }}]",
                meter(unit)
            )
        };
        let mut far = start(&far_file(3)).await;
        let behind = format!("protocol = 'relay', address = '{}'", far.addresses()[0]);
        let near_file = |unit| {
            let target = if is_behind_a_hop { behind.clone() } else { meter(unit) };
            file(SIMULATED, &target, &format!(r#"{JOB}, on_change = true, status = "M0""#))
        };
        let mut near = start(&near_file(3)).await;
        plc(&near, "1/1").write("D10", &[1, 2]).await.unwrap();
        for unit in [3, 4] {
            far.reload(&route_file(&far_file(unit))).await.unwrap();
            near.reload(&route_file(&near_file(unit))).await.unwrap();
            becomes(&Client::builder(address).modbus(unit).build(), "D200", &[1, 2]).await;
        }
    }
}

#[tokio::test]
async fn an_edge_job_does_not_call_the_data_of_a_new_target_fresh() {
    let (old, new) = (far_relay().await, far_relay().await);
    let job = format!(r#"{JOB}, when = "1/1:D0 = 0", status = "M0""#);
    let text = |far: &Relay| file(SIMULATED, &format!("address = '{}'", far.addresses()[0]), &job);
    plc(&old, "2/1").write("M0", &[1]).await.unwrap();
    let mut relay = start(&text(&old)).await;
    becomes(&plc(&old, "2/1"), "M0", &[0]).await;
    relay.reload(&route_file(&text(&new))).await.unwrap();
    becomes(&plc(&new, "2/1"), "M0", &[1]).await;
}

#[tokio::test]
async fn a_relay_that_stops_marks_the_data_stale() {
    let far = far_relay().await;
    let (target, memory) = (format!(r#"address = "{}""#, far.addresses()[0]), plc(&far, "2/1"));
    memory.write("M0", &[1]).await.unwrap();
    let relay = start(&file(SIMULATED, &target, &format!(r#"{JOB}, status = "M0""#))).await;
    becomes(&memory, "M0", &[0]).await;
    soon(relay.stop()).await;
    assert_eq!(memory.read("M0", 1).await.unwrap(), [1]);
}

#[tokio::test]
async fn the_standby_of_a_pair_makes_no_request_until_it_has_the_address() {
    let text = file(SIMULATED, SIMULATED, &format!(r#"{JOB}, status = "M0""#));
    // The relay only looks for the address among this machine's own.
    let paired = |address: &str| format!("{text}\nfailover = {{ address = \"{address}\" }}");
    let mut job = Watched::start(&paired("203.0.113.213")).await;
    assert!(timeout(Duration::from_millis(100), job.requests.recv()).await.is_err());
    job.relay.reload(&route_file(&paired("127.0.0.1"))).await.unwrap();
    assert_eq!(job.writes().await[..2], ["2/1 write D200-D201 = 0 0", "2/1 write M0 = 0"]);

    let Watched { relay, mut requests, .. } = Watched::start(&paired("203.0.113.213")).await;
    soon(relay.stop()).await;
    assert!(requests.try_recv().is_err(), "the standby touched the active relay's status");
}
