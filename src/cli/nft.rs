//! `melrelay nft`

use std::{
    io::{self, Write},
    path::PathBuf,
};

use super::Exit;
use crate::RouteFile;

/// Print the nftables rules and the policy routing for a file's transparent listeners
#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The route file
    file: PathBuf,
}

pub(super) fn main(arguments: &Arguments) -> Result<(), Exit> {
    let file = RouteFile::load(&arguments.file)?;
    let listener = file.listeners.iter().find(|listener| listener.transparent);
    let listener = listener.ok_or_else(|| Exit::failure("the file has no listener with transparent = true"))?;
    let out = &mut io::stdout();
    writeln!(out, "# ip rule add fwmark 1 lookup 100; ip route add local 0.0.0.0/0 dev lo table 100")?;
    writeln!(out, "table ip melrelay {{\n  chain divert {{\n    type filter hook prerouting priority mangle")?;
    for address in file.table.stations.values().filter_map(|station| station.link.socket_address()) {
        writeln!(
            out,
            "    ip daddr {} tcp dport {} tproxy to {} meta mark set 1",
            address.ip(),
            address.port(),
            listener.bind
        )?;
    }
    Ok(writeln!(out, "  }}\n}}")?)
}
