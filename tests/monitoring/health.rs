//! When a station counts as failing.

use crate::{
    HEAD, SIMULATED, STANDBY, client,
    http::Admin,
    read, station,
    support::{Peer, Port, READ, hex, route_file, start},
};

const FAILING: &str = "station_failing{station='1/1'}";

#[tokio::test]
async fn a_unit_that_its_gateway_cannot_reach_is_failing_and_one_that_refuses_is_not() {
    for (exception, end_code, is_failing) in [(0x0B, 0xC05E, 1), (0x02, 0xC056, 0)] {
        let port = Port::open().await;
        let relay = start(&format!("{HEAD}{}protocol = 'modbus'", station("1/1", port.address()))).await;
        let (client, gateway) = (client(&relay), async {
            let mut gateway = port.accept().await;
            let request = gateway.modbus_frame().await;
            gateway.send(&[&request[..4], &[0, 3, 0xFF, 0x83, exception]].concat()).await;
            gateway
        });
        let (code, _gateway) = tokio::join!(read(&client, "1/1", "D0"), gateway);
        assert_eq!(code, end_code);
        Admin::of(&relay).metrics().await.assert(&[(FAILING, is_failing)]);
    }
}

#[tokio::test]
async fn a_request_that_expires_in_the_queue_is_not_held_against_the_station() {
    let port = Port::open().await;
    let relay = start(&format!("{HEAD}{}timeout = '10m'", station("1/1", port.address()))).await;
    let timed = |timer: &str| hex(&READ.replace("0C 00 10 00", &format!("0C 00 {timer}")));
    let (mut patient, mut hasty) =
        (Peer::connect(relay.addresses()[0]).await, Peer::connect(relay.addresses()[0]).await);
    patient.send(&timed("00 00")).await;
    let mut plc = port.accept().await;
    plc.mc_frame().await;
    assert_eq!(hasty.ask_mc(&timed("01 00")).await[9..11], hex("5E C0"));
    Admin::of(&relay).metrics().await.assert(&[(FAILING, 0)]);
}

#[tokio::test]
async fn what_a_standby_has_refused_raises_no_alarm_once_it_takes_over() {
    let mut relay = start(&format!("{HEAD}{SIMULATED}{STANDBY}")).await;
    assert_eq!(read(&client(&relay), "1/1", "D0").await, 0xC082);
    relay.reload(&route_file(&format!("{HEAD}{SIMULATED}[failover]\naddress = '127.0.0.1'"))).await.unwrap();
    Admin::of(&relay).metrics().await.assert(&[("active", 1), (FAILING, 0)]);
}
