//! `[[listen]]` entries.

use std::{
    net::{IpAddr, SocketAddr},
    num::NonZeroU32,
    sync::Arc,
};

use ipnet::IpNet;

use super::{
    Places, link, secrets,
    section::{Section, parse_station},
};
use crate::{
    inbound::{ListenSettings, Protocol},
    net::Transport,
    protocol::{device::Kind, field::Radix, op::Class, station::StationId},
    stack::Policy,
};

const KEYS: &[&str] = &[
    "protocol",
    "bind",
    "transport",
    "local",
    "units",
    "access",
    "writable",
    "allow",
    "password",
    "tls",
    "max_clients",
    "rate",
    "transparent",
    "xy_radix",
    "zr_radix",
];
const MAX_CLIENTS: usize = 1_000_000;
const MAX_RATE: u32 = 1_000_000;

pub(super) fn read(section: &Section<'_>, places: &mut Places) -> Option<ListenSettings> {
    section.refuse_unknown_keys(&[KEYS]);
    section.require("protocol", "\"mc\"");
    section.require("bind", "\"0.0.0.0:5010\"");
    let protocol = section.choice("protocol", &Protocol::NAMES);
    let bind = section.parse("bind", "\"0.0.0.0:5010\"", parse_bind);
    let transport = section.choice("transport", &link::TRANSPORTS).unwrap_or_default();
    let max_clients = section.number("max_clients", 1..=MAX_CLIENTS).unwrap_or(ListenSettings::DEFAULT_MAX_CLIENTS);
    let (tls, policy) = (secrets::tls(section), Arc::new(policy(section, protocol, places)));
    let protocol = protocol?;

    let only_for = |key: &str, applies: bool, which: &str, hint: &str| {
        if section.has(key) && !applies {
            section.error_at(key, format!("`{key}` is only for {which}"), hint);
        }
    };
    only_for("units", protocol == Protocol::Modbus, "a `modbus` listener", "MC clients name the station themselves");
    only_for(
        "password",
        protocol == Protocol::Mc,
        "an `mc` listener",
        "limit this one's clients with `allow` or `tls`",
    );
    only_for(
        "tls",
        protocol != Protocol::Mc,
        "`relay` and `modbus` listeners",
        "limit MC clients with `allow` and `password`",
    );
    only_for("tls", transport == Transport::Tcp, "TCP", "remove `transport`, or `tls`");
    for key in ["xy_radix", "zr_radix"] {
        only_for(key, protocol == Protocol::Mc, "an `mc` listener", "remove it");
    }
    let transparent = section.flag("transparent").unwrap_or(false);
    if transparent {
        check_transparent(section, protocol, transport, bind);
    }
    if protocol == Protocol::Modbus && !transparent && !section.has("local") && !section.has("units") {
        section.error(
            "a `modbus` listener needs `local` or `units`",
            r#"add local = "1/1", or units = { 1 = "1/1", 2 = "3/5" }"#,
        );
    }
    Some(ListenSettings { protocol, bind: bind?, transport, max_clients, tls, transparent, floats: false, policy })
}

fn check_transparent(section: &Section<'_>, protocol: Protocol, transport: Transport, bind: Option<SocketAddr>) {
    let (what, hint) = if transport != Transport::Tcp {
        ("`transparent` does not support UDP", "use TCP, or point UDP clients at an ordinary listener")
    } else if !matches!(protocol, Protocol::Mc | Protocol::Modbus) {
        ("`transparent` is only for `mc` and `modbus` listeners", "remove it")
    } else if bind.is_some_and(|bind| bind.is_ipv6()) {
        ("`transparent` does not support IPv6", "bind to an IPv4 address, such as 127.0.0.1")
    } else if section.has("local") {
        ("a transparent listener has no `local`", "remove it: the address that a client dials picks the station")
    } else {
        return;
    };
    section.error_at("transparent", what, hint);
}

pub(super) fn parse_bind(text: &str) -> Result<SocketAddr, String> {
    let text: String = text.split_whitespace().collect();
    let address = text.to_lowercase().replacen("localhost:", "127.0.0.1:", 1);
    address
        .parse()
        .map_err(|_| format!("{text:?} is not an IP address with a port; 0.0.0.0 is every address of this machine"))
}

pub(super) fn allow(section: &Section<'_>) -> Option<Vec<IpNet>> {
    section.list("allow", r#"["192.0.2.0/24", "198.51.100.7"]"#, |text| {
        let text: String = text.split_whitespace().collect();
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map_err(|_| format!("{text:?} is neither an IP address nor a network"))
    })
}

fn policy(section: &Section<'_>, protocol: Option<Protocol>, places: &mut Places) -> Policy {
    let local = section.station("local");
    places.destinations.extend(local.map(|local| (local, section.place_of("local"))));
    let radix = link::radix(section, Radix::default());
    let names_addresses =
        protocol.filter(|&protocol| protocol != Protocol::Relay).map(|protocol| protocol == Protocol::Modbus);
    // The first relay has judged what comes over a relay link, but this one still has its own say.
    let gate = link::gate(section, Class::Write, radix.io, names_addresses);
    // `writable` and the station must read a number alike, so such a listener does not leave it open.
    let guards_ambiguous = gate
        .writable
        .iter()
        .flat_map(|writable| writable.kinds())
        .any(|kind| matches!(kind, Kind::X | Kind::Y | Kind::Zr));
    Policy {
        local,
        units: units(section, places),
        allow: allow(section),
        password: secrets::password(section),
        rate: section.number("rate", 1..=MAX_RATE).and_then(NonZeroU32::new),
        radix: Some(radix).filter(|_| guards_ambiguous || section.has("xy_radix") || section.has("zr_radix")),
        gate,
        ..Policy::default()
    }
}

fn units(section: &Section<'_>, places: &mut Places) -> Vec<(u8, StationId)> {
    let Some(table) = section.table("units", r#"units = { 1 = "1/1", 2 = "3/5" }"#) else { return Vec::new() };
    if table.is_empty() {
        table.error("`units` is empty", "list the unit ids, or remove it so that every id means `local`");
    }
    let mut units = Vec::new();
    for (unit, value) in table.pairs() {
        let station = table.parse_value(unit, value, "\"1/1\"", parse_station);
        places.destinations.extend(station.map(|station| (station, value.span().start)));
        match unit.trim().parse::<u8>() {
            Ok(id) if units.iter().any(|(known, _)| *known == id) => {
                table.error_at(unit, format!("unit id {id} is listed twice"), "remove one")
            }
            Ok(id) => units.extend(station.map(|station| (id, station))),
            Err(_) => table.error_at(unit, format!("{unit:?} is not a unit id"), "unit ids are 0-255"),
        }
    }
    units
}
