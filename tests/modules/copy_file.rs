//! Mistakes in `[[copy]]` entries.

use crate::{assert_refused, support::route_file};

fn file(jobs: &str) -> String {
    format!(
        r#"station = [
            {{ id = "1/1", protocol = "sim" }},
            {{ id = "1/2", protocol = "sim", writable = ["D0-D9"] }},
            {{ id = "1/3", protocol = "sim", cpu = "fx3" }},
            {{ id = "1/4", protocol = "modbus", address = "127.0.0.1:502" }},
            {{ id = "1/5", protocol = "fixed", address = "127.0.0.1:1025" }},
            {{ id = "1/6", protocol = "relay", address = "127.0.0.1:5111" }},
        ]
        route = [{{ network = 2, via = "1/6" }}]
        copy = [{jobs}]"#
    )
}

fn job(from: &str, to: &str, keys: &str) -> String {
    let count = if keys.contains("count") { "" } else { "count = 10," };
    format!(r#"{{ from = "{from}", to = "{to}", every = "1s", {count} {keys} }},"#)
}

#[test]
fn a_job_that_could_never_copy_is_refused() {
    for (from, to, words) in [
        ("D0", "1/2:D0", "a station and a device"),
        ("1/1:Q0", "1/2:D0", "\"Q0\" is not"),
        ("1/1:D0", "9/9:D0", "9/9 leads nowhere"),
        ("1/1:D0", "1/2:D1", "not all within `writable`"),
        ("1/3:W0", "1/2:D0", "has no device W"),
        ("1/3:X8", "1/2:D0", "octal"),
        ("1/1:D0", "1/4:input_register:0", "`to` cannot work"),
        ("1/1:D0", "1/4:holding:65530", "`to` cannot work"),
        ("1/1:D0", "1/2", "names no device"),
        ("1/1:D0", "1/5:D0", "takes only messages"),
        ("1/5:D0", "1/1:D0", "takes only messages"),
    ] {
        assert_refused(&file(&job(from, to, "")), words);
    }
    assert_refused(&file(&job("1/1:D0", "1/5", "count = 1018")), "`to` cannot work");
}

#[test]
fn a_key_that_makes_no_sense_is_refused() {
    for (keys, words) in [
        ("count = 0", "`count`"),
        ("count = 8001", "`count`"),
        (r#"when = "1/1:D0""#, "none of the signs"),
        (r#"when = "1/1:D0 > 40000""#, "add unsigned = true"),
        (r#"when = "1/1:D0 > -1", unsigned = true"#, "from 0 to 65535"),
        (r#"when = "1/1:M0 = 2""#, "from 0 to 1"),
        (r#"when = "1/1:LCN0 < 100""#, "LCN0 has 32 bits"),
        (r#"status = "LZ0""#, "LZ0 has 32 bits"),
        (r#"trigger = "level""#, "goes with `when`"),
        (r#"status = "D109""#, "lies within the copied range"),
        (r#"status = "1/2:D0""#, "a device of the target"),
        ("on_chnage = true", "on_change"),
    ] {
        assert_refused(&file(&job("1/2:D0", "1/1:D100", keys)), words);
    }
    assert_refused(&file(&job("1/2:D0", "1/1:M0", r#"status = "M159""#)), "lies within the copied range");
    assert_refused(&file(&job("1/2:D0", "1/1:D0", "").repeat(2)), "duplicate");
    assert_refused(&file(r#"{ from = "1/2:D0", to = "1/1:D0", count = 1 }"#), "has no `every`");
}

#[test]
fn an_output_behind_another_relay_needs_its_radix() {
    assert_refused(&file(&job("1/1:M0", "2/1:Y20", "")), "Y20 may be hexadecimal or octal");
    for (to, keys) in [("2/1:Y20", r#"xy_radix = "octal""#), ("2/1:Y7", ""), ("1/3:Y20", "")] {
        assert_eq!(route_file(&file(&job("1/1:M0", to, keys))).warnings(), [""; 0]);
    }
}
