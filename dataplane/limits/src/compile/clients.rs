//! Works out which client limits hold for each network, so that one look-up answers for an address.

use hashbrown::HashMap;
use ipnet::IpNet;
use ratewall_base::{Address, Error};
use ratewall_shared::cluster::Sharing;
use ratewall_shared::policy::{Action, ClientOverride, ClientPolicy, Count, Level, Limit, Quota, QuotaKind, Response};

use super::builder::Builder;
use crate::ids::{ClassId, LimitIndex};
use crate::meter::Meter;
use crate::policy::networks::Networks;
use crate::policy::{Class, Clients};

/// What the entries that hold a network add up to.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Inherited {
    of_networks: Quota,
    of_address: Quota,
    blocked: bool,
    exempt: bool,
    trusted: bool,
    own_prefix: u8,
}

enum Listing<'a> {
    Override(&'a ClientOverride),
    Blocked,
    Exempt,
    Trusted,
}

impl Clients {
    pub(super) fn compile(policy: &ClientPolicy, blocks: &[IpNet], builder: &mut Builder<'_>) -> Result<Self, Error> {
        let prefixes = [policy.ipv6_prefix, Address::V4_OFFSET + policy.ipv4_prefix];
        let mut listings: Vec<(&IpNet, Listing<'_>)> = Vec::new();
        listings.extend(policy.overrides.iter().map(|entry| (&entry.network, Listing::Override(entry))));
        listings.extend(policy.exempt.iter().map(|network| (network, Listing::Exempt)));
        listings.extend(policy.trusted_proxies.iter().map(|network| (network, Listing::Trusted)));
        listings.extend(blocks.iter().map(|network| (network, Listing::Blocked)));

        let mut kinds = vec![Inherited::default()];
        let mut ids: HashMap<_, ClassId> = HashMap::from([(Inherited::default(), ClassId(0))]);
        let networks = Networks::new(listings.iter().map(|&(network, _)| network), |place, around: ClassId| {
            let ((network, listing), mut kind) = (&listings[place], kinds[around.index()]);
            match listing {
                Listing::Blocked => kind.blocked = true,
                Listing::Exempt => kind.exempt = true,
                Listing::Trusted => kind.trusted = true,
                Listing::Override(entry) => {
                    let (address, length) = Address::of_network(network);
                    let client_prefix = prefixes[usize::from(address.is_v4())];
                    let single = if address.is_v4() { 128 } else { client_prefix.max(64) };
                    kind.add_override(&entry.quota, length >= single);
                    if length > client_prefix && entry.quota != Quota::default() {
                        kind.own_prefix = length;
                    }
                }
            }
            *ids.entry(kind).or_insert_with(|| {
                kinds.push(kind);
                ClassId(kinds.len() as u32 - 1)
            })
        });

        let block = (!blocks.is_empty()).then(|| add_block(builder)).transpose()?;
        let classes = kinds.iter().map(|kind| {
            let limits = builder.add_quota(&kind.quota(&policy.default), Level::Client, policy.reach)?;
            let bandwidth = limits.get(QuotaKind::BandwidthKbps).map(|index| builder.limit(index).gcra());
            let Inherited { exempt, trusted, own_prefix, .. } = *kind;
            Ok(Class {
                bandwidth: bandwidth.unwrap_or_default(),
                limits,
                block: block.filter(|_| kind.blocked),
                exempt,
                trusted,
                own_prefix,
            })
        });
        let (nat64_prefixes, address_from) = (policy.nat64_prefixes.clone(), policy.address_from.clone());
        Ok(Self { classes: classes.collect::<Result<_, Error>>()?, networks, prefixes, nat64_prefixes, address_from })
    }
}

/// Only a client behind a trusted proxy is ever answered; any other has its packets dropped.
fn add_block(builder: &mut Builder<'_>) -> Result<LimitIndex, Error> {
    let id = builder.add(&Limit::new(
        "client.block".to_owned(),
        Count::Connections,
        Action::Respond(Response::stock(403)),
    ))?;
    let limit = builder.limit(id);
    (limit.meter, limit.sharing) = (Meter::Deny, Sharing::Off);
    Ok(id)
}

impl Inherited {
    fn add_override(&mut self, quota: &Quota, single: bool) {
        for kind in QuotaKind::ALL {
            let (limit, lowest) = (quota.get(kind), self.of_networks.get(kind));
            if limit > 0 && single {
                *self.of_address.get_mut(kind) = limit;
            } else if limit > 0 && (lowest == 0 || limit < lowest) {
                *self.of_networks.get_mut(kind) = limit;
            }
        }
    }

    fn quota(&self, default: &Quota) -> Quota {
        let mut quota = Quota::default();
        for kind in QuotaKind::ALL.into_iter().filter(|_| !self.exempt) {
            let limits = [self.of_address.get(kind), self.of_networks.get(kind), default.get(kind)];
            *quota.get_mut(kind) = limits.into_iter().find(|&limit| limit > 0).unwrap_or(0);
        }
        quota
    }
}
