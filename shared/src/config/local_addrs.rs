//! `dataplane.address` and `dataplane.vlan`.

use std::net::IpAddr;

use ipnet::IpNet;

use super::node::{Fault, Node, Section};
use crate::policy::LocalAddrs;

pub(super) fn read(table: &Section<'_>) -> Result<LocalAddrs, Fault> {
    let addresses = table.read("address", |list| list.each(address))?.unwrap_or_default();
    let ipv4 = addresses.iter().filter(|own| own.addr().is_ipv4()).count();
    if ipv4 > 1 || addresses.len() - ipv4 > 1 {
        return Err(table.fault_at("address", "two of these are of the same IP version; keep one of each"));
    }
    Ok(LocalAddrs { addresses, vlan: table.read("vlan", |node| node.number(1..=4_094))? })
}

fn address(node: &Node<'_>) -> Result<IpNet, Fault> {
    let own = node.as_text().and_then(|text| text.trim().parse::<IpNet>().ok());
    own.filter(|own| is_host(own.addr(), Some(own)) && own.addr() == own.addr().to_canonical()).ok_or_else(|| {
        node.expected("a free host address on the servers' network, with its prefix, such as \"192.0.2.250/24\"")
    })
}

/// Whether one machine can own `address`, on `network` if that is known.
pub(super) fn is_host(address: IpAddr, network: Option<&IpNet>) -> bool {
    let reserved = network
        .filter(|network| network.prefix_len() + 1 < network.max_prefix_len())
        .is_some_and(|network| address == network.network() || (address.is_ipv4() && address == network.broadcast()));
    !(reserved || address.is_unspecified() || address.is_multicast() || address == IpAddr::from([255; 4]))
}
