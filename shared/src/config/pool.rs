//! A service's `schedule`, `[[service.server]]` and `[[service.sub]]`.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use super::node::{Fault, Node, Section, Warnings};
use super::{Context, conditions, health, lint, local_addrs, quota, schema, upstream};
use crate::policy::{
    Check, Count, Health, Limit, LocalAddrs, Pool, Protocol, Quota, Rate, Schedule, Server, Service, Sub, Upstream,
};

const DEFAULT_WEIGHT: u32 = 1_000;

/// The tables of all servers and sub-services under a service's.
pub(super) fn members<'a>(service: &Section<'a>) -> Result<Vec<Section<'a>>, Fault> {
    let mut members = service.entries("server", schema::SERVER)?;
    for sub in service.entries("sub", schema::SUB)? {
        members.extend(sub.entries("server", schema::SERVER)?);
        members.push(sub);
    }
    Ok(members)
}

pub(super) struct Reader<'a> {
    global: &'a Quota,
    context: &'a Context<'a>,
    local_addrs: &'a LocalAddrs,
    /// The addresses that we answer for, each with a service that has it.
    virtual_addresses: HashMap<IpAddr, &'a str>,
    /// What limits are named by. Names may hold dots, so two different things could spell the same.
    paths: HashSet<String>,
    upstreams: upstream::Reader,
}

