//! What a worker knows of one flow: a cache line.

mod table;
mod tcp;

use std::net::SocketAddr;

use bytemuck::Zeroable;
use ratewall_limits::{Address, Limiter, Origin, Seed, Ticket};
use ratewall_shared::policy::Protocol;
pub(crate) use table::{Flows, Place};
pub(crate) use tcp::Tcp;

use crate::Side;
use crate::wire::{Packet, Ports, Segment};

/// A flow's number in its worker's table. 0 is none.
pub(crate) type FlowId = u32;

/// The same in both directions. For IPv6 it has a hash of the addresses, which are kept apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
pub(crate) struct FlowKey {
    addresses: u64,
    rest: u64,
}

impl FlowKey {
    const IN_USE: u64 = 1 << 56;
    const TCP: u64 = 1 << 57;
    const IPV6: u64 = 1 << 58;

    #[inline(always)]
    pub(crate) fn of(frame: &[u8], packet: &Packet, seed: &Seed) -> Self {
        let ports = u64::from(packet.ports[0]) | u64::from(packet.ports[1]) << 16;
        let rest = ports | u64::from(packet.vlans) << 32 | Self::IN_USE | if packet.is_tcp { Self::TCP } else { 0 };
        if packet.is_ipv6 {
            return Self { addresses: hash_pair(packet.addresses(frame), seed), rest: rest | Self::IPV6 };
        }
        let [outside, inside] = packet.ipv4_addresses();
        Self { addresses: u64::from(outside) | u64::from(inside) << 32, rest }
    }

    /// The key of the same client's flow to another endpoint.
    pub(crate) fn with_inside(&self, outside: Address, inside: SocketAddr, seed: &Seed) -> Self {
        let address = Address::from(inside.ip());
        let addresses = match self.is_ipv6() {
            true => hash_pair([outside, address], seed),
            false => u64::from(outside.0 as u32) | (address.0 as u64) << 32,
        };
        Self { addresses, rest: self.rest & !0xffff_0000 | u64::from(inside.port()) << 16 }
    }

    #[inline]
    fn is_ipv6(&self) -> bool {
        self.rest & Self::IPV6 != 0
    }

    fn ports(&self) -> Ports {
        [self.rest as u16, (self.rest >> 16) as u16]
    }

    #[inline(always)]
    fn inside(&self, ipv6: impl FnOnce() -> u128) -> (Address, u16) {
        (if self.is_ipv6() { Address(ipv6()) } else { Address::v4((self.addresses >> 32) as u32) }, self.ports()[1])
    }

    fn protocol(&self) -> Protocol {
        if self.rest & Self::TCP != 0 { Protocol::Tcp } else { Protocol::Udp }
    }
}

