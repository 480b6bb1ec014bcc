//! Which client limits hold for an address, and what counts as one client.

use std::net::IpAddr;

use ipnet::Ipv6Net;
use ratewall_base::Address;
use ratewall_shared::policy::{AddressFrom, EmbeddedIpv4, QuotaKind};

use super::QuotaLimits;
use super::networks::Networks;
use crate::ids::{ClassId, LimitIndex, MeterIndex};
use crate::meter::Gcra;
use crate::request::ParsedRequest;

/// A client's three buckets share one entry.
pub(crate) const fn client_meter(kind: QuotaKind) -> MeterIndex {
    MeterIndex(match kind {
        QuotaKind::MaxConnections | QuotaKind::ConnectionsPerSecond => 0,
        QuotaKind::RequestsPerSecond => 1,
        QuotaKind::BandwidthKbps => 2,
    })
}

pub(crate) struct Class {
    /// A copy of the bandwidth limit's meter, which saves the packet path a step.
    pub(crate) bandwidth: Gcra,
    pub(crate) limits: QuotaLimits,
    /// Set where an operator has blocked it.
    pub(crate) block: Option<LimitIndex>,
    pub(crate) exempt: bool,
    pub(crate) trusted: bool,
    /// An override for less than a whole client makes a client of that part. 0 where there is none.
    pub(crate) own_prefix: u8,
}

impl Class {
    #[inline]
    pub(crate) fn has_limits(&self) -> bool {
        self.limits.0.iter().any(Option::is_some)
    }
}

pub(crate) struct Clients {
    pub(crate) classes: Vec<Class>,
    pub(crate) networks: Networks<ClassId>,
    /// What makes one client, out of 128 bits, for IPv6 and for IPv4.
    pub(crate) prefixes: [u8; 2],
    pub(crate) nat64_prefixes: Vec<Ipv6Net>,
    pub(crate) address_from: AddressFrom,
}

impl Clients {
    #[inline(always)]
    pub(crate) fn class_of(&self, address: Address) -> ClassId {
        if address.is_v4() { self.networks.get(address) } else { self.class_of_ipv6(address) }
    }

    /// An address that stands for an IPv4 host may be listed in either form. The stronger entry holds, or else IPv4's.
    #[inline(never)]
    fn class_of_ipv6(&self, address: Address) -> ClassId {
        let own = self.networks.get(address);
        let Some(embedded) = EmbeddedIpv4::of(address.0.into(), &self.nat64_prefixes) else { return own };
        let of_host = self.networks.get(Address::v4(embedded.address.into()));
        let strength = |id: ClassId| {
            let class = &self.classes[id.index()];
            (class.block.is_some(), class.trusted, class.exempt, id != ClassId(0))
        };
        match strength(of_host) {
            // Anyone may run a relay, so its word gains a client nothing.
            (false, trusted, exempt, _) if embedded.is_tunnelled && (trusted || exempt) => own,
            host if host < strength(own) => own,
            _ => of_host,
        }
    }

    #[inline(always)]
    pub(crate) fn class(&self, address: Address) -> &Class {
        &self.classes[self.class_of(address).index()]
    }

    /// The host that `address` stands for, and how many of its 128 bits make one client.
    #[inline(always)]
    pub(crate) fn host(&self, address: Address) -> (Address, u8) {
        if address.is_v4() { (address, self.prefixes[1]) } else { self.host_of_ipv6(address) }
    }

    #[inline(never)]
    fn host_of_ipv6(&self, address: Address) -> (Address, u8) {
        match EmbeddedIpv4::of(address.0.into(), &self.nat64_prefixes) {
            Some(embedded) => (Address::v4(embedded.address.into()), self.prefixes[1]),
            None if EmbeddedIpv4::is_local_use(address.0.into()) => (address, 128),
            None => (address, self.prefixes[0]),
        }
    }

    /// The first address of the client that `address` belongs to.
    #[inline(always)]
    pub(crate) fn identify(&self, address: Address) -> Address {
        let (host, prefix) = self.host(address);
        host.masked(prefix)
    }

    /// The client that a request names, if it comes from a trusted proxy.
    pub(crate) fn forwarded(&self, proxy: Address, request: &ParsedRequest<'_>) -> Option<Address> {
        let is_trusted = |address| self.class(address).trusted;
        is_trusted(proxy).then(|| request.forwarded_client(&self.address_from, is_trusted))?
    }

    /// The address, or the network that counts as one client with it.
    pub(crate) fn name_of(&self, address: Address) -> String {
        let (host, prefix) = self.host(address);
        let first = IpAddr::from(host.masked(prefix));
        match prefix {
            128 => first.to_string(),
            _ => format!("{first}/{}", prefix - if host.is_v4() { Address::V4_OFFSET } else { 0 }),
        }
    }
}

/// The networks of a condition. They hold an address that stands for an IPv4 host in either form.
pub(crate) struct ClientList {
    pub(crate) networks: Networks<bool>,
    pub(crate) nat64_prefixes: Vec<Ipv6Net>,
}

impl ClientList {
    #[inline]
    pub(crate) fn contains(&self, address: Address) -> bool {
        let holds = |embedded: EmbeddedIpv4| self.networks.get(Address::v4(embedded.address.into()));
        self.networks.get(address)
            || (!address.is_v4() && EmbeddedIpv4::of(address.0.into(), &self.nat64_prefixes).is_some_and(holds))
    }
}
