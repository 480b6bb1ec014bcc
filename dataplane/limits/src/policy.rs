//! A policy in the immutable form that workers read.

mod backends;
mod clients;
mod limit;
pub(crate) mod networks;
pub(crate) mod patterns;
mod places;
mod pools;
mod rules;
mod state;

use std::sync::Arc;

pub use backends::{Backend, Status, Topology};
pub(crate) use clients::{Class, ClientList, Clients, client_meter};
use hashbrown::HashMap;
pub(crate) use limit::{CompiledLimit, Keying, QuotaLimits};
pub(crate) use places::Places;
pub use pools::{BackendChoice, BackendId};
pub(crate) use pools::{Member, MemberKind, Pool, Pools, ReverseNat, Route};
use ratewall_base::Address;
use ratewall_shared::policy::{Countries, Options, Overflow, Protocol};
pub(crate) use rules::{Condition, Key, Rule, Rules, Scans};
pub use state::LimitInfo;
pub(crate) use state::{COUNTERS, Counter, LimitState};

use crate::ids::{InfoIndex, LimitId, LimitIndex, ServiceId};
use crate::meter::PlainBucket;
use crate::store::TimeCell;

/// A connection that was started from the outside.
#[derive(Clone, Copy, Debug)]
pub struct Connection {
    pub client: Address,
    pub client_port: u16,
    pub server: Address,
    pub port: u16,
    pub protocol: Protocol,
    pub placement: BackendId,
}

impl Connection {
    /// The same connection, on another server.
    #[inline]
    pub(crate) fn placed(&self, on: BackendId) -> Self {
        Self { placement: BackendId { vlans: self.placement.vlans, ..on }, ..*self }
    }

    /// The outer of two tags, since a sender can choose the inner one. 0 is untagged.
    #[inline]
    pub(crate) fn vlan(&self) -> u16 {
        let vlans = self.placement.vlans;
        (if vlans > 0xfff { vlans >> 12 } else { vlans }) as u16
    }
}

/// The box or a service.
pub(crate) struct ServiceScope {
    pub(crate) limits: QuotaLimits,
    pub(crate) http: Option<bool>,
    pub(crate) pool: Option<Pool>,
    pub(crate) name: String,
}

impl ServiceScope {
    pub(crate) fn is_proxied(&self) -> bool {
        self.pool.as_ref().is_some_and(|pool| pool.routes.is_some())
    }
}

pub(crate) struct CompiledPolicy {
    /// Differs from that of the policy before.
    pub(crate) generation: u8,
    pub(crate) options: Options,
    pub(crate) limits: Vec<CompiledLimit>,
    /// For each of `limits`.
    pub(crate) plain_buckets: Vec<Option<PlainBucket>>,
    pub(crate) infos: Vec<Arc<LimitInfo>>,
    /// The limit of each lease. The first are the scopes' bandwidth, so that packets find them at once.
    pub(crate) leased: Vec<Option<LimitIndex>>,
    /// The box, then each service by its id.
    pub(crate) scopes: Vec<ServiceScope>,
    pub(crate) places: Places,
    pub(crate) service_ids: HashMap<(Address, u16, Protocol), ServiceId>,
    pub(crate) clients: Clients,
    pub(crate) rules: Rules,
    pub(crate) pools: Pools,
    pub(crate) countries: Option<Countries>,
    pub(crate) enforcing: bool,
    pub(crate) is_shared: bool,
    pub(crate) has_long_budgets: bool,
    pub(crate) counts_refused_connections: bool,
    /// Whether a request from behind a trusted proxy could be refused for who sent it.
    pub(crate) limits_some_client: bool,
    /// The [`crate::meter::Contention`] of all caps and the key table together.
    pub(crate) shortage: TimeCell,
}

impl CompiledPolicy {
    #[inline]
    pub(crate) fn limit(&self, index: LimitIndex) -> &CompiledLimit {
        &self.limits[index.index()]
    }

    #[inline]
    pub(crate) fn info(&self, index: LimitIndex) -> &Arc<LimitInfo> {
        self.info_of(self.limit(index))
    }

    #[inline]
    pub(crate) fn info_of(&self, limit: &CompiledLimit) -> &Arc<LimitInfo> {
        &self.infos[limit.info.index()]
    }

    #[inline]
    pub(crate) fn limit_id(&self, index: LimitIndex) -> LimitId {
        self.info(index).state.limit_id
    }

    pub(crate) fn limits_by_id(&self) -> HashMap<LimitId, &CompiledLimit> {
        self.limits.iter().map(|limit| (self.info_of(limit).state.limit_id, limit)).collect()
    }

    #[inline]
    pub(crate) fn scope(&self, service: ServiceId) -> &ServiceScope {
        &self.scopes[service.index()]
    }

    #[inline]
    pub(crate) fn service_of(&self, connection: &Connection) -> ServiceId {
        self.service_ids.get(&(connection.server, connection.port, connection.protocol)).copied().unwrap_or_default()
    }

    /// Where a service's own counters are.
    #[inline]
    pub(crate) fn counters_of(&self, service: ServiceId) -> InfoIndex {
        if service == ServiceId::NONE {
            InfoIndex::NONE
        } else {
            self.limit(self.scope(service).limits.open_count()).info
        }
    }

    pub(crate) fn pool_of(&self, connection: &Connection) -> Option<&Pool> {
        self.scope(self.service_of(connection)).pool.as_ref()
    }

    pub(crate) fn is_proxied(&self, connection: &Connection) -> bool {
        self.scope(self.service_of(connection)).is_proxied()
    }

    pub(crate) fn drops_overflow(&self) -> bool {
        self.options.overflow == Overflow::Drop && !self.options.dry_run
    }
}
