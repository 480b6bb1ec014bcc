//! Reads the data of a SYN that has gone on whole (RFC 7413), if its server turns out to have taken it.

use super::{Inspection, Reread};
use crate::flow::Flow;
use crate::holdings::Holder;
use crate::packet::Packet;
use crate::wire::{SYN, Segment, Side, after};
use crate::{DropReason, FramePool, Source};

impl<P: FramePool> Inspection<'_, P> {
    /// Keeps a copy, until the handshake shows whether the SYN was real.
    #[cold]
    pub(crate) fn keep_syn_data(&mut self, packet: &Packet<P::Frame>, syn: &Segment) {
        self.restart();
        if self.flow().has(Flow::INSPECTED)
            && self.cx.reordered.has_room(Holder::UNPROVEN)
            && let Some(frame) = self.cx.egress.private_copy(packet.bytes())
        {
            let segment = Some(Segment { seq: syn.seq.wrapping_add(1), ..*syn });
            self.hold(Packet { frame, segment, since: self.cx.now, is_copy: true, ..*packet }, None);
        }
    }

    /// As `restart`, for a flow that has a segment held. The server has the client's bytes up to `accepted`.
    #[cold]
    pub(crate) fn restart_with_syn_data(&mut self, accepted: u32) {
        let held = self.cx.reordered.pop(&mut self.http.held);
        self.restart();
        let Some(packet) = held else { return };
        // If a reload has since brought a limit, it is too late to refuse what a live server has.
        let is_wanted =
            self.flow().has(Flow::INSPECTED) && !(self.flow().is_enforcing() && self.cx.source == Source::Wire);
        let Some(data) = packet.segment.filter(|data| is_wanted && data.has(SYN) && after(accepted, data.seq)) else {
            return self.cx.egress.drop_packet(packet, DropReason::ConnectionEnded);
        };
        self.http.streams[Side::Outside as usize].next = data.seq;
        self.cx.flows[self.id].tcp.sent(Side::Outside, accepted, false);
        self.http.reread = Reread::AsHttp;
        if self.flow().limits.reads_hello() {
            self.start_hello(data.seq);
            if !self.may_be_http(&packet, &data) {
                self.http.reread = Reread::AsHello;
            }
        }
        self.hold(packet, None);
    }
}
