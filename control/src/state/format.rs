//! The state file's bytes; `docs/state-file.md` describes them. Every later release must read each version here.

use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use ratewall_shared::budgets::{Budget, BudgetKey, Budgets, Interval, LimitBudgets, Secret};
use ratewall_shared::policy::Count;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use super::State;

const MAGIC: &str = "ratewall-state";
const CHANGE: &str = "change";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Body {
    saved_at_ms: u64,
    /// Only in the snapshot.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    secret: Option<[String; 2]>,
    blocks: Vec<Block>,
    limits: Vec<Limit>,
}

#[derive(Serialize, Deserialize)]
struct Block {
    network: String,
    left_ms: u64,
}

#[derive(Serialize, Deserialize)]
struct Limit {
    name: String,
    count: String,
    keys: Vec<Key>,
}

#[derive(Serialize, Deserialize)]
struct Key {
    key: String,
    #[serde(default, skip_serializing_if = "is_default")]
    spent: f64,
    #[serde(default, skip_serializing_if = "is_default")]
    blocked_ms: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    average: Option<Average>,
}

#[derive(Serialize, Deserialize)]
struct Average {
    horizon_ms: u64,
    count: u64,
    refusing: bool,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

pub(super) struct Contents {
    pub(super) snapshot: State,
    /// Oldest first.
    pub(super) changes: Vec<State>,
    /// The lines that were left out of `changes`.
    pub(super) damaged: usize,
}

pub(super) fn encode(state: &State) -> serde_json::Result<Vec<u8>> {
    let mut body = write_body(state, Some(state.budgets.secret))?;
    body.splice(..0, format!("{MAGIC} {VERSION} {}\n", checksum(&body)).into_bytes());
    Ok(body)
}

pub(super) fn encode_change(changes: &State) -> serde_json::Result<Vec<u8>> {
    let mut body = write_body(changes, None)?;
    body.splice(..0, format!("{CHANGE} {} ", checksum(&body)).into_bytes());
    Ok(body)
}

fn write_body(State { blocks, budgets }: &State, secret: Option<Secret>) -> serde_json::Result<Vec<u8>> {
    let block = |(network, left): &(_, Duration)| Block { network: ToString::to_string(network), left_ms: ms(*left) };
    let limit = |limit: &LimitBudgets| Limit {
        name: limit.name.clone(),
        count: limit.count.word().to_owned(),
        keys: limit.budgets.iter().map(write_key).collect(),
    };
    let mut body = serde_json::to_vec(&Body {
        saved_at_ms: ms(budgets.taken_at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()),
        secret: secret.map(|secret| secret.map(|word| format!("{word:016x}"))),
        blocks: blocks.iter().map(block).collect(),
        limits: budgets.limits.iter().map(limit).collect(),
    })?;
    body.push(b'\n');
    Ok(body)
}

/// The error completes "the file …".
pub(super) fn decode(bytes: &[u8]) -> Result<Contents, String> {
    let mut lines = bytes.split_inclusive(|&byte| byte == b'\n');
    let [header, body] = [(); 2].map(|()| lines.next().unwrap_or_default());
    let mut words = str::from_utf8(header).unwrap_or_default().split_ascii_whitespace();
    match (words.next(), words.next().and_then(|version| version.parse().ok())) {
        (Some(MAGIC), Some(VERSION)) => {}
        (Some(MAGIC), Some(version)) if version > VERSION => {
            return Err(format!("is of version {version}, from a newer ratewall; this one reads version {VERSION}"));
        }
        _ => return Err("is damaged, or is no state file".into()),
    }
    if words.next() != Some(&checksum(body)) {
        return Err("is damaged: its checksum is wrong".into());
    }
    let body = serde_json::from_slice(body).map_err(|error| format!("is damaged: {error}"))?;
    let snapshot = Some(body).filter(|body: &Body| body.secret.is_some()).and_then(read_body);
    let snapshot = snapshot.ok_or("is damaged: it holds a value that means nothing")?;
    let mut damaged = 0;
    let changes =
        lines.map(decode_change).inspect(|change| damaged += usize::from(change.is_none())).flatten().collect();
    Ok(Contents { snapshot, changes, damaged })
}

fn decode_change(line: &[u8]) -> Option<State> {
    let (sum, body) = str::from_utf8(line).ok()?.strip_prefix(CHANGE)?.trim_start().split_once(' ')?;
    (sum == checksum(body.as_bytes())).then(|| read_body(serde_json::from_str(body).ok()?))?
}

fn read_body(body: Body) -> Option<State> {
    let block = |block: &Block| Some((block.network.parse().ok()?, Duration::from_millis(block.left_ms)));
    let limit = |limit: Limit| {
        let count = Count::ALL.into_iter().find(|count| count.word() == limit.count)?;
        Some(LimitBudgets { name: limit.name, count, budgets: limit.keys.iter().map(read_key).collect::<Option<_>>()? })
    };
    let [first, second] =
        body.secret.map_or([Some(0); 2], |secret| secret.map(|word| u64::from_str_radix(&word, 16).ok()));
    let budgets = Budgets {
        taken_at: SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(body.saved_at_ms))?,
        secret: [first?, second?],
        limits: body.limits.into_iter().map(limit).collect::<Option<_>>()?,
    };
    Some(State { blocks: body.blocks.iter().map(block).collect::<Option<_>>()?, budgets })
}

