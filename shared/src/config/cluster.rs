//! The `[cluster]` table, and the `scope` of a limit.

use std::path::{Path, PathBuf};

use super::node::{Fault, Node, Section};
use super::{RedisUrl, schema};
use crate::cluster::Scope;

const MAX_NODES: u32 = 10_000;
const DEFAULT_REDIS: &str = "redis://127.0.0.1:6379";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClusterSettings {
    /// Nodes with the same name share their limits.
    pub name: String,
    /// `None` is the machine's host name.
    pub node: Option<String>,
    /// At least this many are taken to share, while the store is out of reach.
    pub nodes: u32,
    /// The server; or else Sentinels, or some servers of a Redis Cluster.
    pub redis: Vec<RedisUrl>,
    /// With this, `redis` names Sentinels.
    pub master: Option<String>,
    pub user: Option<String>,
    pub password_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    /// Our certificate and its key, for a server that asks for one.
    pub identity: Option<(PathBuf, PathBuf)>,
}

pub(super) fn read(root: &Section<'_>, config: &Path) -> Result<Option<ClusterSettings>, Fault> {
    if !root.has("cluster") {
        return Ok(None);
    }
    let table = root.section("cluster", schema::CLUSTER)?;
    let file = |key| table.read(key, |node| super::api::file(node, config));
    let identity = match (file("certificate")?, file("key")?) {
        (Some(certificate), key) => Some((certificate.clone(), key.unwrap_or(certificate))),
        (None, Some(_)) => return Err(table.fault_at("key", "this goes with `certificate`; add that, or remove this")),
        (None, None) => None,
    };
    let settings = ClusterSettings {
        name: table.read("name", word)?.unwrap_or_else(|| "ratewall".to_owned()),
        node: table.read("node", word)?,
        nodes: table.read("nodes", |node| node.number(1..=MAX_NODES))?.unwrap_or(1),
        redis: table
            .read("redis", |list| list.one_or_more(url))?
            .unwrap_or_else(|| vec![RedisUrl(DEFAULT_REDIS.to_owned())]),
        master: table.read("master", word)?,
        user: table.read("user", word)?,
        password_file: file("password_file")?,
        ca_file: file("ca_file")?,
        identity,
    };
    let is_plain = settings.redis.iter().any(|url| !url.0.starts_with("rediss://"));
    match ["ca_file", "certificate"].into_iter().find(|key| is_plain && table.has(key)) {
        Some(key) => Err(table.fault_at(key, "this is for TLS; write rediss:// in cluster.redis, or remove this")),
        None => Ok(Some(settings)),
    }
}

/// Braces would change which Redis Cluster slot a key falls in.
fn word(node: &Node<'_>) -> Result<String, Fault> {
    let is_odd = |c: char| c.is_control() || c.is_whitespace() || matches!(c, '{' | '}');
    let text = node.as_text().filter(|text| (1..=255).contains(&text.len()) && !text.contains(is_odd));
    text.map(str::to_owned).ok_or_else(|| node.expected("a name in quotes, of up to 255 bytes, with no space or brace"))
}

fn url(node: &Node<'_>) -> Result<RedisUrl, Fault> {
    // Not quoted back, since it may hold a password.
    let fault = || node.fault("this is no Redis URL; write \"redis://HOST:PORT\", or rediss:// for TLS");
    node.as_text().and_then(RedisUrl::new).ok_or_else(fault)
}

pub(super) fn scope(table: &Section<'_>) -> Result<Scope, Fault> {
    let scope = table.read("scope", |node| node.choice(&[("cluster", Scope::Cluster), ("node", Scope::Node)]))?;
    Ok(scope.unwrap_or_default())
}
