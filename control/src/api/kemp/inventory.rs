//! The config's services, sub-services and servers, each with the index that Kemp's API knows it by.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ratewall_shared::config::schema::default_name;
use ratewall_shared::message::{Edit, KeyPath};
use ratewall_shared::stats::{ServerStats, ServiceStats, Stats};
use serde_json::Value;

use super::call::address;
use super::store::{ConfigStore, below, entries, path, word};
use super::{Call, Failure};

const SERVICES: &[&str] = &["service"];

pub(super) struct Inventory {
    /// Each service, followed by its sub-services.
    pub(super) services: Vec<Vs>,
    /// What writes down the indexes that the file does not have yet.
    pins: Vec<Edit>,
    last_vs: u64,
    last_rs: u64,
}

/// A service or a sub-service.
pub(super) struct Vs {
    pub(super) index: u64,
    pub(super) name: String,
    pub(super) key: KeyPath,
    pub(super) table: Value,
    /// A sub-service has its parent's endpoint and protocol.
    pub(super) endpoint: SocketAddr,
    pub(super) protocol: String,
    pub(super) parent: Option<Parent>,
    pub(super) servers: Vec<Rs>,
}

pub(super) struct Parent {
    pub(super) index: u64,
    pub(super) name: String,
    /// The sub-service's index as a member of its parent's pool.
    pub(super) rs_index: u64,
}

pub(super) struct Rs {
    pub(super) index: u64,
    pub(super) key: KeyPath,
    pub(super) table: Value,
    pub(super) endpoint: SocketAddr,
}

impl Inventory {
    /// An index that is shown is saved, so that it does not move when an earlier service is removed.
    pub(super) fn read(store: &ConfigStore<'_>) -> Result<Self, Failure> {
        let inventory = Self::of(&store.written(SERVICES)?);
        if inventory.pins.is_empty() {
            return Ok(inventory);
        }
        store.offer(SERVICES, |written| Self::of(written).pins);
        Ok(Self::of(&store.written(SERVICES)?))
    }

    pub(super) fn update<T>(
        store: &ConfigStore<'_>,
        plan: impl Fn(&Self) -> Result<(Vec<Edit>, T), Failure>,
    ) -> Result<T, Failure> {
        store.update(SERVICES, |written| {
            let inventory = Self::of(written);
            let (edits, result) = plan(&inventory)?;
            Ok(([inventory.pins, edits].concat(), result))
        })
    }

    fn of(written: &Value) -> Self {
        let (last_vs, last_rs) = (highest(written, "vs_index"), highest(written, "rs_index"));
        let mut this = Self { services: Vec::new(), pins: Vec::new(), last_vs, last_rs };
        for (position, table) in entries(written).iter().enumerate() {
            let name = table["name"].as_str().map_or_else(|| default_name("service", position), str::to_owned);
            let endpoint = endpoint(table, 0);
            let protocol = table.get("protocol").map_or("tcp".to_owned(), word);
            let index = this.push(path(&["service", &name]), table, endpoint, &protocol, None);
            for sub in entries(&table["sub"]) {
                let key = path(&["service", &name, "sub", sub["name"].as_str().unwrap_or_default()]);
                let parent = Parent { index, name: name.clone(), rs_index: this.index(&key, sub, "rs_index") };
                this.push(key, sub, endpoint, &protocol, Some(parent));
            }
        }
        this
    }

    fn push(&mut self, key: KeyPath, table: &Value, at: SocketAddr, protocol: &str, parent: Option<Parent>) -> u64 {
        let index = self.index(&key, table, "vs_index");
        let server = |table: &Value| {
            let endpoint = endpoint(table, at.port());
            let key = below(&key, &["server", &endpoint.to_string()]);
            Rs { index: self.index(&key, table, "rs_index"), key, table: table.clone(), endpoint }
        };
        let servers = entries(&table["server"]).iter().map(server).collect();
        let (name, protocol) = (key.last().cloned().unwrap_or_default(), protocol.to_owned());
        self.services.push(Vs { index, name, key, table: table.clone(), endpoint: at, protocol, parent, servers });
        index
    }

    fn index(&mut self, key: &[String], table: &Value, kind: &str) -> u64 {
        table[kind].as_u64().unwrap_or_else(|| {
            let last = if kind == "vs_index" { &mut self.last_vs } else { &mut self.last_rs };
            *last += 1;
            self.pins.push(Edit::Set { key: below(key, &[kind]), value: (*last).into() });
            *last
        })
    }

    pub(super) fn next_vs_index(&self) -> u64 {
        self.last_vs + 1
    }

    pub(super) fn next_rs_index(&self) -> u64 {
        self.last_rs + 1
    }

