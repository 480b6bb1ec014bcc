//! Refusing a connection with an HTTP answer: we shake hands ourselves, and wait for the request.

use bytemuck::Zeroable;
use ratewall_limits::{ConnectionRefusal, RequestRefusal};

use super::{Engine, Staged};
use crate::flow::{Flow, FlowId, State};
use crate::holdings::Holder;
use crate::http::{Cause, Http};
use crate::wire::{ACK, Draft, Options, Packet, RST, Route, SAFE_SEGMENT, SYN, Segment};
use crate::{DropReason, Frame, FramePool, Side, Source};

impl<P: FramePool> Engine<P> {
    pub(super) fn can_greet(&self) -> bool {
        self.source == Source::Wire && self.splices.redeeming.is_none() && self.answers.has_room(Holder::UNPROVEN)
    }

    pub(super) fn greet(
        &mut self,
        frame: P::Frame,
        staged: &Staged,
        syn: &Segment,
        refusal: ConnectionRefusal,
        answer: RequestRefusal,
    ) {
        let (packet, reason) = (&staged.packet, self.count_refusal(refusal));
        self.count_attempt(frame.bytes(), packet, false);
        self.syn_flood.note_refused(self.now);
        if let Some(id) = self.add_flow(&frame, staged, State::Greeting, None) {
            self.start_tcp(id, &frame, packet, syn);
            let seq = self.flows.seed.mix(syn.seq.into(), self.now) as u32;
            let ours =
                Segment { seq, ack: syn.seq.wrapping_add(1), len: 0, flags: SYN | ACK, window: u16::MAX, ..*syn };
            self.flows[id].tcp.answer(Side::Inside, &ours, &Options::default());
            self.flows[id].set(Flow::INSPECTED, true);
            self.http[id as usize] = Http::zeroed();
            self.prepare_answer(id, Route::of(frame.bytes(), packet), Cause::Limit(answer), None);
            self.flows[id].state = State::Greeting;
            self.answer_syn(id);
        }
        self.discard(frame, reason);
    }

    fn answer_syn(&mut self, id: FlowId) {
        let (tcp, route) = (self.flows[id].tcp, self.answer_of(id).route);
        let (seq, ack) = (tcp.next(Side::Inside).wrapping_sub(1), Some(tcp.ack(Side::Inside)));
        let options = Options { max_segment: Some(SAFE_SEGMENT), ..Options::default() };
        self.generate(
            &route,
            Side::Outside,
            &Draft { seq, ack, flag: SYN, window: u16::MAX, options, ..Draft::default() },
        );
    }

    pub(super) fn while_greeting(&mut self, id: FlowId, frame: P::Frame, packet: &Packet, segment: &Segment) {
        let tcp = &mut self.flows[id].tcp;
        // Only who has seen our SYN-ACK can acknowledge it.
        let is_request =
            segment.ack == tcp.next(Side::Inside) && segment.seq == tcp.next(Side::Outside) && segment.len > 0;
        match packet.from() {
            Side::Inside => {}
            Side::Outside if segment.opens() => self.answer_syn(id),
            Side::Outside if segment.has(RST) && tcp.is_reset_by(Side::Outside, segment) => self.remove(id),
            Side::Outside if is_request && !segment.has(SYN | RST) && tcp.observe_closing(Side::Outside, segment) => {
                self.answer_of(id).is_head = segment.data(frame.bytes()).starts_with(b"HEAD ");
                self.start_answer(id);
                self.flows[id].state = State::Answering;
                self.speak(id, true);
            }
            Side::Outside => {}
        }
        self.discard(frame, DropReason::RefusedConnection);
    }
}
