//! The `[[service]]` tables.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};

use super::node::{Fault, Node, Section, Warnings};
use super::{pool, quota};
use crate::policy::{Options, Pool, Presence, Protocol, Quota, Service};

const ONLY_TCP: &str = "HTTP is only read on TCP; remove this, or set protocol = \"tcp\"";

pub(super) fn read_all(
    tables: &[Section<'_>],
    global: &Quota,
    options: &Options,
    presence: &Presence,
    warnings: &mut Warnings,
) -> Result<Vec<Service>, Fault> {
    let (mut services, mut names, mut endpoints) = (Vec::new(), HashSet::new(), HashMap::new());
    for (index, table) in tables.iter().enumerate() {
        let service = read(table, table.name("service", index, warnings)?, global)?;
        if !names.insert(service.name.clone()) {
            return Err(table.fault_at("name", "another service has this name; choose a new one"));
        }
        let endpoint = SocketAddr::new(service.address, service.port);
        if let Some(other) = endpoints.insert((endpoint, service.protocol), service.name.clone()) {
            let message = format!("{endpoint} already belongs to service {other}; change the address or port");
            return Err(table.fault_at("address", message));
        }
        check_request_limit(table, &service.quota, &service, options, warnings)?;
        services.push(service);
    }
    let mut reader = pool::Reader::new(tables, &services, global, options, presence)?;
    let pools = tables.iter().zip(&services).map(|(table, service)| reader.read(table, service, warnings));
    let pools: Vec<Pool> = pools.collect::<Result<_, _>>()?;
    Ok(services.into_iter().zip(pools).map(|(service, pool)| Service { pool, ..service }).collect())
}

/// `table` and `quota` are those of `service`, or of one of its sub-services.
pub(super) fn check_request_limit(
    table: &Section<'_>,
    quota: &Quota,
    service: &Service,
    options: &Options,
    warnings: &mut Warnings,
) -> Result<(), Fault> {
    if quota.requests_per_second == 0 {
        return Ok(());
    }
    if service.protocol == Protocol::Udp {
        return Err(table.fault_at("requests_per_second", ONLY_TCP));
    }
    if !service.http.unwrap_or(options.http_ports.contains(&service.port)) {
        let message = "this never applies, since the service is not inspected as HTTP; set http = true";
        warnings.add("not HTTP", table.fault_at("requests_per_second", message));
    }
    Ok(())
}

fn read(table: &Section<'_>, name: String, global: &Quota) -> Result<Service, Fault> {
    let service = Service {
        name,
        address: address(&table.require("address", "\"192.0.2.10\"")?)?,
        port: table.require("port", "80")?.number(1..=u16::MAX)?,
        protocol: table.read("protocol", protocol)?.unwrap_or(Protocol::Tcp),
        http: table.read("http", Node::flag)?,
        quota: quota::read(table, global)?,
        pool: Pool::default(),
    };
    if service.protocol == Protocol::Udp && service.http == Some(true) {
        return Err(table.fault_at("http", ONLY_TCP));
    }
    Ok(service)
}

fn address(node: &Node<'_>) -> Result<IpAddr, Fault> {
    let address = node.as_text().and_then(|text| text.trim().parse::<IpAddr>().ok());
    let address = address.filter(|address| !address.is_unspecified()).map(|address| address.to_canonical());
    address.ok_or_else(|| node.expected("the one IP address that clients connect to, with no port or prefix"))
}

pub(super) fn protocol(node: &Node<'_>) -> Result<Protocol, Fault> {
    node.choice(&[("tcp", Protocol::Tcp), ("udp", Protocol::Udp)])
}
