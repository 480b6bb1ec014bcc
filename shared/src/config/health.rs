//! The `health` table of a service or sub-service.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::node::{Fault, Node, Section, Warnings};
use super::{schema, units};
use crate::policy::{Check, Health, Pool};

const TIMES: RangeInclusive<Duration> = Duration::from_millis(10)..=Duration::from_secs(86_400);
const MAX_STREAK: u32 = 1_000;
/// With the longest host, the request still fits in one segment of the smallest IPv6 packet.
const MAX_PATH: usize = 800;
const MAX_HOST: usize = 255;

/// Keys that `owner` leaves out are as in `parent`. `no_source` is the cure, where a connection cannot be made.
/// Also says whether the check is by HTTPS.
pub(super) fn read(
    owner: &Section<'_>,
    parent: &Pool,
    no_source: Option<&str>,
    warnings: &mut Warnings,
) -> Result<(Health, bool), Fault> {
    let inherited = &parent.health;
    let table = owner.section("health", schema::HEALTH)?;
    let (path, host) = (table.read("path", path)?, table.read("host", host)?);
    let implies_http = (path.is_some() || host.is_some()) && !parent.upstream.is_checked_by_https;
    let implied = if implies_http { "http" } else { parent.check_word() };
    let words = ["tcp", "http", "link", "https"].map(|word| (word, word));
    let word = table.read("check", |node| node.choice(&words))?.unwrap_or(implied);
    let check = match (word, &inherited.check) {
        ("link", _) => Check::Link,
        ("tcp", _) => Check::Tcp,
        (_, Check::Http { path: old_path, host: old_host }) => {
            Check::Http { path: path.unwrap_or_else(|| old_path.clone()), host: host.or_else(|| old_host.clone()) }
        }
        _ => Check::Http { path: path.unwrap_or_else(|| "/".to_owned()), host },
    };
    if let Some(cure) = no_source.filter(|_| check != Check::Link) {
        let message = format!("a check by {word} needs an address to come from; {cure}, or check by \"link\"");
        return Err(table.fault_at("check", message));
    }
    let unused: &[&str] = match check {
        Check::Link => &["path", "host", "port"],
        Check::Tcp => &["path", "host"],
        Check::Http { .. } => &[],
    };
    for node in unused.iter().filter_map(|key| table.get(key)) {
        let message = format!("a check by {word} does not use this; remove it, or change `check`");
        warnings.add("unused by the check", node.fault(message));
    }
    let streak = |key| table.read(key, |node| node.number(1..=MAX_STREAK));
    let health = Health {
        check,
        port: table.read("port", |node| node.number(1..=u16::MAX))?.or(inherited.port),
        interval: table.read("interval", time)?.unwrap_or(inherited.interval),
        timeout: table.read("timeout", time)?.unwrap_or(inherited.timeout),
        rise: streak("rise")?.unwrap_or(inherited.rise),
        fall: streak("fall")?.unwrap_or(inherited.fall),
    };
    Ok((health, word == "https"))
}

fn time(node: &Node<'_>) -> Result<Duration, Fault> {
    let time = node.as_text().map_or_else(|| node.duration(1..=TIMES.end().as_secs()).ok(), units::duration);
    time.filter(|time| TIMES.contains(time))
        .ok_or_else(|| node.expected("a time from 10 ms to 1 day, such as \"500ms\" or \"2s\""))
}

/// Text that goes into the request as it is, and so must not be able to end its line.
fn word<'a>(node: &Node<'a>, most: usize) -> Option<&'a str> {
    node.as_text().filter(|text| (1..=most).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic()))
}

fn path(node: &Node<'_>) -> Result<String, Fault> {
    word(node, MAX_PATH).filter(|path| path.starts_with('/')).map(str::to_owned).ok_or_else(|| {
        node.expected(format!(
            "a path of up to {MAX_PATH} bytes that starts with /; percent-encode spaces and non-ASCII"
        ))
    })
}

fn host(node: &Node<'_>) -> Result<String, Fault> {
    word(node, MAX_HOST).filter(|host| !host.contains('/')).map(str::to_owned).ok_or_else(|| {
        node.expected(format!("a host name of up to {MAX_HOST} bytes of ASCII, such as \"www.example.com\""))
    })
}
