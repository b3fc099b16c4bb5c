//! The library's `Client`.

use std::time::Duration;

use melrelay::{Client, ClientBuilder};

use crate::peers::{
    Code::{Ascii, Binary},
    Frames::{Mc1e, Mc3e, Mc4e, Modbus},
    Limits, Plc,
    Transport::{Tcp, Udp},
};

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