fn write_key(budget: &Budget) -> Key {
    let key = match budget.key {
        BudgetKey::All => "*".to_owned(),
        BudgetKey::Ipv4(address) => address.to_string(),
        BudgetKey::Ipv6(address) => address.to_string(),
        BudgetKey::Digest(digest) => format!("#{digest:016x}"),
    };
    let average = |Interval { horizon, count, refusing }| Average { horizon_ms: ms(horizon), count, refusing };
    Key { key, spent: budget.spent, blocked_ms: ms(budget.blocked), average: budget.interval.map(average) }
}

fn read_key(saved: &Key) -> Option<Budget> {
    let key = match saved.key.strip_prefix('#') {
        Some(digest) => BudgetKey::Digest(u64::from_str_radix(digest, 16).ok()?),
        None if saved.key == "*" => BudgetKey::All,
        None => match saved.key.parse().ok()? {
            IpAddr::V4(address) => BudgetKey::Ipv4(address),
            IpAddr::V6(address) => BudgetKey::Ipv6(address),
        },
    };
    let interval = saved.average.as_ref().map(|&Average { horizon_ms, count, refusing }| Interval {
        horizon: Duration::from_millis(horizon_ms),
        count,
        refusing,
    });
    Some(Budget { key, spent: saved.spent, blocked: Duration::from_millis(saved.blocked_ms), interval })
}

fn ms(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}

fn checksum(body: &[u8]) -> String {
    digest(&SHA256, body).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn version_1() -> Vec<u8> {
        std::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/version-1.state")).unwrap()
    }

    #[test]
    fn version_1_opens_and_is_written_back_with_nothing_lost() {
        let state = decode(&version_1()).unwrap().snapshot;
        let names: Vec<_> = state.budgets.limits.iter().map(|limit| limit.name.as_str()).collect();
        assert_eq!(names, ["all", "client", "text", "blocking", "average"]);
        assert_eq!(state.blocks[0].0.to_string(), "10.0.1.9/32");
        assert_eq!(decode(&encode(&state).unwrap()).unwrap().snapshot, state);
    }

    #[test]
    fn every_cut_and_every_changed_byte_is_noticed() {
        let whole = version_1();
        for at in 0..whole.len() {
            let mut changed = whole.clone();
            changed[at] ^= 1;
            assert!(decode(&whole[..at]).is_err() && decode(&changed).is_err(), "at byte {at}");
        }
    }
}
