//! Counts clients' packets and connections for the statistics. All but a subtraction is on a cold path.

use ratewall_limits::Connection;

use super::Cx;
use crate::FramePool;
use crate::counters::Total;
use crate::flow::FlowId;
use crate::wire::{Headers, Side};

impl<P: FramePool> Cx<P> {
    /// For a packet that the limits on traffic have passed or dropped.
    #[inline(always)]
    pub(crate) fn count_packet(&mut self, id: FlowId, headers: &Headers, passed: bool) {
        if self.limiter.is_packet_due(headers.ip_len()) {
            self.sample_flow_packet(id, headers, passed);
        }
    }

    #[cold]
    #[inline(never)]
    fn sample_flow_packet(&mut self, id: FlowId, headers: &Headers, passed: bool) {
        self.sample_packet(&self.flows.connection(id), headers, passed);
    }

    #[cold]
    pub(crate) fn sample_packet(&mut self, connection: &Connection, headers: &Headers, passed: bool) {
        let (bytes, from_client) = (headers.ip_len(), headers.from() == Side::Outside);
        if !passed {
            return self.limiter.sample_dropped(connection.client, bytes, self.now);
        }
        let count = self.limiter.sample_passed(connection, bytes, from_client, self.now);
        self.counters.add(Total::ClientPackets, count);
        self.counters.add(if from_client { Total::BytesIn } else { Total::BytesOut }, count * u64::from(bytes));
    }

    #[inline]
    pub(crate) fn count_admission(&mut self, id: FlowId) {
        self.counters.add(Total::Admitted, 1);
        if self.limiter.is_connection_due() {
            self.sample_admitted(id);
        }
    }

    #[cold]
    #[inline(never)]
    fn sample_admitted(&mut self, id: FlowId) {
        self.limiter.sample_connection(self.flows.connection(id).client, true, self.now);
    }

    /// For a new connection on an old flow's ports.
    pub(crate) fn count_refused_reopening(&mut self, id: FlowId) {
        if self.limiter.is_connection_due() {
            self.limiter.sample_connection(self.flows.client(id).0, false, self.now);
        }
    }

    /// For a connection that has no flow.
    #[inline(always)]
    pub(crate) fn count_attempt(&mut self, frame: &[u8], headers: &Headers, admitted: bool) {
        if self.limiter.is_connection_due() {
            self.limiter.sample_connection(headers.addresses(frame)[0], admitted, self.now);
        }
    }
}
