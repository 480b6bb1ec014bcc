//! Where a frame goes, and which flow it is likely to belong to.

use crate::context::Cx;
use crate::counters::Notice;
use crate::flow::{Flow, FlowId, Lookup};
use crate::wire::{Headers, Kind};
use crate::{FramePool, Source};

/// What is known of a frame before any state is changed.
#[derive(Clone, Copy, Default)]
pub(super) struct PacketMeta {
    pub(super) headers: Headers,
    pub(super) lookup: Lookup,
    pub(super) next: Next,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Next {
    /// To its flow, on this worker.
    #[default]
    Flow,
    /// Likewise, but it has no flow and its client has just been rejected.
    RecentlyRejected,
    Worker {
        owner: u8,
        knows_ports: bool,
    },
    Defrag,
    /// Neither TCP nor UDP.
    Bypass,
}

impl PacketMeta {
    /// For the rare frame that the engine feeds to itself.
    #[inline(never)]
    pub(super) fn of<P: FramePool>(cx: &mut Cx<P>, frame: &[u8], headers: Headers) -> Self {
        let mut meta = Self { headers, ..Self::default() };
        meta.classify(cx, frame, true);
        meta.prefetch_flow(cx);
        meta
    }

    /// Where the frame goes, and where its flow is indexed.
    #[inline(always)]
    pub(super) fn classify<P: FramePool>(&mut self, cx: &mut Cx<P>, frame: &[u8], knows_ports: bool) {
        if self.headers.kind != Kind::Unfragmented || self.headers.end as usize > frame.len() {
            self.next = self.classify_slow(cx, frame, knows_ports);
        } else {
            self.next = self.steer(cx, frame, self.headers.ports[0], knows_ports);
        }
        if self.next == Next::Flow {
            self.lookup = cx.flows.lookup_of(frame, &self.headers);
            cx.flows.prefetch_bucket(&self.lookup);
        }
    }

    #[inline(always)]
    fn steer<P: FramePool>(&self, cx: &Cx<P>, frame: &[u8], port: u16, knows_ports: bool) -> Next {
        let owner = cx.worker.other_owner(|| self.headers.addresses(frame)[0], port);
        owner.map_or(Next::Flow, |owner| Next::Worker { owner, knows_ports })
    }

    /// For what is not one whole TCP or UDP packet.
    #[cold]
    fn classify_slow<P: FramePool>(&self, cx: &mut Cx<P>, frame: &[u8], knows_ports: bool) -> Next {
        if self.headers.end as usize > frame.len() && cx.source == Source::Wire {
            cx.counters.notice(Notice::TruncatedFrame);
            return Next::Bypass;
        }
        match self.headers.kind {
            Kind::Other => Next::Bypass,
            // All fragments of a datagram first meet on one worker, to learn their ports from the first.
            Kind::FirstFragment | Kind::LaterFragment if !knows_ports => match self.steer(cx, frame, 0, false) {
                Next::Flow => Next::Defrag,
                elsewhere => elsewhere,
            },
            _ => self.steer(cx, frame, self.headers.ports[0], knows_ports),
        }
    }

    #[inline(always)]
    pub(super) fn prefetch_flow<P: FramePool>(&mut self, cx: &Cx<P>) {
        self.lookup.candidate = if self.next == Next::Flow { cx.flows.candidate(&self.lookup) } else { FlowId::NONE };
        if self.lookup.candidate != FlowId::NONE {
            cx.flows.prefetch_candidate(&self.lookup);
        } else if let Some(client) = self.headers.ipv4_client().filter(|_| self.next == Next::Flow) {
            match cx.limiter.has_lately_refused(self.headers.reject_key(), cx.now) {
                true => self.next = Next::RecentlyRejected,
                false => cx.limiter.prefetch_client_index(client),
            }
        }
    }

    /// Says whether the flow has more state: in the stages, or under rules.
    #[inline(always)]
    pub(super) fn prefetch_meters<P: FramePool>(&self, cx: &Cx<P>) -> bool {
        if self.lookup.candidate == FlowId::NONE {
            if let Some(client) = self.headers.ipv4_client().filter(|_| self.next == Next::Flow) {
                cx.limiter.prefetch_client(client);
            }
            return false;
        }
        let flow = &cx.flows[self.lookup.candidate];
        cx.limiter.prefetch_traffic(&flow.limits);
        cx.limiter.prefetch_rule_list(&flow.limits) | flow.has(Flow::INSPECTED | Flow::POOLED)
    }
}
