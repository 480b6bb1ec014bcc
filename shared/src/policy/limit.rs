//! The meter and the action of a limit, which every spelling compiles to.

use std::time::Duration;

#[derive(Clone, Debug, PartialEq)]
pub struct Limit {
    /// Names the limit in statistics, and ties its state to it across reloads.
    pub name: String,
    pub count: Count,
    pub rate: Option<Rate>,
    /// The cap on open connections, or on requests in progress.
    pub concurrent: Option<u64>,
    pub action: Action,
}

impl Limit {
    /// The highest cap on concurrency.
    pub const MAX_CONCURRENT: u64 = 2_000_000_000;

    /// A limit with no meter yet.
    pub fn new(name: String, count: Count, action: Action) -> Self {
        Self { name, count, rate: None, concurrent: None, action }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Count {
    Requests,
    Connections,
    Packets,
    Bytes,
}

impl Count {
    /// As the config file spells it.
    pub fn word(self) -> &'static str {
        match self {
            Self::Requests => "requests",
            Self::Connections => "connections",
            Self::Packets => "packets",
            Self::Bytes => "bytes",
        }
    }
}

/// A token bucket that holds `burst` and gains `count` in each `period`. Bandwidth is in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    pub count: u64,
    pub period: Duration,
    pub burst: u64,
}

impl Rate {
    /// The longest that an empty bucket may take to refill (burst / rate), and the longest period.
    pub const MAX_REFILL: Duration = Duration::from_secs(400 * 86_400);
    /// The most connections, requests or packets a second.
    pub const MAX_PER_SECOND: u64 = 500_000_000;
    /// 10 Tbit/s.
    pub const MAX_BYTES_PER_SECOND: u64 = 1_250_000_000_000;

    pub fn per_second(count: u64) -> Self {
        Self { count, period: Duration::from_secs(1), burst: count }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Count the excess and let it pass.
    Report,
    /// Say nothing to the client. On bytes and packets this is policing.
    Drop,
    Reset,
    Close,
    Respond(Response),
    Redirect(Redirect),
    /// Hold the excess until it fits. On bytes and packets this is shaping.
    Delay,
}

impl Action {
    /// As the config file spells it.
    pub fn word(&self) -> &'static str {
        match self {
            Self::Report => "report",
            Self::Drop => "drop",
            Self::Reset => "reset",
            Self::Close => "close",
            Self::Respond(_) => "respond",
            Self::Redirect(_) => "redirect",
            Self::Delay => "delay",
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Response {
    pub status: u16,
    /// `None` is a small HTML page that names the status.
    pub body: Option<Vec<u8>>,
    pub content_type: Option<String>,
}

impl Response {
    /// The largest page that a rule may answer with.
    pub const MAX_BODY: usize = 4 << 20;

    pub fn stock(status: u16) -> Self {
        Self { status, body: None, content_type: None }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Redirect {
    pub status: u16,
    pub location: String,
    /// Append the request's path and query to `location`.
    pub keep_path: bool,
}
