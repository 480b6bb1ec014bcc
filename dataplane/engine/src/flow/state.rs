//! A flow's states, and every transition between them. Only conntrack raises the events.

use bytemuck::Zeroable;
use ratewall_limits::Origin;

use crate::wire::{Headers, Segment, Side};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub(crate) enum State {
    Free = 0,
    /// In this state and the next, a flow that is not counted has outstayed its slot.
    SynSent,
    SynReceived,
    Established,
    /// Met in mid-stream, and so far in one direction only. Anyone can forge that.
    Unconfirmed,
    /// A side has sent FIN, or a request has been rejected.
    Closing,
    /// Silent for so long that it holds nothing. It is kept for its translation, which no packet could tell us.
    Dormant,
    /// Rejected, and we have answered its SYN ourselves, to say why.
    LocalSynReceived,
    /// The server has been reset, and we speak in its place.
    Responding,
    /// Over, but the shaper still has packets of it, or source NAT keeps it for a FIN that is resent.
    Closed,
    /// Aborted. The client hears nothing more.
    Blackholed,
    /// Aborted. Whoever sends more is reset.
    Reset,
    UdpUnanswered,
    UdpAnswered,
    /// Its opener has sent more after an answer, which is as near to a handshake as UDP comes.
    UdpAssured,
    /// Established, while its server is suspected of replying round the box. Its next reply is taken note of.
    Watched,
    /// The same, after its client has got ahead of what we have seen, and we have probed its server once or twice.
    Probed,
    ProbedAgain,
    /// Its server's replies go round the box, so we follow its client alone. Anyone can forge that.
    OneWay,
}

/// A set of states.
#[derive(Clone, Copy, Default)]
pub(crate) struct States(u32);

impl States {
    const STEADY: u32 = 1 << State::Established as u32 | 1 << State::UdpAssured as u32;
    const WATCHED: u32 = 1 << State::Watched as u32 | 1 << State::Probed as u32 | 1 << State::ProbedAgain as u32;
    const UNANSWERED: u32 =
        1 << State::Unconfirmed as u32 | 1 << State::UdpUnanswered as u32 | 1 << State::OneWay as u32;
    const STEADY_FOR_OPENER: u32 = Self::STEADY | Self::WATCHED | Self::UNANSWERED;
    const STEADY_FOR_REPLY: u32 = Self::STEADY | 1 << State::UdpAnswered as u32;

    #[inline(always)]
    pub(crate) fn add(&mut self, state: State) {
        self.0 |= Self::from(state).0;
    }

    /// Whether each is steady in one direction at least.
    #[inline(always)]
    pub(crate) fn may_be_steady(self) -> bool {
        self.0 & !(Self::STEADY_FOR_OPENER | Self::STEADY_FOR_REPLY) == 0
    }
}

impl From<State> for States {
    #[inline(always)]
    fn from(state: State) -> Self {
        Self(1 << state as u32)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Event {
    /// A datagram, or a segment that its receiver will take, from the side that opened the flow.
    FromOpener,
    /// The same from the other side.
    Reply,
    SynAck,
    /// The SYN proxy has joined the client to its server.
    Spliced,
    Fin,
    /// The server has accepted a new SYN on the same ports.
    Reopened,
    /// A translated flow has been idle for too long, and then has a packet again.
    Idle,
    Wake,
    /// A UDP flow's server has left the policy, and must show again that it answers.
    ServerRemoved,
    /// Its server is suspected of replying round the box, has been probed for that, and is believed to.
    Watch,
    Probe,
    OneWay,
    Reject,
    TakeOver,
    Close,
    Blackhole,
    Reset,
}

impl State {
    /// An event that means nothing in this state leaves it as it is.
    #[inline(always)]
    pub(super) fn after(self, event: Event) -> Self {
        use State::*;
        match (self, event) {
            (UdpUnanswered, Event::Reply) => UdpAnswered,
            (UdpAnswered, Event::FromOpener) => UdpAssured,
            (UdpAnswered | UdpAssured, Event::ServerRemoved) => UdpUnanswered,

            (SynSent, Event::SynAck) => SynReceived,
            (SynReceived, Event::FromOpener) | (SynSent, Event::Spliced) | (Unconfirmed, Event::Reply) => Established,
            (Established | Watched | Probed | ProbedAgain, Event::Fin) => Closing,
            (Established | Closing | Unconfirmed | OneWay, Event::Reopened) => SynSent,
            (Established | Closing, Event::Idle) => Dormant,
            (Dormant, Event::Wake) => Established,

            (Established, Event::Watch) => Watched,
            (Established | Watched, Event::Probe) => Probed,
            (Probed, Event::Probe) => ProbedAgain,
            (SynSent | Unconfirmed | Watched | ProbedAgain, Event::OneWay) => OneWay,
            (Watched | Probed | ProbedAgain | OneWay, Event::Reply) => Established,

            (Established | Unconfirmed | Watched | Probed | ProbedAgain, Event::Reject) => Closing,
            (Closing | LocalSynReceived | OneWay, Event::TakeOver) => Responding,
            (_, Event::Close) => Closed,
            (_, Event::Blackhole) => Blackholed,
            (_, Event::Reset) => Reset,
            _ => self,
        }
    }

    /// Whether an ordinary packet leaves it as it is.
    #[inline(always)]
    pub(crate) fn is_steady(self, is_from_opener: bool) -> bool {
        (if is_from_opener { States::STEADY_FOR_OPENER } else { States::STEADY_FOR_REPLY }) >> self as u32 & 1 != 0
    }

    #[inline(always)]
    pub(crate) fn is_udp(self) -> bool {
        matches!(self, Self::UdpUnanswered | Self::UdpAnswered | Self::UdpAssured)
    }

    /// Whether the client has shown that it receives what is sent to its address.
    #[inline]
    pub(crate) fn is_proven(self) -> bool {
        const ENDING: u32 = 1 << State::Closing as u32 | 1 << State::Closed as u32 | 1 << State::Responding as u32;
        self.is_in(States::STEADY | States::WATCHED | ENDING)
    }

    #[inline(always)]
    fn is_in(self, states: u32) -> bool {
        states >> self as u32 & 1 != 0
    }

    pub(crate) fn is_watched(self) -> bool {
        self.is_in(States::WATCHED)
    }

    /// Watched or not.
    #[inline]
    pub(crate) fn is_established(self) -> bool {
        self.is_in(1 << Self::Established as u32 | States::WATCHED)
    }

    pub(crate) fn is_unproven_udp(self) -> bool {
        matches!(self, Self::UdpUnanswered | Self::UdpAnswered)
    }

    /// Whether the responder is the client's peer.
    #[inline(always)]
    pub(crate) fn is_local(self) -> bool {
        matches!(self, Self::LocalSynReceived | Self::Responding)
    }

    /// Servers' TCP needs no proof. Nor do bare SYNs, since cookies see to those.
    #[inline]
    pub(crate) fn origin_of(self, frame: &[u8], headers: &Headers) -> Origin {
        let is_bare_syn = || Segment::parse(frame, headers).is_some_and(|segment| segment.opens() && segment.len == 0);
        let is_proven = self.is_proven()
            || (headers.is_tcp && (headers.from() == Side::Inside || (self == Self::SynSent && is_bare_syn())));
        if is_proven { Origin::Proven } else { Origin::Unproven }
    }
}
