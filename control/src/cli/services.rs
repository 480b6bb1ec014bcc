//! `ratewall service`: services, with their servers and sub-services.

use std::collections::HashMap;

use ratewall_shared::message::{Edit, KeyPath, Refusal, Reply, Request};
use serde_json::{Value, json};

use super::args::{MemberVerb, ServiceVerb, Services, Socket, Verb};
use super::config::{self, path};
use super::{Output, report};
use crate::socket::{call, unexpected};

pub(super) fn run(command: &Services) -> Result<Output, Refusal> {
    let socket = &command.socket;
    let (edits, done) = match &command.verb {
        None | Some(ServiceVerb::Service(Verb::List)) => return list(socket),
        Some(ServiceVerb::Service(verb)) => return config::on_list(verb, command.yes, socket, &["service"]),
        Some(ServiceVerb::Server { verb, sub }) => edits(verb, sub.as_deref(), "server")?,
        Some(ServiceVerb::Sub { verb }) => edits(verb, None, "sub")?,
    };
    config::order(socket, &Request::Change { edits, confirmed: command.yes }, &done)
}

/// Also returns what to say once they are made.
fn edits(verb: &MemberVerb, sub: Option<&str>, list: &str) -> Result<(Vec<Edit>, String), Refusal> {
    let (MemberVerb::Add { which, .. }
    | MemberVerb::Set { which, .. }
    | MemberVerb::Enable(which)
    | MemberVerb::Disable(which)
    | MemberVerb::Remove(which)) = verb;
    let within = sub.into_iter().flat_map(|sub| ["sub", sub]);
    let list: KeyPath =
        ["service", &which.service].into_iter().chain(within).chain([list]).map(str::to_owned).collect();
    let entry = [list.clone(), vec![which.name.clone()]].concat();
    let enable = |on: bool| vec![Edit::Set { key: [entry.clone(), path("enabled")].concat(), value: on.into() }];
    let (edits, done) = match verb {
        MemberVerb::Add { values, .. } => {
            let values = values.iter().map(|(key, value)| (path(key), value.as_str().into())).collect();
            (vec![Edit::Add { list, name: which.name.clone(), values, position: None }], "added")
        }
        MemberVerb::Set { values, unset, .. } => (config::changes(&entry, values, unset)?, "changed"),
        MemberVerb::Enable(_) => (enable(true), "enabled"),
        MemberVerb::Disable(_) => (enable(false), "disabled"),
        MemberVerb::Remove(_) => (vec![Edit::Remove { key: entry }], "removed"),
    };
    Ok((edits, format!("{done} {}", which.name)))
}

fn list(socket: &Socket) -> Result<Output, Refusal> {
    let mut output = config::list(socket, &["service"])?;
    let Reply::Stats(stats) = call(&socket.socket, &Request::Stats)? else { return Err(unexpected()) };
    let by_name: HashMap<&str, _> = stats.services.iter().map(|live| (&*live.name, live)).collect();
    for entry in output.json.as_array_mut().into_iter().flatten() {
        let live = entry["name"].as_str().and_then(|name| by_name.get(name));
        entry["stats"] = live.map_or(Value::Null, |live| json!(live));
    }
    output.text += &report::services(&stats.services);
    Ok(output)
}
