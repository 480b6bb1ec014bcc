//! `get`, `set` and `getall`.

use ratewall_shared::config::units;
use ratewall_shared::message::Edit;
use ratewall_shared::policy::QuotaKind::{
    self, BandwidthKbps, ConnectionsPerSecond, MaxConnections, RequestsPerSecond,
};
use serde_json::Value;

use super::limits::Level;
use super::reply::{Answer, Field, Outcome, fields};
use super::store::{ConfigStore, path, word};
use super::{Call, Failure};
use Parameter::{Client, ErrorResponse, Global, RepeatDelay, Switch, Version};

/// Clients compare this with LoadMaster releases to learn what they may call.
pub(super) const VERSION: &str = concat!("7.2.54.0.ratewall-", env!("CARGO_PKG_VERSION"));
const ERROR_RESPONSES: [&str; 3] = ["close", "429", "503"];

#[derive(Clone, Copy)]
enum Parameter {
    Global(QuotaKind),
    Client(QuotaKind),
    ErrorResponse,
    Switch(&'static str),
    RepeatDelay,
    Version,
}

const PARAMETERS: [(&str, Parameter); 14] = [
    ("MaxConnsLimit", Global(MaxConnections)),
    ("MaxCPSLimit", Global(ConnectionsPerSecond)),
    ("MaxRPSLimit", Global(RequestsPerSecond)),
    ("MaxBandwidthLimit", Global(BandwidthKbps)),
    ("ClientMaxConnsLimit", Client(MaxConnections)),
    ("ClientCPSLimit", Client(ConnectionsPerSecond)),
    ("L7LimitInput", Client(ConnectionsPerSecond)),
    ("ClientRPSLimit", Client(RequestsPerSecond)),
    ("ClientMaxBandwidthLimit", Client(BandwidthKbps)),
    ("SendRateLimitError", ErrorResponse),
    ("RateLimitFail", Switch("fail_on_rate_limit")),
    ("LimitLogging", Switch("log_statistics")),
    ("ClientRepeatDelay", RepeatDelay),
    ("version", Version),
];

impl Parameter {
    fn named(name: &str) -> Result<Self, Failure> {
        let found = PARAMETERS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        found.map(|(_, parameter)| *parameter).ok_or_else(|| Failure::invalid("Unknown parameter; getall lists them"))
    }

    fn key(self) -> Option<[&'static str; 2]> {
        Some(match self {
            Global(kind) => ["global", kind.key()],
            Client(kind) => ["client", kind.key()],
            ErrorResponse => ["options", "error_response"],
            Switch(key) => ["options", key],
            RepeatDelay => ["options", "client_repeat_delay"],
            Version => return None,
        })
    }

    fn read(self, store: &ConfigStore<'_>) -> Result<Field, Failure> {
        let Some(key) = self.key() else { return Ok(VERSION.into()) };
        let value = store.get(&key)?;
        let number = match self {
            Switch(_) => return Ok(Field::Switch(value == true)),
            ErrorResponse => (0..).zip(ERROR_RESPONSES).find(|(_, name)| *name == word(&value)).map(|(code, _)| code),
            RepeatDelay => value.as_u64().or_else(|| Some(units::duration(value.as_str()?)?.as_secs())),
            _ => value.as_u64(),
        };
        Ok(number.unwrap_or(0).into())
    }
}

pub(super) fn get(store: &ConfigStore<'_>, call: &Call) -> Outcome {
    let name = call.required("param")?;
    Ok(Answer::Data(fields! { name => Parameter::named(name)?.read(store)? }))
}

pub(super) fn get_all(store: &ConfigStore<'_>) -> Outcome {
    let all = PARAMETERS.iter().map(|(name, parameter)| Ok(((*name).to_owned(), parameter.read(store)?)));
    all.collect::<Result<_, _>>().map(Answer::Data)
}

pub(super) fn set(store: &ConfigStore<'_>, call: &Call) -> Outcome {
    let parameter = Parameter::named(call.required("param")?)?;
    let key = parameter.key().ok_or_else(|| Failure::invalid("This parameter can only be read"))?;
    let name = call.either("value", "val");
    let value: Value = match parameter {
        Global(kind) => call.required_number(name, Level::Global.range(kind))?.into(),
        Client(kind) => call.required_number(name, Level::Client.range(kind))?.into(),
        ErrorResponse => ERROR_RESPONSES[call.required_number(name, 0..=2)? as usize].into(),
        RepeatDelay => format!("{}s", call.required_number(name, 10..=86_400)?).into(),
        Switch(_) | Version => call.flag(name)?.ok_or_else(|| Failure::missing(name))?.into(),
    };
    store.change(vec![Edit::Set { key: path(&key), value }])?;
    Ok(Answer::Done)
}
