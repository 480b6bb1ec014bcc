//! The commands that go over the socket.

use ratewall_shared::message::{Edit, Refusal, Reply, Request};
use serde_json::json;

use super::args::Remote;
use super::config::{get, on_list, order, path, show};
use super::{Output, blocks, cluster, explain, report, services};
use crate::socket::{call, unexpected};

pub(super) fn run(command: &Remote) -> Result<Output, Refusal> {
    match command {
        Remote::Stats(socket) => match call(&socket.socket, &Request::Stats)? {
            Reply::Stats(stats) => Ok(Output { text: report::stats(&stats), json: json!(stats), warnings: Vec::new() }),
            _ => Err(unexpected()),
        },
        Remote::Get { key, socket } => {
            let name = key.as_deref().unwrap_or_default();
            let value = get(socket, path(name))?;
            Ok(Output { text: show(name, &value), json: json!({ "key": name, "value": value }), warnings: Vec::new() })
        }
        Remote::Set { key, value, yes, socket } => {
            let edits = vec![Edit::Set { key: path(key), value: value.as_str().into() }];
            order(socket, &Request::Change { edits, confirmed: *yes }, &format!("{key} = {value}"))
        }
        Remote::Reload(socket) => order(socket, &Request::Reload, "reloaded"),
        Remote::ResetStats(socket) => order(socket, &Request::ResetStats, "statistics reset"),
        Remote::Block { networks, duration, yes, socket } => blocks::block(socket, networks, duration, *yes),
        Remote::Unblock { networks, socket } => blocks::unblock(socket, networks),
        Remote::Limited(socket) => blocks::limited(socket),
        Remote::Explain(asked) => explain::run(asked),
        Remote::Cluster(socket) => cluster::run(socket),
        Remote::Client(list) => on_list(&list.verb, list.yes, &list.socket, &["client.override"]),
        Remote::Service(command) => services::run(command),
        Remote::Rule(list) => on_list(&list.verb, list.yes, &list.socket, &["url_rule", "rule"]),
    }
}
