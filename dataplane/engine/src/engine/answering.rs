//! Refusing a request: let earlier responses finish, reset the server, then speak in its place.

use ratewall_limits::Request;
use ratewall_shared::policy::{Action, Redirect};

use super::Engine;
use crate::flow::{FlowId, Stamp, State};
use crate::holdings::Holder;
use crate::http::{Answer, Cause, Chain, Phase, redirect_target};
use crate::wire::{Draft, FIN, Options, Packet, RST, Route, SYN, Segment, after, cut_payload};
use crate::{DropReason, Frame, FramePool, Side, Source};

/// With its options, this fits the segment size that every host must take (RFC 9293 section 3.7.1).
const SEGMENT: usize = 524;
/// The most that we have unacknowledged. There is no congestion control, so it is a first window.
const IN_FLIGHT: u32 = 14_600;
/// Doubled each time, so we give up after 25 s.
const RESEND_NS: u64 = 200_000_000;
const MAX_RESENDS: u8 = 6;
/// Once it has the answer, a client may be silent this long before it is reset.
const LINGER_NS: u64 = 10_000_000_000;
/// The longest that we go on discarding a refused upload.
const LONGEST_ANSWER_NS: u64 = 300_000_000_000;

impl<P: FramePool> Engine<P> {
    /// Notes what the client is to be told. If there is no room for that, it will be reset.
    pub(super) fn prepare_answer(&mut self, id: FlowId, route: Route, cause: Cause, request: Option<&Request<'_>>) {
        let holder = self.holder(id);
        if !self.answers.has_room(holder) {
            return;
        }
        let keeps_path = matches!(cause.action(), Some(Action::Redirect(Redirect { keep_path: true, .. })));
        let target = request.filter(|_| keeps_path).map_or((0, 0), |request| self.save_target(holder, request));
        let http = &mut self.http[id as usize];
        let requests = &http.streams[Side::Outside as usize];
        let number = self.answers.insert(
            holder,
            Answer {
                flow: id,
                route,
                cause,
                is_head: request.is_some_and(|request| request.method == b"HEAD"),
                target,
                cut: requests.head_start(),
                forwarded: requests.next,
                client_clock: None,
                start: 0,
                sent: 0,
                started_at: self.now,
                progress_at: self.now,
                resends: 0,
            },
        );
        http.answer = number as u32 + 1;
        self.flows[id].state = State::Closing;
    }

    fn save_target(&mut self, holder: Holder, request: &Request<'_>) -> (Chain, usize) {
        self.draft.clear();
        redirect_target(request, &mut self.draft);
        match self.saved.has_room(0, holder, self.draft.len(), true) {
            true => (self.saved.append(0, holder, 0, &self.draft), self.draft.len()),
            false => (0, 0),
        }
    }

    pub(super) fn answer_of(&mut self, id: FlowId) -> &mut Answer {
        &mut self.answers[self.http[id as usize].answer as usize - 1]
    }

    /// A client's segment from the refusal on, while the server is still there. What lies before
    /// the refused request goes on, and so does the acknowledgement, which earlier responses need.
    pub(super) fn withhold_refused(&mut self, id: FlowId, mut frame: P::Frame, mut packet: Packet, segment: &Segment) {
        if self.http[id as usize].answer == 0 {
            self.break_off(id, &Route::of(frame.bytes(), &packet), segment.seq);
            return self.discard(frame, DropReason::RequestRefused);
        }
        self.drop_early_requests(id, DropReason::RequestRefused);
        self.note_client_clock(id, &frame, &packet, segment);
        let cut = self.answer_of(id).cut;
        let keep = if after(cut, segment.seq) { cut.wrapping_sub(segment.seq).min(segment.len) } else { 0 };
        let is_capture = self.source == Source::Capture;
        if keep == 0 && (is_capture || self.is_answer_due(id)) {
            self.discard(frame, DropReason::RequestRefused);
        } else {
            if keep < segment.len || segment.has(FIN) {
                cut_payload(&mut frame, &mut packet, segment, keep);
            }
            self.forward(id, frame, &packet);
        }
        match is_capture {
            true => self.cut_off(id, State::Silenced),
            false => self.answer_if_due(id),
        }
    }

