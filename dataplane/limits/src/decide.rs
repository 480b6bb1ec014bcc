//! Admits or refuses connections, server names, requests and packets.
//!
//! Each decision lists its claims on the limits that apply, and has them granted whole or not at all.

mod charger;
mod claims;
mod connection;
mod context;
mod explain;
mod flow;
mod key;
mod leases;
mod proxies;
mod refs;
mod refusal;
mod reject_cache;
mod request;
mod response;
mod retransmits;
mod script;
mod sni;
mod traffic;

pub use charger::Charger;
use claims::{Claims, WantedKeys};
pub use connection::ConnectionRefusal;
pub(crate) use context::{Context, Cx};
pub use flow::FlowLimits;
pub(crate) use key::{MatchInput, prefetchable_client};
pub(crate) use leases::CLIENT_BANDWIDTH;
use leases::Leases;
use ratewall_base::Error;
use ratewall_script::Scripts;
use ratewall_shared::policy::QuotaKind;
pub use refs::MAX_SERVER_NAME;
pub(crate) use refs::RefList;
use refs::RefLists;
pub use refusal::RequestRefusal;
pub(crate) use reject_cache::RejectCache;
pub use reject_cache::RejectKey;
pub(crate) use request::Pending;
pub use request::{InProgress, RequestSlot, RequestVerdict};
use retransmits::RetransmitFilter;
use script::ScriptCharges;
pub use traffic::{MeterId, TrafficVerdict, Wait};

use crate::ids::Slot;
use crate::meter::Cost;
use crate::policy::CompiledPolicy;
use crate::policy::patterns::Matches;
use crate::request::View;

/// What a [`Decider`] keeps for one policy, and swaps with it.
pub(crate) struct PolicyState {
    leases: Leases,
    matches: Matches,
    name_matches: Matches,
    scripts: Option<Scripts>,
    /// The entries that count open connections, by scope.
    open_counts: Vec<Slot>,
}

impl PolicyState {
    pub(crate) fn new(policy: &CompiledPolicy) -> Result<Self, Error> {
        let scripts: Vec<_> = policy.rules.scripts.iter().collect();
        let caps = policy.scopes.iter().map(|scope| scope.limits.get(QuotaKind::MaxConnections));
        Ok(Self {
            leases: Leases::new(policy),
            matches: policy.rules.patterns.new_matches(),
            name_matches: policy.rules.name_patterns.new_matches(),
            scripts: (!scripts.is_empty()).then(|| Scripts::new(&scripts)).transpose().map_err(Error::Script)?,
            open_counts: caps.map(|cap| cap.map_or(Slot::NONE, |cap| policy.limit(cap).slot)).collect(),
        })
    }
}

pub(crate) struct Decider {
    /// Whose places it keeps. Two that share a number cost only speed.
    worker: usize,
    state: PolicyState,
    /// Where flows of the policy before are counted as open.
    previous_open_counts: Vec<Slot>,
    claims: Claims,
    wanted_keys: WantedKeys,
    refs: RefLists,
    retransmits: RetransmitFilter,
    script_charges: ScriptCharges,
    /// Room to resolve a request target.
    scratch: Vec<u8>,
}

impl Decider {
    pub(crate) fn new(state: PolicyState, worker: usize, flows: usize) -> Result<Self, Error> {
        Ok(Self {
            worker,
            state,
            previous_open_counts: Vec::new(),
            claims: Claims::new(),
            wanted_keys: WantedKeys::new(),
            refs: RefLists::new(flows)?,
            retransmits: RetransmitFilter::new()?,
            script_charges: ScriptCharges::default(),
            scratch: Vec::with_capacity(View::SCRATCH),
        })
    }

    /// Leaves in `state` what is no longer needed.
    pub(crate) fn swap_policy(&mut self, state: &mut PolicyState) {
        std::mem::swap(&mut self.state, state);
        std::mem::swap(&mut self.previous_open_counts, &mut state.open_counts);
    }

    pub(crate) fn return_leases(&mut self, cx: &mut Cx<'_>) {
        self.state.leases.give_back(cx);
    }

    #[inline]
    pub(crate) fn release_all(&mut self, cx: &Cx<'_>, list: &mut RefList) {
        *list = self.refs.release(cx, *list, RefList::EMPTY, |_| true);
    }

    #[inline(never)]
    fn settle(&mut self, cx: &Cx<'_>, cost: Cost) -> bool {
        self.claims.settle(cx, self.state.leases.all(), cost)
    }
}
