//! The commands on virtual services and sub-services.

use ratewall_shared::message::Edit;
use ratewall_shared::policy::QuotaKind::{
    self, BandwidthKbps, ConnectionsPerSecond, MaxConnections, RequestsPerSecond,
};
use ratewall_shared::policy::Schedule::{self, LeastConnections, Persistent, RoundRobin};
use ratewall_shared::stats::Stats;

use super::inventory::{Inventory, Vs, is_enabled, socket, weight};
use super::limits::Level;
use super::reply::{Answer, Field, Fields, Outcome, fields};
use super::store::{self, ConfigStore, Values, below, path, word};
use super::{Call, Failure, servers};

const LIMITS: [(&str, QuotaKind); 4] = [
    ("ConnsPerSecLimit", ConnectionsPerSecond),
    ("RequestsPerSecLimit", RequestsPerSecond),
    ("MaxConnsLimit", MaxConnections),
    ("Bandwidth", BandwidthKbps),
];

const SCHEDULES: [(&str, Schedule); 5] =
    [("rr", RoundRobin), ("wrr", RoundRobin), ("lc", LeastConnections), ("wlc", LeastConnections), ("sh", Persistent)];

pub(super) fn list(store: &ConfigStore) -> Outcome {
    let (inventory, stats) = (Inventory::read(store)?, store.stats()?);
    let listed = inventory.services.iter().map(|vs| describe(&inventory, vs, &stats));
    Ok(Answer::Data(fields! { "VS" => Field::Repeated(listed.collect()) }))
}

pub(super) fn show(store: &ConfigStore, call: &Call) -> Outcome {
    let inventory = Inventory::read(store)?;
    Ok(Answer::Data(describe(&inventory, inventory.addressed(call)?, &store.stats()?)))
}

fn show_index(store: &ConfigStore, index: u64) -> Outcome {
    let inventory = Inventory::read(store)?;
    Ok(Answer::Data(describe(&inventory, inventory.at(index)?, &store.stats()?)))
}

pub(super) fn add(store: &ConfigStore, call: &Call) -> Outcome {
    let (endpoint, protocol) = socket(call)?;
    let index = Inventory::update(store, |inventory| {
        let index = inventory.next_vs_index();
        let nickname = call.text("NickName").filter(|nickname| !nickname.trim().is_empty());
        let siblings = inventory.services.iter().filter(|vs| vs.parent.is_none());
        let name = free_name(nickname.map_or(format!("vs_{index}"), str::to_owned), siblings);
        let mut values = vec![
            ("address", endpoint.ip().to_string().into()),
            ("port", endpoint.port().into()),
            ("protocol", protocol.into()),
            ("vs_index", index.into()),
        ];
        values.extend(nickname.filter(|nickname| *nickname != name).map(|nickname| ("nickname", nickname.into())));
        values.extend((protocol == "tcp" && wants_http(call)?).then(|| ("http", true.into())));
        values.extend(asked_schedule(call)?.map(|schedule| ("schedule", schedule.word().into())));
        values.extend((call.flag("Enable")? == Some(false)).then(|| ("enabled", false.into())));
        values.extend(limits(call)?);
        Ok((vec![store::add(path(&["service"]), &name, values)], index))
    })?;
    show_index(store, index)
}

pub(super) fn modify(store: &ConfigStore, call: &Call) -> Outcome {
    let index = Inventory::update(store, |inventory| {
        let vs = inventory.addressed(call)?;
        let (top, mut edits) = (inventory.top(vs), Vec::new());
        if call.text("createsubvs").is_some() {
            edits.push(new_sub(inventory, vs)?);
        }
        if vs.protocol == "tcp" && top.table["http"] != true && wants_http(call)? {
            edits.extend(store::set(&top.key, vec![("http", true.into())]));
        }
        let mut values = limits(call)?;
        if let Some(nickname) = call.text("NickName").filter(|nickname| *nickname != vs.nickname()) {
            values.push(("nickname", nickname.into()));
        }
        let asked = asked_schedule(call)?.filter(|asked| *asked != schedule(inventory, vs));
        values.extend(asked.map(|schedule| ("schedule", schedule.word().into())));
        if let Some(enable) = call.flag("Enable")?.filter(|enable| *enable != is_enabled(&vs.table)) {
            values.push(("enabled", enable.into()));
        }
        if vs.parent.is_none() {
            values.extend(call.address("VSAddress")?.map(|address| ("address", address.to_string().into())));
            if let Some(port) = call.port("VSPort")?.filter(|port| *port != vs.endpoint.port()) {
                // A server with no port of its own would otherwise move with the service.
                let servers = [vs].into_iter().chain(inventory.subs(vs)).flat_map(|vs| &vs.servers);
                edits.extend(servers.filter_map(|rs| store::set(&rs.key, vec![("port", rs.endpoint.port().into())])));
                values.push(("port", port.into()));
            }
        }
        edits.extend(store::set(&vs.key, values));
        Ok((edits, vs.index))
    })?;
    show_index(store, index)
}

