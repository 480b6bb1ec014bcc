//! The commands on virtual services and sub-services.

use std::net::IpAddr;

use ratewall_shared::config::{VS_TYPES, parse_network};
use ratewall_shared::message::Edit;
use ratewall_shared::policy::QuotaKind::{
    self, BandwidthKbps, ConnectionsPerSecond, MaxConnections, RequestsPerSecond,
};
use ratewall_shared::policy::Schedule::{self, LeastConnections, Persistent, RoundRobin};
use ratewall_shared::stats::Stats;
use serde_json::Value;

use super::call::address;
use super::health::Health;
use super::inventory::{Inventory, Vs, is_enabled, socket, weight};
use super::limits::Level;
use super::reply::{Answer, Field, Fields, Outcome, fields};
use super::store::{self, ConfigStore, Values, below, path, word};
use super::{Call, Failure, certificates, servers};

const LIMITS: [(&str, QuotaKind); 4] = [
    ("ConnsPerSecLimit", ConnectionsPerSecond),
    ("RequestsPerSecLimit", RequestsPerSecond),
    ("MaxConnsLimit", MaxConnections),
    ("Bandwidth", BandwidthKbps),
];

const SCHEDULES: [(&str, Schedule); 5] =
    [("rr", RoundRobin), ("wrr", RoundRobin), ("lc", LeastConnections), ("wlc", LeastConnections), ("sh", Persistent)];

/// What a service's defaults depend on, from the rest of the config.
struct Surroundings {
    http_ports: Vec<Value>,
    own_addresses: Vec<Value>,
}

impl Surroundings {
    fn read(store: &ConfigStore<'_>) -> Result<Self, Failure> {
        let list = |key| store.get(key).map(|value| if let Value::Array(list) = value { list } else { vec![value] });
        Ok(Self { http_ports: list(&["options", "http_ports"])?, own_addresses: list(&["dataplane", "address"])? })
    }

    fn health<'a>(&self, tables: [&'a Value; 2], address: IpAddr, protocol: &str) -> Health<'a> {
        let mut own =
            self.own_addresses.iter().filter_map(|own| parse_network(own.as_str()?.split_whitespace().next()?));
        Health {
            tables,
            is_tcp: protocol == "tcp",
            has_source: own.any(|own| own.addr().is_ipv4() == address.is_ipv4()),
        }
    }

    /// What was set, or else whether it is inspected.
    fn vs_type(&self, vs: &Vs, top: &Vs) -> String {
        let is_http_port = vs.protocol == "tcp" && self.http_ports.contains(&vs.endpoint.port().into());
        let is_http = top.is_proxied() || top.table["http"].as_bool().unwrap_or(is_http_port);
        vs.table.get("vs_type").map_or_else(|| if is_http { "http" } else { "gen" }.to_owned(), word)
    }
}

pub(super) fn list(store: &ConfigStore<'_>) -> Outcome {
    let (inventory, around, stats) = (Inventory::read(store)?, Surroundings::read(store)?, store.stats()?);
    let listed = inventory.services.iter().map(|vs| describe(&inventory, vs, &around, &stats));
    Ok(Answer::Data(fields! { "VS" => Field::Repeated(listed.collect()) }))
}

pub(super) fn show(store: &ConfigStore<'_>, call: &Call) -> Outcome {
    let inventory = Inventory::read(store)?;
    Ok(Answer::Data(describe(&inventory, inventory.addressed(call)?, &Surroundings::read(store)?, &store.stats()?)))
}

fn show_index(store: &ConfigStore<'_>, index: u64) -> Outcome {
    let inventory = Inventory::read(store)?;
    Ok(Answer::Data(describe(&inventory, inventory.at(index)?, &Surroundings::read(store)?, &store.stats()?)))
}

pub(super) fn add(store: &ConfigStore<'_>, call: &Call) -> Outcome {
    let ((endpoint, protocol), around) = (socket(call)?, Surroundings::read(store)?);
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
        values.extend(asked_schedule(call, Schedule::default())?.map(|schedule| ("schedule", schedule.word().into())));
        values.extend((call.flag("Enable")? == Some(false)).then(|| ("enabled", false.into())));
        values.extend(limits(call)?);
        values.extend(asked_type(call, protocol).map(|kind| ("vs_type", kind.into())));
        values.extend(around.health([&Value::Null; 2], endpoint.ip(), protocol).settings(call)?);
        values.extend(tls(store, call, &Value::Null, protocol == "tcp")?);
        // Some clients give the address and port under the names of a reply too.
        pass_over_unless(call, "VSAddress", |text| address(text) == Some(endpoint.ip()), "vs gives the address");
        pass_over_unless(call, "VSPort", |text| text.parse() == Ok(endpoint.port()), "port gives the port");
        Ok((vec![store::add(path(&["service"]), &name, values)], index))
    })?;
    show_index(store, index)
}

