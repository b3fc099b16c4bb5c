//! Any client reaches any station: the dialects, CPU profiles, maps and merging.

#[path = "../support/mod.rs"]
mod support;

mod codes;
mod links;
mod maps;
mod matrix;
mod mc1e;
mod merging;
mod modbus;
mod monitors;
mod peers;
mod profiles;
mod recoding;
mod vectors;
