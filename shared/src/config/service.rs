//! The `[[service]]` tables.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};

use super::files::Files;
use super::lint::{ONLY_TCP, check_request_limit};
use super::node::{Fault, Node, Section, Warnings};
use super::{Context, conditions, pool, quota, schema};
use crate::policy::{Certificate, LocalAddrs, Options, Pool, Protocol, Quota, Service};

/// As yet without their pools.
pub(super) fn read_all(
    tables: &[Section<'_>],
    global: &Quota,
    options: &Options,
    files: Files<'_>,
    warnings: &mut Warnings,
) -> Result<Vec<Service>, Fault> {
    let (mut services, mut names, mut endpoints) = (Vec::new(), HashSet::new(), HashMap::new());
    for (index, table) in tables.iter().enumerate() {
        let service = read(table, table.name("service", index, warnings)?, global, files)?;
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
    Ok(services)
}

pub(super) fn with_pools(
    tables: &[Section<'_>],
    services: &[Service],
    global: &Quota,
    local_addrs: &LocalAddrs,
    context: &Context<'_>,
    warnings: &mut Warnings,
) -> Result<Vec<Service>, Fault> {
    let mut reader = pool::Reader::new(tables, services, global, context, local_addrs)?;
    let read =
        |(table, service)| Ok(Service { pool: reader.read(table, service, warnings)?, ..Service::clone(service) });
    tables.iter().zip(services).map(read).collect()
}

fn certificate(node: &Node<'_>, files: Files<'_>) -> Result<Certificate, Fault> {
    let table = node.section(schema::TLS)?;
    let chain = files.pem(&table.require("certificate", "\"web.pem\"")?)?;
    Ok(Certificate { key: table.read("key", |node| files.pem(node))?.unwrap_or_else(|| chain.clone()), chain })
}

/// The key that makes a service proxied, if any does.
fn proxied_by(table: &Section<'_>) -> Result<Option<&'static str>, Fault> {
    let routes = table.entries("sub", schema::SUB)?.iter().any(|sub| sub.has("when"));
    let key = ["tls", "server_tls", "server_protocol"].into_iter().find(|key| table.has(key));
    match (table.read("proxy", Node::flag)?, key.or(routes.then_some("sub"))) {
        (Some(false), Some("tls" | "sub")) => {
            Err(table.fault_at("proxy", "`tls` and a sub-service's `when` need it; remove this"))
        }
        (Some(false), Some(key)) => Err(table.fault_at("proxy", format!("`{key}` needs it; remove one of the two"))),
        (wanted, key) => Ok(key.or((wanted == Some(true)).then_some("proxy"))),
    }
}

fn read(table: &Section<'_>, name: String, global: &Quota, files: Files<'_>) -> Result<Service, Fault> {
    let proxied_by = proxied_by(table)?;
    let service = Service {
        name,
        address: address(&table.require("address", "\"192.0.2.10\"")?)?,
        port: table.require("port", "80")?.number(1..=u16::MAX)?,
        protocol: table.read("protocol", conditions::protocol)?.unwrap_or(Protocol::Tcp),
        http: table.read("http", Node::flag)?,
        is_proxied: proxied_by.is_some(),
        certificates: table.read("tls", |list| list.one_or_more(|node| certificate(node, files)))?.unwrap_or_default(),
        quota: quota::read(table, global)?,
        reach: super::cluster::scope(table)?,
        pool: Pool::default(),
    };
    if service.protocol == Protocol::Udp && service.http == Some(true) {
        return Err(table.fault_at("http", ONLY_TCP));
    }
    match proxied_by {
        Some(key) if service.protocol == Protocol::Udp => Err(table.fault_at(key, ONLY_TCP)),
        Some(key @ ("server_tls" | "server_protocol")) if service.http == Some(false) => {
            Err(table.fault_at("http", format!("a proxied service speaks HTTP; remove this, or `{key}`")))
        }
        Some(_) if service.http == Some(false) => {
            Err(table.fault_at("http", "a proxied service speaks HTTP; remove this, or `tls`, `proxy` and any `when`"))
        }
        _ => Ok(service),
    }
}

fn address(node: &Node<'_>) -> Result<IpAddr, Fault> {
    let address = node.as_text().and_then(|text| text.trim().parse::<IpAddr>().ok());
    let address = address.filter(|address| !address.is_unspecified()).map(|address| address.to_canonical());
    address.ok_or_else(|| node.expected("the one IP address that clients connect to, with no port or prefix"))
}
