//! A client of the admin port.

use std::net::SocketAddr;

use melrelay::Relay;
use serde_json::Value;

use crate::support::{Peer, soon};

pub struct Admin(pub SocketAddr);

pub struct Response {
    pub code: u16,
    pub head: String,
    pub body: String,
}

pub struct Metrics(pub String);

impl Admin {
    pub fn of(relay: &Relay) -> Self {
        Self(relay.admin_address().unwrap())
    }

    pub async fn ask(&self, method: &str, path: &str) -> Response {
        let mut peer = Peer::connect(self.0).await;
        peer.send(format!("{method} {path} HTTP/1.1\r\nHost: relay\r\n\r\n").as_bytes()).await;
        let text = String::from_utf8(peer.rest().await).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").expect("a response");
        Response { code: head[9..12].parse().unwrap(), head: head.to_owned(), body: body.to_owned() }
    }

    pub async fn get(&self, path: &str) -> String {
        let response = self.ask("GET", path).await;
        assert_eq!(response.code, 200, "{path}");
        response.body
    }

    pub async fn status(&self) -> Value {
        serde_json::from_str(&self.get("/api/status").await).unwrap()
    }

    pub async fn status_when(&self, holds: impl Fn(&Value) -> bool) -> Value {
        soon(async {
            loop {
                let status = self.status().await;
                if holds(&status) {
                    return status;
                }
            }
        })
        .await
    }

    pub async fn metrics(&self) -> Metrics {
        Metrics(self.get("/metrics").await)
    }
}

impl Metrics {
    /// The value of a series, named without `melrelay_`, and with `'` for `"`.
    pub fn get(&self, series: &str) -> Option<f64> {
        let start = format!("melrelay_{} ", series.replace('\'', "\""));
        self.0.lines().find_map(|line| line.strip_prefix(&start)).map(|value| value.parse().unwrap())
    }

    #[track_caller]
    pub fn assert(&self, expected: &[(&str, u32)]) {
        for &(series, value) in expected {
            assert_eq!(self.get(series), Some(value.into()), "{series}");
        }
    }
}