pub(super) fn modify(store: &ConfigStore<'_>, call: &Call) -> Outcome {
    let around = Surroundings::read(store)?;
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
        let kind = asked_type(call, &vs.protocol).filter(|kind| vs.table["vs_type"] != *kind);
        values.extend(kind.map(|kind| ("vs_type", kind.into())));
        values.extend(around.health([&vs.table, &top.table], vs.endpoint.ip(), &vs.protocol).settings(call)?);
        values.extend(tls(store, call, &vs.table, vs.parent.is_none() && vs.protocol == "tcp")?);
        pass_over_unless(call, "prot", |text| text.eq_ignore_ascii_case(&vs.protocol), "add a new service for that");
        let now = schedule(inventory, vs);
        let asked = asked_schedule(call, now)?.filter(|asked| *asked != now);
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
        } else {
            pass_over_unless(call, "VSPort", |text| text == "0", "a SubVS has its parent's");
        }
        edits.extend(store::set(&vs.key, values));
        Ok((edits, vs.index))
    })?;
    show_index(store, index)
}

pub(super) fn delete(store: &ConfigStore<'_>, call: &Call) -> Outcome {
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

fn pass_over_unless(call: &Call, name: &str, is_so: impl Fn(&str) -> bool, why: &str) {
    if call.filled(name).is_some_and(|text| !is_so(text.trim())) {
        call.pass_over(name, why);
    }
}

fn tls(store: &ConfigStore<'_>, call: &Call, table: &Value, can_end_tls: bool) -> Result<Values, Failure> {
    if can_end_tls {
        return certificates::settings(store, call, table);
    }
    if call.flag("SSLAcceleration")? == Some(true) {
        call.pass_over("SSLAcceleration", "it is for a TCP service, and a SubVS has its parent's");
    }
    Ok(Values::new())
}

/// Any of Kemp's types is kept, since clients fail if they do not read back what they set.
fn asked_type(call: &Call, protocol: &str) -> Option<&'static str> {
    let asked = call.filled("VStype")?.trim();
    let kind = VS_TYPES.into_iter().find(|kind| kind.eq_ignore_ascii_case(asked));
    if kind != Some("gen") && (kind, protocol) != (Some("http"), "tcp") {
        call.pass_over("VStype", "only gen, and http on TCP, have an effect");
    }
    kind
}

/// Kemp has two settings where we have one: persistence is a schedule.
fn asked_schedule(call: &Call, now: Schedule) -> Result<Option<Schedule>, Failure> {
    let asked = call.choice("Schedule", &SCHEDULES)?;
    // That is how some clients say that they want no persistence.
    pass_over_unless(call, "PersistTimeout", |text| text == "0", "a client keeps its server while that is up");
    Ok(match call.choice("Persist", &[("none", false), ("src", true)])? {
        Some(true) => {
            if asked.is_some_and(|asked| asked != Persistent) {
                call.pass_over("Schedule", "with Persist=src, the client's address chooses the server");
            }
            Some(Persistent)
        }
        Some(false) if asked == Some(Persistent) => {
            call.pass_over("Persist", "Schedule=sh keeps each client on one server; give another Schedule");
            asked
        }
        Some(false) => asked.or((now == Persistent).then_some(RoundRobin)),
        None => asked,
    })
}

fn schedule(inventory: &Inventory, vs: &Vs) -> Schedule {
    let written = vs.table.get("schedule").or(inventory.top(vs).table.get("schedule")).map(word);
    Schedule::ALL.into_iter().find(|schedule| Some(schedule.word()) == written.as_deref()).unwrap_or_default()
}

fn describe(inventory: &Inventory, vs: &Vs, around: &Surroundings, stats: &Stats) -> Fields {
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
    let ((address, port), top) = (own_socket(vs), inventory.top(vs));
    let mut all = fields! {
        "Status" => inventory.status(vs, stats),
        "Index" => vs.index,
        "VSAddress" => address,
        "VSPort" => port.to_string(),
        "NickName" => vs.nickname(),
        "Enable" => is_enabled(&vs.table),
        "Protocol" => vs.protocol.as_str(),
        "Schedule" => schedule,
        "VStype" => around.vs_type(vs, top),
        "MasterVS" => u64::from(!subs.is_empty()),
        "MasterVSID" => vs.parent.as_ref().map_or(0, |parent| parent.index),
    };
    all.extend(certificates::describe(&vs.table));
    all.extend(around.health([&vs.table, &top.table], vs.endpoint.ip(), &vs.protocol).describe());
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