#[inline]
fn hash_pair(addresses: [Address; 2], seed: &Seed) -> u64 {
    let [outside, inside] = addresses.map(|address| seed.mix(address.0 as u64, (address.0 >> 64) as u64));
    outside ^ inside.rotate_left(1)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub(crate) enum State {
    Free = 0,
    /// In this state and the next, a flow whose ticket is not counted has outstayed its slot.
    SynSent,
    SynAnswered,
    Established,
    /// Met in mid-stream, and so far in one direction only. Anyone can forge that.
    Unconfirmed,
    /// A side has sent FIN, or a request has been refused.
    Closing,
    /// Silent for so long that it holds nothing. It is kept for its server or its splice, which no packet could tell us.
    Dormant,
    /// Refused, and we have answered its SYN ourselves, to say why.
    Greeting,
    /// The server has been reset, and we speak in its place.
    Answering,
    /// Over, but the shaper still has packets of it.
    Closed,
    /// Cut off. The client hears nothing more.
    Silenced,
    /// Cut off. Whoever sends more is reset.
    Reset,
    UdpUnanswered,
    UdpAnswered,
    /// Its opener has sent more after an answer, which is as near to a handshake as UDP comes.
    UdpAssured,
}

impl State {
    /// Whether the client has shown that it receives what is sent to its address.
    #[inline]
    pub(crate) fn is_proven(self) -> bool {
        matches!(self, Self::Established | Self::Closing | Self::Closed | Self::Answering | Self::UdpAssured)
    }

    pub(crate) fn is_unproven_udp(self) -> bool {
        matches!(self, Self::UdpUnanswered | Self::UdpAnswered)
    }

    /// Servers' TCP needs no proof. Nor do bare SYNs, since cookies see to those.
    #[inline]
    pub(crate) fn origin_of(self, frame: &[u8], packet: &Packet) -> Origin {
        let is_bare_syn = || Segment::parse(frame, packet).is_some_and(|segment| segment.opens() && segment.len == 0);
        let is_proven = self.is_proven()
            || (packet.is_tcp && (packet.from() == Side::Inside || (self == Self::SynSent && is_bare_syn())));
        if is_proven { Origin::Proven } else { Origin::Unproven }
    }
}

/// Coarse time, in steps of 8 ms. It wraps after 417 days, so only differences mean anything.
#[derive(Clone, Copy, Debug, Default, Zeroable)]
pub(crate) struct Stamp(u32);

impl Stamp {
    const SHIFT: u32 = 23;

    #[inline]
    pub(crate) fn at(now: u64) -> Self {
        Self((now >> Self::SHIFT) as u32)
    }

    /// In nanoseconds, and never more than has really passed.
    #[inline]
    pub(crate) fn age(self, now: u64) -> u64 {
        u64::from(Self::at(now).0.wrapping_sub(self.0).saturating_sub(1)) << Self::SHIFT
    }
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
pub(crate) struct Flow {
    key: FlowKey,
    pub(crate) ticket: Ticket,
    pub(crate) tcp: Tcp,
    pub(crate) seen: Stamp,
    /// Its queue in the shaper; 0 is none.
    pub(crate) backlog: u16,
    pub(crate) state: State,
    flags: u8,
}

const _: () = assert!(size_of::<Flow>() == 64);

impl Flow {
    /// It was started from the outside, so limits apply and it has a ticket.
    pub(crate) const LIMITED: u8 = 1;
    /// Its first packet came from the inside.
    pub(crate) const FROM_INSIDE: u8 = 1 << 1;
    pub(crate) const INSPECTED: u8 = 1 << 2;
    /// It has turned out not to be HTTP, or has stopped being so.
    pub(crate) const OPAQUE: u8 = 1 << 3;
    /// Inspection may be holding frames of it, which time out.
    pub(crate) const WAITING: u8 = 1 << 4;
    /// It was opened by a SYN cookie, so its two ends count the server's bytes differently.
    pub(crate) const SPLICED: u8 = 1 << 5;
    /// A request on it is waiting for its turn.
    pub(crate) const DELAYED: u8 = 1 << 6;
    /// It has a server from a pool.
    pub(crate) const POOLED: u8 = 1 << 7;
    /// Those under which a packet is changed or held as it leaves.
    pub(crate) const SPECIAL: u8 = Self::SPLICED | Self::DELAYED | Self::POOLED;

    #[inline]
    pub(crate) fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// Whether its packets need only be charged and sent.
    #[inline(always)]
    pub(crate) fn is_plainly_limited(&self) -> bool {
        self.flags & (Self::LIMITED | Self::SPECIAL) == Self::LIMITED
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
        limiter.is_stale(&self.ticket) && self.has(Self::LIMITED)
    }

    pub(crate) fn is_tcp(&self) -> bool {
        self.key.protocol() == Protocol::Tcp
    }

    /// Whether it can be forgotten at no cost to anybody.
    pub(crate) fn is_dead(&self) -> bool {
        let has_lapsed = self.is_half_open() && self.has(Self::LIMITED) && !self.ticket.is_counted();
        has_lapsed
            || matches!(
                self.state,
                State::Unconfirmed | State::Dormant | State::Greeting | State::Closed | State::Silenced | State::Reset
            )
    }

    /// Whether nothing more of it may cross.
    pub(crate) fn is_refused(&self) -> bool {
        matches!(self.state, State::Greeting | State::Answering | State::Silenced | State::Reset)
    }

    /// Whether a packet with this key found it by its server's address.
    pub(crate) fn is_found_by_server(&self, key: &FlowKey) -> bool {
        self.key != *key
    }

    /// Whether it is TCP that both ends have open, in one direction at least.
    #[inline]
    pub(crate) fn is_flowing(&self) -> bool {
        matches!(self.state, State::Established | State::Closing)
    }

    #[inline]
    pub(crate) fn is_half_open(&self) -> bool {
        matches!(self.state, State::SynSent | State::SynAnswered)
    }

    /// Whether it is an admitted SYN, and no more than that has come of it.
    #[inline]
    pub(crate) fn is_unproven_handshake(&self) -> bool {
        self.is_half_open() && self.flags & (Self::LIMITED | Self::SPLICED) == Self::LIMITED
    }

    #[inline]
    pub(crate) fn is_read_as_http(&self) -> bool {
        self.ticket.is_http() && !self.has(Self::OPAQUE)
    }

    /// Whether a request or a hello on it could be refused, so that the server must get no unread bytes.
    #[inline]
    pub(crate) fn is_guarded(&self) -> bool {
        self.ticket.is_guarded() && (!self.has(Self::OPAQUE) || self.ticket.reads_hello())
    }
}