impl<'a> Reader<'a> {
    /// `services` are what `tables` hold, as yet without their pools.
    pub(super) fn new(
        tables: &[Section<'_>],
        services: &'a [Service],
        global: &'a Quota,
        context: &'a Context<'a>,
        local_addrs: &'a LocalAddrs,
    ) -> Result<Self, Fault> {
        let mut virtual_addresses = HashMap::new();
        for (table, service) in tables.iter().zip(services) {
            if service.is_proxied || !members(table)?.is_empty() {
                virtual_addresses.insert(service.address, service.name.as_str());
            }
        }
        let paths = services.iter().map(|service| service.name.clone()).collect();
        Ok(Self { global, context, local_addrs, virtual_addresses, paths, upstreams: Default::default() })
    }

    pub(super) fn read(
        &mut self,
        table: &Section<'_>,
        service: &Service,
        warnings: &mut Warnings,
    ) -> Result<Pool, Fault> {
        let (is_tcp, no_source) = (service.protocol == Protocol::Tcp, self.no_source(service));
        let check = if is_tcp && no_source.is_none() { Check::Tcp } else { Check::Link };
        let upstream = self.upstreams.read(table, service, self.context.files, warnings)?;
        let upstream = Upstream { source_nat: self.source_nat(table, service, warnings)?, ..upstream };
        let defaults = Pool { health: Health { check, ..Health::default() }, upstream, ..Pool::default() };
        let mut pool = self.level(table, service, &service.name, &defaults, warnings)?;
        for sub in table.entries("sub", schema::SUB)? {
            let sub = self.sub(&sub, service, &pool, warnings)?;
            pool.subs.push(sub);
        }
        if service.is_proxied && pool.is_empty() {
            let message = "it is proxied and has no server, so each request gets a 502; add a [[service.server]]";
            warnings.add("no server", table.fault(message));
        }
        if !enabled(table)? {
            if pool.is_empty() && !service.is_proxied {
                let message = "with no server, its traffic still passes; add one, or refuse it with a rule";
                warnings.add("disabled", table.fault_at("enabled", message));
            }
            disable(&mut pool);
        }
        let chosen = table.section("health", schema::HEALTH)?.has("check");
        if let Some(cure) = no_source.filter(|_| is_tcp && !chosen && !pool.is_empty()) {
            let message = format!(
                "its servers count as up while they answer ARP or neighbour discovery; to check their ports, {cure}"
            );
            warnings.add("link check", table.fault(message));
        }
        if !chosen && self.checks_only_a_router(&pool) {
            let message = "a server behind a router counts as up while that router answers; give health a `check` and a \
                           `port`, or accept that with check = \"link\"";
            warnings.add("router check", table.fault(message));
        }
        if self.local_addrs.is_one_arm() && pool.is_empty() && !service.is_proxied {
            let message = "one-arm limits only what is sent to a service with servers, so this limits nothing; give it \
                           a free address and a [[service.server]]";
            warnings.add("one-arm", table.fault(message));
        }
        Ok(pool)
    }

    fn checks_only_a_router(&self, pool: &Pool) -> bool {
        let is_off_link = |server: &Server| {
            self.local_addrs.next_hop(server.endpoint.ip()).is_some_and(|hop| hop.address != server.endpoint.ip())
        };
        (pool.health.check == Check::Link && pool.servers.iter().any(is_off_link))
            || pool.subs.iter().any(|sub| self.checks_only_a_router(&sub.pool))
    }

    fn source_nat(&self, table: &Section<'_>, service: &Service, warnings: &mut Warnings) -> Result<bool, Fault> {
        let (chosen, has_pool) = (table.read("source_nat", Node::flag)?, !members(table)?.is_empty());
        let is_one_arm = self.local_addrs.is_one_arm();
        let advice = match chosen {
            Some(false) if service.is_proxied => "a proxied service's servers always see our address; remove this",
            Some(true) if !service.is_proxied && !has_pool => {
                "with no server, its traffic passes unchanged; add a [[service.server]], or remove this"
            }
            _ => "",
        };
        if !advice.is_empty() {
            warnings.add("source NAT", table.fault_at("source_nat", advice));
        }
        let is_on = chosen.unwrap_or(is_one_arm) && has_pool && !service.is_proxied;
        match self.no_source(service).filter(|_| is_on) {
            Some(cure) => Err(table.fault_at(
                if chosen.is_some() { "source_nat" } else { "address" },
                format!("source NAT needs an address of our own for the servers to answer; {cure}"),
            )),
            None => Ok(is_on),
        }
    }

    fn own_address(&self, service: &Service) -> Option<IpNet> {
        self.local_addrs.address_for_servers(service.address.is_ipv4())
    }

    /// The cure, if we have no address from which to connect to this service's servers.
    fn no_source(&self, service: &Service) -> Option<String> {
        let cure = || format!("give dataplane.address an {} address", version(service.address));
        self.own_address(service).is_none().then(cure)
    }

    /// What a service and a sub-service have alike.
    fn level(
        &mut self,
        table: &Section<'_>,
        service: &Service,
        path: &str,
        parent: &Pool,
        warnings: &mut Warnings,
    ) -> Result<Pool, Fault> {
        let schedules = Schedule::ALL.map(|schedule| (schedule.word(), schedule));
        let schedule = table.read("schedule", |node| node.choice(&schedules))?.unwrap_or(parent.schedule);
        let (health, is_checked_by_https) = health::read(table, parent, self.no_source(service).as_deref(), warnings)?;
        let (mut servers, mut endpoints) = (Vec::new(), HashSet::new());
        for table in table.entries("server", schema::SERVER)? {
            let server = self.server(&table, service)?;
            let endpoint = server.endpoint;
            if !endpoints.insert(endpoint) {
                let message = format!("{endpoint} is in this pool twice; keep one, and raise its weight");
                return Err(table.fault_at("address", message));
            }
            self.claim(&table, format!("{path}.server.{endpoint}"))?;
            servers.push(server);
        }
        let upstream = Upstream { is_checked_by_https, ..parent.upstream.clone() };
        Ok(Pool { schedule, health, servers, subs: Vec::new(), upstream })
    }

    fn claim(&mut self, table: &Section<'_>, path: String) -> Result<(), Fault> {
        if self.paths.contains(&path) {
            let cure = "rename the service or sub-service that has `.sub.` or `.server.` in its name";
            return Err(table.fault(format!("its limits and another's would both be named service.{path}; {cure}")));
        }
        self.paths.insert(path);
        Ok(())
    }

    fn server(&self, table: &Section<'_>, service: &Service) -> Result<Server, Fault> {
        let address = self.server_address(&table.require("address", "\"192.0.2.101\"")?, service)?;
        let port = table.read("port", |node| node.number(1..=u16::MAX))?.unwrap_or(service.port);
        Ok(Server {
            endpoint: SocketAddr::new(address, port),
            weight: weight(table)?,
            enabled: enabled(table)?,
            quota: quota::read(table, &Quota::default())?,
        })
    }

    fn server_address(&self, node: &Node<'_>, service: &Service) -> Result<IpAddr, Fault> {
        let network = |address| self.local_addrs.interface_of(address).map(|interface| interface.address);
        let address = node.as_text().and_then(|text| text.trim().parse::<IpAddr>().ok());
        let address = address
            .map(|address| address.to_canonical())
            .filter(|&address| local_addrs::is_host(address, network(address).as_ref()));
        let address = address.ok_or_else(|| node.expected("the server's own IP address, with no port or prefix"))?;
        let fault = if address.is_ipv4() != service.address.is_ipv4() {
            let (theirs, ours) = (version(address), version(service.address));
            format!("this is {theirs} and its service is {ours}; give the server's {ours} address")
        } else if let Some(name) = self.virtual_addresses.get(&address) {
            format!("ratewall answers for this address itself, as service {name}; give the server one of its own")
        } else if self.local_addrs.interfaces().any(|own| own.address.addr() == address) {
            "this is an address in [dataplane], ratewall's own; change one of the two".to_owned()
        } else if let Some(fault) = self.why_unreachable(address, service) {
            fault
        } else {
            return Ok(address);
        };
        Err(node.fault(fault))
    }

    fn why_unreachable(&self, server: IpAddr, service: &Service) -> Option<String> {
        let own = self.local_addrs;
        let Some(link) = own.next_hop(server).map(|hop| hop.interface) else {
            if own.is_routed() {
                return Some("no route leads here; add a [[dataplane.route]], or correct dataplane.address".into());
            }
            let network = self.own_address(service)?.trunc();
            return Some(format!(
                "this is outside {network}, and no gateway is used in the wire; move the server, correct \
                 dataplane.address, or use mode = \"routed\""
            ));
        };
        if link.is_outside && !own.is_one_arm() {
            return Some(
                "the route to it leads out of the outside port; add a [[dataplane.route]] by a router inside".into(),
            );
        }
        let is_apart = own.interface_of(service.address).is_some_and(|front| front.vlan != link.vlan);
        (is_apart && !own.is_routed() && !service.is_proxied).then(|| {
            "this is on another VLAN than its service, and a wire keeps each frame's tag; proxy the service, or use \
             mode = \"routed\""
                .into()
        })
    }

    fn sub(
        &mut self,
        table: &Section<'_>,
        service: &Service,
        parent: &Pool,
        warnings: &mut Warnings,
    ) -> Result<Sub, Fault> {
        table.require("name", "\"blue\"")?;
        let name = table.name("sub", 0, warnings)?;
        let when = table.read("when", |node| conditions::read(node, Count::Requests, false, self.context, warnings))?;
        let path = format!("{}.sub.{name}", service.name);
        if self.paths.contains(&path) && parent.subs.iter().any(|other| other.name == name) {
            return Err(table.fault_at("name", "another sub-service of this service has this name; choose a new one"));
        }
        self.claim(table, path.clone())?;
        let quota = self.sub_quota(table, service, warnings)?;
        lint::check_request_limit(table, &quota, service, self.context.options, warnings)?;
        let pool = self.level(table, service, &path, parent, warnings)?;
        let enabled = enabled(table)?;
        if enabled && pool.is_empty() {
            warnings.add("empty sub-service", table.fault("it has no server, so it takes no connection; add one"));
        }
        Ok(Sub { name, weight: weight(table)?, enabled, when, quota, pool })
    }

    fn sub_quota(&self, table: &Section<'_>, service: &Service, warnings: &mut Warnings) -> Result<Quota, Fault> {
        let mut quota = quota::read(table, self.global)?;
        for kind in quota.above(&service.quota) {
            let (value, ceiling) = (quota.get(kind), service.quota.get(kind));
            let message =
                format!("{value} is above its service's ({ceiling}), which binds first; lower this, or raise that");
            warnings.add("above its service", table.fault_at(kind.key(), message));
        }
        for (key, most, limit) in [
            ("rotation_max_connections", Limit::MAX_CONCURRENT, &mut quota.max_connections),
            ("rotation_connections_per_second", Rate::MAX_PER_SECOND, &mut quota.connections_per_second),
        ] {
            let rotation = table.read(key, |node| node.number(0..=most))?.unwrap_or(0);
            *limit = [*limit, rotation].into_iter().filter(|&value| value > 0).min().unwrap_or(0);
        }
        Ok(quota)
    }
}

fn disable(pool: &mut Pool) {
    pool.servers.iter_mut().for_each(|server| server.enabled = false);
    for sub in &mut pool.subs {
        sub.enabled = false;
        disable(&mut sub.pool);
    }
}

fn weight(table: &Section<'_>) -> Result<u32, Fault> {
    Ok(table.read("weight", |node| node.number(1..=Pool::MAX_WEIGHT))?.unwrap_or(DEFAULT_WEIGHT))
}

fn enabled(table: &Section<'_>) -> Result<bool, Fault> {
    Ok(table.read("enabled", Node::flag)?.unwrap_or(true))
}

fn version(address: IpAddr) -> &'static str {
    if address.is_ipv4() { "IPv4" } else { "IPv6" }
}
