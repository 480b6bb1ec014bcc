//! The validated policy: everything that a reload can change.

mod certificate;
mod condition;
mod country;
mod embedded;
mod key;
mod limit;
mod local_addrs;
mod pool;
mod protocol;
mod quota;
mod upstream;

use std::net::IpAddr;
use std::time::Duration;

use ipnet::{IpNet, Ipv6Net};

use crate::cluster::{Scope, Sharing};

pub use crate::compat::policy::*;
pub use certificate::{Certificate, Pem};
pub use condition::{Conditions, Field, Pattern, PatternError};
pub use country::{Countries, Country};
pub use embedded::EmbeddedIpv4;
pub use key::{KeyError, KeyPart, KeyTemplate, Piece};
pub use limit::{Action, Average, Count, Limit, Rate, Redirect, Response, Until};
pub use local_addrs::{Interface, LocalAddrs, Mode, NextHop, Placement, Route};
pub use pool::{Check, Health, Pool, Schedule, Server, Sub};
pub use protocol::Protocol;
pub use quota::{Level, Quota, QuotaKind};
#[doc(hidden)]
pub use upstream::{Roots, ServerTls, Transport, Upstream};

/// The most services, sub-services, servers, URL rules, rules and limiters that one policy may hold, added together.
pub const MAX_NAMED_LIMITS: usize = 30_000;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Policy {
    pub options: Options,
    pub global: Quota,
    pub global_reach: Scope,
    pub client: ClientPolicy,
    pub services: Vec<Service>,
    pub presence: LocalAddrs,
    /// In order: only the first enabled match applies.
    pub url_rules: Vec<UrlRule>,
    pub rules: Vec<Rule>,
    /// The buckets that scripts spend from, by name. Only their names and rates mean anything.
    pub limiters: Vec<Limit>,
    pub countries: Option<Countries>,
    /// Networks that an operator has blocked for a while. They are no part of the config file.
    pub blocks: Vec<IpNet>,
    pub sharing: Sharing,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Options {
    pub http_ports: Vec<u16>,
    pub cleartext_http2: CleartextHttp2,
    pub error_response: ErrorResponse,
    pub bandwidth: BandwidthMode,
    pub dry_run: bool,
    /// What happens to a new flow or key when its table is full.
    pub overflow: Overflow,
    pub script_failure: ScriptFailure,
    pub key_idle_timeout: Duration,
    pub tcp_idle_timeout: Duration,
    pub udp_idle_timeout: Duration,
    pub half_open_timeout: Duration,
    pub syn_cookies: SynCookies,
    /// Whether a client is followed alone where its server's replies go round the box.
    pub one_way_paths: bool,
    /// For this and the next, zero is off, and `None` is 60 s wherever some limit is enforced.
    pub request_head_timeout: Option<Duration>,
    /// In each such time a body must grow by `request_body_min_bytes`.
    pub request_body_timeout: Option<Duration>,
    pub request_body_min_bytes: u32,
    /// For the box: the clients' connections that the proxy holds.
    pub max_proxied_connections: usize,
    pub proxy_idle_timeout: Duration,
    /// How long proxied requests get to finish when the process is to stop.
    pub proxy_drain_timeout: Duration,
    /// How long the proxy waits on a silent server for a response's head.
    pub server_timeout: Duration,
    /// Fail a client whose server is at its limit, instead of choosing another.
    pub fail_on_rate_limit: bool,
    /// Whether workers sample traffic, for the top clients and the counts of bytes.
    pub top_clients: bool,
    pub log_statistics: bool,
    pub log_interval: Duration,
    /// How long a client must go unlimited before it is logged again.
    pub client_repeat_delay: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            http_ports: vec![80, 8080],
            cleartext_http2: CleartextHttp2::Pass,
            error_response: ErrorResponse::Close,
            bandwidth: BandwidthMode::Shape,
            dry_run: false,
            overflow: Overflow::Pass,
            script_failure: ScriptFailure::Pass,
            key_idle_timeout: Duration::from_secs(300),
            tcp_idle_timeout: Duration::from_secs(3600),
            udp_idle_timeout: Duration::from_secs(30),
            half_open_timeout: Duration::from_secs(5),
            syn_cookies: SynCookies::Auto,
            one_way_paths: true,
            request_head_timeout: None,
            request_body_timeout: None,
            request_body_min_bytes: 1,
            max_proxied_connections: 100_000,
            proxy_idle_timeout: Duration::from_secs(75),
            proxy_drain_timeout: Duration::from_secs(5),
            server_timeout: Duration::from_secs(60),
            fail_on_rate_limit: false,
            top_clients: true,
            log_statistics: false,
            log_interval: Duration::from_secs(5),
            client_repeat_delay: Duration::from_secs(60),
        }
    }
}

