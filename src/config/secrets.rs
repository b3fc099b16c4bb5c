//! The `password` and `tls` keys. No message here ever shows a password.

use std::{cell::RefCell, path::PathBuf};

use foldhash::HashMap;

use super::{Place, section::Section, text};
use crate::{
    net::tls::{Credentials, Tls},
    protocol::secret::Secret,
};

const MAX_FILE: u64 = 256 << 10;
const TLS_EXAMPLE: &str = r#"tls = { cert = "relay.pem", key = "relay.key", ca = "ca.pem" }"#;

/// The `tls` keys that have been read, since every station of a network reads its network's.
pub(super) type Certificates = RefCell<HashMap<Place, Option<Tls>>>;

fn file(section: &Section<'_>, key: &str, example: &str) -> Option<Vec<u8>> {
    section.parse(key, example, |path| {
        let path: PathBuf = section.context.folder.join(path);
        text::read_bytes(&path, MAX_FILE).map_err(|why| format!("{} {why}", path.display()))
    })
}

pub(super) fn password(section: &Section<'_>) -> Option<Secret> {
    let value = section.get("password")?;
    let text = match value.get_ref().as_str() {
        Some(text) => text.to_owned(),
        None if !value.get_ref().is_table() => {
            section.error_at(
                "password",
                "`password` must be text in quotes",
                "put quotes round it, even if it is all digits",
            );
            return None;
        }
        None => {
            let source = section.table("password", r#"password = "ABCD", { env = "NAME" } or { file = "path" }"#)?;
            source.refuse_unknown_keys(&[&["env", "file"]]);
            if source.has("env") == source.has("file") {
                source.error(
                    "`password` takes either `env` or `file`",
                    r#"for example, password = { env = "PLC_PASSWORD" }"#,
                );
            }
            let from_env =
                |name: &str| std::env::var(name).map_err(|_| format!("the environment variable {name} is not set"));
            let from_file = || file(&source, "file", "\"plc.secret\"").map(|bytes| text::decode(&bytes));
            source
                .parse("env", "\"PLC_PASSWORD\"", from_env)
                .or_else(from_file)?
                .trim_end_matches(['\r', '\n'])
                .to_owned()
        }
    };
    Secret::new(&text).map_err(|what| section.error_at("password", what, "a Q or L CPU takes 4, and an iQ-R 6-32")).ok()
}

pub(super) fn tls(section: &Section<'_>) -> Option<Tls> {
    let tls = section.table("tls", TLS_EXAMPLE)?;
    section.context.certificates.borrow_mut().entry(tls.place).or_insert_with(|| read_tls(&tls)).clone()
}

fn read_tls(tls: &Section<'_>) -> Option<Tls> {
    tls.refuse_unknown_keys(&[&["cert", "key", "ca", "name"]]);
    let [certificate, key, authority] = [("cert", "\"relay.pem\""), ("key", "\"relay.key\""), ("ca", "\"ca.pem\"")]
        .map(|(key, example)| {
            tls.require(key, example);
            file(tls, key, example)
        });
    let credentials =
        Credentials { certificate: certificate?, key: key?, authority: authority?, name: tls.name("name") };
    let hint = "docs/security.md shows how to make the three files";
    let read = Tls::new(credentials).map_err(|what| tls.error(what, hint)).ok()?;
    if read.expires_soon() {
        tls.warn_at("cert", "this certificate has expired, or will within 90 days", hint);
    }
    Some(read)
}
