//! Counts clients' packets and connections for the statistics. All but a subtraction is on a cold path.

use ratewall_limits::Connection;

use super::Engine;
use crate::counters::Total;
use crate::flow::FlowId;
use crate::wire::Packet;
use crate::{FramePool, Side};

impl<P: FramePool> Engine<P> {
    /// For a packet that the limits on traffic have passed or dropped.
    #[inline(always)]
    pub(super) fn count_packet(&mut self, id: FlowId, packet: &Packet, passed: bool) {
        if self.limiter.is_packet_due(packet.ip_len()) {
            self.sample_flow_packet(id, packet, passed);
        }
    }

    #[cold]
    #[inline(never)]
    fn sample_flow_packet(&mut self, id: FlowId, packet: &Packet, passed: bool) {
        self.sample_packet(&self.flows.connection(id), packet, passed);
    }

    #[cold]
    pub(super) fn sample_packet(&mut self, connection: &Connection, packet: &Packet, passed: bool) {
        let (bytes, from_client) = (packet.ip_len(), packet.from() == Side::Outside);
        if !passed {
            return self.limiter.sample_dropped(connection.client, bytes, self.now);
        }
        let count = self.limiter.sample_passed(connection, bytes, from_client, self.now);
        self.counters.add(Total::ClientPackets, count);
        self.counters.add(if from_client { Total::BytesIn } else { Total::BytesOut }, count * u64::from(bytes));
    }

    #[cold]
    #[inline(never)]
    pub(super) fn sample_admitted(&mut self, id: FlowId) {
        self.limiter.sample_connection(self.flows.connection(id).client, true, self.now);
    }

    /// For a connection that has no flow.
    #[inline(always)]
    pub(super) fn count_attempt(&mut self, frame: &[u8], packet: &Packet, admitted: bool) {
        if self.limiter.is_connection_due() {
            self.limiter.sample_connection(packet.addresses(frame)[0], admitted, self.now);
        }
    }
}
