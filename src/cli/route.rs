//! `melrelay route`

use std::{
    fmt::Display,
    io::{self, Write},
    path::PathBuf,
};

use serde::Serialize;

use super::{Exit, Status, diagnosis::Diagnosis, flags::parse_destination, print_json};
use crate::{
    RouteFile, StationId,
    outbound::Protocol,
    routing::{Destination, Found, Learned},
    stack::Plant,
};

/// Explain a station's next hop, without sending anything
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  melrelay route plant.toml 3/5\n  melrelay route plant.toml 3/5 --json")]
pub(super) struct Arguments {
    /// The route file
    file: PathBuf,
    /// The destination, as network/station; station 125 is the network's control station
    #[arg(value_parser = parse_destination)]
    station: StationId,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Explanation {
    station: String,
    /// `null` for the simulator.
    next_hop: Option<String>,
    method: &'static str,
    via: Option<String>,
    protocol: &'static str,
    transport: String,
    timeout_ms: u128,
}

pub(super) fn main(arguments: &Arguments) -> Result<(), Exit> {
    let (file, nothing) = (RouteFile::load(&arguments.file)?, Learned::default());
    let no_route = |why: &dyn Display| Diagnosis::new(Status::Failure, why.to_string()).into_exit(arguments.json);
    let Destination::Station(destination) =
        file.table.identify(arguments.station, None).map_err(|why| no_route(&why))?
    else {
        return Err(no_route(&format!(
            "{} is this relay itself: a request for it goes to the listener's `local`",
            arguments.station
        )));
    };
    let hop = file.table.next_hop(destination, &nothing).map_err(|why| no_route(&why))?;
    let settings = Plant::settings_of(&hop);
    let (link, timeout) = (&settings.link, hop.timeout.unwrap_or(settings.timeout));
    let explanation = Explanation {
        station: destination.to_string(),
        next_hop: Some(link.address.clone()).filter(|_| link.protocol != Protocol::Sim),
        method: if hop.found == Found::InTable { "table" } else { "calculation" },
        via: hop.is_via.then(|| hop.station.to_string()),
        protocol: settings.protocol_name(),
        transport: link.transport.to_string(),
        timeout_ms: timeout.as_millis(),
    };
    if arguments.json {
        return print_json(&explanation);
    }
    let out = &mut io::stdout();
    if let Some(via) = &explanation.via {
        let which = if file.table.routes.contains_key(&destination.network) { "its network's" } else { "the default" };
        writeln!(out, "{destination} goes by {which} route, via {via}")?;
    }
    let title = settings.title(hop.station);
    match &explanation.next_hop {
        Some(address) => {
            writeln!(out, "{title} is at {address}, by the {} method", explanation.method)?;
            let timeout = humantime::format_duration(timeout);
            writeln!(
                out,
                "The link is {} over {}, with a timeout of {timeout}",
                explanation.protocol, explanation.transport
            )?;
        }
        None => writeln!(out, "{title} is the built-in simulator")?,
    }
    Ok(())
}
