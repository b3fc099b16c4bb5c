//! Passwords.

use std::{fmt, sync::Arc};

use subtle::ConstantTimeEq;

/// A remote password. It cannot be printed.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Secret(Arc<[u8]>);

impl Secret {
    /// The longest password of any CPU (iQ-R).
    const MAX_LENGTH: usize = 32;

    /// The error never shows the text.
    pub fn new(text: &str) -> Result<Self, &'static str> {
        let is_printable = text.bytes().all(|byte| matches!(byte, b' '..=b'~'));
        match is_printable && (1..=Self::MAX_LENGTH).contains(&text.len()) {
            true => Ok(Self(text.as_bytes().into())),
            false => Err("the password must be 1-32 ASCII characters"),
        }
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }

    /// Compares in a time that depends on neither the password nor its length.
    pub fn matches(&self, attempt: &[u8]) -> bool {
        let padded = |text: &[u8]| {
            let mut bytes = [0; Self::MAX_LENGTH];
            bytes.iter_mut().zip(text).for_each(|(slot, byte)| *slot = *byte);
            bytes
        };
        (padded(&self.0).ct_eq(&padded(attempt)) & self.0.len().ct_eq(&attempt.len())).into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_exact_password_matches() {
        let secret = Secret::new("ABCD").unwrap();
        assert!(secret.matches(b"ABCD"));
        for attempt in [&b"abcd"[..], b"ABC", b"ABCD\0", b"ABCDE", b""] {
            assert!(!secret.matches(attempt));
        }
    }
}
