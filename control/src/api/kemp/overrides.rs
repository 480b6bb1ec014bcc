//! The lists of client limits. Kemp has one list for each kind; we have one override for each network.

use ipnet::IpNet;
use ratewall_shared::config::parse_network;
use ratewall_shared::message::Edit;
use ratewall_shared::policy::QuotaKind::{
    self, BandwidthKbps, ConnectionsPerSecond, MaxConnections, RequestsPerSecond,
};
use serde_json::Value;

use super::limits::Level;
use super::reply::{Answer, Field, Outcome, fields};
use super::store::{self, ConfigStore, below, entries, path};
use super::{Call, Failure};

/// Each list's stems, its kind, its name in replies, and the parameter for its default.
const LISTS: [(&[&str], QuotaKind, &str, &str); 5] = [
    (&["clientmaxc", "clientmax"], MaxConnections, "ClientMaxcLimit", "ClientMaxConnsLimit"),
    (&["clientcps"], ConnectionsPerSecond, "ClientCpsLimit", "ClientCPSLimit"),
    (&["afeclient", "afecclient"], ConnectionsPerSecond, "ClientLimit", "L7LimitInput"),
    (&["clientrps"], RequestsPerSecond, "ClientRpsLimit", "ClientRPSLimit"),
    (&["clientbandwidth"], BandwidthKbps, "ClientBandwidthLimit", "ClientMaxBandwidthLimit"),
];

pub(super) fn commands() -> impl Iterator<Item = String> {
    let stems = LISTS.into_iter().flat_map(|(stems, ..)| stems);
    stems.flat_map(|stem| ["list", "add", "del"].map(|verb| format!("{stem}limit{verb}")))
}

/// `None` if the command is not one of these.
pub(super) fn run(store: &ConfigStore<'_>, call: &Call) -> Option<Outcome> {
    let (stem, verb) = call.command.rsplit_once("limit")?;
    let (_, kind, wrapper, default) = LISTS.into_iter().find(|(stems, ..)| stems.contains(&stem))?;
    match verb {
        "list" => Some(list(store, kind, wrapper)),
        "add" => Some(add(store, call, kind, default)),
        "del" => Some(delete(store, call, kind)),
        _ => None,
    }
}

fn list(store: &ConfigStore<'_>, kind: QuotaKind, wrapper: &str) -> Outcome {
    let overrides = store.written(&["client", "override"])?;
    let listed = entries(&overrides).iter().filter_map(|entry| {
        let network = network_of(entry)?;
        let is_one = network.prefix_len() == network.max_prefix_len();
        let address = if is_one { network.addr().to_string() } else { network.to_string() };
        Some(fields! { "Addr" => address, "Limit" => entry[kind.key()].as_u64()? })
    });
    Ok(Answer::Data(fields! { wrapper => Field::Wrapped(listed.collect()) }))
}

fn add(store: &ConfigStore<'_>, call: &Call, kind: QuotaKind, default: &str) -> Outcome {
    let network = network(call)?;
    let limit = call.required_number(call.either("l7limit", "llimit"), Level::Client.range(kind))?;
    store.update(&["client"], |client| {
        if client[kind.key()].as_u64().unwrap_or(0) == 0 {
            return Err(Failure::invalid(format!("The client default is off; set {default} first")));
        }
        let (list, name) = (path(&["client", "override"]), network.to_string());
        let edit = match find(client, network) {
            Some(_) => Edit::Set { key: below(&list, &[&name, kind.key()]), value: limit.into() },
            None => store::add(list, &name, vec![(kind.key(), limit.into())]),
        };
        Ok((vec![edit], Answer::Done))
    })
}

fn delete(store: &ConfigStore<'_>, call: &Call, kind: QuotaKind) -> Outcome {
    let network = network(call)?;
    store.update(&["client"], |client| {
        let entry = find(client, network).filter(|entry| !entry[kind.key()].is_null());
        let entry = entry.ok_or_else(|| Failure::invalid(format!("Unknown client limit: {network} is not listed")))?;
        let mut key = path(&["client", "override", &network.to_string()]);
        if QuotaKind::ALL.iter().any(|&other| other != kind && !entry[other.key()].is_null()) {
            key.push(kind.key().to_owned());
        }
        Ok((vec![Edit::Remove { key }], Answer::Done))
    })
}

fn network(call: &Call) -> Result<IpNet, Failure> {
    let name = call.either("l7addr", "laddr");
    let network = parse_network(call.required(name)?).map(|network| network.trunc());
    network.ok_or_else(|| Failure::invalid(format!("Invalid {name}: give an address, or a network as 192.0.2.0/24")))
}

fn network_of(entry: &Value) -> Option<IpNet> {
    Some(parse_network(entry["network"].as_str()?)?.trunc())
}

fn find(client: &Value, network: IpNet) -> Option<&Value> {
    entries(&client["override"]).iter().find(|entry| network_of(entry) == Some(network))
}
