//! What the log says of each change.

use ratewall_shared::message::{Edit, Refusal, Reply};
use ratewall_shared::text::printable;
use serde_json::Value;

/// Values are left out: a header's pattern may be an API key.
pub(super) fn summary(edits: &[Edit]) -> String {
    let describe = |edit: &Edit| match edit {
        Edit::Set { key, value: Value::Object(pairs) } => {
            format!("set {}.{{{}}}", key.join("."), pairs.keys().map(String::as_str).collect::<Vec<_>>().join(","))
        }
        Edit::Set { key, .. } => format!("set {}", key.join(".")),
        Edit::Add { list, name, .. } => format!("add {}.{name}", list.join(".")),
        Edit::Remove { key } => format!("remove {}", key.join(".")),
        Edit::Move { key, position } => format!("move {} to {position}", key.join(".")),
    };
    edits.iter().map(describe).collect::<Vec<_>>().join(", ")
}

/// Fit for a line of the log.
pub(super) fn brief(text: &str) -> String {
    match text.char_indices().nth(500) {
        Some((end, _)) => printable(&text[..end]) + "…",
        None => printable(text),
    }
}

pub(super) fn logged(what: &str, outcome: Result<Reply, Refusal>) -> Result<Reply, Refusal> {
    let what = brief(what);
    let reply = outcome.inspect_err(|refusal| tracing::warn!("{what}: refused: {refusal}"))?;
    tracing::info!("{what}: done");
    if let Reply::Done { warnings } | Reply::Blocks { warnings, .. } = &reply {
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    }
    Ok(reply)
}
