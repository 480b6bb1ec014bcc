//! All that happens because time passes or the policy changes, a little at a time.

use std::time::Duration;

use super::Engine;
use crate::flow::{Flow, FlowId, State};
use crate::{DropReason, FramePool, Side, Source, Update};

const MILLISECOND: u64 = 1_000_000;
const TICK_NS: u64 = MILLISECOND;
/// Without traffic, ticks are this far apart.
const IDLE_TICK_NS: u64 = 10 * MILLISECOND;
/// What we have sent ourselves is looked at this often, in case it must be resent.
const RESEND_ROUND_NS: u64 = 20 * MILLISECOND;
/// A tick stops resending at this many frames, so that buffers are left to receive into.
const RESENDS_PER_TICK: usize = 256;
/// Expiry visits every flow in this time, or a million a second if that takes longer.
const SHORTEST_ROUND_NS: u64 = 250 * MILLISECOND;
const NS_PER_FLOW: u64 = 1_000;
/// How many flows each poll moves to a new policy.
const RENEWALS_PER_POLL: u32 = 32;

/// How long a handshake is remembered after it has lost its slot: as long as hosts resend.
const LAPSED: Duration = Duration::from_secs(64);
const HALF_CLOSED: Duration = Duration::from_secs(120);
/// Well beyond the two hours after which hosts send keep-alives.
const DORMANT: Duration = Duration::from_secs(24 * 3_600);
const CLOSED: Duration = Duration::from_secs(10);
/// Stragglers of a closed connection can pass for a live one, so such flows do not idle for long.
const PICKED_UP: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Timers {
    ticked_at: u64,
    resend: Cursor,
    expiry: Cursor,
    pub(super) eviction: Cursor,
    /// Flows up to this number may still be under the old policy.
    stale_flows: FlowId,
}

/// Goes round a table.
#[derive(Default)]
pub(super) struct Cursor(u32);

impl Cursor {
    /// From 1 to `last`.
    #[inline]
    pub(super) fn next(&mut self, last: u32) -> u32 {
        self.0 = if self.0 >= last { 1 } else { self.0 + 1 };
        self.0
    }
}

/// How many of `count` items are due after `elapsed`, if each is visited once a `round`.
fn visits(count: u32, elapsed: u64, round: u64) -> u32 {
    (u128::from(count) * u128::from(elapsed.min(round))).div_ceil(round.into()) as u32
}

impl<P: FramePool> Engine<P> {
    /// Does what is due. Call it in every round of the loop, before the output is drained.
    #[inline]
    pub fn poll(&mut self, now: u64) {
        self.advance_to(now);
        if self.shaper.next_wake() <= self.now {
            self.serve_lanes();
        }
        if self.delays.next_wake() <= self.now {
            self.serve_delays();
        }
        if !self.is_settled() {
            self.renew_some();
        }
        if self.proxying.proxy.is_some() {
            self.run_proxy();
        }
    }

    /// When `poll` next has work.
    pub fn next_deadline(&self) -> u64 {
        let wake = self.shaper.next_wake().min(self.delays.next_wake());
        let wake = self.proxying.proxy.as_ref().map_or(wake, |proxy| wake.min(proxy.next_deadline()));
        if self.is_settled() { wake.min(self.timers.ticked_at + IDLE_TICK_NS) } else { self.now }
    }

    /// Swaps the policy, and returns the old one, which is best dropped on another thread.
    pub fn adopt(&mut self, update: Update) -> Update {
        while !self.is_settled() {
            self.renew_some();
        }
        self.timers.stale_flows = self.flows.last_id();
        let old = self.limiter.adopt(update.limits);
        self.adopt_neighbourhood();
        self.adopt_sites(update.sites.clone());
        Update { limits: old, ..update }
    }

    /// Whether every flow is under the adopted policy.
    #[inline]
    pub fn is_settled(&self) -> bool {
        self.timers.stale_flows == 0
    }

    fn renew_some(&mut self) {
        let last = self.timers.stale_flows;
        self.timers.stale_flows = last.saturating_sub(RENEWALS_PER_POLL);
        (self.timers.stale_flows + 1..=last).for_each(|id| self.renew_if_stale(id));
    }

    #[inline]
    pub(super) fn advance_to(&mut self, now: u64) {
        self.now = self.now.max(now);
        if self.now - self.timers.ticked_at >= TICK_NS {
            self.tick();
        }
    }

