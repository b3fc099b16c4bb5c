//! The status page and the metrics. Everything here only reads.

use std::{net::SocketAddr, sync::Arc};

use arc_swap::ArcSwap;
use axum::{Router, http::StatusCode, routing::get};
use ipnet::IpNet;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::{copy, inbound::Listener, stack::Plant, tasks::Tasks};

/// The `[admin]` table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct AdminSettings {
    pub bind: SocketAddr,
    pub allow: Option<Vec<IpNet>>,
}

/// What the relay shows of itself. A reload swaps the contents.
#[derive(Clone)]
pub(crate) struct View {
    /// Not to be held across an `.await`: a snapshot keeps its stations' links open.
    pub plant: Arc<ArcSwap<Plant>>,
    pub parts: Arc<ArcSwap<Parts>>,
    pub tasks: Tasks,
}

#[derive(Default)]
pub(crate) struct Parts {
    pub listeners: Vec<Arc<Listener>>,
    pub copies: Vec<Arc<copy::Job>>,
    pub admin: Option<AdminSettings>,
}

/// Serves until `closed` is cancelled.
pub(crate) async fn serve(socket: TcpListener, view: View, closed: CancellationToken) {
    let health = async move || if view.tasks.is_broken() { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK };
    closed.run_until_cancelled(axum::serve(socket, Router::new().route("/healthz", get(health))).into_future()).await;
}
