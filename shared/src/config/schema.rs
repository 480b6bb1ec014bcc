//! Every key of the config file, with its type and default.
//!
//! The parser refuses keys that are not here; `get` and `set` find their way by the same tables.

#[derive(Clone, Copy, Debug)]
pub struct Key {
    pub name: &'static str,
    pub kind: Kind,
    /// In TOML, where the key has a fixed default.
    pub default: Option<&'static str>,
}

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Text,
    /// A number, or for some keys a number with a unit.
    Number,
    Flag,
    /// Text or numbers. One value stands for a list of one.
    List,
    Pattern,
    /// A pattern for hosts or methods. Those hold no comma, so in typed text one makes a list.
    NamePattern,
    /// Patterns under names of the user's choosing.
    Patterns,
    Table(&'static [Key]),
    /// A `[[list]]` of tables. The first key tells one entry from another.
    Entries(&'static [Key]),
}

use Kind::{Entries, Flag, List, NamePattern, Number, Pattern, Patterns, Table, Text};

const fn key(name: &'static str, kind: Kind) -> Key {
    Key { name, kind, default: None }
}

const fn preset(name: &'static str, kind: Kind, default: &'static str) -> Key {
    Key { name, kind, default: Some(default) }
}

pub const ROOT: &[Key] = &[
    key("dataplane", Table(DATAPLANE)),
    key("control", Table(CONTROL)),
    key("metrics", Table(METRICS)),
    key("log", Table(LOG)),
    key("api", Table(API)),
    key("cluster", Table(CLUSTER)),
    key("options", Table(OPTIONS)),
    key("global", Table(GLOBAL)),
    key("client", Table(CLIENT)),
    key("service", Entries(SERVICE)),
    key("url_rule", Entries(URL_RULE)),
    key("rule", Entries(RULE)),
    key("limiter", Entries(LIMITER)),
];

/// The tables that are only read at start.
pub const NEED_RESTART: [&str; 6] = ["dataplane", "control", "metrics", "log", "api", "cluster"];

#[deprecated = "more keys of `[dataplane]` can change while it runs"]
pub const LIVE_IN_DATAPLANE: [&str; 2] = ["address", "vlan"];

/// The keys of `[dataplane]` that can change while it runs, all the same.
#[doc(hidden)]
pub const LIVE_PLACEMENT: [&str; 6] = ["address", "vlan", "outside_address", "gateway", "route", "mac"];

pub(super) const DATAPLANE: &[Key] = &[
    key("outside", Text),
    key("inside", Text),
    preset("cores", List, "[]"),
    preset("proxy_cores", List, "[]"),
    preset("max_flows", Number, "1000000"),
    preset("max_keys", Number, "1000000"),
    preset("hugepages", Text, "'auto'"),
    preset("idle", Text, "'sleep'"),
    key("mbufs", Number),
    key("mtu", Number),
    preset("eal_args", List, "[]"),
    preset("pass_link_loss", Flag, "false"),
    preset("outside_speed", Text, "'auto'"),
    preset("outside_autoneg", Flag, "true"),
    key("outside_fec", Text),
    preset("inside_speed", Text, "'auto'"),
    preset("inside_autoneg", Flag, "true"),
    key("inside_fec", Text),
    preset("address", List, "[]"),
    key("vlan", Number),
    preset("mode", Text, "'wire'"),
    preset("outside_address", List, "[]"),
    preset("gateway", List, "[]"),
    key("mac", Text),
    key("route", Entries(ROUTE)),
];

pub(super) const BOND: &[Key] = &[key("bond", List), key("mode", Text)];

pub(super) const ROUTE: &[Key] = &[key("network", Text), key("via", Text)];

pub(super) const CONTROL: &[Key] =
    &[preset("socket", Text, "'/run/ratewall/control.sock'"), preset("state_file", Text, "'auto'")];

pub(super) const METRICS: &[Key] = &[preset("listen", Text, "'127.0.0.1:9464'")];

pub(super) const LOG: &[Key] = &[
    preset("format", Text, "'text'"),
    preset("stderr", Flag, "true"),
    preset("syslog", Text, "'auto'"),
    preset("facility", Text, "'daemon'"),
];

pub(super) const API: &[Key] = &[
    preset("listen", Text, "'127.0.0.1:8443'"),
    preset("user", Text, "'bal'"),
    key("password_file", Text),
    key("api_key_file", Text),
    key("certificate", Text),
    key("key", Text),
];

pub(super) const CLUSTER: &[Key] = &[
    preset("redis", List, "'redis://127.0.0.1:6379'"),
    key("node", Text),
    preset("name", Text, "'ratewall'"),
    preset("nodes", Number, "1"),
    key("master", Text),
    key("user", Text),
    key("password_file", Text),
    key("ca_file", Text),
    key("certificate", Text),
    key("key", Text),
];

const SCOPE: Key = key("scope", Text);

pub(super) const OPTIONS: &[Key] = &[
    preset("http_ports", List, "[80, 8080]"),
    preset("cleartext_http2", Text, "'pass'"),
    preset("error_response", Text, "'close'"),
    preset("bandwidth", Text, "'shape'"),
    preset("dry_run", Flag, "false"),
    key("country_database", Text),
    preset("overflow", Text, "'pass'"),
    preset("script_failure", Text, "'pass'"),
    preset("key_idle_timeout", Text, "'300s'"),
    preset("tcp_idle_timeout", Text, "'1h'"),
    preset("udp_idle_timeout", Text, "'30s'"),
    preset("half_open_timeout", Text, "'5s'"),
    preset("syn_cookies", Text, "'auto'"),
    preset("one_way_paths", Flag, "true"),
    key("request_head_timeout", Text),
    key("request_body_timeout", Text),
    preset("request_body_min_bytes", Number, "1"),
    preset("max_proxied_connections", Number, "100000"),
    preset("proxy_idle_timeout", Text, "'75s'"),
    preset("proxy_drain_timeout", Text, "'5s'"),
    preset("server_timeout", Text, "'60s'"),
    preset("fail_on_rate_limit", Flag, "false"),
    preset("top_clients", Flag, "true"),
    preset("log_statistics", Flag, "false"),
    preset("log_interval", Text, "'5s'"),
    preset("client_repeat_delay", Text, "'60s'"),
];

const CONNECTIONS: Key = preset("max_connections", Number, "0");
const CONNECTION_RATE: Key = preset("connections_per_second", Number, "0");
const REQUEST_RATE: Key = preset("requests_per_second", Number, "0");
const BANDWIDTH: Key = preset("bandwidth_kbps", Number, "0");

pub(super) const GLOBAL: &[Key] = &[CONNECTIONS, CONNECTION_RATE, REQUEST_RATE, BANDWIDTH, SCOPE];

pub(super) const CLIENT: &[Key] = &[
    CONNECTIONS,
    CONNECTION_RATE,
    REQUEST_RATE,
    BANDWIDTH,
    SCOPE,
    preset("ipv4_prefix", Number, "32"),
    preset("ipv6_prefix", Number, "64"),
    preset("exempt", List, "[]"),
    key("exempt_file", List),
    preset("trusted_proxies", List, "[]"),
    key("trusted_proxies_file", List),
    preset("address_from", Text, "'x-forwarded-for'"),
    preset("nat64_prefixes", List, "[]"),
    key("override", Entries(OVERRIDE)),
];

pub(super) const OVERRIDE: &[Key] = &[key("network", Text), CONNECTIONS, CONNECTION_RATE, REQUEST_RATE, BANDWIDTH];

pub(super) const SERVICE: &[Key] = &[
    key("name", Text),
    key("address", Text),
    key("port", Number),
    preset("protocol", Text, "'tcp'"),
    key("http", Flag),
    key("tls", Table(TLS)),
    key("proxy", Flag),
    key("server_tls", Table(SERVER_TLS)),
    key("server_protocol", Text),
    key("server_timeout", Text),
    key("source_nat", Flag),
    SCOPE,
    ENABLED,
    VS_INDEX,
    NICKNAME,
    VS_TYPE,
    CONNECTIONS,
    CONNECTION_RATE,
    REQUEST_RATE,
    BANDWIDTH,
    key("schedule", Text),
    key("health", Table(HEALTH)),
    key("server", Entries(SERVER)),
    key("sub", Entries(SUB)),
];

/// `tls` may also be a list of these.
pub(super) const TLS: &[Key] = &[key("certificate", Text), key("key", Text)];

pub(super) const SERVER_TLS: &[Key] = &[key("ca_file", Text), key("name", Text), key("verify", Flag)];

const VS_INDEX: Key = key("vs_index", Number);
const RS_INDEX: Key = key("rs_index", Number);
const NICKNAME: Key = key("nickname", Text);
const VS_TYPE: Key = key("vs_type", Text);
const WEIGHT: Key = preset("weight", Number, "1000");
const ENABLED: Key = preset("enabled", Flag, "true");

/// An entry goes by its address and port together.
pub(super) const SERVER: &[Key] =
    &[key("address", Text), key("port", Number), WEIGHT, ENABLED, CONNECTIONS, CONNECTION_RATE, RS_INDEX];

pub(super) const SUB: &[Key] = &[
    key("name", Text),
    WEIGHT,
    ENABLED,
    VS_INDEX,
    RS_INDEX,
    NICKNAME,
    VS_TYPE,
    key("when", Table(CONDITIONS)),
    CONNECTIONS,
    CONNECTION_RATE,
    REQUEST_RATE,
    BANDWIDTH,
    preset("rotation_max_connections", Number, "0"),
    preset("rotation_connections_per_second", Number, "0"),
    key("schedule", Text),
    key("health", Table(HEALTH)),
    key("server", Entries(SERVER)),
];

pub(super) const HEALTH: &[Key] = &[
    key("check", Text),
    key("path", Text),
    key("host", Text),
    key("port", Number),
    key("interval", Number),
    key("timeout", Number),
    key("rise", Number),
    key("fall", Number),
];

pub(super) const URL_RULE: &[Key] = &[
    key("name", Text),
    preset("match", Text, "'url'"),
    preset("negate", Flag, "false"),
    key("pattern", Text),
    preset("limit", Number, "0"),
    SCOPE,
];

pub(super) const RULE: &[Key] = &[
    key("name", Text),
    key("when", Table(CONDITIONS)),
    key("unless", Table(CONDITIONS)),
    preset("count", Text, "'requests'"),
    key("key", Text),
    key("rate", Text),
    key("burst", Number),
    key("concurrent", Number),
    key("average", Table(AVERAGE)),
    key("statuses", List),
    key("bad_cost", Number),
    key("block_for", Number),
    key("script", Text),
    key("action", Text),
    preset("dry_run", Flag, "false"),
    SCOPE,
    key("max_delay", Number),
    key("status", Number),
    key("body", Text),
    key("body_file", Text),
    key("content_type", Text),
    key("location", Text),
    key("keep_path", Flag),
];

pub(super) const AVERAGE: &[Key] = &[key("interval", Number), key("continue", Text)];

pub(super) const LIMITER: &[Key] = &[key("name", Text), key("rate", Text), key("burst", Number), SCOPE];

pub(super) const CONDITIONS: &[Key] = &[
    key("service", List),
    key("client", List),
    key("client_file", List),
    key("country", List),
    key("port", List),
    key("protocol", Text),
    key("vlan", List),
    key("method", NamePattern),
    key("host", NamePattern),
    key("path", Pattern),
    key("glob", Pattern),
    key("query", Pattern),
    key("sni", NamePattern),
    key("user_agent", Pattern),
    key("header", Patterns),
    key("cookie", Patterns),
];

/// In place of a list file's path.
pub(super) const LIST_FILE: &[Key] = &[key("path", Text), key("only", List)];

pub(super) const PATTERN: &[Key] = &[key("regex", Text), key("glob", Text)];

/// The key called `name`, or a message that names the nearest one.
pub fn find(keys: &'static [Key], name: &str) -> Result<&'static Key, String> {
    keys.iter().find(|key| key.name == name).ok_or_else(|| {
        let known: Vec<&str> = keys.iter().map(|key| key.name).collect();
        let nearest = nearest(name, known.iter().copied()).unwrap_or_default();
        let homes = homes(ROOT, name).join(" or ");
        // A real key in the wrong table is more likely than two slips of the finger.
        let slips = if homes.is_empty() { 2 } else { 1 };
        if strsim::damerau_levenshtein(&name.chars().take(64).collect::<String>(), nearest) <= slips {
            format!("unknown key `{name}`; did you mean `{nearest}`?")
        } else if homes.is_empty() {
            format!("unknown key `{name}`; the nearest known key is `{nearest}` (here: {})", known.join(", "))
        } else {
            format!("unknown key `{name}`; it belongs under {homes}, and the nearest known key here is `{nearest}`")
        }
    })
}

/// The tables below `keys` that have a key called `name`.
fn homes(keys: &[Key], name: &str) -> Vec<String> {
    let mut found = Vec::new();
    for key in keys {
        if let Table(inner) | Entries(inner) = key.kind {
            found.extend(inner.iter().any(|inner| inner.name == name).then(|| key.name.to_owned()));
            found.extend(homes(inner, name).iter().map(|home| format!("{}.{home}", key.name)));
        }
    }
    found
}

/// The candidate that is most like `name`.
pub fn nearest<'a>(name: &str, candidates: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let name = name.chars().take(128).collect::<String>().to_lowercase();
    let likeness = |other| strsim::normalized_damerau_levenshtein(&name, other) + strsim::jaro_winkler(&name, other);
    candidates.map(|other| (likeness(other), other)).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, other)| other)
}

/// What an entry with no name goes by.
pub fn default_name(list: &str, index: usize) -> String {
    format!("{list}_{}", index + 1)
}
