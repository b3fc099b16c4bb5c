//! Runs the relay inside your own program: `cargo run --example embed`
//!
//! It starts a simulated PLC and a relay before it, writes in MODBUS, reads the same values in MC
//! protocol, and then changes the route file while the clients stay connected.

use std::{error::Error, net::SocketAddr};

use melrelay::{Client, Relay, RouteFile, RouteFileError, Simulator};

/// `RouteFile::load` reads the same text from a file. Port 0 is any free port.
fn route_file(plc: SocketAddr, writable: &str) -> Result<RouteFile, RouteFileError> {
    RouteFile::parse(&format!(
        r#"
        [[listen]]
        protocol = "mc"
        bind = "127.0.0.1:0"

        [[listen]]
        protocol = "modbus"
        bind = "127.0.0.1:0"
        units = {{ 1 = "2/5" }}

        [[station]]
        id = "2/5"
        address = "{plc}"
        writable = ["{writable}"]
        "#
    ))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let plc = Simulator::start("127.0.0.1:0".parse()?).await?;
    let mut relay = Relay::start(&route_file(plc.address(), "D100-D199")?).await?;

    // The addresses come in the order of the file's listeners.
    let addresses = relay.addresses();
    let mc = Client::builder(addresses[0]).build().station("2/5".parse()?);
    let modbus = Client::builder(addresses[1]).modbus(1).build();

    modbus.write("holding:100", &[10, 20, 30]).await?;
    println!("MODBUS wrote registers 100-102, and MC protocol reads D100-D102: {:?}", mc.read("D100", 3).await?);

    relay.reload(&route_file(plc.address(), "D200-D299")?).await?;
    let refusal = mc.write("D100", &[0]).await.err().ok_or("the write should have been denied")?;
    println!("After the reload, a write to D100 is denied: {refusal}");

    relay.stop().await;
    Ok(())
}
