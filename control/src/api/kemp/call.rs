//! A command and its parameters, from a query or from JSON.

use std::borrow::Cow;
use std::collections::HashMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use http::{Method, Request, StatusCode};
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value};

use super::{Failure, Format};
use crate::api::credentials::{ClaimedIdentity, decode};
use crate::json;

/// The credential is among them, so they are read for anybody.
const MAX_PARAMETERS: usize = 1_000;

/// Holds credentials, so it is not `Debug`, and its errors quote no value.
pub(in crate::api) struct Call {
    /// In lower case, as the parameters' names are.
    pub(super) command: String,
    parameters: HashMap<String, String>,
}

impl Call {
    pub(in crate::api) fn read(request: &Request<&[u8]>, format: Format) -> Result<Self, Failure> {
        let count = match format {
            Format::Xml => request.uri().query().unwrap_or_default().split('&').count(),
            Format::Json => json::size(request.body()).values,
        };
        if count > MAX_PARAMETERS {
            let message = format!("The call has over {MAX_PARAMETERS} values; send only the command's parameters");
            return Err(Failure::new(StatusCode::BAD_REQUEST, message));
        }
        match (format, request.method()) {
            (Format::Xml, &Method::GET) => Ok(Self::from_url(request.uri())),
            (Format::Json, &Method::POST) => Self::from_json(request.body()),
            (Format::Xml, _) => Err(Failure::new(StatusCode::METHOD_NOT_ALLOWED, "Use GET, or POST to /accessv2")),
            (Format::Json, _) => Err(Failure::new(StatusCode::METHOD_NOT_ALLOWED, "Use POST, with a JSON object")),
        }
    }

    fn from_url(url: &http::Uri) -> Self {
        let unescape = |text: &str| decode(&percent_decode_str(&text.replace('+', " ")).collect::<Vec<_>>());
        let pairs = url.query().unwrap_or_default().split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        Self {
            command: url.path().strip_prefix("/access").unwrap_or_default().trim_matches('/').to_ascii_lowercase(),
            parameters: pairs.map(|(name, value)| (unescape(name).to_ascii_lowercase(), unescape(value))).collect(),
        }
    }

    fn from_json(body: &[u8]) -> Result<Self, Failure> {
        let text = str::from_utf8(body).map_or_else(|_| Cow::Owned(decode(body)), Cow::Borrowed);
        let object: Map<String, Value> = serde_json::from_str(text.trim_start_matches('\u{FEFF}')).map_err(|e| {
            let place = format!("line {}, column {}", e.line(), e.column());
            Failure::new(StatusCode::BAD_REQUEST, format!("The body is not one JSON object ({place})"))
        })?;
        let pairs = object.into_iter().filter(|(_, value)| !value.is_null()).map(|(mut name, value)| {
            name.make_ascii_lowercase();
            (name, if let Value::String(text) = value { text } else { value.to_string() })
        });
        let mut parameters: HashMap<_, _> = pairs.collect();
        let mut command = parameters.remove("cmd").ok_or_else(|| Failure::missing("cmd"))?;
        command.make_ascii_lowercase();
        Ok(Self { command, parameters })
    }

    pub(in crate::api) fn identity(&self) -> Option<ClaimedIdentity> {
        let owned = |name| self.filled(name).map(str::to_owned);
        let password = || Some(ClaimedIdentity::Password { user: owned("apiuser")?, password: owned("apipass")? });
        owned("apikey").map(ClaimedIdentity::Key).or_else(password)
    }

    pub(super) fn text(&self, name: &str) -> Option<&str> {
        self.parameters.get(&name.to_ascii_lowercase()).map(String::as_str)
    }

    pub(super) fn filled(&self, name: &str) -> Option<&str> {
        self.text(name).filter(|text| !text.is_empty())
    }

    pub(super) fn required(&self, name: &str) -> Result<&str, Failure> {
        self.filled(name).ok_or_else(|| Failure::missing(name))
    }

    /// Which of a parameter's two names is in use.
    pub(super) fn either<'a>(&self, usual: &'a str, other: &'a str) -> &'a str {
        if self.text(usual).is_none() && self.text(other).is_some() { other } else { usual }
    }

    fn parsed<T>(&self, name: &str, what: &str, parse: impl Fn(&str) -> Option<T>) -> Result<Option<T>, Failure> {
        let invalid = || Failure::invalid(format!("Invalid {name}: give {what}"));
        self.text(name).map(|text| parse(text.trim()).ok_or_else(invalid)).transpose()
    }

    pub(super) fn number(&self, name: &str, range: RangeInclusive<u64>) -> Result<Option<u64>, Failure> {
        let what = format!("a whole number from {} to {}", range.start(), range.end());
        self.parsed(name, &what, |text| text.parse().ok().filter(|number| range.contains(number)))
    }

    pub(super) fn required_number(&self, name: &str, range: RangeInclusive<u64>) -> Result<u64, Failure> {
        self.number(name, range)?.ok_or_else(|| Failure::missing(name))
    }

    pub(super) fn port(&self, name: &str) -> Result<Option<u16>, Failure> {
        self.parsed(name, "one port from 1 to 65535", |text| text.parse().ok().filter(|&port| port > 0))
    }

    pub(super) fn address(&self, name: &str) -> Result<Option<IpAddr>, Failure> {
        self.parsed(name, "an IP address", address)
    }

    pub(super) fn flag(&self, name: &str) -> Result<Option<bool>, Failure> {
        self.parsed(name, "Y or N", |text| match text.to_ascii_lowercase().as_str() {
            "y" | "yes" | "1" | "true" => Some(true),
            "n" | "no" | "0" | "false" => Some(false),
            _ => None,
        })
    }

    /// One of some words. An empty value counts as none.
    pub(super) fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>, Failure> {
        if self.filled(name).is_none() {
            return Ok(None);
        }
        let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
        self.parsed(name, &format!("what ratewall supports: {}", words.join(", ")), |text| {
            choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text)).map(|(_, value)| *value)
        })
    }
}

pub(super) fn address(text: &str) -> Option<IpAddr> {
    text.trim().trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>().ok().map(|ip| ip.to_canonical())
}