pub(super) fn delete(store: &ConfigStore, call: &Call) -> Outcome {
    Inventory::update(store, |inventory| {
        Ok((vec![Edit::Remove { key: inventory.addressed(call)?.key.clone() }], Answer::Done))
    })
}

fn new_sub(inventory: &Inventory, parent: &Vs) -> Result<Edit, Failure> {
    if parent.parent.is_some() {
        return Err(Failure::invalid("A SubVS cannot have a SubVS; name its parent"));
    }
    let index = inventory.next_vs_index();
    let values = vec![("vs_index", index.into()), ("rs_index", inventory.next_rs_index().into())];
    Ok(store::add(below(&parent.key, &["sub"]), &free_name(format!("vs_{index}"), inventory.subs(parent)), values))
}

/// Kemp's nicknames may repeat, and our names may not.
fn free_name<'a>(wanted: String, siblings: impl Iterator<Item = &'a Vs>) -> String {
    let taken: Vec<&str> = siblings.map(|vs| vs.name.as_str()).collect();
    let mut names = [wanted.clone()].into_iter().chain((2..).map(|n| format!("{wanted}_{n}")));
    names.find(|name| !taken.contains(&name.as_str())).unwrap_or_default()
}

fn limits(call: &Call) -> Result<Values, Failure> {
    let mut values = Values::new();
    for (name, kind) in LIMITS {
        values.extend(call.number(name, Level::Service.range(kind))?.map(|limit| (kind.key(), limit.into())));
    }
    Ok(values)
}

/// A request limit would do nothing on a port that is not inspected.
fn wants_http(call: &Call) -> Result<bool, Failure> {
    let limit = call.number("RequestsPerSecLimit", Level::Service.range(RequestsPerSecond))?;
    Ok(limit.is_some_and(|limit| limit > 0)
        || call.text("VStype").is_some_and(|kind| kind.eq_ignore_ascii_case("http")))
}

fn asked_schedule(call: &Call) -> Result<Option<Schedule>, Failure> {
    let persistence = call.choice("Persist", &[("none", None), ("src", Some(Persistent))])?.flatten();
    Ok(persistence.or(call.choice("Schedule", &SCHEDULES)?))
}

fn schedule(inventory: &Inventory, vs: &Vs) -> Schedule {
    let written = vs.table.get("schedule").or(inventory.top(vs).table.get("schedule")).map(word);
    Schedule::ALL.into_iter().find(|schedule| Some(schedule.word()) == written.as_deref()).unwrap_or_default()
}

fn describe(inventory: &Inventory, vs: &Vs, stats: &Stats) -> Fields {
    let subs: Vec<&Vs> = inventory.subs(vs).collect();
    let members = vs.servers.iter().map(|rs| &rs.table).chain(subs.iter().map(|sub| &sub.table));
    let weights: Vec<u64> = members.map(weight).collect();
    let schedule = match (schedule(inventory, vs), weights.iter().any(|weight| *weight != weights[0])) {
        (RoundRobin, false) => "rr",
        (RoundRobin, true) => "wrr",
        (LeastConnections, false) => "lc",
        (LeastConnections, true) => "wlc",
        (Persistent, _) => "sh",
    };
    let (address, port) = own_socket(vs);
    let mut all = fields! {
        "Status" => inventory.status(vs, stats),
        "Index" => vs.index,
        "VSAddress" => address,
        "VSPort" => port.to_string(),
        "NickName" => vs.nickname(),
        "Enable" => is_enabled(&vs.table),
        "Protocol" => vs.protocol.as_str(),
        "Schedule" => schedule,
        "MasterVS" => u64::from(!subs.is_empty()),
        "MasterVSID" => vs.parent.as_ref().map_or(0, |parent| parent.index),
    };
    all.extend(LIMITS.map(|(name, kind)| (name.to_owned(), vs.table[kind.key()].as_u64().unwrap_or(0).into())));
    all.extend(fields! {
        "NumberOfRSs" => weights.len() as u64,
        "Rs" => Field::Repeated(vs.servers.iter().map(|rs| servers::describe(vs, rs, stats)).collect()),
        "SubVS" => Field::Repeated(subs.iter().map(|sub| servers::describe_sub(inventory, sub, stats)).collect()),
    });
    all
}

/// A sub-service shows none, so that a search by address finds only its parent.
pub(super) fn own_socket(vs: &Vs) -> (String, u16) {
    if vs.parent.is_some() { (String::new(), 0) } else { (vs.endpoint.ip().to_string(), vs.endpoint.port()) }
}
