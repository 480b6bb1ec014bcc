//! What a worker knows of one flow: a cache line.

mod id;
mod key;
mod state;
mod table;
mod tcp;

use bytemuck::Zeroable;
pub(crate) use id::{ByFlow, Cursor, FlowId};
use key::FlowKey;
use ratewall_base::Time;
use ratewall_limits::{FlowLimits, Limiter};
use ratewall_shared::policy::Protocol;
pub(crate) use state::{Event, State, States};
pub(crate) use table::{FlowTable, Lookup};
pub(crate) use tcp::Tcp;

use crate::wire::Side;

/// A flow's queue in the shaper.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
pub(crate) struct FlowQueueId(pub(crate) u16);

impl FlowQueueId {
    pub(crate) const NONE: Self = Self(0);
}

/// Time in steps of 8 ms. It wraps after 417 days, so only differences mean anything.
#[derive(Clone, Copy, Debug, Default, Zeroable)]
pub(crate) struct CoarseTime(u32);

impl CoarseTime {
    const SHIFT: u32 = 23;

    #[inline]
    pub(crate) fn at(now: Time) -> Self {
        Self((now.as_nanos() >> Self::SHIFT) as u32)
    }

    /// Never more than has really passed.
    #[inline]
    pub(crate) fn age_ns(self, now: Time) -> u64 {
        u64::from(Self::at(now).0.wrapping_sub(self.0).saturating_sub(1)) << Self::SHIFT
    }
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
pub(crate) struct Flow {
    key: FlowKey,
    pub(crate) limits: FlowLimits,
    pub(crate) tcp: Tcp,
    seen: CoarseTime,
    pub(crate) queue: FlowQueueId,
    state: State,
    flags: u8,
}

const _: () = assert!(size_of::<Flow>() == 64);

impl Flow {
    /// It was started from the outside, so limits apply.
    pub(crate) const LIMITED: u8 = 1;
    /// Its first packet came from the inside.
    pub(crate) const FROM_INSIDE: u8 = 1 << 1;
    pub(crate) const INSPECTED: u8 = 1 << 2;
    /// It has turned out not to be HTTP, or has stopped being so.
    pub(crate) const NOT_HTTP: u8 = 1 << 3;
    /// Inspection may be holding segments of it.
    pub(crate) const REORDERING: u8 = 1 << 4;
    /// It was opened by a SYN cookie, so its two ends count the server's bytes differently.
    pub(crate) const SPLICED: u8 = 1 << 5;
    /// A request on it is waiting for its turn.
    pub(crate) const DELAYED: u8 = 1 << 6;
    /// It has a server from a pool.
    pub(crate) const POOLED: u8 = 1 << 7;
    pub(crate) const REWRITTEN_OR_HELD: u8 = Self::SPLICED | Self::DELAYED | Self::POOLED;

    #[inline(always)]
    pub(crate) fn state(&self) -> State {
        self.state
    }

    /// For conntrack alone.
    #[inline(always)]
    pub(crate) fn on(&mut self, event: Event) {
        self.state = self.state.after(event);
    }

    /// It has had a packet that counts.
    #[inline(always)]
    pub(crate) fn touch(&mut self, now: Time) {
        self.seen = CoarseTime::at(now);
    }

    #[inline]
    pub(crate) fn idle_ns(&self, now: Time) -> u64 {
        self.seen.age_ns(now)
    }

    /// Whether it has packets waiting for bandwidth.
    #[inline]
    pub(crate) fn is_shaped(&self) -> bool {
        self.queue != FlowQueueId::NONE
    }

    #[inline]
    pub(crate) fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    #[inline]
    pub(crate) fn flags(&self) -> u8 {
        self.flags
    }

    #[inline]
    pub(crate) fn set(&mut self, flag: u8, on: bool) {
        self.flags = if on { self.flags | flag } else { self.flags & !flag };
    }

    #[inline]
    pub(crate) fn opener(&self) -> Side {
        if self.has(Self::FROM_INSIDE) { Side::Inside } else { Side::Outside }
    }

    /// Whether it is still under the policy before this one.
    #[inline(always)]
    pub(crate) fn is_stale(&self, limiter: &Limiter) -> bool {
        limiter.is_stale(&self.limits) && self.has(Self::LIMITED)
    }

    pub(crate) fn is_tcp(&self) -> bool {
        self.key.protocol() == Protocol::Tcp
    }

    /// Whether it is neither TCP nor UDP. It then has UDP's states.
    pub(crate) fn is_portless(&self) -> bool {
        matches!(self.key.protocol(), Protocol::Other(_))
    }

    /// Every host answers a ping, whoever forged it.
    pub(crate) fn can_be_proven(&self) -> bool {
        !Protocol::ICMP.covers(self.key.protocol())
    }

    /// Whether it can be forgotten at no cost to anybody.
    pub(crate) fn is_dead(&self) -> bool {
        let is_unanswered = self.is_half_open() || self.state == State::OneWay;
        let has_lapsed = is_unanswered && self.has(Self::LIMITED) && !self.limits.is_counted();
        has_lapsed
            || matches!(
                self.state,
                State::Unconfirmed
                    | State::Dormant
                    | State::LocalSynReceived
                    | State::Closed
                    | State::Blackholed
                    | State::Reset
            )
    }

    /// Whether nothing more of it may cross.
    pub(crate) fn is_rejected(&self) -> bool {
        matches!(self.state, State::LocalSynReceived | State::Responding | State::Blackholed | State::Reset)
    }

    /// Whether this look-up found it by its server's address.
    #[inline(always)]
    pub(crate) fn is_found_by_server(&self, lookup: &Lookup) -> bool {
        self.key != lookup.key
    }

    /// Whether it is TCP that both ends have open, in one direction at least.
    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        self.state.is_established() || self.state == State::Closing
    }

    #[inline]
    pub(crate) fn is_half_open(&self) -> bool {
        matches!(self.state, State::SynSent | State::SynReceived)
    }

    /// Whether it is an admitted SYN, and no more than that has come of it.
    #[inline]
    pub(crate) fn is_unproven_handshake(&self) -> bool {
        self.is_half_open() && self.flags & (Self::LIMITED | Self::SPLICED) == Self::LIMITED
    }

    #[inline]
    pub(crate) fn is_read_as_http(&self) -> bool {
        self.limits.is_http() && !self.has(Self::NOT_HTTP)
    }

    /// Whether a request or a hello on it could be rejected, so that the server must get no unread bytes.
    #[inline]
    pub(crate) fn is_enforcing(&self) -> bool {
        self.limits.is_enforcing() && (!self.has(Self::NOT_HTTP) || self.limits.reads_hello())
    }
}
