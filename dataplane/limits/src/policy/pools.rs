//! Pools, in the form that choosing a server reads.

use std::net::SocketAddr;
use std::sync::Arc;

use bytemuck::Zeroable;
use hashbrown::HashMap;
use ratewall_base::{Address, MacAddr};
use ratewall_shared::policy::{Protocol, Schedule};

use super::patterns::Patterns;
use super::{Backend, Condition, QuotaLimits, Status, Topology};
use crate::ids::{LimitIndex, MemberId, Slot};
use crate::store::TurnCell;

/// Where a connection is: on which sub-service and server, and which VLAN it came by. All zeros is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
pub struct BackendId {
    pub(crate) sub: MemberId,
    pub(crate) server: MemberId,
    /// Its client's last two tags, in 12 bits each with the inner one lowest.
    pub(crate) vlans: u32,
}

impl BackendId {
    pub(crate) fn new(sub: MemberId, server: MemberId) -> Self {
        Self { sub, server, vlans: 0 }
    }

    /// The sub-service and the server, in less room.
    #[doc(hidden)]
    #[inline]
    pub fn members(self) -> [u32; 2] {
        [self.sub.0, self.server.0]
    }

    #[doc(hidden)]
    #[inline]
    pub fn from_parts([sub, server]: [u32; 2], vlans: u32) -> Self {
        Self { sub: MemberId(sub), server: MemberId(server), vlans }
    }

    #[inline]
    pub fn is_none(self) -> bool {
        self.server == MemberId::NONE
    }
}

#[derive(Clone, Copy, Debug)]
pub struct BackendChoice {
    pub placement: BackendId,
    pub server: SocketAddr,
    pub link: MacAddr,
}

impl BackendChoice {
    pub(crate) fn new(placement: BackendId, backend: &Backend) -> Self {
        Self { placement, server: backend.endpoint, link: backend.mac().unwrap_or_default() }
    }
}

pub(crate) struct Pool {
    pub(crate) schedule: Schedule,
    pub(crate) members: Vec<Arc<Member>>,
    /// Indexes of members, each as often as its weight says, evenly spread.
    pub(crate) rotation: Vec<u32>,
    /// The entry and the cell that keep the place in the rotation for all workers.
    pub(crate) turn: (Slot, TurnCell),
    /// Of a proxied service, in the order of trying.
    pub(crate) routes: Option<Vec<Route>>,
}

/// The members that have the same `when`, or have none.
pub(crate) struct Route {
    pub(crate) when: Option<Condition>,
    pub(crate) pool: Pool,
}

/// A server or a sub-service.
pub(crate) struct Member {
    /// The limit id of its open count, which stands for it across reloads.
    pub(crate) id: MemberId,
    pub(crate) name: String,
    pub(crate) weight: u32,
    pub(crate) enabled: bool,
    /// The same in every process, so that persistence outlives a restart.
    pub(crate) hash: u64,
    pub(crate) limits: QuotaLimits,
    /// Counts what is open on it, whether or not it has a cap.
    pub(crate) open_count: LimitIndex,
    pub(crate) kind: MemberKind,
}

pub(crate) enum MemberKind {
    Server(Arc<Backend>),
    Sub(Pool),
}

/// The service that a server's packets belong to, if no flow says.
pub(crate) struct ReverseNat {
    pub(crate) endpoint: SocketAddr,
    pub(crate) placement: BackendId,
    pub(crate) backend: Arc<Backend>,
}

#[derive(Default)]
pub(crate) struct Pools {
    pub(crate) members: HashMap<MemberId, Arc<Member>>,
    pub(crate) reverse_nat: HashMap<(Address, u16, Protocol), ReverseNat>,
    pub(crate) topology: Arc<Topology>,
    /// Of all routes. Apart from the rules' patterns, so that inline requests are not scanned for them.
    pub(crate) patterns: Patterns,
}

impl Pools {
    /// The sub-service, if there is one, and then the server. Either may have left the policy.
    #[inline]
    pub(crate) fn of(&self, placement: BackendId) -> impl Iterator<Item = &Member> {
        [placement.sub, placement.server]
            .into_iter()
            .filter(|&id| id != MemberId::NONE)
            .filter_map(|id| Some(&**self.members.get(&id)?))
    }

    #[inline]
    pub(crate) fn sub(&self, placement: BackendId) -> Option<&Member> {
        (placement.sub != MemberId::NONE).then(|| self.members.get(&placement.sub))?.map(|member| &**member)
    }

    /// `None` if the server is disabled or has left the policy.
    pub(crate) fn status(&self, placement: BackendId) -> Option<Status> {
        self.of(placement).take_while(|member| member.enabled).find_map(|member| match &member.kind {
            MemberKind::Server(backend) => Some(backend.status()),
            MemberKind::Sub(_) => None,
        })
    }
}
