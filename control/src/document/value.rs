//! Between JSON values, text typed on a command line, and TOML values.

use ratewall_shared::config::schema::Kind;
use ratewall_shared::config::split_names;
use ratewall_shared::message::{Reason, Refusal};
use serde_json::Value as Json;
use toml_edit::{Item, Value};

/// What does not fit `kind` is passed on as it is, for the config's own validation to explain.
pub(super) fn from_json(json: &Json, kind: Kind) -> Result<Value, Refusal> {
    let Json::String(text) = json else { return literal(json) };
    let parsed = text.trim().parse::<Value>().ok();
    let is_pattern = |value: &Value| value.is_str() || value.is_inline_table();
    Ok(match (kind, parsed) {
        (Kind::Number, Some(value @ Value::Integer(_)))
        | (Kind::Flag, Some(value @ Value::Boolean(_)))
        | (Kind::List, Some(value @ (Value::Array(_) | Value::InlineTable(_))))
        | (Kind::Pattern | Kind::NamePattern | Kind::Patterns | Kind::Table(_), Some(value @ Value::InlineTable(_))) => {
            value
        }
        (Kind::Pattern | Kind::NamePattern, Some(Value::Array(list))) if list.iter().all(is_pattern) => list.into(),
        (Kind::Table(_), Some(Value::Array(list))) if list.iter().all(Value::is_inline_table) => list.into(),
        (Kind::List, _) => list(text)?,
        (Kind::NamePattern, _) => names(text),
        _ => text.into(),
    })
}

/// `a,b`, or `[a,b]` as a shell leaves it. A slip of the hand must not pass for a shorter list, or an empty one.
fn list(text: &str) -> Result<Value, Refusal> {
    let text = text.trim();
    let inner = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text).trim();
    let items: Vec<&str> = inner.split(',').map(str::trim).filter(|item| !item.is_empty()).collect();
    if inner.starts_with('[') || inner.ends_with(']') || (items.is_empty() && !inner.is_empty()) {
        let text: String = text.chars().take(80).collect();
        return Err(
            Reason::Invalid.because(format!("`{text}` is not a whole list; write a,b or [a, b], or [] for none"))
        );
    }
    Ok(items.into_iter().map(|item| item.parse::<i64>().map_or_else(|_| Value::from(item), Value::from)).collect())
}

fn names(text: &str) -> Value {
    // A shell leaves [GET,POST] of a TOML list.
    let bracketed = text.trim().strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    match split_names(bracketed.filter(|inner| !inner.contains(['[', ']'])).unwrap_or(text)) {
        names if names.len() > 1 => names.into_iter().filter(|name| !name.is_empty()).collect(),
        _ => text.into(),
    }
}

fn literal(json: &Json) -> Result<Value, Refusal> {
    let unfit = || Reason::Invalid.because(format!("{json} is not a value; give text, a whole number or a boolean"));
    match json {
        Json::Null => Err(unfit()),
        Json::Bool(flag) => Ok((*flag).into()),
        Json::Number(number) => number.as_i64().map(Value::from).ok_or_else(unfit),
        Json::String(text) => Ok(text.into()),
        Json::Array(items) => items.iter().map(literal).collect(),
        Json::Object(pairs) => pairs.iter().map(|(key, value)| Ok((key.as_str(), literal(value)?))).collect(),
    }
}

pub(super) fn to_json(item: &Item) -> Json {
    match item {
        Item::None => Json::Null,
        Item::Value(value) => value_to_json(value),
        Item::Table(table) => table.iter().map(|(key, item)| (key, to_json(item))).collect(),
        Item::ArrayOfTables(tables) => value_to_json(&tables.clone().into_array().into()),
    }
}

pub(super) fn value_to_json(value: &Value) -> Json {
    match value {
        Value::String(text) => text.value().as_str().into(),
        Value::Integer(number) => (*number.value()).into(),
        Value::Float(number) => (*number.value()).into(),
        Value::Boolean(flag) => (*flag.value()).into(),
        Value::Datetime(date) => date.value().to_string().into(),
        Value::Array(items) => items.iter().map(value_to_json).collect(),
        Value::InlineTable(table) => table.iter().map(|(key, value)| (key, value_to_json(value))).collect(),
    }
}
