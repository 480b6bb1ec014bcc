//! Reading and changing the config through the controller's messages.

use std::cell::RefCell;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use http::StatusCode;
use ratewall_shared::message::{Edit, KeyPath, Reason, Reply, Request};
use ratewall_shared::stats::Stats;
use ratewall_shared::sync::lock;
use serde_json::Value;

use super::Failure;
use crate::Controller;

const ATTEMPTS: usize = 100;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(60);

/// Keys of one table, which may be dotted, with their new values.
pub(super) type Values = Vec<(&'static str, Value)>;

/// What all calls share.
#[derive(Default)]
pub(super) struct Turns {
    /// Our own updates take turns, so only another front end can force one to start over.
    update: Mutex<()>,
    last_failed_offer: Mutex<Option<Instant>>,
}

/// For one call.
pub(super) struct ConfigStore<'a> {
    pub(super) controller: &'a Controller,
    turns: &'a Turns,
    warnings: RefCell<Vec<String>>,
}

impl<'a> ConfigStore<'a> {
    pub(super) fn new(controller: &'a Controller, turns: &'a Turns) -> Self {
        Self { controller, turns, warnings: RefCell::default() }
    }

    /// What the controller has said of the call's changes.
    pub(super) fn into_warnings(self) -> Vec<String> {
        self.warnings.into_inner()
    }

    /// With defaults filled in.
    pub(super) fn get(&self, key: &[&str]) -> Result<Value, Failure> {
        self.value(&Request::Get { key: path(key) })
    }

    pub(super) fn written(&self, key: &[&str]) -> Result<Value, Failure> {
        self.value(&Request::GetWritten { key: path(key) })
    }

    fn value(&self, request: &Request) -> Result<Value, Failure> {
        match self.controller.handle(request) {
            Reply::Value(value) => Ok(value),
            other => Err(failure(other)),
        }
    }

    pub(super) fn stats(&self) -> Result<Stats, Failure> {
        match self.controller.handle(&Request::Stats) {
            Reply::Stats(stats) => Ok(*stats),
            other => Err(failure(other)),
        }
    }

    /// Always confirmed: Kemp's API has no way to ask.
    pub(super) fn change(&self, edits: Vec<Edit>) -> Result<(), Failure> {
        match self.controller.handle(&Request::Change { edits, confirmed: true }) {
            Reply::Done { warnings } => {
                self.warnings.borrow_mut().extend(warnings);
                Ok(())
            }
            other => Err(failure(other)),
        }
    }

    /// Makes the edits that `plan` works out from what is written at `key`, starting over if that changes meanwhile.
    pub(super) fn update<T>(
        &self,
        key: &[&str],
        plan: impl Fn(&Value) -> Result<(Vec<Edit>, T), Failure>,
    ) -> Result<T, Failure> {
        let _turn = lock(&self.turns.update);
        for _ in 0..ATTEMPTS {
            let written = self.written(key)?;
            let (edits, result) = plan(&written)?;
            if edits.is_empty() {
                return Ok(result);
            }
            let request = Request::ChangeIf { key: path(key), written: written.clone(), edits, confirmed: true };
            match self.controller.handle(&request) {
                Reply::Done { warnings } => {
                    self.warnings.borrow_mut().extend(warnings);
                    return Ok(result);
                }
                Reply::Refused(refusal) if refusal.reason == Reason::Conflict && self.written(key)? != written => {}
                other => return Err(failure(other)),
            }
        }
        Err(Failure::new(StatusCode::CONFLICT, "Other changes keep getting in first; try again"))
    }

    /// An update that a read would like to make. A file that cannot be saved neither fails it nor floods the log.
    pub(super) fn offer(&self, key: &[&str], plan: impl Fn(&Value) -> Vec<Edit>) {
        let mut failed = lock(&self.turns.last_failed_offer);
        if failed.is_none_or(|failed| failed.elapsed() >= PAUSE_AFTER_FAILURE) {
            *failed = self.update(key, |written| Ok((plan(written), ()))).is_err().then(Instant::now);
        }
    }
}

fn failure(reply: Reply) -> Failure {
    match reply {
        Reply::Refused(refusal) => refusal.into(),
        _ => Failure::new(StatusCode::INTERNAL_SERVER_ERROR, "The controller answered another question"),
    }
}

pub(super) fn path(parts: &[&str]) -> KeyPath {
    parts.iter().copied().map(str::to_owned).collect()
}

pub(super) fn below(table: &[String], parts: &[&str]) -> KeyPath {
    [table, &path(parts)].concat()
}

/// Sets keys of a list's entry, together. Null removes one.
pub(super) fn set(entry: &[String], values: Values) -> Option<Edit> {
    (!values.is_empty()).then(|| Edit::Set { key: entry.to_vec(), value: values.into_iter().collect() })
}

pub(super) fn add(list: KeyPath, name: &str, values: Values) -> Edit {
    let values = values
        .into_iter()
        .filter(|(_, value)| !value.is_null())
        .map(|(key, value)| (key.split('.').map(str::to_owned).collect(), value));
    Edit::Add { list, name: name.to_owned(), values: values.collect(), position: None }
}

pub(super) fn entries(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// A word as the config reads it: in any letter case, and perhaps a bare number.
pub(super) fn word(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), |text| text.trim().to_ascii_lowercase())
}
