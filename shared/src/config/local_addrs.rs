//! The keys of `[dataplane]` that place the box in the network: its mode, addresses and routes.

use std::net::IpAddr;

use ipnet::IpNet;

use super::node::{Fault, Node, Section};
use super::schema;
use crate::policy::{Interface, LocalAddrs, Mode, Placement, Route};

/// On each side.
const MAX_ADDRESSES: usize = 256;
const MAX_ROUTES: usize = 4_096;
const VLANS: std::ops::RangeInclusive<u16> = 1..=4_094;

pub(super) fn mode(table: &Section<'_>) -> Result<Mode, Fault> {
    let routed = if table.has("inside") { Mode::Routed } else { Mode::OneArm };
    Ok(table.read("mode", |node| node.choice(&[("wire", Mode::Wire), ("routed", routed)]))?.unwrap_or_default())
}

pub(super) fn read(table: &Section<'_>) -> Result<LocalAddrs, Fault> {
    let (mode, mut vlans) = (mode(table)?, Vec::new());
    let mut side = |key| {
        let list = table.read(key, |list| list.each(address))?.unwrap_or_default();
        if list.len() > MAX_ADDRESSES {
            return Err(table.fault_at(key, format!("too many addresses; list at most {MAX_ADDRESSES}")));
        }
        vlans.extend(list.iter().filter_map(|&(own, vlan)| Some((own, vlan?))));
        Ok(list.into_iter().map(|(own, _)| own).collect::<Vec<_>>())
    };
    let (addresses, outside_addresses) = (side("address")?, side("outside_address")?);
    let placement = Placement { mode, mac: table.read("mac", mac)?, outside_addresses, vlans, routes: Vec::new() };
    let mut own = LocalAddrs { addresses, vlan: table.read("vlan", |node| node.number(VLANS))?, placement };
    check_mode(table, &own)?;
    check_links(table, &own)?;
    own.placement.routes = routes(table, &own)?;
    Ok(own)
}

fn check_mode(table: &Section<'_>, own: &LocalAddrs) -> Result<(), Fault> {
    let (has_inside, has_outside) = (!own.addresses.is_empty(), !own.placement.outside_addresses.is_empty());
    let missing = match own.placement.mode {
        Mode::Wire => {
            let is_given =
                |key: &&str| table.get(key).is_some_and(|list| list.each(|_| Ok(())).is_ok_and(|all| !all.is_empty()));
            let Some(key) = ["outside_address", "gateway", "route"].into_iter().find(is_given) else { return Ok(()) };
            return Err(table.fault_at(key, "a wire does not route; add mode = \"routed\", or remove this"));
        }
        Mode::Routed if !has_outside => "outside_address = \"198.51.100.2/24\"",
        Mode::Routed if !has_inside => "address = \"192.0.2.1/24\"",
        Mode::OneArm if !has_inside && !has_outside => "address = \"192.0.2.250/24\"",
        Mode::Routed | Mode::OneArm => return Ok(()),
    };
    Err(table.fault_at("mode", format!("a router needs an address on each of its ports; add one, as in {missing}")))
}

/// A network is on one link.
fn check_links(table: &Section<'_>, own: &LocalAddrs) -> Result<(), Fault> {
    let interfaces: Vec<Interface> = own.interfaces().collect();
    for (place, later) in interfaces.iter().enumerate() {
        let key = if place < own.addresses.len() { "address" } else { "outside_address" };
        for earlier in &interfaces[..place] {
            let (one, other) = (earlier.address, later.address);
            let is_apart = (earlier.is_outside, earlier.vlan) != (later.is_outside, later.vlan);
            if one.addr() == other.addr() {
                return Err(table.fault_at(key, format!("{} is given twice; keep one", one.addr())));
            } else if is_apart && (one.contains(&other) || other.contains(&one)) {
                let cure = "give each side and each VLAN a network of its own";
                return Err(table.fault_at(key, format!("{other} overlaps {one}, which is on another link; {cure}")));
            }
        }
    }
    Ok(())
}