    fn note_client_clock(&mut self, id: FlowId, frame: &P::Frame, packet: &Packet, segment: &Segment) {
        let Some((clock, echo)) = segment.options(frame.bytes(), packet).timestamps else { return };
        self.answer_of(id).client_clock = Some(clock);
        let server_clock = &mut self.http[id as usize].server_clock;
        if *server_clock == 0 {
            *server_clock = echo;
        }
    }

    /// Whether the server has nothing more to hear or say, and the client has all that it said.
    fn is_answer_due(&mut self, id: FlowId) -> bool {
        let cut = self.answer_of(id).cut;
        let (tcp, http) = (&self.flows[id].tcp, &self.http[id as usize]);
        let is_between = matches!(http.streams[Side::Inside as usize].phase, Phase::Between | Phase::Seeking);
        let is_done = http.unanswered.is_empty() && is_between && !after(cut, tcp.ack(Side::Inside));
        (is_done || tcp.has_finished(Side::Inside)) && tcp.is_acknowledged(Side::Inside)
    }

    pub(super) fn answer_if_due(&mut self, id: FlowId) {
        if self.flows[id].state == State::Answering || !self.is_answer_due(id) {
            return;
        }
        let (tcp, now) = (self.flows[id].tcp, self.now);
        let (start, answer) = (tcp.next(Side::Inside), self.start_answer(id));
        let (route, forwarded) = (answer.route, answer.forwarded);
        let ending = match answer.cause.action() {
            Some(Action::Drop) => State::Silenced,
            Some(Action::Reset) => State::Reset,
            _ => State::Answering,
        };
        self.reset(&route, Side::Inside, [forwarded, tcp.ack(Side::Inside)]);
        if ending == State::Reset {
            self.generate(&route, Side::Outside, &Draft::reset(start, Some(tcp.next(Side::Outside))));
        }
        if ending != State::Answering {
            return self.cut_off(id, ending);
        }
        self.flows[id].state = State::Answering;
        self.drop_backlog(id, DropReason::RefusedConnection);
        // Reading a waiting segment later could end the inspection, and the answer with it.
        self.drop_early(id, DropReason::RefusedConnection);
        self.limiter.end_all_requests(&mut self.http[id as usize].in_progress, now);
        self.speak(id, true);
    }

    /// Our bytes follow the last that the client has had.
    pub(super) fn start_answer(&mut self, id: FlowId) -> &Answer {
        let (start, now) = (self.flows[id].tcp.next(Side::Inside), self.now);
        let answer = self.answer_of(id);
        (answer.start, answer.sent, answer.started_at, answer.progress_at) = (start, start, now, now);
        answer
    }

    pub(super) fn while_answering(&mut self, id: FlowId, frame: P::Frame, packet: &Packet, segment: &Segment) {
        let tcp = &mut self.flows[id].tcp;
        let acknowledged = tcp.ack(Side::Outside);
        if packet.from() == Side::Inside {
            if !segment.has(RST) {
                self.generate(&Route::of(frame.bytes(), packet), Side::Inside, &Draft::reset_for(segment));
            }
        } else if segment.has(RST) {
            if tcp.is_reset_by(Side::Outside, segment) {
                self.end_answer(id);
            }
        } else if !segment.has(SYN) && tcp.observe_closing(Side::Outside, segment) {
            if tcp.ack(Side::Outside) != acknowledged {
                let now = self.now;
                let answer = self.answer_of(id);
                (answer.progress_at, answer.resends) = (now, 0);
            }
            self.flows[id].seen = Stamp::at(self.now);
            self.note_client_clock(id, &frame, packet, segment);
            self.speak(id, segment.len > 0 || segment.has(FIN));
        }
        self.discard(frame, DropReason::RefusedConnection);
    }

