//! What a script returns, checked as strictly as a rule's action is in the config file.

use mlua::{Error, Result, Table, Value};
use ratewall_shared::policy::{Action, Redirect, Response};

const REDIRECTS: [u16; 5] = [301, 302, 303, 307, 308];
const MAX_HEADER_VALUE: usize = 8_192;
/// Far less than a rule's page, as each refused connection has its own copy.
const MAX_BODY: usize = 64 << 10;
/// A body may quote the request, so it is only HTML if the script says so.
const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

#[derive(Clone, Debug, PartialEq)]
pub struct Outcome {
    /// Drop, reset, close, respond or redirect. A refusal with none gets the box's `error_response`.
    pub action: Option<Action>,
    pub refused: bool,
}

impl Outcome {
    pub(crate) fn from_returned(value: Value) -> Result<Self> {
        let plain = |refused| Ok(Self { action: None, refused });
        let action = match &value {
            Value::Nil => return plain(false),
            Value::Boolean(refused) => return plain(*refused),
            Value::String(word) => match &*word.as_bytes() {
                b"pass" => return plain(false),
                b"refuse" => return plain(true),
                b"drop" => Action::Drop,
                b"reset" => Action::Reset,
                b"close" => Action::Close,
                _ => return Err(no_action(&value)),
            },
            Value::Table(table) => Answer::read(table)?.into_action()?,
            _ => return Err(no_action(&value)),
        };
        Ok(Self { action: Some(action), refused: true })
    }
}

fn no_action(value: &Value) -> Error {
    let cure = r#"return "pass", "refuse", "drop", "reset", "close", or a table with a status or a location"#;
    Error::runtime(format!("returned {}; {cure}", describe(value)))
}

fn describe(value: &Value) -> String {
    match value {
        Value::String(text) => format!("\"{}\"", text.to_string_lossy().chars().take(40).collect::<String>()),
        Value::Integer(number) => number.to_string(),
        other => format!("a {}", other.type_name()),
    }
}

fn bad(key: &str, cure: impl std::fmt::Display) -> Error {
    Error::runtime(format!("returned a bad {key}; {cure}"))
}

#[derive(Default)]
struct Answer {
    status: Option<u16>,
    body: Option<Vec<u8>>,
    content_type: Option<String>,
    location: Option<String>,
    keep_path: Option<bool>,
}

impl Answer {
    fn read(table: &Table) -> Result<Self> {
        let mut answer = Self::default();
        table.for_each(|key: Value, value: Value| {
            match key.as_string().map(|key| key.as_bytes()).as_deref() {
                Some(b"status") => answer.status = Some(status(&value)?),
                Some(b"body") => answer.body = Some(body(&value)?),
                Some(b"content_type") => answer.content_type = Some(header_value("content_type", &value)?),
                Some(b"location") => answer.location = Some(header_value("location", &value)?),
                Some(b"keep_path") => {
                    answer.keep_path = Some(value.as_boolean().ok_or_else(|| bad("keep_path", "give true or false"))?);
                }
                _ => {
                    let keys = "the keys are status, body, content_type, location and keep_path";
                    return Err(bad(&format!("key, {}", describe(&key)), keys));
                }
            }
            Ok(())
        })?;
        Ok(answer)
    }

    fn into_action(self) -> Result<Action> {
        match self {
            Self { location: Some(location), body: None, content_type: None, status, keep_path } => {
                let status = status.unwrap_or(302);
                if !REDIRECTS.contains(&status) {
                    return Err(bad("status", "a redirect takes 301, 302, 303, 307 or 308"));
                }
                Ok(Action::Redirect(Redirect { status, location, keep_path: keep_path.unwrap_or(false) }))
            }
            Self { location: Some(_), .. } => Err(bad("redirect", "it takes no body or content_type")),
            Self { keep_path: Some(_), .. } => Err(bad("keep_path", "it needs a location")),
            Self { content_type: Some(_), body: None, .. } => Err(bad("content_type", "it needs a body")),
            Self { status: None, body: None, .. } => Err(bad("table", "give it a status, a body or a location")),
            Self { status, body, content_type, .. } => {
                let status = status.unwrap_or(429);
                if REDIRECTS.contains(&status) {
                    return Err(bad("status", format_args!("{status} is a redirect, and needs a location")));
                }
                if matches!(status, 204 | 205 | 304) && body.as_ref().is_some_and(|body| !body.is_empty()) {
                    return Err(bad("body", format_args!("a {status} has none")));
                }
                let content_type = body.is_some().then(|| content_type.unwrap_or_else(|| PLAIN_TEXT.to_owned()));
                Ok(Action::Respond(Response { status, body, content_type }))
            }
        }
    }
}

fn status(value: &Value) -> Result<u16> {
    match value {
        Value::Integer(status @ 200..=599) => Ok(*status as u16),
        _ => Err(bad("status", "give an integer from 200 to 599")),
    }
}

fn body(value: &Value) -> Result<Vec<u8>> {
    let body = value.as_string().map(|body| body.as_bytes()).filter(|body| body.len() <= MAX_BODY);
    body.map(|body| body.to_vec()).ok_or_else(|| bad("body", format_args!("give text of up to {} KiB", MAX_BODY >> 10)))
}

/// A line break here would let the text add headers of its own.
fn header_value(key: &str, value: &Value) -> Result<String> {
    let text = value.as_string().and_then(|text| text.to_str().ok());
    text.filter(|text| !text.trim().is_empty() && text.len() <= MAX_HEADER_VALUE && !text.contains(char::is_control))
        .map(|text| text.trim().to_owned())
        .ok_or_else(|| bad(key, format_args!("give 1 to {MAX_HEADER_VALUE} bytes of UTF-8 with no control characters")))
}