fn routes(table: &Section<'_>, own: &LocalAddrs) -> Result<Vec<Route>, Fault> {
    let everywhere = |via: IpAddr| Route { network: IpNet::new_assert(via, 0).trunc(), via };
    let mut routes =
        table.read("gateway", |list| list.each(|node| neighbour(node, own).map(everywhere)))?.unwrap_or_default();
    if routes.iter().enumerate().any(|(place, route)| routes[..place].iter().any(|each| each.network == route.network))
    {
        return Err(table.fault_at("gateway", "two of these are of the same IP version; keep one of each"));
    }
    let entries = table.entries("route", schema::ROUTE)?;
    if let Some(extra) = entries.get(MAX_ROUTES) {
        return Err(extra.fault(format!("there are more than {MAX_ROUTES} routes; merge them, or use a gateway")));
    }
    for entry in entries {
        let node = entry.require("network", "\"10.8.0.0/16\"")?;
        let network = node.as_text().and_then(super::parse_network).map(|network| network.trunc());
        let network = network.ok_or_else(|| node.expected("a network, such as \"10.8.0.0/16\""))?;
        let via = neighbour(&entry.require("via", "\"192.0.2.1\"")?, own)?;
        if via.is_ipv4() != network.addr().is_ipv4() {
            return Err(entry
                .fault_at("via", "this is of another IP version than the network; give the router's other address"));
        } else if routes.iter().any(|route| route.network == network) {
            return Err(node.fault(format!("there is a route or a gateway for {network} already; keep one")));
        } else if own.interfaces().any(|interface| interface.address.trunc() == network) {
            return Err(node.fault("this network is ratewall's own, and needs no route; remove the route"));
        }
        routes.push(Route { network, via });
    }
    Ok(routes)
}

/// A router on one of our links.
fn neighbour(node: &Node<'_>, own: &LocalAddrs) -> Result<IpAddr, Fault> {
    let address = node.as_text().and_then(|text| text.trim().parse::<IpAddr>().ok());
    let address = address.ok_or_else(|| node.expected("a router's IP address, with no prefix"))?.to_canonical();
    let network = own.interface_of(address).map(|interface| interface.address);
    let fault = match address {
        _ if own.interfaces().any(|interface| interface.address.addr() == address) => {
            "this is ratewall's own address; give the router's"
        }
        _ if network.is_some() && is_host(address, network.as_ref()) => return Ok(address),
        IpAddr::V6(address) if address.is_unicast_link_local() => {
            "a link-local address does not say which link it is on; add a link-local address of our own on that link, \
             such as \"fe80::2/64\""
        }
        _ => {
            "this is no host on a network of dataplane.outside_address or dataplane.address; correct it, or their prefix"
        }
    };
    Err(node.fault(fault))
}

/// With its VLAN, if it names one.
fn address(node: &Node<'_>) -> Result<(IpNet, Option<u16>), Fault> {
    let words: Vec<&str> = node.as_text().unwrap_or_default().split_whitespace().collect();
    let own = words.first().and_then(|word| word.parse::<IpNet>().ok());
    let own = own.filter(|own| is_host(own.addr(), Some(own)) && own.addr() == own.addr().to_canonical());
    let own = own.ok_or_else(|| node.expected("a free host address with its prefix, such as \"192.0.2.250/24\""))?;
    match words[1..] {
        [] => Some(None),
        ["vlan", number] => number.parse().ok().filter(|number| VLANS.contains(number)).map(Some),
        _ => None,
    }
    .map(|vlan| (own, vlan))
    .ok_or_else(|| node.expected(format!("the address alone, or with a VLAN from 1 to 4094, as in \"{own} vlan 20\"")))
}

fn mac(node: &Node<'_>) -> Result<[u8; 6], Fault> {
    let byte = |text: &str| u8::from_str_radix(text, 16).ok().filter(|_| text.len() == 2 && !text.starts_with('+'));
    let bytes = node.as_text().and_then(|text| text.trim().split([':', '-']).map(byte).collect::<Option<Vec<u8>>>());
    let mac = bytes.and_then(|bytes| <[u8; 6]>::try_from(bytes).ok()).filter(|mac| mac[0] & 1 == 0 && *mac != [0; 6]);
    mac.ok_or_else(|| node.expected("the MAC address of one station, such as \"02:00:5e:10:00:01\""))
}

/// Whether one machine can own `address`, on `network` if that is known.
pub(super) fn is_host(address: IpAddr, network: Option<&IpNet>) -> bool {
    let reserved = network
        .filter(|network| network.prefix_len() + 1 < network.max_prefix_len())
        .is_some_and(|network| address == network.network() || (address.is_ipv4() && address == network.broadcast()));
    !(reserved || address.is_unspecified() || address.is_multicast() || address == IpAddr::from([255; 4]))
}