    /// Sends what the client has room for. All that it sent is acknowledged unseen, so that a client
    /// that writes its whole upload before it reads gets to read.
    pub(super) fn speak(&mut self, id: FlowId, must_acknowledge: bool) {
        let number = self.http[id as usize].answer as usize - 1;
        let tcp = &mut self.flows[id].tcp;
        tcp.acknowledge_all(Side::Inside);
        let answer = &mut self.answers[number];
        if after(tcp.ack(Side::Outside), answer.sent) {
            answer.sent = tcp.ack(Side::Outside);
        }
        let timestamps = answer.client_clock.map(|echo| (self.http[id as usize].server_clock, echo));
        let options = Options { timestamps, ..Options::default() };
        let draft = Draft { ack: Some(tcp.next(Side::Outside)), window: u16::MAX, options, ..Draft::default() };
        let (route, before) = (answer.route, answer.sent);
        if !(tcp.has_finished(Side::Inside) && before == tcp.next(Side::Inside)) {
            self.send_answer(id, number, draft);
        }
        if must_acknowledge && self.answers[number].sent == before {
            self.generate(&route, Side::Outside, &Draft { seq: self.flows[id].tcp.next(Side::Inside), ..draft });
        }
        if self.flows[id].tcp.is_closed() {
            self.end_answer(id);
        }
    }

    /// The flow stays for a while: if the server has missed our RST, it would take a late copy of the request.
    fn end_answer(&mut self, id: FlowId) {
        self.cut_off(id, State::Reset);
    }

    fn send_answer(&mut self, id: FlowId, number: usize, draft: Draft<'_>) {
        // Taken out for the while, since the page is borrowed from an answer.
        let (mut answers, mut text) = (std::mem::take(&mut self.answers), std::mem::take(&mut self.text));
        let (answer, tcp) = (&answers[number], self.flows[id].tcp);
        let page = answer.render(&self.saved, &mut text);
        // A resend is also the probe of a closed window.
        let window = tcp.window(Side::Outside).clamp((answer.resends > 0).into(), IN_FLIGHT);
        let window_end = tcp.ack(Side::Outside).wrapping_add(window).wrapping_sub(answer.start) as usize;
        let (mut offset, total) = (answer.sent.wrapping_sub(answer.start) as usize, text.len() + page.len());
        while offset == total || offset < total.min(window_end) {
            let rest = if offset < text.len() { &text[offset..] } else { &page[offset - text.len()..] };
            let data = &rest[..rest.len().min(SEGMENT).min(window_end.saturating_sub(offset))];
            let (seq, is_last) = (answer.start.wrapping_add(offset as u32), offset + data.len() == total);
            self.generate(
                &answer.route,
                Side::Outside,
                &Draft { seq, flag: if is_last { FIN } else { 0 }, data, ..draft },
            );
            offset += data.len() + usize::from(is_last);
        }
        let sent = answer.start.wrapping_add(offset as u32);
        if after(sent, tcp.next(Side::Inside)) {
            self.flows[id].tcp.sent(Side::Inside, sent, offset > total);
        }
        answers[number].sent = sent;
        (self.answers, self.text) = (answers, text);
    }

    /// Resends what has not been acknowledged, and gives up on a client that lingers.
    #[inline]
    pub(super) fn tend_answer(&mut self, number: usize) {
        let Some(answer) = self.answers.get_mut(number) else { return };
        let (id, flow) = (answer.flow, &self.flows[answer.flow]);
        if flow.state != State::Answering {
            return;
        }
        let is_delivered = flow.tcp.has_finished(Side::Inside) && flow.tcp.is_acknowledged(Side::Inside);
        let is_overdue = !is_delivered && self.now - answer.progress_at >= RESEND_NS << answer.resends;
        if self.now - answer.started_at > LONGEST_ANSWER_NS
            || (is_delivered && flow.seen.age(self.now) > LINGER_NS)
            || (is_overdue && answer.resends == MAX_RESENDS)
        {
            let (route, numbers) = (answer.route, [flow.tcp.next(Side::Inside), flow.tcp.ack(Side::Outside)]);
            self.reset(&route, Side::Outside, numbers);
            self.cut_off(id, State::Reset);
        } else if is_overdue {
            (answer.sent, answer.progress_at) = (flow.tcp.ack(Side::Outside), self.now);
            answer.resends += 1;
            self.speak(id, false);
        }
    }
}
