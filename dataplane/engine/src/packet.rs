//! A packet on the slow path, and what a stage can decide about it.

use std::ops::ControlFlow;

use ratewall_base::Time;
use ratewall_limits::{Connection, Wait};

use crate::flow::FlowId;
use crate::wire::{HeaderTemplate, Headers, Kind, Options, Segment, Side, cut_payload};
use crate::{DropReason, Frame};

/// What a stage returns: the packet goes on to the next one, or its way ends in a verdict.
pub(crate) type Step<T = ()> = ControlFlow<Verdict, T>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// Out of the other port, with no more steps.
    Forward,
    Drop(DropReason),
    DropAnd(DropReason, FlowChange),
    /// To the worker that owns its flow.
    HandOver {
        owner: u8,
        knows_ports: bool,
    },
    /// It waits for the other fragments of its datagram.
    Reassemble,
    /// It waits until inspection can read it. The client is told of a `gap` before it.
    Reorder {
        gap: Option<u32>,
    },
    /// It waits behind a delayed request.
    Delay,
    /// It waits for bandwidth.
    Shape(Wait),
}

/// What a stage can ask conntrack to do with a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FlowChange {
    /// The SYN proxy has joined the client to its server.
    Establish,
    /// A request has been rejected. Our response follows the server's earlier ones.
    Reject,
    /// We speak in the server's place from now on.
    TakeOver,
    /// Abort it, and let the client hear nothing more.
    Blackhole,
    /// Abort it, and reset whoever sends more.
    Reset,
    Remove,
}

pub(crate) struct Packet<F> {
    pub(crate) frame: F,
    pub(crate) headers: Headers,
    pub(crate) flow: FlowId,
    /// Conntrack sets it for a segment that inspection or the responder is to read.
    pub(crate) segment: Option<Segment>,
    /// Its flow is closed once it has gone on.
    pub(crate) ends_flow: bool,
    /// When it began to wait. Behind a delayed request, when it may go on.
    pub(crate) since: Time,
    /// A private copy of a frame that has been sent on. It is not in the packet counters.
    pub(crate) is_copy: bool,
}

impl<F: Frame> Packet<F> {
    #[inline(always)]
    pub(crate) fn new(frame: F, headers: Headers, now: Time) -> Self {
        Self { frame, headers, flow: FlowId::NONE, segment: None, ends_flow: false, since: now, is_copy: false }
    }

    #[inline(always)]
    pub(crate) fn bytes(&self) -> &[u8] {
        self.frame.bytes()
    }

    #[inline(always)]
    pub(crate) fn from(&self) -> Side {
        self.headers.from()
    }

    /// `None` unless it is a whole TCP segment.
    #[inline(always)]
    pub(crate) fn tcp(&self) -> Option<Segment> {
        let is_segment = self.headers.is_tcp && self.headers.kind == Kind::Unfragmented;
        if is_segment { Segment::parse(self.bytes(), &self.headers) } else { None }
    }

    #[inline(always)]
    pub(crate) fn options(&self, segment: &Segment) -> Options {
        segment.options(self.bytes(), &self.headers)
    }

    #[inline(always)]
    pub(crate) fn connection(&self) -> Connection {
        self.headers.connection(self.bytes())
    }

    pub(crate) fn template(&self) -> HeaderTemplate {
        HeaderTemplate::of(self.bytes(), &self.headers)
    }

    /// Shortens it to its first `keep` bytes of data, without its FIN.
    pub(crate) fn cut_payload(&mut self, segment: &Segment, keep: u32) {
        cut_payload(&mut self.frame, &mut self.headers, segment, keep);
    }
}