impl Options {
    pub fn refuses_cleartext_http2(&self) -> bool {
        self.cleartext_http2 == CleartextHttp2::Refuse && !self.dry_run
    }
}

/// What becomes of HTTP/2 on an inspected port, where its requests cannot be seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CleartextHttp2 {
    Pass,
    Refuse,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorResponse {
    Close,
    TooManyRequests,
    Unavailable,
}

impl ErrorResponse {
    pub fn action(self) -> Action {
        match self {
            Self::Close => Action::Close,
            Self::TooManyRequests => Action::Respond(Response::stock(429)),
            Self::Unavailable => Action::Respond(Response::stock(503)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BandwidthMode {
    Shape,
    Police,
}

impl BandwidthMode {
    pub fn action(self) -> Action {
        match self {
            Self::Shape => Action::Delay,
            Self::Police => Action::Drop,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SynCookies {
    /// Under a flood, wherever some limit is enforced.
    Auto,
    Always,
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overflow {
    /// Let it through, under those limits that need no table entry.
    Pass,
    Drop,
}

/// What becomes of a request whose script fails or overruns its budget.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScriptFailure {
    Pass,
    Refuse,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ClientPolicy {
    pub default: Quota,
    pub ipv4_prefix: u8,
    pub ipv6_prefix: u8,
    pub exempt: Vec<IpNet>,
    pub trusted_proxies: Vec<IpNet>,
    pub address_from: AddressFrom,
    /// Where the site's own translators put IPv4 clients, beside the well-known prefix.
    pub nat64_prefixes: Vec<Ipv6Net>,
    pub overrides: Vec<ClientOverride>,
    pub reach: Scope,
}

impl Default for ClientPolicy {
    fn default() -> Self {
        Self {
            default: Quota::default(),
            ipv4_prefix: 32,
            ipv6_prefix: 64,
            exempt: Vec::new(),
            trusted_proxies: Vec::new(),
            address_from: AddressFrom::Header("x-forwarded-for".to_owned()),
            nat64_prefixes: Vec::new(),
            overrides: Vec::new(),
            reach: Scope::default(),
        }
    }
}

/// Where a trusted proxy names the client of a request. Its PROXY header is believed under each of these.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AddressFrom {
    /// A list of addresses in the header of this name, in small letters.
    Header(String),
    /// RFC 7239.
    Forwarded,
    /// No header of a request is believed.
    ProxyProtocol,
}

impl AddressFrom {
    /// In small letters.
    pub fn header(&self) -> Option<&str> {
        match self {
            Self::Header(name) => Some(name),
            Self::Forwarded => Some("forwarded"),
            Self::ProxyProtocol => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct ClientOverride {
    pub network: IpNet,
    /// A limit at 0 is ignored, so wider networks or the default decide it.
    pub quota: Quota,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Service {
    pub name: String,
    pub address: IpAddr,
    pub port: u16,
    pub protocol: Protocol,
    /// Whether to inspect it as HTTP; `None` leaves that to `http_ports`.
    pub http: Option<bool>,
    /// Whether we end its connections, and choose a server for each request.
    pub is_proxied: bool,
    /// With any, it speaks TLS. The first serves clients whose name no other has.
    pub certificates: Vec<Certificate>,
    pub quota: Quota,
    /// Also of its sub-services and servers.
    pub reach: Scope,
    pub pool: Pool,
}

impl Service {
    /// Whether we answer for its address.
    pub fn is_virtual(&self) -> bool {
        self.is_proxied || !self.pool.is_empty()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct UrlRule {
    pub name: String,
    pub field: Field,
    pub negate: bool,
    pub pattern: Pattern,
    /// Requests a second for all clients together; at 0 the rule is ignored.
    pub limit: u64,
    pub reach: Scope,
}

impl UrlRule {
    /// The limit that this short spelling stands for, unless it is off.
    pub fn to_limit(&self, options: &Options) -> Option<Limit> {
        (self.limit > 0).then(|| Limit {
            rate: Some(Rate::per_second(self.limit)),
            reach: self.reach,
            ..Limit::new(self.name.clone(), Count::Requests, options.error_response.action())
        })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub limit: Limit,
    pub when: Conditions,
    /// The rule is skipped where all of these hold.
    pub unless: Option<Conditions>,
    /// `None` is one bucket for all that match.
    pub key: Option<KeyTemplate>,
    /// Decides in place of a meter. The rule then counts requests, and has no key.
    pub script: Option<Script>,
}

impl Rule {
    /// Whether it waits for a ClientHello, and so applies to TLS alone.
    pub fn needs_server_name(&self) -> bool {
        self.unless.iter().chain([&self.when]).any(|conditions| conditions.sni.is_some())
            || self.key.as_ref().is_some_and(|key| key.parts().contains(&KeyPart::Sni))
    }
}

/// Lua source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Script {
    /// Its file, for messages.
    pub origin: String,
    pub source: String,
}
