//! The config file: TOML in, a validated policy out, or an error with its line, cause and cure.

mod action;
mod api;
mod client;
mod cluster;
mod conditions;
mod files;
mod health;
mod lint;
mod list;
mod local_addrs;
mod log;
mod meter;
mod node;
mod pattern;
mod pool;
mod quota;
mod redis_url;
mod rule;
pub mod schema;
mod service;
mod settings;
mod size;
pub mod units;
mod upstream;

use std::collections::HashSet;
use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use toml::de::{DeTable, DeValue};

use crate::cluster::Sharing;
use crate::dataplane::Settings;
use crate::policy::{Countries, MAX_NAMED_LIMITS, Options, Policy};
use crate::text::{self, TextError, TextFile, printable};
pub use api::{ApiCertificate, ApiSettings, VS_TYPES};
pub use client::parse_network;
pub use cluster::ClusterSettings;
use files::Files;
pub use lint::hidden_by_change;
pub use log::{Log, Syslog};
use node::{Fault, Node, Warnings};
pub use pattern::split_names;
pub use redis_url::RedisUrl;
pub use settings::StateFile;
use size::Totals;

pub const DEFAULT_SOCKET: &str = "/run/ratewall/control.sock";
/// What `sun_path` holds, less its final zero.
pub const MAX_SOCKET_PATH: usize = 107;

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub dataplane: Settings,
    /// The control socket.
    pub socket: PathBuf,
    pub state_file: StateFile,
    /// Where to serve Prometheus metrics.
    pub metrics: Option<SocketAddr>,
    pub log: Log,
    pub api: Option<ApiSettings>,
    pub cluster: Option<ClusterSettings>,
    pub policy: Policy,
    /// What is allowed, but probably not meant.
    pub warnings: Vec<ConfigError>,
}

/// A fault in a config file, and where it is.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct ConfigError {
    pub path: PathBuf,
    /// `None` where the fault lies with the file as a whole.
    pub line: Option<usize>,
    /// The key, the cause and the cure. Safe to print.
    pub message: String,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = printable(&self.path.to_string_lossy());
        match self.line {
            Some(line) => write!(f, "{path}:{line}: {}", self.message),
            None => write!(f, "{path}: {}", self.message),
        }
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        Self::parse(&Self::read(path)?.text, path)
    }

    /// Leaves the services' certificates and keys unread: a replay ends no TLS, and its user may not be allowed them.
    pub fn load_for_replay(path: &Path) -> Result<Self, ConfigError> {
        Self::parse_with(&Self::read(path)?.text, path, false)
    }

    /// What the dataplane starts under.
    pub fn first_sharing(&self) -> Sharing {
        if self.cluster.is_some() { Sharing::Together } else { Sharing::Off }
    }

    /// The file's text, for those who will edit it.
    pub fn read(path: &Path) -> Result<TextFile, ConfigError> {
        TextFile::read(path).map_err(|error| ConfigError {
            path: path.to_owned(),
            line: error.line(),
            message: error.to_string(),
        })
    }

    /// `path` names the file in errors, and relative paths in it start from its directory.
    pub fn parse(text: &str, path: &Path) -> Result<Self, ConfigError> {
        Self::parse_with(text, path, true)
    }

    /// The warnings that this has and `old` lacks. Each was parsed from its text, as the file at `path`.
    #[doc(hidden)]
    pub fn warnings_since(&self, text: &str, old: &Self, old_text: &str, path: &Path) -> Vec<ConfigError> {
        let known: HashSet<&String> = old.warnings.iter().map(|warning| &warning.message).collect();
        let fresh: Vec<_> = self.warnings.iter().filter(|warning| !known.contains(&warning.message)).cloned().collect();
        if !fresh.iter().any(|warning| Warnings::stands_for_more(&warning.message)) {
            return fresh;
        }
        // What is new may be among those that were only counted, so both files are read again.
        let mut warnings = Warnings::learning();
        let again = Self::parse_into(old_text, path, false, &mut warnings);
        again.and_then(|_| Self::parse_into(text, path, false, &mut warnings)).map_or(fresh, |config| config.warnings)
    }

    fn parse_with(text: &str, path: &Path, reads_pem: bool) -> Result<Self, ConfigError> {
        Self::parse_into(text, path, reads_pem, &mut Warnings::default())
    }

    fn parse_into(text: &str, path: &Path, reads_pem: bool, warnings: &mut Warnings) -> Result<Self, ConfigError> {
        if text.len() as u64 > text::MAX_FILE {
            // A command must not save a file that cannot be read again.
            return Err(ConfigError { path: path.to_owned(), line: None, message: TextError::TooLarge.to_string() });
        }
        let totals = Totals::default();
        let files = Files { directory: path.parent().unwrap_or(Path::new("")), reads_pem, totals: &totals };
        let text = text::normalise(text);
        let place = |fault: Fault| ConfigError {
            path: path.to_owned(),
            line: Some(text::line_after(&text.as_bytes()[..fault.offset.min(text.len())])),
            message: printable(&shortened(&fault.message)),
        };
        size::check_tokens(&text).map_err(place)?;
        let root = DeTable::parse(&text).map_err(|error| place(syntax_fault(&error, &text)))?;
        let root = DeValue::Table(root.into_inner());
        let mut config = Self::from_root(&Node::root(&root), path, files, warnings).map_err(place)?;
        config.warnings = warnings.take_faults().map(place).collect();
        Ok(config)
    }

    fn from_root(root: &Node<'_>, path: &Path, files: Files<'_>, warnings: &mut Warnings) -> Result<Self, Fault> {
        let root = root.section(schema::ROOT)?;
        let dataplane_table = root.section("dataplane", schema::DATAPLANE)?;
        let (local_addrs, dataplane) = (local_addrs::read(&dataplane_table)?, settings::dataplane(&dataplane_table)?);
        let control = root.section("control", schema::CONTROL)?;
        let (socket, state_file) = (settings::socket(&control, path)?, settings::state_file(&control, path)?);
        let metrics = settings::metrics(&root)?;
        let log = log::read(&root.section("log", schema::LOG)?)?;
        let api = api::read(&root, path, metrics)?;
        let cluster = cluster::read(&root, path)?;
        let options = root.section("options", schema::OPTIONS)?;
        let countries = options.read("country_database", |node| files.countries(node))?;
        let options = settings::options(&options)?;
        let global = root.section("global", schema::GLOBAL)?;
        let (global_scope, global) = (cluster::scope(&global)?, quota::read(&global, &Default::default())?);
        let client = client::read(&root.section("client", schema::CLIENT)?, &global, files, warnings)?;

        let services = root.entries("service", schema::SERVICE)?;
        let url_rules = root.entries("url_rule", schema::URL_RULE)?;
        let rules = root.entries("rule", schema::RULE)?;
        let limiters = root.entries("limiter", schema::LIMITER)?;
        let members = services.iter().map(pool::members).collect::<Result<Vec<_>, _>>()?;
        let mut named =
            services.iter().chain(members.iter().flatten()).chain(&url_rules).chain(&rules).chain(&limiters);
        if let Some(extra) = named.nth(MAX_NAMED_LIMITS) {
            return Err(extra.fault(format!(
                "there are more than {MAX_NAMED_LIMITS} services, sub-services, servers, rules and limiters; \
                 merge rules by using lists or a key"
            )));
        }
        api::check_labels(services.iter().chain(members.iter().flatten()))?;
        let plain = service::read_all(&services, &global, &options, files, warnings)?;
        let names = plain.iter().map(|service| service.name.as_str()).collect();
        let context = Context { options: &options, services: names, countries: countries.as_ref(), files };
        let services = service::with_pools(&services, &plain, &global, &local_addrs, &context, warnings)?;
        let rule::Rules { url_rules, rules, limiters } =
            rule::read_all(&url_rules, &rules, &limiters, &context, warnings)?;
        let policy = Policy {
            options,
            global,
            client,
            services,
            presence: local_addrs,
            url_rules,
            rules,
            limiters,
            countries,
            global_reach: global_scope,
            blocks: Vec::new(),
            sharing: Default::default(),
        };
        lint::warn(&policy, &root, warnings)?;
        if !dataplane.proxy_cores.is_empty() && !policy.services.iter().any(|service| service.is_proxied) {
            let message =
                "no service is proxied, so these cores have no work; move them to `cores`, or give a service `tls`";
            warnings.add("idle proxy cores", dataplane_table.fault_at("proxy_cores", message));
        }
        Ok(Self { dataplane, socket, state_file, metrics, api, cluster, log, policy, warnings: Vec::new() })
    }
}

