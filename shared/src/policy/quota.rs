//! The four short-spelled limits of the box, a client or a service.

use std::time::Duration;

use super::{Action, BandwidthMode, Count, Limit, Options, Rate};

/// Each is off at 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Quota {
    pub max_connections: u64,
    pub connections_per_second: u64,
    pub requests_per_second: u64,
    pub bandwidth_kbps: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum QuotaKind {
    MaxConnections,
    ConnectionsPerSecond,
    RequestsPerSecond,
    BandwidthKbps,
}

impl QuotaKind {
    pub const ALL: [Self; 4] =
        [Self::MaxConnections, Self::ConnectionsPerSecond, Self::RequestsPerSecond, Self::BandwidthKbps];

    /// The key in the config file.
    pub fn key(self) -> &'static str {
        match self {
            Self::MaxConnections => "max_connections",
            Self::ConnectionsPerSecond => "connections_per_second",
            Self::RequestsPerSecond => "requests_per_second",
            Self::BandwidthKbps => "bandwidth_kbps",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level<'a> {
    Global,
    Client,
    Service(&'a str),
}

impl Level<'_> {
    /// What the names of this level's limits start with.
    pub fn prefix(self) -> String {
        match self {
            Self::Global => "global".to_owned(),
            Self::Client => "client".to_owned(),
            Self::Service(name) => format!("service.{name}"),
        }
    }
}

impl Quota {
    pub fn get(&self, kind: QuotaKind) -> u64 {
        let mut copy = *self;
        *copy.get_mut(kind)
    }

    pub fn get_mut(&mut self, kind: QuotaKind) -> &mut u64 {
        match kind {
            QuotaKind::MaxConnections => &mut self.max_connections,
            QuotaKind::ConnectionsPerSecond => &mut self.connections_per_second,
            QuotaKind::RequestsPerSecond => &mut self.requests_per_second,
            QuotaKind::BandwidthKbps => &mut self.bandwidth_kbps,
        }
    }

    /// The limits that are higher here than in `other`, where `other` has them switched on.
    pub fn above(&self, other: &Self) -> impl Iterator<Item = QuotaKind> {
        QuotaKind::ALL.into_iter().filter(|&kind| other.get(kind) > 0 && self.get(kind) > other.get(kind))
    }

    /// The limit that one short spelling stands for, unless it is off.
    pub fn to_limit(&self, kind: QuotaKind, level: Level<'_>, options: &Options) -> Option<Limit> {
        let value = self.get(kind);
        if value == 0 {
            return None;
        }
        let name = format!("{}.{}", level.prefix(), kind.key());
        let (count, rate, action) = match kind {
            QuotaKind::MaxConnections => {
                let action = if matches!(level, Level::Service(_)) { Action::Reset } else { Action::Drop };
                return Some(Limit { concurrent: Some(value), ..Limit::new(name, Count::Connections, action) });
            }
            QuotaKind::ConnectionsPerSecond => (Count::Connections, Rate::per_second(value), Action::Drop),
            QuotaKind::RequestsPerSecond => (Count::Requests, Rate::per_second(value), options.error_response.action()),
            QuotaKind::BandwidthKbps => (Count::Bytes, bandwidth(value, options.bandwidth), options.bandwidth.action()),
        };
        Some(Limit { rate: Some(rate), ..Limit::new(name, count, action) })
    }
}

fn bandwidth(kbps: u64, mode: BandwidthMode) -> Rate {
    let count = kbps.saturating_mul(125);
    // A shaper's bucket only has to cover a late poll. A policer has no queue, so its bucket must
    // carry TCP through a retransmission timeout (200 ms) and hold a first window of ten segments.
    let burst = match mode {
        BandwidthMode::Shape => (count / 20).max(3_000),
        BandwidthMode::Police => (count / 4).max(15_000),
    };
    Rate { count, period: Duration::from_secs(1), burst }
}
