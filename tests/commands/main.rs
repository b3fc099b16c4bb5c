//! The client commands, run as a user runs them.

#[path = "../support/mod.rs"]
mod support;

mod bench;
mod help;
mod probe;
mod read;
mod trace;
mod write;

use std::{
    net::SocketAddr,
    process::{Output, Stdio},
};

use melrelay::Relay;
use serde_json::Value;
use support::{hex, soon, start};
use tokio::{
    net::TcpSocket,
    process::{Child, Command},
};

const USAGE: i32 = 2;
const REFUSED: i32 = 3;
const NO_ANSWER: i32 = 4;

/// A command that has been started.
struct Running(Child);

/// A command that has ended.
#[derive(Debug)]
struct Ended {
    status: i32,
    out: String,
    err: String,
}

/// Starts the program with the words of `line`.
fn spawn(line: &str) -> Running {
    let mut command = Command::new(env!("CARGO_BIN_EXE_melrelay"));
    command.args(line.split_whitespace()).env("PLC_PASSWORD", "ABCD");
    Running(command.stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true).spawn().unwrap())
}

async fn run(line: &str) -> Ended {
    spawn(line).end().await
}

impl Running {
    async fn end(self) -> Ended {
        let Output { status, stdout, stderr } = soon(self.0.wait_with_output()).await.unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Ended { status: status.code().unwrap(), out: text(stdout), err: text(stderr) }
    }
}

impl Ended {
    #[track_caller]
    fn with(self, status: i32) -> Self {
        assert_eq!(self.status, status, "{self:#?}");
        self
    }

    #[track_caller]
    fn saying(self, words: &str) -> Self {
        assert!(self.out.contains(words) || self.err.contains(words), "{words:?} is not in {self:#?}");
        self
    }

    #[track_caller]
    fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }
}

/// A relay with the simulated stations 1/1 and 3/5, and its MC and MODBUS listeners.
async fn plant() -> (Relay, SocketAddr, SocketAddr) {
    let relay = start(
        "listen = [
            { protocol = 'mc', bind = '127.0.0.1:0', local = '1/1' },
            { protocol = 'modbus', bind = '127.0.0.1:0', local = '1/1', units = { 7 = '3/5' } },
        ]
        station = [{ id = '1/1', protocol = 'sim' }, { id = '3/5', protocol = 'sim' }]",
    )
    .await;
    let addresses = relay.addresses();
    (relay, addresses[0], addresses[1])
}

/// A TCP port that refuses connections, and that nobody else can take while the socket lives.
fn closed_port() -> (TcpSocket, SocketAddr) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

/// A 3E binary reply from the connected station, with this end code and data.
fn reply(content: &str) -> Vec<u8> {
    let content = hex(content);
    [hex("D0 00 00 FF FF 03 00"), u16::try_from(content.len()).unwrap().to_le_bytes().into(), content].concat()
}

/// The command and the arguments of a 3E binary request.
fn body(frame: &[u8]) -> &[u8] {
    &frame[11..]
}
