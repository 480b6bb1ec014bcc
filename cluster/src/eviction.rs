//! Whether Redis may throw keys away. It would take spent budgets with them, and tell nobody.

use ratewall_shared::text::printable;
use redis::{Cmd, ConnectionLike, RedisResult, Value};

/// What Redis does when its memory is full.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Eviction {
    Never,
    /// With its `maxmemory-policy`.
    Possible(String),
    /// It answers neither question.
    Unknown,
}

impl Eviction {
    /// INFO comes first, since hosted services refuse CONFIG. An error is the connection's.
    pub(crate) fn ask(connection: &mut dyn ConnectionLike) -> RedisResult<Self> {
        let mut policies = Vec::new();
        each_text(&answer(connection, redis::cmd("INFO").arg("memory"))?, &mut |text| {
            policies.extend(text.lines().filter_map(|line| line.strip_prefix("maxmemory_policy:")).map(str::to_owned));
        });
        if policies.is_empty() {
            const NAME: &str = "maxmemory-policy";
            let mut is_next = false;
            each_text(&answer(connection, redis::cmd("CONFIG").arg("GET").arg(NAME))?, &mut |text| {
                policies.extend(std::mem::replace(&mut is_next, text == NAME).then(|| text.to_owned()));
            });
        }
        Ok(match policies.iter().map(|policy| policy.trim()).filter(|policy| *policy != "noeviction").min() {
            Some(policy) => Self::Possible(printable(&policy.chars().take(40).collect::<String>())),
            None if policies.is_empty() => Self::Unknown,
            None => Self::Never,
        })
    }

    /// The policy, if it is one that evicts.
    pub(crate) fn policy(&self) -> Option<String> {
        if let Self::Possible(policy) = self { Some(policy.clone()) } else { None }
    }

    pub fn warning(&self) -> Option<String> {
        match self {
            Self::Never => None,
            Self::Possible(policy) => Some(format!(
                "Redis has maxmemory-policy {policy}, so when its memory is full it evicts spent budgets, and other \
                 nodes admit them again; set it to noeviction"
            )),
            Self::Unknown => Some(
                "Redis does not tell its maxmemory-policy; see that it is noeviction, or allow ratewall's user INFO"
                    .to_owned(),
            ),
        }
    }
}

/// Nil if the command is refused.
fn answer(connection: &mut dyn ConnectionLike, command: &Cmd) -> RedisResult<Value> {
    command.query(connection).or_else(|error| if error.is_io_error() { Err(error) } else { Ok(Value::Nil) })
}

/// A Redis Cluster gives an answer for each of its servers.
fn each_text(value: &Value, visit: &mut impl FnMut(&str)) {
    match value {
        Value::BulkString(bytes) => visit(&String::from_utf8_lossy(bytes)),
        Value::SimpleString(text) | Value::VerbatimString { text, .. } => visit(text),
        Value::Array(items) => items.iter().for_each(|item| each_text(item, visit)),
        Value::Map(pairs) => pairs.iter().flat_map(|(key, value)| [key, value]).for_each(|item| each_text(item, visit)),
        _ => {}
    }
}
