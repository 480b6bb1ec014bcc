//! The box's place in the network, as one policy has it: its addresses, its links, and the way to each address.
//!
//! It is compiled on the control thread. In the wire it serves only to reach the servers of pools.

mod route_table;

use std::net::IpAddr;

use hashbrown::HashMap;
use ratewall_base::{Address, MacAddr};
use ratewall_shared::policy::{Interface, LocalAddrs, Mode, Policy, Pool};
pub(crate) use route_table::{Route, RouteTable};

use crate::Side;

/// Locally administered, then "rwall".
const DEFAULT_MAC: MacAddr = *b"\x02rwall";
/// No router forwards from or to these (RFC 1812 section 5.3.7, RFC 4291).
const MARTIANS: [&str; 8] = [
    "0.0.0.0/8",
    "127.0.0.0/8",
    "169.254.0.0/16",
    "224.0.0.0/4",
    "255.255.255.255/32",
    "::/127",
    "fe80::/10",
    "ff00::/8",
];

/// A port and a VLAN on it, with one of our networks there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) side: Side,
    /// 0 for untagged.
    pub(crate) vlan: u16,
    /// Our address in that network, and the one that we send from, which differs if the first is link-local.
    pub(crate) own: Option<Address>,
    pub(crate) source: Option<Address>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    /// One of our own addresses, or a virtual one.
    Local,
    OnLink(Link),
    Via(Link, Address),
    NoRoute,
    Martian,
}

impl Target {
    #[inline(always)]
    pub(crate) fn link(&self) -> Option<&Link> {
        match self {
            Self::OnLink(link) | Self::Via(link, _) => Some(link),
            Self::Local | Self::NoRoute | Self::Martian => None,
        }
    }
}

pub(crate) struct Network {
    pub(crate) config: LocalAddrs,
    pub(crate) mac: MacAddr,
    pub(crate) routes: RouteTable<Target>,
    /// The routers that routes go through, each once.
    pub(crate) routers: Vec<(Address, Link)>,
    /// Our own addresses, in order.
    own: Vec<(Address, Link)>,
    /// Our networks alone, with no routes and no holes for our own addresses.
    links: RouteTable<Option<Link>>,
    /// By IP version, with IPv4 last: the first of our addresses that faces the servers.
    usual_source: [Option<Address>; 2],
    /// The servers that are reached through each router.
    behind: HashMap<Address, Vec<Address>>,
    /// By side, a bit for each VLAN on which we have an address.
    vlans: [[u64; 64]; 2],
}

impl Default for Network {
    fn default() -> Self {
        Self::new(&Policy::default())
    }
}

impl Network {
    pub(crate) fn new(policy: &Policy) -> Self {
        let config = policy.presence.clone();
        let networks = || config.interfaces().map(|each| (Address::of_network(&each.address), link_of(&config, each)));
        let mut own: Vec<_> = networks().filter_map(|(_, link)| Some((link.own?, link))).collect();
        let first = |is_v4| own.iter().map(|&(own, _)| own).find(|own| own.is_v4() == is_v4);
        let mac = config.placement.mac.unwrap_or_else(|| first(true).or(first(false)).map_or(DEFAULT_MAC, mac_for));
        own.sort_by_key(|(own, _)| own.0);
        let links = RouteTable::new(None, networks().map(|(network, link)| (network, Some(link))));
        let hops = config.placement.routes.iter().filter_map(|route| {
            let via = Address::from(route.via);
            Some((Address::of_network(&route.network), via, links.find(via).target?))
        });
        let mut routers: Vec<_> = hops.clone().map(|(_, via, link)| (via, link)).collect();
        routers.sort_by_key(|(via, _)| via.0);
        routers.dedup();

        // Of two with the same prefix, the earlier holds.
        let services = || policy.services.iter().filter(|service| service.is_virtual());
        let local = own.iter().map(|&(own, _)| own).chain(services().map(|service| service.address.into()));
        let has_broadcast = |each: &Interface| each.address.addr().is_ipv4() && each.address.prefix_len() < 31;
        let broadcasts = config.interfaces().filter(has_broadcast).map(|each| (each.address.broadcast().into(), 128));
        let martians = MARTIANS.iter().filter_map(|text| Some(Address::of_network(&text.parse().ok()?)));
        let entries = local
            .map(|address| ((address, 128), Target::Local))
            .chain(networks().map(|(network, link)| (network, Target::OnLink(link))))
            .chain(broadcasts.chain(martians).map(|network| (network, Target::Martian)))
            .chain(hops.map(|(network, via, link)| (network, Target::Via(link, via))))
            // IPv4 lies within IPv6's default route.
            .chain([((Address::v4(0), Address::V4_OFFSET), Target::NoRoute)]);
        let routes = RouteTable::new(Target::NoRoute, entries);

        let mut behind = HashMap::<Address, Vec<Address>>::new();
        for server in services().flat_map(|service| servers_of(&service.pool)) {
            if let Target::Via(_, router) = routes.find(server).target {
                behind.entry(router).or_default().push(server);
            }
        }
        let mut vlans = [[0; 64]; 2];
        own.iter()
            .for_each(|(_, link)| vlans[link.side as usize][usize::from(link.vlan) / 64 % 64] |= 1 << (link.vlan % 64));
        let usual_source = [false, true].map(|is_v4| config.address_for_servers(is_v4).map(|own| own.addr().into()));
        Self { config, mac, routes, routers, own, links, usual_source, behind, vlans }
    }

