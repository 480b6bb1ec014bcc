//! Parses a burst and finds its flows.
//!
//! Each short loop reads what the one before has prefetched, and prefetches what the next will read, so that the
//! cache and TLB misses of a burst overlap.

use ratewall_base::prefetch;

use super::{BURST, fast};
use crate::context::Cx;
use crate::counters::Notice;
use crate::flow::{Flow, FlowId, Lookup};
use crate::stages::Stages;
use crate::wire::{Headers, Kind, Ports};
use crate::{Frame, FramePool, Side, Source};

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

/// Takes all of `arrivals`. `view` gives one's frame, its side, and for a fragment its datagram's ports if they are known.
#[inline(never)]
pub(super) fn run<P: FramePool, T>(
    cx: &mut Cx<P>,
    stages: &mut Stages<P>,
    metas: &mut [PacketMeta; BURST],
    arrivals: &mut Vec<T>,
    view: impl Fn(&T) -> (&P::Frame, Side, Option<Ports>),
    into_frame: impl Fn(T) -> P::Frame,
) {
    stages.proxy.note_load(arrivals.len() >= BURST);
    let mut arrivals = arrivals.drain(..);
    while arrivals.len() > 0 {
        let burst = arrivals.as_slice()[..arrivals.len().min(BURST)].iter().map(&view);
        let metas = &mut metas[..burst.len()];
        burst.clone().for_each(|(frame, ..)| prefetch(frame.bytes()));
        for (meta, (frame, from, ports)) in metas.iter_mut().zip(burst.clone()) {
            meta.headers.reparse(frame.bytes(), from);
            if let Some(ports) = ports {
                meta.headers.ports = ports;
            }
        }
        // A loop of its own: reading fields just written, in other sizes, would stall the CPU.
        for (meta, (frame, _, ports)) in metas.iter_mut().zip(burst) {
            meta.classify(cx, frame.bytes(), ports.is_some());
        }
        if cx.limiter.is_refusing(cx.now) {
            metas.iter().for_each(|meta| cx.limiter.prefetch_reject_entry(meta.headers.reject_key()));
        }
        metas.iter_mut().for_each(|meta| meta.prefetch_flow(cx));
        if metas.iter().fold(false, |any, meta| any | meta.prefetch_meters(cx)) {
            metas.iter().for_each(|meta| prefetch_stages(cx, stages, meta.lookup.candidate));
        }
        fast::run(cx, stages, metas, arrivals.by_ref().map(&into_frame));
    }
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
    fn classify<P: FramePool>(&mut self, cx: &mut Cx<P>, frame: &[u8], knows_ports: bool) {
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
    fn prefetch_flow<P: FramePool>(&mut self, cx: &Cx<P>) {
        self.lookup.candidate = if self.next == Next::Flow { cx.flows.candidate(&self.lookup) } else { FlowId::NONE };
        if self.lookup.candidate != FlowId::NONE {
            cx.flows.prefetch(self.lookup.candidate);
        } else if let Some(client) = self.headers.ipv4_client().filter(|_| self.next == Next::Flow) {
            match cx.limiter.has_lately_refused(self.headers.reject_key(), cx.now) {
                true => self.next = Next::RecentlyRejected,
                false => cx.limiter.prefetch_client_index(client),
            }
        }
    }

    /// Says whether the flow has more state, in the stages.
    #[inline(always)]
    fn prefetch_meters<P: FramePool>(&self, cx: &Cx<P>) -> bool {
        if self.lookup.candidate == FlowId::NONE {
            if let Some(client) = self.headers.ipv4_client().filter(|_| self.next == Next::Flow) {
                cx.limiter.prefetch_client(client);
            }
            return false;
        }
        let flow = &cx.flows[self.lookup.candidate];
        cx.limiter.prefetch_traffic(&flow.limits);
        flow.has(Flow::INSPECTED | Flow::POOLED)
    }
}

#[inline(always)]
fn prefetch_stages<P: FramePool>(cx: &Cx<P>, stages: &Stages<P>, id: FlowId) {
    let flow = &cx.flows[id];
    if flow.has(Flow::POOLED) {
        cx.flows.prefetch_translation(id);
    }
    if flow.has(Flow::INSPECTED) {
        stages.inspector.prefetch(id);
        cx.limiter.prefetch_requests(&flow.limits);
    }
}