/// What a rule or a sub-service may refer to outside itself.
struct Context<'a> {
    options: &'a Options,
    services: HashSet<&'a str>,
    countries: Option<&'a Countries>,
    files: Files<'a>,
}

impl Context<'_> {
    fn countries_for(&self, node: &Node<'_>) -> Result<&Countries, Fault> {
        self.countries.ok_or_else(|| {
            node.fault("countries need a database; set options.country_database to a MaxMind-format file (.mmdb)")
        })
    }
}

/// A message may quote a key or a path of any length. Its cure comes last.
fn shortened(message: &str) -> String {
    const KEPT: usize = 1_000;
    if message.len() <= 2 * KEPT {
        return message.to_owned();
    }
    let (head, tail) = (message.floor_char_boundary(KEPT), message.ceil_char_boundary(message.len() - KEPT));
    format!("{}...{}", &message[..head], &message[tail..])
}

fn syntax_fault(error: &toml::de::Error, text: &str) -> Fault {
    let offset = error.span().map_or(0, |span| span.start);
    let start = text.get(..offset).and_then(|before| before.rfind('\n')).map_or(0, |at| at + 1);
    let line = text[start..].lines().next().unwrap_or_default();
    let value = line.split_once('=').map_or("", |(_, value)| value.trim_start());
    let cause = error.message();
    let cure = if line.contains(['“', '”', '‘', '’']) {
        "replace the curly quotes with straight ones"
    } else if line.contains(['\u{A0}', '\u{200B}', '\u{202F}', '\u{3000}', '\u{FEFF}']) {
        "retype the line, which holds a no-break or invisible space"
    } else if cause.contains("escape") {
        "put text with backslashes in 'single quotes'"
    } else if cause.contains("duplicate") {
        "keep one of the two; entries of a list take [[double brackets]]"
    } else if value.starts_with(|c: char| c.is_ascii_digit()) {
        "write a number as 10000 or 10_000, and put an address or anything with a unit in quotes"
    } else {
        "write [table] or key = value, with text in quotes"
    };
    Fault { offset, message: format!("not valid TOML: {cause}; {cure}") }
}