    #[inline(always)]
    pub(crate) fn mode(&self) -> Mode {
        self.config.placement.mode
    }

    #[inline(always)]
    pub(crate) fn is_routed(&self) -> bool {
        self.mode() != Mode::Wire
    }

    #[inline(always)]
    pub(crate) fn has_vlan(&self, side: Side, vlan: u16) -> bool {
        self.vlans[side as usize][usize::from(vlan) / 64 % 64] >> (vlan % 64) & 1 == 1
    }

    pub(crate) fn own_addresses(&self) -> impl Iterator<Item = Address> {
        self.own.iter().map(|&(own, _)| own)
    }

    /// If that is one of our own addresses.
    #[inline]
    pub(crate) fn link_of_own(&self, address: Address) -> Option<&Link> {
        self.own.binary_search_by_key(&address.0, |(own, _)| own.0).ok().map(|place| &self.own[place].1)
    }

    /// If one of our networks has that address.
    pub(crate) fn link_with(&self, address: Address) -> Option<Link> {
        self.links.find(address).target
    }

    /// Whether we have an address of that one's IP version from which to reach servers.
    #[inline]
    pub(crate) fn has_source_like(&self, address: Address) -> bool {
        self.usual_source[usize::from(address.is_v4())].is_some()
    }

    /// The link and the neighbour through which we reach `address`. In the wire, whatever is not known is inside.
    pub(crate) fn next_hop(&self, address: Address) -> (Link, Address) {
        let own = self.usual_source[usize::from(address.is_v4())];
        let usual = Link { side: Side::Inside, vlan: self.config.vlan.unwrap_or(0), own, source: own };
        match self.routes.find(address).target {
            Target::Via(link, router) => (link, router),
            _ => (self.link_with(address).unwrap_or(usual), address),
        }
    }

    pub(crate) fn own_towards(&self, peer: Address) -> Option<Address> {
        self.next_hop(peer).0.source
    }

    pub(crate) fn servers_behind(&self, router: Address) -> &[Address] {
        self.behind.get(&router).map_or(&[], Vec::as_slice)
    }

    /// By modified EUI-64 (RFC 4291 appendix A).
    pub(crate) fn link_local(&self) -> Address {
        let [a, b, c, d, e, f] = self.mac;
        Address(0xfe80 << 112 | u128::from(u64::from_be_bytes([a ^ 2, b, c, 0xff, 0xfe, d, e, f])))
    }
}

pub(crate) fn is_link_local(address: Address) -> bool {
    matches!(address.into(), IpAddr::V6(address) if address.is_unicast_link_local())
}

fn link_of(config: &LocalAddrs, interface: Interface) -> Link {
    let own = Address::from(interface.address.addr());
    let beside =
        config.interfaces().filter(|each| (each.is_outside, each.vlan) == (interface.is_outside, interface.vlan));
    let mut sources = [own].into_iter().chain(beside.map(|each| each.address.addr().into()));
    Link {
        side: if interface.is_outside { Side::Outside } else { Side::Inside },
        vlan: interface.vlan.unwrap_or(0),
        own: Some(own),
        source: sources.find(|&each| each.is_v4() == own.is_v4() && !is_link_local(each)).or(Some(own)),
    }
}

fn servers_of(pool: &Pool) -> impl Iterator<Item = Address> {
    let servers = pool.servers.iter().chain(pool.subs.iter().flat_map(|sub| &sub.pool.servers));
    servers.map(|server| server.endpoint.ip().into())
}

/// Ends in the IPv4 address, or in the words of the IPv6 address folded together.
fn mac_for(own: Address) -> MacAddr {
    let fold = [32, 64, 96].into_iter().fold(own.0 as u32, |word, shift| word ^ (own.0 >> shift) as u32);
    let (version, word) = if own.is_v4() { (4, own.0 as u32) } else { (6, fold) };
    let [a, b, c, d] = word.to_be_bytes();
    [2, 0x70 | version, a, b, c, d]
}
