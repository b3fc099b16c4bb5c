//! Whole numbers as engineers write them, after a command or in a route file.

/// Decimal, `0x1F`, or a ladder program's `K31` and `H1F`.
pub(crate) fn integer(text: &str) -> Option<i64> {
    let text = text.trim().to_lowercase();
    match text.starts_with("0x") || text.starts_with('h') {
        true => hexadecimal(&text),
        false => text.strip_prefix('k').unwrap_or(&text).parse().ok(),
    }
}

/// `1F`, `0x1F` or `H1F`.
pub(crate) fn hexadecimal(text: &str) -> Option<i64> {
    let text = text.trim().to_lowercase();
    let digits = text.strip_prefix("0x").or(text.strip_prefix('h')).unwrap_or(&text);
    u32::from_str_radix(digits, 16).ok().map(i64::from)
}

/// A number, or a word for 0 or 1.
pub(crate) fn bit(text: &str) -> Option<i64> {
    match &*text.trim().to_lowercase() {
        "on" | "true" => Some(1),
        "off" | "false" => Some(0),
        number => integer(number),
    }
}
