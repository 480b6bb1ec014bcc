//! The commands on URL rules.

use ratewall_shared::message::{Edit, KeyPath};

use super::reply::{Answer, Field, Outcome, fields};
use super::store::{self, ConfigStore, Values, entries, path, word};
use super::{Call, Failure};

/// By Kemp's `match`.
const MATCHES: [&str; 4] = ["url", "host", "user-agent", "method"];
const NEGATED: u64 = 64;

pub(super) fn list(store: &ConfigStore<'_>) -> Outcome {
    let rules = store.get(&["url_rule"])?;
    let listed = entries(&rules).iter().map(|rule| {
        let field = MATCHES.iter().position(|name| *name == word(&rule["match"])).unwrap_or(0) as u64;
        fields! {
            "Name" => rule["name"].as_str().unwrap_or_default(),
            "Pattern" => rule["pattern"].as_str().unwrap_or_default(),
            "Limit" => rule["limit"].as_u64().unwrap_or(0),
            "Match" => field + if rule["negate"] == true { NEGATED } else { 0 },
        }
    });
    Ok(Answer::Data(fields! { "Limits" => Field::Wrapped(listed.collect()) }))
}

pub(super) fn add(store: &ConfigStore<'_>, call: &Call) -> Outcome {
    let name = call.required("name")?;
    call.required("pattern")?;
    call.required("limit")?;
    store.change(vec![store::add(path(&["url_rule"]), name, values(call)?)]).map(|()| Answer::Done)
}

pub(super) fn modify(store: &ConfigStore<'_>, call: &Call) -> Outcome {
    let edit = store::set(&key(call)?, values(call)?).ok_or_else(|| Failure::missing("pattern, limit or match"))?;
    store.change(vec![edit]).map(|()| Answer::Done)
}

pub(super) fn delete(store: &ConfigStore<'_>, call: &Call) -> Outcome {
    store.change(vec![Edit::Remove { key: key(call)? }]).map(|()| Answer::Done)
}

pub(super) fn shift(store: &ConfigStore<'_>, call: &Call) -> Outcome {
    let (key, position) = (key(call)?, call.required_number("position", 1..=u32::MAX.into())? as usize);
    store.change(vec![Edit::Move { key, position }]).map(|()| Answer::Done)
}

fn key(call: &Call) -> Result<KeyPath, Failure> {
    Ok(path(&["url_rule", call.required("name")?]))
}

fn values(call: &Call) -> Result<Values, Failure> {
    let mut values = Values::new();
    values.extend(call.filled("pattern").map(|pattern| ("pattern", pattern.into())));
    values.extend(call.number("limit", 0..=1_000_000)?.map(|limit| ("limit", limit.into())));
    if let Some(text) = call.text("match") {
        let code = text.trim().parse::<u64>().unwrap_or(u64::MAX);
        let field = MATCHES.get((code & !NEGATED) as usize).ok_or_else(|| {
            Failure::invalid("Invalid match: give 0 (URL), 1 (host), 2 (user agent) or 3 (method), plus 64 to negate")
        })?;
        values.extend([("match", (*field).into()), ("negate", (code & NEGATED != 0).into())]);
    }
    Ok(values)
}
