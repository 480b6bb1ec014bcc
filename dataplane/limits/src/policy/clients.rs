//! Which client limits hold for an address, and what counts as one client.

use std::net::IpAddr;

use ratewall_base::Address;
use ratewall_shared::policy::QuotaKind;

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
}

impl Clients {
    #[inline(always)]
    pub(crate) fn class_of(&self, address: Address) -> ClassId {
        self.networks.get(address)
    }

    #[inline]
    pub(crate) fn prefix_of(&self, address: Address) -> u8 {
        self.prefixes[usize::from(address.is_v4())]
    }

    #[inline(always)]
    pub(crate) fn class(&self, address: Address) -> &Class {
        &self.classes[self.class_of(address).index()]
    }

    /// The first address of the client that `address` belongs to.
    #[inline]
    pub(crate) fn identify(&self, address: Address) -> Address {
        address.masked(self.prefix_of(address))
    }

    /// The client behind a trusted proxy.
    pub(crate) fn forwarded(&self, proxy: Address, request: &ParsedRequest<'_>) -> Option<Address> {
        let is_trusted = |address| self.class(address).trusted;
        is_trusted(proxy).then(|| request.forwarded_client(is_trusted))?
    }

    /// The address, or the network that counts as one client with it.
    pub(crate) fn name_of(&self, address: Address) -> String {
        let first = IpAddr::from(self.identify(address));
        match self.prefix_of(address) {
            128 => first.to_string(),
            prefix => format!("{first}/{}", prefix - if address.is_v4() { Address::V4_OFFSET } else { 0 }),
        }
    }
}
