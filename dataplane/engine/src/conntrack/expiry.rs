//! What the sweep does with each flow that it visits.

use std::time::Duration;

use ratewall_limits::Status;

use super::TrackedFlow;
use crate::counters::Notice;
use crate::flow::{Event, Flow, State};
use crate::packet::FlowChange;
use crate::wire::Side;
use crate::{DropReason, FramePool, Source};

/// How long a handshake is remembered after it has lost its slot: as long as hosts resend.
const LAPSED: Duration = Duration::from_secs(64);
const HALF_CLOSED: Duration = Duration::from_secs(120);
/// Well beyond the two hours after which hosts send keep-alives.
const DORMANT: Duration = Duration::from_secs(24 * 3_600);
const CLOSED: Duration = Duration::from_secs(10);
/// Late segments of a closed connection can pass for a live one, so flows met in mid-stream do not idle for long.
const MIDSTREAM: Duration = Duration::from_secs(60);
const DRAINING_SILENCE_SECONDS: u8 = 10;

impl<P: FramePool> TrackedFlow<'_, P> {
    #[inline]
    pub(crate) fn expire(&mut self) {
        if self.flow().has(Flow::INSPECTED)
            && let Some(change) = self.inspection().check_timeouts()
        {
            self.change(change);
        }
        if self.flow().is_unproven_handshake() {
            self.check_handshake();
        } else if self.flow().state() == State::Unconfirmed {
            self.check_for_replies_only();
        }
        let flow = &mut self.cx.flows[self.id];
        if flow.limits.is_blocked() && flow.limits.is_counted() {
            // Its packets are being dropped already; this frees its slot.
            flow.tcp.set_owes_reset(true);
            return if flow.is_tcp() { self.change(FlowChange::Blackhole) } else { self.renew(false) };
        }
        if flow.has(Flow::POOLED) && !self.cx.flows.is_proxied(self.id) {
            if self.refresh_backend() {
                // Its next datagram gets a server that is up.
                return self.remove();
            } else if self.cx.flows.has_source_nat(self.id) {
                self.stages.nat_ports.review(&self.cx.flows, self.id);
            }
        }
        let flow = self.flow();
        if flow.is_portless() && self.cx.nat.is_virtual(self.cx.limiter.topology(), self.cx.flows.service(self.id).0) {
            // A reload has made the address ours, so pings to it are now for us to answer.
            return self.remove();
        }
        let idle = Duration::from_nanos(flow.idle_ns(self.cx.now));
        if flow.state() == State::Free || flow.is_shaped() || idle < self.idle_timeout() {
            return;
        }
        let is_translated = flow.has(Flow::POOLED | Flow::SPLICED) && !self.cx.flows.is_proxied(self.id);
        if flow.is_half_open() && idle < LAPSED {
            self.renew(false);
        } else if is_translated && flow.is_open() && !flow.tcp.has_finished(Side::Inside) {
            self.release(DropReason::ConnectionEnded);
            self.on(Event::Idle);
        } else {
            self.remove();
        }
    }

    #[inline]
    fn idle_timeout(&self) -> Duration {
        let (flow, options) = (self.flow(), self.cx.limiter.options());
        match flow.state() {
            State::SynSent | State::SynReceived if flow.limits.is_counted() => options.half_open_timeout,
            State::SynSent | State::SynReceived => LAPSED,
            // Its server may have ended it, unseen.
            State::OneWay if flow.limits.is_counted() => options.tcp_idle_timeout.min(MIDSTREAM),
            State::Unconfirmed | State::LocalSynReceived | State::OneWay => options.half_open_timeout,
            State::Closing if flow.tcp.both_finished() => CLOSED,
            State::Closing if flow.tcp.is_finishing() => options.tcp_idle_timeout.min(HALF_CLOSED),
            State::Established | State::Closing | State::Watched | State::Probed | State::ProbedAgain => {
                options.tcp_idle_timeout.min(if flow.tcp.was_picked_up() { MIDSTREAM } else { Duration::MAX })
            }
            State::Blackholed | State::Reset if self.cx.source == Source::Capture && flow.is_tcp() => {
                options.tcp_idle_timeout
            }
            State::Blackholed if flow.is_tcp() => LAPSED,
            State::Dormant => DORMANT,
            State::Reset => CLOSED,
            State::UdpUnanswered | State::UdpAnswered | State::UdpAssured | State::Blackholed => {
                options.udp_idle_timeout
            }
            State::Closed if self.lingers() => CLOSED,
            State::Closed | State::Free => Duration::ZERO,
            // The responder has timers of its own.
            State::Responding => Duration::MAX,
        }
    }

    /// Ends a flow that anyone could have forged, if proven ones need what it holds.
    pub(crate) fn evict_if_unproven(&mut self) {
        let flow = &self.cx.flows[self.id];
        if (flow.state().is_unproven_udp() || matches!(flow.state(), State::Unconfirmed | State::OneWay))
            && flow.has(Flow::LIMITED)
            && self.cx.limiter.must_yield(&flow.limits, &self.cx.flows.connection(self.id), self.cx.now)
        {
            self.cx.counters.notice(Notice::UnprovenEvicted);
            self.remove();
        }
    }

    /// While the reassembly buffers are low, takes back its blocks if its client has over `most`.
    pub(crate) fn reclaim_buffers(&mut self, most: usize) {
        if self.cx.buffers.is_low()
            && self.flow().has(Flow::INSPECTED)
            && let Some(change) = self.inspection().reclaim_buffers(most)
        {
            self.change(change);
        }
    }

    /// Whether a pooled flow's server would get no new connection.
    pub(super) fn has_lost_its_server(&self) -> bool {
        let backend = self.cx.flows.backend(self.id);
        !backend.is_none() && self.cx.limiter.server_status(backend) != Some(Status::Up)
    }

    pub(super) fn is_server_down(&self) -> bool {
        self.cx.limiter.server_status(self.cx.flows.backend(self.id)) == Some(Status::Down)
    }

    /// Follows a server to a new MAC address. Says whether the flow is UDP whose server has gone, so that it should get another.
    fn refresh_backend(&mut self) -> bool {
        let (mut mac, mut is_listed, mut is_down) = (None, false, true);
        for backend in self.cx.limiter.topology().backends_at(self.cx.flows.server(self.id)) {
            (mac, is_listed, is_down) = (backend.mac(), true, is_down && backend.status() == Status::Down);
        }
        if let Some(mac) = mac.filter(|&mac| mac != self.cx.flows.server_mac(self.id)) {
            self.cx.flows.set_server_mac(self.id, mac);
        }
        !self.flow().is_tcp() && if is_listed { is_down || self.is_server_down() } else { self.has_fallen_silent() }
    }

    /// Nobody checks a removed server, and its client's datagrams would keep the flow alive for ever.
    fn has_fallen_silent(&mut self) -> bool {
        let flow = &mut self.cx.flows[self.id];
        let has_replied = flow.state() != State::UdpUnanswered;
        flow.set(Flow::FROM_INSIDE, false);
        flow.on(Event::ServerRemoved);
        let now = Duration::from_nanos(self.cx.now.as_nanos()).as_secs() as u8 | 1;
        let heard_at = self.cx.flows.server_heard_at(self.id);
        if has_replied || *heard_at == 0 {
            *heard_at = now;
        }
        now.wrapping_sub(*heard_at) >= DRAINING_SILENCE_SECONDS
    }
}