    pub(super) fn at(&self, index: u64) -> Result<&Vs, Failure> {
        self.services.iter().find(|vs| vs.index == index).ok_or_else(unknown_vs)
    }

    /// The one that `vs`, `port` and `prot` name.
    pub(super) fn addressed(&self, call: &Call) -> Result<&Vs, Failure> {
        let vs = call.required("vs")?;
        if let Ok(index) = vs.trim().parse() {
            return self.at(index);
        }
        address(vs).ok_or_else(unknown_vs)?;
        let (endpoint, protocol) = socket(call)?;
        let is_it = |vs: &&Vs| vs.parent.is_none() && vs.endpoint == endpoint && vs.protocol == protocol;
        self.services.iter().find(is_it).ok_or_else(unknown_vs)
    }

    pub(super) fn subs(&self, of: &Vs) -> impl Iterator<Item = &Vs> {
        let index = of.index;
        self.services.iter().filter(move |vs| vs.parent.as_ref().is_some_and(|parent| parent.index == index))
    }

    /// The service itself, or a sub-service's parent.
    pub(super) fn top<'a>(&'a self, vs: &'a Vs) -> &'a Vs {
        vs.parent.as_ref().and_then(|parent| self.at(parent.index).ok()).unwrap_or(vs)
    }

    /// Whether its traffic goes on to whoever owns its address.
    fn only_passes(&self, vs: &Vs) -> bool {
        !vs.is_proxied() && vs.parent.is_none() && vs.servers.is_empty() && self.subs(vs).next().is_none()
    }

    /// A service without a pool is up, since its traffic passes, unless it is proxied.
    pub(super) fn status(&self, vs: &Vs, stats: &Stats) -> &'static str {
        let passes = self.only_passes(vs);
        let has_server = vs.servers.iter().any(|rs| rs.status(vs, stats) == "Up");
        if !is_enabled(&vs.table) {
            "Disabled"
        } else if passes || has_server || self.subs(vs).any(|sub| self.status(sub, stats) == "Up") {
            "Up"
        } else {
            "Down"
        }
    }
}

impl Vs {
    pub(super) fn is_proxied(&self) -> bool {
        self.table["proxy"] == true || !self.table["tls"].is_null()
    }

    pub(super) fn nickname(&self) -> &str {
        self.table["nickname"].as_str().unwrap_or(&self.name)
    }

    pub(super) fn stats<'a>(&self, stats: &'a Stats) -> Option<&'a ServiceStats> {
        let named = |list: &'a [ServiceStats], name: &str| list.iter().find(|service| service.name == name);
        match &self.parent {
            Some(parent) => named(&named(&stats.services, &parent.name)?.subs, &self.name),
            None => named(&stats.services, &self.name),
        }
    }
}

impl Rs {
    pub(super) fn stats<'a>(&self, of: &Vs, stats: &'a Stats) -> Option<&'a ServerStats> {
        let endpoint = self.endpoint.to_string();
        of.stats(stats)?.servers.iter().find(|server| server.endpoint == endpoint)
    }

    pub(super) fn status(&self, of: &Vs, stats: &Stats) -> &'static str {
        match self.stats(of, stats).map(|server| server.state.as_str()) {
            Some("up") => "Up",
            Some("disabled") => "Disabled",
            _ => "Down",
        }
    }
}

pub(super) fn is_enabled(table: &Value) -> bool {
    table["enabled"] != false
}

pub(super) fn weight(table: &Value) -> u64 {
    table["weight"].as_u64().unwrap_or(1_000)
}

/// From `vs`, `port` and `prot`.
pub(super) fn socket(call: &Call) -> Result<(SocketAddr, &'static str), Failure> {
    let address = call.address("vs")?.ok_or_else(|| Failure::missing("vs"))?;
    let port = call.port("port")?.ok_or_else(|| Failure::missing("port"))?;
    let protocol = call.choice("prot", &[("tcp", "tcp"), ("udp", "udp")])?.ok_or_else(|| Failure::missing("prot"))?;
    Ok((SocketAddr::new(address, port), protocol))
}

fn unknown_vs() -> Failure {
    Failure::invalid("Unknown VS")
}

fn endpoint(table: &Value, default_port: u16) -> SocketAddr {
    let ip = table["address"].as_str().and_then(address).unwrap_or(IpAddr::V4(Ipv4Addr::UNSPECIFIED));
    SocketAddr::new(ip, table["port"].as_u64().and_then(|port| port.try_into().ok()).unwrap_or(default_port))
}

fn highest(list: &Value, key: &str) -> u64 {
    let within = |table: &Value| {
        table[key].as_u64().unwrap_or(0).max(highest(&table["sub"], key)).max(highest(&table["server"], key))
    };
    entries(list).iter().map(within).max().unwrap_or(0)
}
