//! The meter and the action of a limit, which every spelling compiles to.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::cluster::Scope;

#[derive(Clone, Debug, PartialEq)]
pub struct Limit {
    /// Names the limit in statistics, and ties its state to it across reloads.
    pub name: String,
    pub count: Count,
    pub rate: Option<Rate>,
    /// The cap on open connections, or on requests in progress.
    pub concurrent: Option<u64>,
    /// Judges `rate` once in each interval, in place of a bucket. For requests and connections.
    pub average: Option<Average>,
    /// Once over the limit, a key is refused for this long. Always set where failures are counted.
    pub block_for: Option<Duration>,
    /// A request over a bucket's rate waits up to this long for its turn; beyond that `action` applies.
    pub max_delay: Option<Duration>,
    /// The statuses that are failures, where failures or scans are counted.
    pub statuses: Vec<RangeInclusive<u16>>,
    /// Where scans are counted, the tokens that a bad client's request costs.
    pub bad_cost: u32,
    pub action: Action,
    pub reach: Scope,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Average {
    pub interval: Duration,
    pub until: Until,
}

/// What kind of interval ends a key's refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Until {
    /// One at or under the rate.
    Threshold,
    /// One with no request at all.
    Silence,
}

impl Until {
    /// As the config file spells it.
    pub fn word(self) -> &'static str {
        match self {
            Self::Threshold => "threshold",
            Self::Silence => "silence",
        }
    }
}

impl Limit {
    /// The highest cap on concurrency.
    pub const MAX_CONCURRENT: u64 = 2_000_000_000;

    /// The longest `max_delay`.
    pub const MAX_DELAY: Duration = Duration::from_secs(60);
    /// The highest `bad_cost`.
    pub const MAX_BAD_COST: u32 = 1_000_000;

    /// A limit with no meter yet.
    pub fn new(name: String, count: Count, action: Action) -> Self {
        let (average, block_for, max_delay, statuses, reach) = Default::default();
        Self {
            name,
            count,
            rate: None,
            concurrent: None,
            average,
            block_for,
            max_delay,
            statuses,
            bad_cost: 1,
            action,
            reach,
        }
    }

    /// The `action` that the config file spells this with.
    pub fn action_word(&self) -> &'static str {
        self.max_delay.map_or(self.action.word(), |_| Action::Delay.word())
    }

    /// Makes it a dry run, in which nothing is refused and nothing waits.
    pub fn only_report(&mut self) {
        (self.action, self.max_delay) = (Action::Report, None);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Count {
    Requests,
    Connections,
    Packets,
    Bytes,
    /// Responses with one of the limit's `statuses`.
    Failures,
    /// Requests, by how often their client fails.
    Scans,
}

impl Count {
    pub const ALL: [Self; 6] =
        [Self::Requests, Self::Connections, Self::Packets, Self::Bytes, Self::Failures, Self::Scans];

    /// Whether it is requests that such a limit matches and refuses.
    pub fn is_of_requests(self) -> bool {
        matches!(self, Self::Requests | Self::Failures | Self::Scans)
    }

    /// As the config file spells it.
    pub fn word(self) -> &'static str {
        match self {
            Self::Requests => "requests",
            Self::Connections => "connections",
            Self::Packets => "packets",
            Self::Bytes => "bytes",
            Self::Failures => "failures",
            Self::Scans => "scans",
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
    /// Shape: hold packets until they fit. Requests wait by `Limit::max_delay`.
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
