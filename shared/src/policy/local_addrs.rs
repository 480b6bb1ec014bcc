//! The box's place in the network: its own addresses, and its routes.

use std::net::IpAddr;

use ipnet::IpNet;

/// The box's own addresses.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LocalAddrs {
    /// On the inside.
    pub addresses: Vec<IpNet>,
    /// Of those that name none themselves.
    pub vlan: Option<u16>,
    #[doc(hidden)]
    pub placement: Placement,
}

#[doc(hidden)]
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Placement {
    pub mode: Mode,
    /// `None` makes one from the first address.
    pub mac: Option<[u8; 6]>,
    pub outside_addresses: Vec<IpNet>,
    /// Of the addresses, on either side, that name one.
    pub vlans: Vec<(IpNet, u16)>,
    /// A gateway is a route with a prefix of 0.
    pub routes: Vec<Route>,
}

#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Wire,
    Routed,
    /// Routed, with the outside port alone.
    OneArm,
}

#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub network: IpNet,
    pub via: IpAddr,
}

/// One of our addresses, and the link that it is on.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interface {
    pub address: IpNet,
    /// In one-arm, all are.
    pub is_outside: bool,
    pub vlan: Option<u16>,
}

/// The neighbour through which an address is reached, which may be that address itself.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NextHop {
    pub address: IpAddr,
    pub interface: Interface,
}

#[doc(hidden)]
impl LocalAddrs {
    pub fn is_routed(&self) -> bool {
        self.placement.mode != Mode::Wire
    }

    pub fn is_one_arm(&self) -> bool {
        self.placement.mode == Mode::OneArm
    }

    /// Those of `addresses` come first.
    pub fn interfaces(&self) -> impl Iterator<Item = Interface> + Clone {
        let inside = self.addresses.iter().map(|&address| (address, self.is_one_arm()));
        inside.chain(self.placement.outside_addresses.iter().map(|&address| (address, true))).map(
            |(address, is_outside)| {
                let own = self.placement.vlans.iter().find(|(each, _)| *each == address).map(|&(_, vlan)| vlan);
                let usual = self.vlan.filter(|&vlan| vlan != 0 && (!is_outside || self.is_one_arm()));
                Interface { address, is_outside, vlan: own.or(usual) }
            },
        )
    }

    /// The first with the longest prefix, of those whose network has `address`.
    pub fn interface_of(&self, address: IpAddr) -> Option<Interface> {
        let candidates = self.interfaces().filter(|interface| interface.address.contains(&address));
        candidates.min_by_key(|interface| u8::MAX - interface.address.prefix_len())
    }

    /// The first address of that IP version from which servers can be reached.
    pub fn address_for_servers(&self, is_ipv4: bool) -> Option<IpNet> {
        let facing = self.interfaces().filter(|interface| !interface.is_outside || self.is_one_arm());
        facing.map(|interface| interface.address).find(|own| own.addr().is_ipv4() == is_ipv4)
    }

    /// By the longest prefix. A network of our own comes before a route of the same length.
    pub fn next_hop(&self, destination: IpAddr) -> Option<NextHop> {
        let routes = self.placement.routes.iter().filter(|route| route.network.contains(&destination));
        let on_link = self.interface_of(destination);
        let is_longer =
            |route: &&Route| on_link.is_none_or(|own| route.network.prefix_len() > own.address.prefix_len());
        match routes.max_by_key(|route| route.network.prefix_len()).filter(is_longer) {
            Some(route) => Some(NextHop { address: route.via, interface: self.interface_of(route.via)? }),
            None => Some(NextHop { address: destination, interface: on_link? }),
        }
    }
}
