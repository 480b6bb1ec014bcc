//! The servers behind a service, and how one is chosen.

use std::net::SocketAddr;
use std::time::Duration;

use super::{Conditions, Quota, Transport, Upstream};

/// With neither servers nor sub-services, traffic passes to whoever owns the address.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pool {
    pub schedule: Schedule,
    pub health: Health,
    pub servers: Vec<Server>,
    /// Empty in a sub-service's own pool.
    pub subs: Vec<Sub>,
    #[doc(hidden)]
    pub upstream: Upstream,
}

impl Pool {
    pub const MAX_WEIGHT: u32 = 65_535;

    pub fn is_empty(&self) -> bool {
        self.servers.is_empty() && self.subs.is_empty()
    }

    /// As in the config file.
    #[doc(hidden)]
    pub fn check_word(&self) -> &'static str {
        if self.upstream.is_checked_by_https { "https" } else { self.health.check.word() }
    }

    /// How the check of `server` speaks: as requests do, unless it goes to another port.
    #[doc(hidden)]
    pub fn check_transport(&self, server: &Server) -> Transport {
        let Upstream { transport, is_checked_by_https, .. } = &self.upstream;
        let is_same_port = self.health.port.is_none_or(|port| port == server.endpoint.port());
        let tls = match self.health.check {
            Check::Link => return Transport::default(),
            _ if *is_checked_by_https => Some(transport.tls.clone().unwrap_or_default()),
            _ => transport.tls.clone().filter(|_| is_same_port),
        };
        let speaks = tls.is_some() || self.health.check != Check::Tcp;
        Transport { tls, is_http2: transport.is_http2 && is_same_port && speaks }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Schedule {
    #[default]
    RoundRobin,
    LeastConnections,
    /// By client, with consistent hashing.
    Persistent,
}

impl Schedule {
    pub const ALL: [Self; 3] = [Self::RoundRobin, Self::LeastConnections, Self::Persistent];

    /// As in the config file.
    pub fn word(self) -> &'static str {
        match self {
            Self::RoundRobin => "round_robin",
            Self::LeastConnections => "least_connections",
            Self::Persistent => "persistent",
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Server {
    /// Of the same IP version as its service.
    pub endpoint: SocketAddr,
    /// At least 1.
    pub weight: u32,
    pub enabled: bool,
    /// Only the two limits on connections are ever set.
    pub quota: Quota,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Sub {
    pub name: String,
    pub weight: u32,
    pub enabled: bool,
    /// The requests that it is for. Those that no sub-service asks for go to the members that have none.
    pub when: Option<Conditions>,
    /// Its limits on connections take it out of rotation.
    pub quota: Quota,
    pub pool: Pool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Health {
    pub check: Check,
    /// `None` is the server's own.
    pub port: Option<u16>,
    pub interval: Duration,
    pub timeout: Duration,
    /// How many checks in a row bring a server back, and take it out.
    pub rise: u32,
    pub fall: u32,
}

impl Default for Health {
    fn default() -> Self {
        let (interval, timeout) = (Duration::from_secs(2), Duration::from_secs(2));
        Self { check: Check::Link, port: None, interval, timeout, rise: 2, fall: 3 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Check {
    /// It answers ARP or neighbour discovery.
    Link,
    /// It accepts a connection.
    Tcp,
    /// It answers a GET with 2xx or 3xx.
    Http { path: String, host: Option<String> },
}

impl Check {
    /// As in the config file.
    pub fn word(&self) -> &'static str {
        match self {
            Self::Link => "link",
            Self::Tcp => "tcp",
            Self::Http { .. } => "http",
        }
    }
}
