//! A service's certificates, as their files held them.

use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificate {
    pub chain: Pem,
    pub key: Pem,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Pem {
    /// Its file, for messages.
    pub origin: String,
    pub text: String,
}

/// Never shows the text, which may be a key.
impl fmt::Debug for Pem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.origin)
    }
}
