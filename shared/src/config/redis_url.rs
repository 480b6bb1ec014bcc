//! The URL of a Redis server.

use std::fmt;

/// It may hold a password, which is never shown.
#[derive(Clone, PartialEq, Eq)]
pub struct RedisUrl(pub String);

impl RedisUrl {
    pub(super) fn new(text: &str) -> Option<Self> {
        let text = text.trim();
        ["redis://", "rediss://", "unix://"]
            .iter()
            .any(|scheme| text.starts_with(scheme))
            .then(|| Self(text.to_owned()))
    }
}

impl fmt::Display for RedisUrl {
    /// A password stands before an `@` or after a `?`, and may hold either.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, rest) = self.0.split_once("://").unwrap_or(("", &self.0));
        let (start, end) = (rest.rfind('@').map_or(0, |at| at + 1), rest.find('?').unwrap_or(rest.len()));
        let (before, after) = (if start > 0 { "***@" } else { "" }, if end < rest.len() { "?***" } else { "" });
        match rest.get(start..end) {
            Some(place) => write!(f, "{scheme}://{before}{place}{after}"),
            None => write!(f, "{scheme}://***"),
        }
    }
}

impl fmt::Debug for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
