//! What every step of a decision can reach.

use std::sync::Arc;

use ratewall_base::{Address, Time};

use crate::ids::{LimitIndex, ServiceId, Slot};
use crate::policy::{BackendId, CompiledPolicy, Connection, Counter};
use crate::store::{KeyId, KeyTable, RefCount};
use crate::sync::Recorder;
use crate::telemetry::{ExceededEvent, Stream, Telemetry};
use crate::ticks::Ticks;

pub(crate) struct Context {
    pub(crate) policy: Arc<CompiledPolicy>,
    pub(crate) keys: Arc<KeyTable>,
    pub(crate) recorder: Arc<Recorder>,
    pub(crate) telemetry: Telemetry,
}

impl Context {
    #[inline(always)]
    pub(crate) fn at(&mut self, time: impl Into<Time>) -> Cx<'_> {
        let (Self { policy, keys, recorder, telemetry }, time) = (self, time.into());
        Cx { policy, keys, recorder, telemetry, time, now: time.into() }
    }
}

/// A [`Context`] at one moment.
pub(crate) struct Cx<'a> {
    pub(crate) policy: &'a CompiledPolicy,
    pub(crate) keys: &'a KeyTable,
    pub(crate) recorder: &'a Recorder,
    pub(crate) telemetry: &'a mut Telemetry,
    time: Time,
    pub(crate) now: Ticks,
}

impl Cx<'_> {
    /// Counts it if there is no room.
    #[inline]
    pub(super) fn pin(&mut self, id: KeyId) -> Option<Slot> {
        self.keys.pin(id, self.now).or_else(|| {
            self.count_overflow();
            None
        })
    }

    #[inline]
    pub(super) fn release(&self, slot: Slot, refs: RefCount) {
        self.keys.release(slot, refs, self.now);
    }

    #[inline(never)]
    pub(super) fn record_tokens(&self, limit: LimitIndex, slot: Slot, tokens: [u32; 2]) {
        self.recorder.record_tokens(self.policy, limit, slot, tokens, self.now);
    }

    #[inline]
    pub(super) fn count_overflow(&mut self) {
        self.telemetry.faults.key_overflows += 1;
    }

    #[inline]
    pub(crate) fn count(&mut self, limit: LimitIndex, counter: Counter, count: u64) {
        self.telemetry.counters.add(self.policy.limit(limit).info, counter, count);
    }

    #[inline]
    pub(crate) fn count_match(&mut self, limit: LimitIndex, is_exceeded: bool) {
        self.telemetry.counters.add_matches(self.policy.limit(limit).info, 1, is_exceeded.into());
    }

    #[inline]
    pub(crate) fn count_service(&mut self, service: ServiceId, counter: Counter) {
        self.telemetry.counters.add(self.policy.counters_of(service), counter, 1);
    }

    pub(crate) fn count_members(&mut self, placement: BackendId, counter: Counter, count: u64) {
        self.policy.pools.of(placement).for_each(|member| self.count(member.open_count, counter, count));
    }

    #[inline(always)]
    pub(crate) fn sample_request(&mut self, client: Address, admitted: bool) {
        if self.telemetry.samplers.is_due(Stream::Requests, 1) {
            self.sample(Stream::Requests, client, 1, admitted);
        }
    }

    pub(crate) fn sample(&mut self, stream: Stream, client: Address, size: u32, admitted: bool) -> u64 {
        self.telemetry.samplers.sample(stream, self.policy.clients.identify(client), size, admitted, self.time)
    }

    /// The samples also give the traffic of services and servers.
    pub(crate) fn sample_passed(&mut self, connection: &Connection, bytes: u32, from_client: bool) -> u64 {
        let count = self.sample(Stream::Bytes, connection.client, bytes, true);
        let service = self.policy.counters_of(self.policy.service_of(connection));
        let direction = if from_client { Counter::BytesIn } else { Counter::BytesOut };
        for (counter, count) in [(Counter::Packets, count), (direction, count * u64::from(bytes))] {
            self.count_members(connection.placement, counter, count);
            self.telemetry.counters.add(service, counter, count);
        }
        count
    }

    /// Tells the control thread that `client` is over a limit.
    #[inline]
    pub(super) fn report(&mut self, client: Address, limit: LimitIndex, wait: Ticks) {
        let (client, limit_id) = (self.policy.clients.identify(client), self.policy.limit_id(limit));
        self.telemetry.events.report(ExceededEvent { client, limit_id, at: self.now, wait });
    }
}
