//! A worker's samples of who sends what. Each `is_…_due` that says yes is followed by its `sample_…`.

use super::connection::service_of;
use super::{Connection, Limiter};
use crate::Address;
use crate::compile::Tally;
use crate::sampling::{Sample, Stream};
use ratewall_base::Time;

impl Limiter {
    #[inline(always)]
    pub fn is_connection_due(&mut self) -> bool {
        self.samplers[Stream::Connections as usize].is_due(1)
    }

    #[inline(always)]
    pub fn is_packet_due(&mut self, bytes: u32) -> bool {
        self.samplers[Stream::Bytes as usize].is_due(bytes)
    }

    pub fn sample_connection(&mut self, client: Address, admitted: bool, now: impl Into<Time>) {
        let now = now.into().as_nanos();
        self.sample(Stream::Connections, client, 1, admitted, now);
    }

    /// For a packet that was passed on. Returns how many like it the sample stands for.
    pub fn sample_passed(
        &mut self,
        connection: &Connection,
        bytes: u32,
        from_client: bool,
        now: impl Into<Time>,
    ) -> u64 {
        let now = now.into().as_nanos();
        let count = self.sample(Stream::Bytes, connection.client, bytes, true, now);
        let policy = &*self.local.policy;
        let service = Some(usize::from(service_of(policy, connection))).filter(|&service| service != 0);
        let members = policy.pools.of(connection.placement).map(|member| member.gauge);
        for gauge in members.chain(service.map(|service| policy.scopes[service].bounds.gauge())) {
            let tallies = &mut self.local.tallies[policy.bound(gauge).limit as usize];
            tallies[Tally::Packets as usize] += count;
            tallies[if from_client { Tally::BytesIn } else { Tally::BytesOut } as usize] += count * u64::from(bytes);
        }
        count
    }

    pub fn sample_dropped(&mut self, client: Address, bytes: u32, now: impl Into<Time>) {
        let now = now.into().as_nanos();
        self.sample(Stream::Bytes, client, bytes, false, now);
    }

    #[inline(always)]
    pub(super) fn count_request(&mut self, client: Address, admitted: bool, now: u64) {
        if self.samplers[Stream::Requests as usize].is_due(1) {
            self.sample(Stream::Requests, client, 1, admitted, now);
        }
    }

    pub(super) fn switch_samplers(&mut self) {
        let is_on = self.options().top_clients;
        self.samplers.iter_mut().for_each(|sampler| sampler.switch(is_on));
    }

    #[cold]
    #[inline(never)]
    fn sample(&mut self, stream: Stream, client: Address, size: u32, admitted: bool, now: u64) -> u64 {
        let count = self.samplers[stream as usize].pick(size, now);
        let (client, second) = (self.local.policy.clients.identify(client), (now / 1_000_000_000) as u32);
        self.samples.push(Sample { client, second, count, size, stream, admitted });
        count.into()
    }
}
