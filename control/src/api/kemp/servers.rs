//! The commands on real servers, which also reach a sub-service as a member of its parent's pool.

use std::net::SocketAddr;

use ratewall_shared::message::{Edit, KeyPath};
use ratewall_shared::policy::Pool;
use ratewall_shared::policy::QuotaKind::{ConnectionsPerSecond, MaxConnections};
use ratewall_shared::stats::Stats;
use serde_json::Value;

use super::inventory::{Inventory, Rs, Vs, is_enabled, weight};
use super::limits::Level;
use super::reply::{Answer, Field, Fields, Outcome, fields};
use super::store::{self, ConfigStore, Values, below};
use super::{Call, Failure};

/// Our keys for Kemp's Limit and RateLimit.
type LimitKeys = [&'static str; 2];
const SERVER_LIMITS: LimitKeys = ["max_connections", "connections_per_second"];
const SUB_LIMITS: LimitKeys = ["rotation_max_connections", "rotation_connections_per_second"];

enum PoolMember<'a> {
    Server(&'a Vs, &'a Rs),
    Sub(&'a Vs),
}

impl<'a> PoolMember<'a> {
    fn all(inventory: &'a Inventory, of: &'a Vs) -> impl Iterator<Item = Self> {
        of.servers.iter().map(move |rs| Self::Server(of, rs)).chain(inventory.subs(of).map(Self::Sub))
    }

    fn at(inventory: &'a Inventory, of: &'a Vs, index: u64) -> Result<Self, Failure> {
        let is_about_subs = of.servers.is_empty() && inventory.subs(of).next().is_some();
        let unknown = || Failure::invalid(if is_about_subs { "Unknown SubVS" } else { "Unknown RS" });
        Self::all(inventory, of).find(|member| member.index() == index).ok_or_else(unknown)
    }

    /// The one that `rs` and `rsport` name.
    fn addressed(inventory: &'a Inventory, of: &'a Vs, call: &Call) -> Result<Self, Failure> {
        if let Some(index) = call.required("rs")?.strip_prefix('!') {
            return Self::at(inventory, of, index.trim().parse().unwrap_or(0));
        }
        let endpoint = endpoint(call)?;
        let found = of.servers.iter().find(|rs| rs.endpoint == endpoint);
        found.map(|rs| Self::Server(of, rs)).ok_or_else(|| Failure::invalid("Unknown RS"))
    }

    fn index(&self) -> u64 {
        match self {
            Self::Server(_, rs) => rs.index,
            Self::Sub(sub) => rs_index(sub),
        }
    }

    fn key(&self) -> &KeyPath {
        match self {
            Self::Server(_, rs) => &rs.key,
            Self::Sub(sub) => &sub.key,
        }
    }
}

pub(super) fn show(store: &ConfigStore<'_>, call: &Call) -> Outcome {
    let inventory = Inventory::read(store)?;
    let vs = inventory.addressed(call)?;
    answer(store, &inventory, &PoolMember::addressed(&inventory, vs, call)?)
}

fn show_index(store: &ConfigStore<'_>, (vs, rs): (u64, u64)) -> Outcome {
    let inventory = Inventory::read(store)?;
    answer(store, &inventory, &PoolMember::at(&inventory, inventory.at(vs)?, rs)?)
}

fn answer(store: &ConfigStore<'_>, inventory: &Inventory, member: &PoolMember<'_>) -> Outcome {
    let stats = store.stats()?;
    Ok(Answer::Data(match member {
        PoolMember::Server(vs, rs) => fields! { "Rs" => Field::Repeated(vec![describe(vs, rs, &stats)]) },
        PoolMember::Sub(sub) => fields! {
            "Rs" => Field::Repeated(vec![describe_sub_as_server(inventory, sub, &stats)]),
            "SubVS" => Field::Repeated(vec![describe_sub(inventory, sub, &stats)]),
        },
    }))
}

pub(super) fn add(store: &ConfigStore<'_>, call: &Call) -> Outcome {
    let indexes = Inventory::update(store, |inventory| {
        let (vs, endpoint, index) = (inventory.addressed(call)?, endpoint(call)?, inventory.next_rs_index());
        let mut values = vec![("port", endpoint.port().into()), ("rs_index", index.into())];
        values.extend(options(call, SERVER_LIMITS)?);
        Ok((vec![store::add(below(&vs.key, &["server"]), &endpoint.to_string(), values)], (vs.index, index)))
    })?;
    show_index(store, indexes)
}

pub(super) fn modify(store: &ConfigStore<'_>, call: &Call) -> Outcome {
    let indexes = Inventory::update(store, |inventory| {
        let vs = inventory.addressed(call)?;
        let member = PoolMember::addressed(inventory, vs, call)?;
        let is_server = matches!(member, PoolMember::Server(..));
        let mut values = options(call, if is_server { SERVER_LIMITS } else { SUB_LIMITS })?;
        if is_server {
            values.extend(call.port("newport")?.map(|port| ("port", port.into())));
        }
        Ok((store::set(member.key(), values).into_iter().collect(), (vs.index, member.index())))
    })?;
    show_index(store, indexes)
}

pub(super) fn delete(store: &ConfigStore<'_>, call: &Call) -> Outcome {
    Inventory::update(store, |inventory| {
        let member = PoolMember::addressed(inventory, inventory.addressed(call)?, call)?;
        Ok((vec![Edit::Remove { key: member.key().clone() }], Answer::Done))
    })
}

/// In every service that has a server at the address, unless the call names a service or a port.
pub(super) fn enable_everywhere(store: &ConfigStore<'_>, call: &Call, enable: bool) -> Outcome {
    let index = call.required("rs")?.strip_prefix('!').map(|index| index.trim().parse().unwrap_or(0));
    let (address, port) = (if index.is_none() { call.address("rs")? } else { None }, call.port("rsport")?);
    let is_meant = |rs: &&Rs| {
        Some(rs.index) == index
            || Some(rs.endpoint.ip()) == address && port.is_none_or(|port| port == rs.endpoint.port())
    };
    Inventory::update(store, |inventory| {
        let only = call.filled("vs").map(|_| inventory.addressed(call)).transpose()?.map(|vs| vs.index);
        let is_within = |vs: &&Vs| only.is_none_or(|only| only == vs.index || only == inventory.top(vs).index);
        let meant: Vec<&Rs> =
            inventory.services.iter().filter(is_within).flat_map(|vs| &vs.servers).filter(is_meant).collect();
        if meant.is_empty() {
            return Err(Failure::invalid("Unknown RS"));
        }
        let changed = meant.into_iter().filter(|rs| is_enabled(&rs.table) != enable);
        Ok((changed.filter_map(|rs| store::set(&rs.key, vec![("enabled", enable.into())])).collect(), Answer::Done))
    })
}

fn endpoint(call: &Call) -> Result<SocketAddr, Failure> {
    let address = call.address("rs")?.ok_or_else(|| Failure::missing("rs"))?;
    Ok(SocketAddr::new(address, call.port("rsport")?.ok_or_else(|| Failure::missing("rsport"))?))
}

fn options(call: &Call, [limit, rate_limit]: LimitKeys) -> Result<Values, Failure> {
    // Clients send back what they were shown, so what we lack is accepted at its one value.
    call.choice("forward", &[("nat", ())])?;
    call.choice("follow", &[("0", ())])?;
    if call.flag("critical")? == Some(true) {
        return Err(Failure::invalid("Invalid critical: a service is up while any of its servers is; give N"));
    }
    let mut values = Values::new();
    for (name, key, range) in [
        ("weight", "weight", 1..=Pool::MAX_WEIGHT.into()),
        ("limit", limit, Level::Service.range(MaxConnections)),
        ("ratelimit", rate_limit, Level::Service.range(ConnectionsPerSecond)),
    ] {
        values.extend(call.number(name, range)?.map(|number| (key, number.into())));
    }
    values.extend(call.flag("enable")?.map(|enable| ("enabled", enable.into())));
    Ok(values)
}

pub(super) fn describe(vs: &Vs, rs: &Rs, stats: &Stats) -> Fields {
    let mut all = fields! {
        "Status" => rs.status(vs, stats),
        "VSIndex" => vs.index,
        "RsIndex" => rs.index,
        "Addr" => rs.endpoint.ip().to_string(),
        "Port" => u64::from(rs.endpoint.port()),
    };
    all.extend(share(&rs.table, SERVER_LIMITS));
    all.extend(fields! { "Follow" => 0, "Enable" => is_enabled(&rs.table), "Critical" => false });
    all
}

pub(super) fn describe_sub(inventory: &Inventory, sub: &Vs, stats: &Stats) -> Fields {
    let mut all = fields! {
        "Status" => inventory.status(sub, stats),
        "VSIndex" => sub.index,
        "RsIndex" => rs_index(sub),
        "Name" => sub.nickname(),
    };
    all.extend(share(&sub.table, SUB_LIMITS));
    all.extend(fields! { "Enable" => is_enabled(&sub.table), "Critical" => false });
    all
}

/// For clients that look under `Rs` in every answer to a command on servers.
fn describe_sub_as_server(inventory: &Inventory, sub: &Vs, stats: &Stats) -> Fields {
    let mut all = fields! {
        "Status" => inventory.status(sub, stats),
        "VSIndex" => inventory.top(sub).index,
        "RsIndex" => rs_index(sub),
        "Addr" => "",
        "Port" => 0,
    };
    all.extend(share(&sub.table, SUB_LIMITS));
    all.extend(fields! { "Follow" => 0, "Enable" => is_enabled(&sub.table), "Critical" => false });
    all
}

fn share(table: &Value, keys: LimitKeys) -> Fields {
    let [limit, rate_limit] = keys.map(|key| table[key].as_u64().unwrap_or(0));
    fields! { "Forward" => "nat", "Weight" => weight(table), "Limit" => limit, "RateLimit" => rate_limit }
}

fn rs_index(sub: &Vs) -> u64 {
    sub.parent.as_ref().map_or(0, |parent| parent.rs_index)
}
