//! Answers, and their two forms: XML and JSON.

use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use ratewall_shared::message::{Reason, Refusal};
use serde_json::Value as Json;

const DONE: &str = "Command completed ok";

pub(super) type Outcome = Result<Answer, Failure>;
/// In order. The names are ours, never a user's text.
pub(super) type Fields = Vec<(String, Field)>;

/// `fields! { "Name" => value, … }`
macro_rules! fields {
    ($($name:expr => $value:expr),* $(,)?) => {
        vec![$((String::from($name), $crate::api::kemp::reply::Field::from($value))),*]
    };
}
pub(super) use fields;

pub(in crate::api) enum Answer {
    Done,
    Data(Fields),
}

pub(in crate::api) enum Field {
    Text(String),
    Number(u64),
    /// `Y` or `N` in XML.
    Flag(bool),
    /// `yes` or `no` in XML.
    Switch(bool),
    Group(Fields),
    /// In XML, the element once for each.
    Repeated(Vec<Fields>),
    /// In XML, one element with an `Entry` for each.
    Wrapped(Vec<Fields>),
    /// In XML, one element with one of this name for each.
    Words(&'static str, Vec<String>),
}

impl From<&str> for Field {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<String> for Field {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<u64> for Field {
    fn from(number: u64) -> Self {
        Self::Number(number)
    }
}

impl From<bool> for Field {
    fn from(flag: bool) -> Self {
        Self::Flag(flag)
    }
}

pub(in crate::api) struct Failure {
    status: StatusCode,
    message: String,
}

impl Failure {
    pub(in crate::api) fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into() }
    }

    pub(super) fn missing(name: &str) -> Self {
        Self::new(StatusCode::BAD_REQUEST, format!("Missing parameter: {name}"))
    }

    pub(super) fn invalid(message: impl Into<String>) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, message)
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        match refusal.reason {
            Reason::Conflict => Self::new(StatusCode::CONFLICT, refusal.message),
            Reason::Failed => Self::new(StatusCode::INTERNAL_SERVER_ERROR, refusal.message),
            _ => Self::invalid(refusal.message),
        }
    }
}

#[derive(Clone, Copy)]
pub(in crate::api) enum Format {
    Xml,
    Json,
}

impl Format {
    /// `None` for a path that is not the Kemp API's.
    pub(in crate::api) fn of(path: &str) -> Option<Self> {
        match path.split('/').nth(1)? {
            "access" => Some(Self::Xml),
            "accessv2" => Some(Self::Json),
            _ => None,
        }
    }

    /// The warnings stand beside what clients read, so that they change nothing for one that does not know them.
    pub(in crate::api) fn respond(self, outcome: Outcome, warnings: &[String]) -> Response<Vec<u8>> {
        let status = outcome.as_ref().map_or_else(|failure| failure.status, |_| StatusCode::OK);
        let (code, word) = (status.as_u16(), if outcome.is_ok() { "ok" } else { "fail" });
        let (content_type, body) = match self {
            Self::Xml => {
                let mut inside = match outcome {
                    Ok(Answer::Done) => format!("<Success>{DONE}</Success>"),
                    Ok(Answer::Data(fields)) => format!("<Success><Data>{}</Data></Success>", xml(&fields)),
                    Err(failure) => format!("<Error>{}</Error>", escape(&failure.message)),
                };
                inside.extend(warnings.iter().map(|warning| format!("\n<Warning>{}</Warning>", escape(warning))));
                let declaration = "<?xml version=\"1.0\" encoding=\"ISO-8859-1\"?>";
                ("text/xml", format!("{declaration}\n<Response stat=\"{code}\" code=\"{word}\">{inside}</Response>\n"))
            }
            Self::Json => {
                let mut all = fields! { "code" => u64::from(code) };
                all.extend(match outcome {
                    Ok(Answer::Done) => fields! { "message" => DONE },
                    Ok(Answer::Data(fields)) => fields,
                    Err(failure) => fields! { "message" => failure.message },
                });
                if !warnings.is_empty() {
                    all.extend(fields! { "warnings" => Field::Words("Warning", warnings.to_vec()) });
                }
                all.extend(fields! { "status" => word });
                ("application/json", json(&all) + "\n")
            }
        };
        let mut response = Response::new(body.into_bytes());
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        response
    }
}

/// An element to a line, for scripts that grep.
fn xml(fields: &Fields) -> String {
    let element = |name: &str, inside: &str| format!("<{name}>{inside}</{name}>\n");
    let each = |name: &str, list: &[Fields]| list.iter().map(|item| element(name, &xml(item))).collect::<String>();
    let one = |(name, field): &(String, Field)| match field {
        Field::Text(text) => element(name, &escape(text)),
        Field::Number(number) => element(name, &number.to_string()),
        Field::Flag(flag) => element(name, if *flag { "Y" } else { "N" }),
        Field::Switch(flag) => element(name, if *flag { "yes" } else { "no" }),
        Field::Group(fields) => element(name, &xml(fields)),
        Field::Repeated(list) => each(name, list),
        Field::Wrapped(list) => element(name, &each("Entry", list)),
        Field::Words(inner, words) => {
            element(name, &words.iter().map(|word| element(inner, &escape(word))).collect::<String>())
        }
    };
    fields.iter().map(one).collect()
}

/// Gives ASCII, which reads the same whichever encoding a client assumes.
fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '&' => escaped += "&amp;",
            '<' => escaped += "&lt;",
            '>' => escaped += "&gt;",
            ' '..='~' => escaped.push(character),
            // XML has no way to write these.
            '\0'..='\x08' | '\x0B' | '\x0C' | '\x0E'..='\x1F' | '\u{FFFE}' | '\u{FFFF}' => escaped += "&#65533;",
            _ => escaped += &format!("&#{};", u32::from(character)),
        }
    }
    escaped
}

/// Written here because the order matters: `status` comes last.
fn json(fields: &Fields) -> String {
    let one = |(name, field): &(String, Field)| {
        let value = match field {
            Field::Text(text) => Json::from(text.as_str()).to_string(),
            Field::Number(number) => number.to_string(),
            Field::Flag(flag) | Field::Switch(flag) => flag.to_string(),
            Field::Group(fields) => json(fields),
            Field::Words(_, words) => Json::from(words.as_slice()).to_string(),
            Field::Repeated(list) | Field::Wrapped(list) => {
                format!("[{}]", list.iter().map(json).collect::<Vec<_>>().join(", "))
            }
        };
        format!("\"{name}\": {value}")
    };
    format!("{{{}}}", fields.iter().map(one).collect::<Vec<_>>().join(", "))
}
