//! Refusing clients that are over their own connection limits. They are put to no other limit, and
//! what was looked up for one refusal serves the next, which makes a flood cheap.

use bytemuck::Zeroable;
use ratewall_base::Time;
use ratewall_shared::policy::{Protocol, QuotaKind};

use super::connection::{CONNECTION_KINDS, service_of};
use super::{Connection, ConnectionRefusal, LimitReason, Limiter, key};
use crate::compile::{Bound, Tally, client_cell};
use crate::events::{ROUND, Sighting};
use crate::keys::{Entry, KeyId, Slot};
use crate::meter::{Threshold, Ticks, ticks};
use crate::{Error, Table};

const MEMO_BITS: u32 = 12;
const RATE_CELL: usize = client_cell(QuotaKind::ConnectionsPerSecond) as usize;
/// In place of the number of a limit that is off.
const OFF: u32 = u32::MAX;

/// An IPv4 client, and where it connects to.
#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(C, packed(4))]
pub struct RejectKey {
    addresses: u64,
    port_and_protocol: u32,
}

impl RejectKey {
    #[inline(always)]
    pub fn new([client, server]: [u32; 2], port: u16, protocol: Protocol) -> Self {
        let port_and_protocol = u32::from(port) | u32::from(protocol == Protocol::Tcp) << 16;
        Self { addresses: u64::from(client) | u64::from(server) << 32, port_and_protocol }
    }

    fn of(&Connection { client, server, port, protocol, .. }: &Connection) -> Option<Self> {
        (client.is_v4() && server.is_v4()).then(|| Self::new([client.0 as u32, server.0 as u32], port, protocol))
    }

    /// Not keyed: a collision only costs the look-ups that a memo saves.
    #[inline(always)]
    fn place(self) -> usize {
        ((self.addresses ^ u64::from(self.port_and_protocol) << 40).wrapping_mul(0x9e37_79b9_7f4a_7c15)
            >> (64 - MEMO_BITS)) as usize
    }
}

/// A client's limits on connections, and where a refusal by them is tallied.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, packed(4))]
struct Terms {
    rate: Threshold,
    cap: u32,
    /// The numbers of the cap and of the rate, and of the service's gauge.
    limits: [u32; 2],
    service: u32,
}

impl Terms {
    /// Whether the cap is exceeded, and whether the rate is.
    #[inline(always)]
    fn judge(&self, entry: &Entry, now: Ticks) -> [bool; 2] {
        [entry.open() >= self.cap, self.limits[1] != OFF && entry.is_spent(RATE_CELL, self.rate, now)]
    }
}

/// It holds no verdict: that is read from the client's entry each time.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
struct Memo {
    id: KeyId,
    approach: RejectKey,
    /// The round in which it holds, counted from 1. In the next, the client must be sighted again.
    round: u32,
    slot: Slot,
    terms: Terms,
}

const _: () = assert!(size_of::<Memo>() == 64);

fn round_of(now: Ticks) -> u32 {
    (now / ROUND) as u32 + 1
}

/// One worker's last refusals.
pub(super) struct Memos {
    memos: Table<Memo>,
    /// None lasts beyond this, so that without a flood none is read.
    until: Ticks,
}

impl Memos {
    pub(super) fn new() -> Result<Self, Error> {
        Ok(Self { memos: Table::new(1 << MEMO_BITS)?, until: 0 })
    }

    pub(super) fn clear(&mut self) {
        if std::mem::take(&mut self.until) > 0 {
            self.memos.iter_mut().for_each(|memo| memo.round = 0);
        }
    }

    #[inline(always)]
    fn get(&self, approach: RejectKey, now: Ticks) -> Option<&Memo> {
        (now < self.until)
            .then(|| &self.memos[approach.place()])
            .filter(|memo| memo.approach == approach && memo.round == round_of(now))
    }

    fn put(&mut self, approach: RejectKey, id: KeyId, slot: Slot, terms: Terms, now: Ticks) {
        self.until = (now + 1).next_multiple_of(ROUND);
        self.memos[approach.place()] = Memo { id, approach, round: round_of(now), slot, terms };
    }
}

impl Limiter {
    /// Whether any client has lately been refused by its own limits.
    #[inline(always)]
    pub fn is_refusing(&self, now: impl Into<Time>) -> bool {
        let now = now.into().as_nanos();
        ticks(now) < self.memos.until
    }

