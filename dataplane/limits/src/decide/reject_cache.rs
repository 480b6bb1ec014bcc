//! Refusing clients that are over their own connection limits. They are put to no other limit, and
//! what was looked up for one refusal serves the next, which makes a flood cheap.

use bytemuck::Zeroable;
use ratewall_base::{Address, Error, Table};
use ratewall_shared::policy::{Protocol, QuotaKind};

use super::{ConnectionRefusal, Context, Cx, key};
use crate::ids::{InfoIndex, MeterIndex, Slot};
use crate::meter::{LimitReason, Threshold};
use crate::policy::{Connection, Counter, client_meter};
use crate::store::{Entry, KeyId, KeyTable};
use crate::telemetry::ROUND;
use crate::ticks::Ticks;

const BITS: u32 = 12;
const RATE: MeterIndex = client_meter(QuotaKind::ConnectionsPerSecond);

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

    /// Not keyed: a collision only costs the look-ups that an entry saves.
    #[inline(always)]
    fn place(self) -> usize {
        ((self.addresses ^ u64::from(self.port_and_protocol) << 40).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BITS))
            as usize
    }
}

/// A client's limits on connections, and where a refusal by them is counted.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, packed(4))]
struct ClientLimits {
    rate: Threshold,
    cap: u32,
    /// Of the cap and of the rate; `NONE` for one that is off.
    infos: [InfoIndex; 2],
    service: InfoIndex,
}

impl ClientLimits {
    /// Whether the cap is exceeded, and whether the rate is.
    #[inline(always)]
    fn judge(&self, entry: &Entry, now: Ticks) -> [bool; 2] {
        [entry.open() >= self.cap, self.infos[1] != InfoIndex::NONE && self.rate.is_passed(entry, RATE, now)]
    }

    #[inline(always)]
    fn count(&self, cx: &mut Cx<'_>, exceeded: [bool; 2]) -> Option<LimitReason> {
        let reason = match exceeded {
            [true, _] => LimitReason::Concurrency,
            [_, true] => LimitReason::Rate,
            _ => return None,
        };
        for (info, is_exceeded) in self.infos.into_iter().zip(exceeded) {
            cx.telemetry.counters.add_matches(info, 1, is_exceeded.into());
        }
        cx.telemetry.counters.add(self.service, Counter::blocked_by(reason), 1);
        Some(reason)
    }
}

/// It holds no verdict: that is read from the client's entry each time.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
struct RejectEntry {
    id: KeyId,
    key: RejectKey,
    /// The round in which it holds, counted from 1. In the next, the client must be reported again.
    round: u32,
    slot: Slot,
    limits: ClientLimits,
}

const _: () = assert!(size_of::<RejectEntry>() == 64);

fn round_of(now: Ticks) -> u32 {
    (now.0 / ROUND.0) as u32 + 1
}

/// One worker's last refusals.
pub(crate) struct RejectCache {
    entries: Table<RejectEntry>,
    /// None lasts beyond this, so that without a flood none is read.
    until: Ticks,
}

impl RejectCache {
    pub(crate) fn new() -> Result<Self, Error> {
        Ok(Self { entries: Table::new(1 << BITS)?, until: Ticks::ZERO })
    }

    pub(crate) fn clear(&mut self) {
        if !std::mem::take(&mut self.until).is_zero() {
            self.entries.iter_mut().for_each(|entry| entry.round = 0);
        }
    }

    #[inline(always)]
    pub(crate) fn is_in_use(&self, now: Ticks) -> bool {
        now < self.until
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, key: RejectKey) {
        self.entries.prefetch(key.place());
    }

    #[inline(always)]
    fn get(&self, key: RejectKey, now: Ticks) -> Option<&RejectEntry> {
        self.is_in_use(now)
            .then(|| &self.entries[key.place()])
            .filter(|entry| entry.key == key && entry.round == round_of(now))
    }

    /// If so, it fetches the client's entry.
    #[inline(always)]
    pub(crate) fn contains(&self, keys: &KeyTable, key: RejectKey, now: Ticks) -> bool {
        self.get(key, now).inspect(|entry| keys.entry(entry.slot).prefetch()).is_some()
    }

    #[inline(always)]
    pub(crate) fn reject_cached(&self, cx: &mut Cx<'_>, key: RejectKey) -> Option<LimitReason> {
        let RejectEntry { id, slot, limits, .. } = self.get(key, cx.now)?;
        limits.count(cx, cx.keys.peek_at(*slot, *id, |entry| limits.judge(entry, cx.now))?)
    }

    /// False if `reject_blocked_too` would find nothing against the client, as for nearly every forged one.
    #[inline(always)]
    pub(crate) fn may_reject(Context { policy, keys, .. }: &Context, client: Address) -> bool {
        let class = policy.clients.class(client);
        let has_entry = || keys.peek(key::of_client(client, class, policy, &keys.seed), |_| ()).is_some();
        class.block.is_some() || (class.limits.on_connections() != [None; 2] && has_entry())
    }

    pub(crate) fn reject_blocked_too(&mut self, cx: &mut Cx<'_>, connection: &Connection) -> Option<ConnectionRefusal> {
        match cx.policy.clients.class(connection.client).block.is_some_and(|id| cx.policy.limit(id).enforced) {
            true => Some(ConnectionRefusal::silent(LimitReason::Blocked)),
            false => self.reject(cx, connection),
        }
    }

    /// Looks the client up, and caches what it needed for a refusal.
    #[inline(always)]
    pub(crate) fn reject(&mut self, cx: &mut Cx<'_>, connection: &Connection) -> Option<ConnectionRefusal> {
        let Cx { policy, keys, now, .. } = *cx;
        let class = policy.clients.class(connection.client);
        let indexes = class.limits.on_connections();
        let [cap, rate] = indexes.map(|index| index.map(|index| policy.limit(index)));
        // A cluster must hear of refusals too.
        cap.or(rate).filter(|limit| limit.enforced && !limit.is_shared() && class.block.is_none())?;
        let mut limits = ClientLimits {
            rate: rate.and_then(|limit| limit.meter.bucket()).map(|bucket| bucket.gcra).unwrap_or_default().threshold(),
            cap: cap.and_then(|limit| limit.cap).unwrap_or(u32::MAX),
            infos: [cap, rate].map(|limit| limit.map_or(InfoIndex::NONE, |limit| limit.info)),
            service: InfoIndex::NONE,
        };
        let id = key::of_client(connection.client, class, policy, &keys.seed);
        let (slot, exceeded) = keys.peek(id, |entry| limits.judge(entry, now))?;
        if exceeded == [false; 2] {
            return None;
        }
        limits.service = policy.counters_of(policy.service_of(connection));
        for index in indexes.into_iter().zip(exceeded).filter_map(|(index, is_exceeded)| index.filter(|_| is_exceeded))
        {
            cx.report(connection.client, index, Ticks::ZERO);
        }
        if let Some(key) = RejectKey::of(connection) {
            self.until = Ticks((now.0 + 1).next_multiple_of(ROUND.0));
            self.entries[key.place()] = RejectEntry { id, key, round: round_of(now), slot, limits };
        }
        limits.count(cx, exceeded).map(ConnectionRefusal::silent)
    }
}
