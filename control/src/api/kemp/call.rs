//! A command and its parameters, from a query or from JSON.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::RangeInclusive;

use http::{Method, Request, StatusCode};
use percent_encoding::percent_decode_str;
use ratewall_shared::text::printable;
use serde_json::{Map, Value};

use super::{Failure, Format};
use crate::api::credentials::{ClaimedIdentity, decode};
use crate::json;

/// The credential is among them, so they are read for anybody.
const MAX_PARAMETERS: usize = 1_000;

/// Of a parameter's name in a warning, in characters.
const MAX_NAME_SHOWN: usize = 40;
const MAX_NAMES_SHOWN: usize = 200;

/// Credentials, what says which service or server is meant, and what clients send back from a reply.
const NOT_SETTINGS: [&str; 19] = [
    "apikey",
    "apiuser",
    "apipass",
    "vs",
    "port",
    "prot",
    "rsport",
    "protocol",
    "status",
    "index",
    "vsindex",
    "rsindex",
    "addr",
    "mastervs",
    "mastervsid",
    "numberofrss",
    "parentvs",
    "name",
    "code",
];

/// Holds credentials, so it is not `Debug`, and its errors quote no value.
pub(in crate::api) struct Call {
    /// In lower case, as the parameters' names are.
    pub(super) command: String,
    parameters: BTreeMap<String, Parameter>,
    /// An uploaded file.
    pub(super) body: Vec<u8>,
    warnings: RefCell<BTreeSet<String>>,
}

struct Parameter {
    spelling: String,
    value: String,
    /// One that no command has read is not carried out.
    is_read: Cell<bool>,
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
            (Format::Xml, &Method::POST) if Self::from_url(request.uri()).command == "addcert" => {
                Ok(Self { body: request.body().to_vec(), ..Self::from_url(request.uri()) })
            }
            (Format::Json, &Method::POST) => Self::from_json(request.body()),
            (Format::Xml, _) => Err(Failure::new(StatusCode::METHOD_NOT_ALLOWED, "Use GET, or POST to /accessv2")),
            (Format::Json, _) => Err(Failure::new(StatusCode::METHOD_NOT_ALLOWED, "Use POST, with a JSON object")),
        }
    }

    fn new(command: &str, pairs: impl Iterator<Item = (String, String)>) -> Self {
        let parameter = |(spelling, value): (String, String)| {
            (spelling.to_ascii_lowercase(), Parameter { spelling, value, is_read: Cell::new(false) })
        };
        let (command, parameters) = (command.to_ascii_lowercase(), pairs.map(parameter).collect());
        Self { command, parameters, body: Vec::new(), warnings: RefCell::default() }
    }

    fn from_url(url: &http::Uri) -> Self {
        let unescape = |text: &str| decode(&percent_decode_str(&text.replace('+', " ")).collect::<Vec<_>>());
        let pairs = url.query().unwrap_or_default().split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        let command = url.path().strip_prefix("/access").unwrap_or_default().trim_matches('/');
        Self::new(command, pairs.map(|(name, value)| (unescape(name), unescape(value))))
    }

    fn from_json(body: &[u8]) -> Result<Self, Failure> {
        let text = str::from_utf8(body).map_or_else(|_| Cow::Owned(decode(body)), Cow::Borrowed);
        let object: Map<String, Value> = serde_json::from_str(text.trim_start_matches('\u{FEFF}')).map_err(|e| {
            let place = format!("line {}, column {}", e.line(), e.column());
            Failure::new(StatusCode::BAD_REQUEST, format!("The body is not one JSON object ({place})"))
        })?;
        let pairs = object.into_iter().filter(|(_, value)| !value.is_null());
        let pairs =
            pairs.map(|(name, value)| (name, if let Value::String(text) = value { text } else { value.to_string() }));
        let call = Self::new("", pairs);
        Ok(Self { command: call.text("cmd").ok_or_else(|| Failure::missing("cmd"))?.to_ascii_lowercase(), ..call })
    }

    pub(in crate::api) fn identity(&self) -> Option<ClaimedIdentity> {
        let owned = |name| self.filled(name).map(str::to_owned);
        let password = || Some(ClaimedIdentity::Password { user: owned("apiuser")?, password: owned("apipass")? });
        owned("apikey").map(ClaimedIdentity::Key).or_else(password)
    }

    pub(super) fn text(&self, name: &str) -> Option<&str> {
        let parameter = self.parameters.get(&name.to_ascii_lowercase())?;
        parameter.is_read.set(true);
        Some(&parameter.value)
    }

    pub(super) fn warn(&self, warning: impl Into<String>) {
        self.warnings.borrow_mut().insert(warning.into());
    }

    /// For a setting that was read, and cannot be carried out here.
    pub(super) fn pass_over(&self, name: &str, why: &str) {
        self.warn(format!("{name} is not carried out: {why}"));
    }

    /// Once the command has run. They name settings and never quote values, which may be secrets.
    pub(super) fn warnings(&self) -> Vec<String> {
        let unread = self.parameters.iter().filter(|(name, parameter)| {
            !parameter.is_read.get() && !parameter.value.is_empty() && !NOT_SETTINGS.contains(&name.as_str())
        });
        let shown =
            |parameter: &Parameter| printable(&parameter.spelling.chars().take(MAX_NAME_SHOWN).collect::<String>());
        let mut names: Vec<_> = unread.map(|(_, parameter)| shown(parameter)).collect();
        if names.len() > MAX_NAMES_SHOWN {
            let more = names.split_off(MAX_NAMES_SHOWN).len();
            names.push(format!("and {more} more"));
        }
        let unread = (!names.is_empty()).then(|| format!("These settings are not carried out: {}", names.join(", ")));
        unread.into_iter().chain(self.warnings.take()).collect()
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
