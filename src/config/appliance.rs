//! The `[admin]` and `[failover]` tables.

use std::net::IpAddr;

use super::{Places, address::parse_bind, listen, section::Section};
use crate::admin::AdminSettings;

pub(super) fn admin(root: &Section<'_>, places: &mut Places) -> Option<AdminSettings> {
    let section = root.table("admin", "[admin], in single brackets, and below it bind = \"127.0.0.1:8080\"")?;
    section.refuse_unknown_keys(&[&["bind", "allow"]]);
    section.require("bind", "\"127.0.0.1:8080\"");
    places.admin = Some(section.place_of("bind"));
    let allow = listen::allow(&section);
    Some(AdminSettings { bind: section.parse("bind", "\"127.0.0.1:8080\"", parse_bind)?, allow })
}

/// The address that a failover pair shares.
pub(super) fn failover(root: &Section<'_>) -> Option<IpAddr> {
    let section = root.table("failover", "[failover], in single brackets, and below it address = \"192.0.2.50\"")?;
    section.refuse_unknown_keys(&[&["address"]]);
    section.require("address", "\"192.0.2.50\"");
    section.parse("address", "\"192.0.2.50\"", |text| {
        text.parse().map_err(|_| format!("{text:?} is not an IP address without a port"))
    })
}