    #[inline(always)]
    pub fn prefetch_reject_entry(&self, approach: RejectKey) {
        self.memos.memos.prefetch(approach.place());
    }

    /// Whether [`Self::reject_cached`] is likely to refuse. If so, it fetches what that will need.
    #[inline(always)]
    pub fn has_lately_refused(&self, approach: RejectKey, now: impl Into<Time>) -> bool {
        let now = now.into().as_nanos();
        self.memos.get(approach, ticks(now)).inspect(|memo| self.keys.entry(memo.slot).prefetch()).is_some()
    }

    /// The quick form of [`Self::admit`], for a client that is still over its own limits. `None` decides nothing.
    #[inline(always)]
    pub fn reject_cached(&mut self, approach: RejectKey, now: impl Into<Time>) -> Option<LimitReason> {
        let now = now.into().as_nanos();
        let Memo { id, slot, terms, .. } = self.memos.get(approach, ticks(now))?;
        let exceeded = self.keys.peek_at(*slot, *id, |entry| terms.judge(entry, ticks(now)))?;
        self.tally_spent(terms.limits, terms.service, exceeded)
    }

    /// Refuses what [`Self::admit`] would refuse for its client's sake alone. It takes and adds nothing.
    pub fn refuse_outright(&mut self, connection: &Connection, now: impl Into<Time>) -> Option<ConnectionRefusal> {
        let now = now.into().as_nanos();
        let policy = &*self.local.policy;
        if policy.clients.class(connection.client).block.is_some_and(|id| policy.bound(id).enforced) {
            return Some(ConnectionRefusal { excess: LimitReason::Blocked, reset: false });
        }
        self.refuse_spent_client(connection, ticks(now)).map(|excess| ConnectionRefusal { excess, reset: false })
    }

    #[inline(always)]
    pub(super) fn refuse_spent_client(&mut self, connection: &Connection, now: Ticks) -> Option<LimitReason> {
        let policy = &*self.local.policy;
        let class = policy.clients.class(connection.client);
        let [cap, rate] = CONNECTION_KINDS.map(|kind| class.bounds.get(kind).map(|id| policy.bound(id)));
        // A cluster must hear of refusals too.
        cap.or(rate).filter(|bound| bound.enforced && !bound.is_shared && class.block.is_none())?;
        let mut terms = Terms {
            rate: rate.and_then(|bound| bound.meter).unwrap_or_default().threshold(),
            cap: cap.and_then(|bound| bound.cap).unwrap_or(u32::MAX),
            limits: [cap, rate].map(|bound: Option<&Bound>| bound.map_or(OFF, |bound| bound.limit)),
            service: OFF,
        };
        let id = key::of_client(connection.client, class, policy, &self.keys.seed);
        let (slot, exceeded) = self.keys.peek(id, |entry| terms.judge(entry, now))?;
        if exceeded == [false; 2] {
            return None;
        }
        terms.service = policy.gauge_of(service_of(policy, connection)).unwrap_or(OFF);
        for (limit, _) in terms.limits.into_iter().zip(exceeded).filter(|&(_, is_exceeded)| is_exceeded) {
            let (client, space) =
                (policy.clients.identify(connection.client), policy.limits[limit as usize].named.space);
            self.reporter.sight(Sighting { client, space, at: now, wait: 0 });
        }
        if let Some(approach) = RejectKey::of(connection) {
            self.memos.put(approach, id, slot, terms, now);
        }
        self.tally_spent(terms.limits, terms.service, exceeded)
    }

    #[inline(always)]
    fn tally_spent(&mut self, limits: [u32; 2], service: u32, exceeded: [bool; 2]) -> Option<LimitReason> {
        let excess = match exceeded {
            [true, _] => LimitReason::Concurrency,
            [_, true] => LimitReason::Rate,
            _ => return None,
        };
        for (limit, is_exceeded) in limits.into_iter().zip(exceeded) {
            if let Some(tallies) = self.local.tallies.get_mut(limit as usize) {
                tallies[Tally::Matched as usize] += 1;
                tallies[Tally::Exceeded as usize] += u64::from(is_exceeded);
            }
        }
        if let Some(tallies) = self.local.tallies.get_mut(service as usize) {
            tallies[Tally::blocked_by(excess) as usize] += 1;
        }
        Some(excess)
    }
}
