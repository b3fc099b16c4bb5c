//! The library's `Client`.

use std::time::Duration;

use melrelay::{Client, ClientBuilder};

use crate::peers::{
    Code::{Ascii, Binary},
    Frames::{Mc1e, Mc3e, Mc4e, Modbus},
    Limits, Plc,
    Transport::{Tcp, Udp},
};
use crate::support::{Port, hex};

type Choice = fn(ClientBuilder) -> ClientBuilder;

#[tokio::test]
async fn each_choice_of_the_builder_reaches_a_plc_that_speaks_only_that() {
    let choices: [(_, _, Choice); 5] = [
        (Mc3e(Binary), Tcp, |builder| builder),
        (Mc4e(Binary), Tcp, ClientBuilder::mc_4e),
        (Mc4e(Ascii), Udp, |builder| builder.mc_4e().ascii().udp()),
        (Mc1e(Binary), Tcp, ClientBuilder::mc_1e),
        (Modbus, Tcp, |builder| builder.modbus(255)),
    ];
    for (frames, transport, choose) in choices {
        let plc = Plc::start(frames, transport, Limits::NONE).await;
        let client = choose(Client::builder(plc.address)).timeout(Duration::from_secs(50)).build();
        client.write("D100", &[0x1234, 7]).await.unwrap();
        assert_eq!(client.read("D100", 2).await.unwrap(), [0x1234, 7], "{frames:?}");
    }
}

#[tokio::test]
async fn an_error_says_whether_the_write_may_have_run() {
    let refusal = |code: &str| Some(hex(&format!("D0 00 00 FF FF 03 00 02 00 {code}")));
    for (reply, may_have_run) in [(refusal("56 C0"), false), (refusal("5E C0"), true), (None, true)] {
        let port = Port::open().await;
        let client = Client::builder(port.address()).timeout(Duration::from_secs(50)).build();
        let plc = async {
            let mut peer = port.accept().await;
            peer.mc_frame().await;
            peer.send(&reply.unwrap_or_default()).await;
        };
        assert_eq!(tokio::join!(client.write("D0", &[1]), plc).0.unwrap_err().may_have_run(), may_have_run);
        assert!(!client.write("Q0", &[1]).await.unwrap_err().may_have_run());
    }
}
