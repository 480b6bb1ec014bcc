//! The `[client]` table and its overrides.

use std::collections::HashSet;
use std::net::IpAddr;

use ipnet::{IpNet, Ipv6Net};

use super::files::{Files, Usage};
use super::node::{Fault, Node, Section, Warnings};
use super::{quota, schema};
use crate::policy::{AddressFrom, ClientOverride, ClientPolicy, EmbeddedIpv4, Quota};

/// Each IPv6 client is compared with all of them.
const MAX_NAT64_PREFIXES: usize = 16;

pub(super) fn read(
    table: &Section<'_>,
    global: &Quota,
    files: Files<'_>,
    warnings: &mut Warnings,
) -> Result<ClientPolicy, Fault> {
    let preset = ClientPolicy::default();
    let mut networks = |key| networks(table, key, files, Usage::Privilege, warnings);
    let mut client = ClientPolicy {
        default: quota::read(table, global)?,
        ipv4_prefix: table.read("ipv4_prefix", |node| node.number(1..=32))?.unwrap_or(preset.ipv4_prefix),
        ipv6_prefix: table.read("ipv6_prefix", |node| node.number(1..=128))?.unwrap_or(preset.ipv6_prefix),
        exempt: networks("exempt")?.unwrap_or_default(),
        trusted_proxies: networks("trusted_proxies")?.unwrap_or_default(),
        address_from: table.read("address_from", address_from)?.unwrap_or_else(|| preset.address_from.clone()),
        nat64_prefixes: table.read("nat64_prefixes", nat64_prefixes)?.unwrap_or_default(),
        overrides: Vec::new(),
        reach: super::cluster::scope(table)?,
    };
    let mut seen = HashSet::new();
    for table in table.entries("override", schema::OVERRIDE)? {
        let node = table.require("network", "\"198.51.100.0/24\"")?;
        let entry = ClientOverride { network: network(&node, warnings)?, quota: quota::read(&table, global)? };
        if !seen.insert(entry.network) {
            return Err(node.fault(format!("{} already has an override; put its limits in one", entry.network)));
        }
        for kind in entry.quota.above(&client.default) {
            let (value, default) = (entry.quota.get(kind), client.default.get(kind));
            let message = format!("{value} is above the client default ({default}); lower it if that is not meant");
            warnings.add("above default", table.fault_at(kind.key(), message));
        }
        client.overrides.push(entry);
    }
    for proxy in limited_proxies(&client) {
        let message = format!(
            "the proxy {proxy} is itself under a client limit on connections or bandwidth, which all its users \
             share; add it to client.exempt, or its file to client.exempt_file"
        );
        let key = if table.has("trusted_proxies") { "trusted_proxies" } else { "trusted_proxies_file" };
        warnings.add("limited proxy", table.fault_at(key, message));
    }
    if client.trusted_proxies.is_empty() && client.address_from != preset.address_from {
        let message = "this does nothing, since no proxy is trusted; list yours in client.trusted_proxies";
        warnings.add("no trusted proxy", table.fault_at("address_from", message));
    }
    Ok(client)
}

/// The networks of `key`, and those in the files of `key_file`.
pub(super) fn networks(
    table: &Section<'_>,
    key: &str,
    files: Files<'_>,
    usage: Usage,
    warnings: &mut Warnings,
) -> Result<Option<Vec<IpNet>>, Fault> {
    let mut networks = table.read(key, |list| list.each(|node| network(node, warnings)))?;
    let read = |list: &Node<'_>| list.one_or_more(|node| files.networks(node, usage, warnings));
    if let Some(lists) = table.read(&format!("{key}_file"), read)? {
        networks.get_or_insert_default().extend(lists.into_iter().flatten());
    }
    Ok(networks)
}

fn address_from(node: &Node<'_>) -> Result<AddressFrom, Fault> {
    let name = node.as_text().unwrap_or_default().trim().to_ascii_lowercase();
    let is_name = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    match name.as_str() {
        // The second is how nginx spells it, and would otherwise be a header that never comes.
        "proxy-protocol" | "proxy_protocol" => Ok(AddressFrom::ProxyProtocol),
        "forwarded" => Ok(AddressFrom::Forwarded),
        _ if is_name => Ok(AddressFrom::Header(name)),
        _ => Err(node.expected("\"proxy-protocol\", or the name of one header, such as \"x-real-ip\"")),
    }
}

fn nat64_prefixes(list: &Node<'_>) -> Result<Vec<Ipv6Net>, Fault> {
    let prefixes = list.each(|node| match node.as_text().and_then(parse_network) {
        Some(IpNet::V6(prefix)) if EmbeddedIpv4::PREFIX_LENGTHS.contains(&prefix.prefix_len()) => Ok(prefix.trunc()),
        _ => Err(node.expected("an IPv6 network of 32, 40, 48, 56, 64 or 96 bits, such as \"64:ff9b:1::/96\"")),
    })?;
    if prefixes.len() > MAX_NAT64_PREFIXES {
        return Err(list.fault(format!("there are {} prefixes; list at most {MAX_NAT64_PREFIXES}", prefixes.len())));
    }
    Ok(prefixes)
}

/// An address or a network, with any host bits as written.
pub fn parse_network(text: &str) -> Option<IpNet> {
    let text = text.trim();
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(|address| address.to_canonical().into()))
}

pub(super) fn network(node: &Node<'_>, warnings: &mut Warnings) -> Result<IpNet, Fault> {
    let written = node.as_text().and_then(parse_network);
    let written = written.ok_or_else(|| node.expected("an address or network, such as \"192.0.2.0/24\""))?;
    if let Some(advice) = host_bits(written) {
        warnings.add("host bits", node.fault(advice));
    }
    Ok(written.trunc())
}

/// What to say of a network that is written with host bits.
pub(super) fn host_bits(written: IpNet) -> Option<String> {
    let (network, address) = (written.trunc(), written.addr());
    (network != written).then(|| format!("{written} means all of {network}; write that, or {address} for one address"))
}

/// Only request limits can see past a proxy; the others count the proxy as one client.
fn limited_proxies(client: &ClientPolicy) -> Vec<IpNet> {
    if client.trusted_proxies.is_empty() {
        return Vec::new();
    }
    let binds_proxy = |quota: &Quota| Quota { requests_per_second: 0, ..*quota } != Quota::default();
    let limited = client.overrides.iter().filter(|entry| binds_proxy(&entry.quota)).map(|entry| entry.network);
    let (limited, exempt) = (IpNet::aggregate(&limited.collect()), IpNet::aggregate(&client.exempt));
    let is_limited = |proxy: &&IpNet| {
        (binds_proxy(&client.default) || first_overlap(&limited, proxy).is_some())
            && !first_overlap(&exempt, proxy).is_some_and(|exempt| exempt.contains(*proxy))
    };
    client.trusted_proxies.iter().filter(is_limited).copied().collect()
}

/// `sorted` holds networks that do not overlap each other.
fn first_overlap<'a>(sorted: &'a [IpNet], network: &IpNet) -> Option<&'a IpNet> {
    let index = sorted.partition_point(|other| other.broadcast() < network.network());
    sorted.get(index).filter(|other| other.network() <= network.broadcast())
}