    #[inline(never)]
    fn tick(&mut self) {
        let elapsed = self.now - std::mem::replace(&mut self.timers.ticked_at, self.now);
        let last = self.flows.last_id();
        let round = (u64::from(last) * NS_PER_FLOW).max(SHORTEST_ROUND_NS);
        // Whoever has this much is among those who hold most.
        let most_saved = self.saved.is_low().then(|| self.saved.holdings().largest() / 2);
        let has_shortage = self.limiter.has_shortage(self.now);
        for _ in 0..visits(last, elapsed, round) {
            let id = self.timers.expiry.next(last);
            self.expire(id);
            if has_shortage {
                self.evict_if_unproven(id);
            }
            if let Some(most_saved) = most_saved {
                self.reclaim_saved(id, most_saved);
            }
        }
        if self.answers.len() > 0 || self.splices.has_calls() {
            self.resend(elapsed);
        }
        self.syn_flood.tick(self.now);
        self.expire_datagrams();
        self.poll_host();
        self.limiter.expire(self.now);
        self.limiter.tune_sampling(self.now);
    }

    fn resend(&mut self, elapsed: u64) {
        let waiting = |engine: &Self| engine.output.to.iter().map(Vec::len).sum::<usize>();
        let (count, most) = (self.answers.capacity() as u32, waiting(self) + RESENDS_PER_TICK);
        for _ in 0..visits(count, elapsed, RESEND_ROUND_NS) {
            let number = self.timers.resend.next(count) as usize - 1;
            self.tend_answer(number);
            self.tend_call(number);
            if waiting(self) >= most {
                return;
            }
        }
    }

    #[inline]
    fn expire(&mut self, id: FlowId) {
        self.renew_if_stale(id);
        if self.flows[id].has(Flow::WAITING) {
            self.expire_early(id);
        }
        if self.flows[id].has(Flow::INSPECTED) {
            self.check_deadline(id);
            if self.flows[id].ticket.reads_hello() {
                self.check_hello_deadline(id);
            }
        }
        if self.flows[id].is_unproven_handshake() {
            self.check_handshake(id);
        }
        let flow = &mut self.flows[id];
        if flow.ticket.is_blocked() && flow.ticket.is_counted() {
            // Its packets are being dropped already; this frees its slot.
            flow.tcp.set_owes_reset(true);
            return if flow.is_tcp() { self.cut_off(id, State::Silenced) } else { self.renew(id, false) };
        }
        if flow.has(Flow::POOLED) && !self.is_proxied(id) && self.tend_pooled(id) {
            // Its next datagram gets a server that is up.
            return self.remove(id);
        }
        let flow = &self.flows[id];
        let idle = Duration::from_nanos(flow.seen.age(self.now));
        if flow.state == State::Free || flow.backlog != 0 || idle < self.idle_timeout(flow) {
            return;
        }
        if flow.is_half_open() && idle < LAPSED {
            self.renew(id, false);
        } else if flow.has(Flow::POOLED | Flow::SPLICED)
            && flow.is_flowing()
            && !flow.tcp.has_finished(Side::Inside)
            && !self.is_proxied(id)
        {
            self.release(id, DropReason::ConnectionEnded);
            self.flows[id].state = State::Dormant;
        } else {
            self.remove(id);
        }
    }

    #[inline]
    fn idle_timeout(&self, flow: &Flow) -> Duration {
        let options = self.limiter.options();
        match flow.state {
            State::SynSent | State::SynAnswered if flow.ticket.is_counted() => options.half_open_timeout,
            State::SynSent | State::SynAnswered => LAPSED,
            State::Unconfirmed | State::Greeting => options.half_open_timeout,
            State::Closing if flow.tcp.both_finished() => CLOSED,
            State::Closing if flow.tcp.is_finishing() => options.tcp_idle_timeout.min(HALF_CLOSED),
            State::Established | State::Closing if flow.tcp.was_picked_up() => options.tcp_idle_timeout.min(PICKED_UP),
            State::Established | State::Closing => options.tcp_idle_timeout,
            State::Silenced | State::Reset if self.source == Source::Capture && flow.is_tcp() => {
                options.tcp_idle_timeout
            }
            State::Silenced if flow.is_tcp() => LAPSED,
            State::Dormant => DORMANT,
            State::Reset => CLOSED,
            State::UdpUnanswered | State::UdpAnswered | State::UdpAssured | State::Silenced => options.udp_idle_timeout,
            State::Closed | State::Free => Duration::ZERO,
            // Answers have timers of their own.
            State::Answering => Duration::MAX,
        }
    }
}
