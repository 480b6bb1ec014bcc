//! Where a frame goes, and which flow it is likely to belong to.

use crate::context::Cx;
use crate::counters::Notice;
use crate::flow::{FlowId, FlowTable, Lookup};
use crate::shaper::Charge;
use crate::wire::{Headers, Kind, Ports, Side};
use crate::{FramePool, Source};

/// What is known of a frame before any state is changed.
#[derive(Clone, Copy, Default)]
pub(super) struct PacketMeta {
    pub(super) headers: Headers,
    pub(super) lookup: Lookup,
    pub(super) next: Next,
    /// `Passed`, except while the fast path has a packet that it is about to drop.
    pub(super) charge: Charge,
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
    /// It belongs to no flow.
    Bypass,
}

impl PacketMeta {
    /// For the rare frame that the engine feeds to itself.
    #[inline(never)]
    pub(super) fn of<P: FramePool>(cx: &mut Cx<P>, frame: &[u8], headers: Headers) -> Self {
        let mut meta = Self { headers, ..Self::default() };
        meta.look_up(&cx.flows, frame);
        meta.classify(cx, frame, true);
        meta
    }

    /// Reads the headers. For a whole packet, it also finds where the flow is indexed.
    #[inline(always)]
    pub(super) fn parse(&mut self, flows: &FlowTable, frame: &[u8], from: Side, ports: Option<Ports>) {
        let is_plain = ports.is_none()
            && Headers::if_plain(
                frame,
                from,
                #[inline(always)]
                |headers| {
                    let lookup = flows.lookup_of(frame, &headers);
                    flows.prefetch_bucket(&lookup);
                    (self.headers, self.lookup) = (headers, lookup);
                },
            );
        if !is_plain {
            self.parse_slowly(flows, frame, from, ports);
        }
    }

    #[cold]
    #[inline(never)]
    fn parse_slowly(&mut self, flows: &FlowTable, frame: &[u8], from: Side, ports: Option<Ports>) {
        self.headers = Headers::parse(frame, from);
        self.headers.ports = ports.unwrap_or(self.headers.ports);
        self.lookup = if self.headers.is_whole(frame) { flows.lookup_of(frame, &self.headers) } else { Lookup::NONE };
        flows.prefetch_bucket(&self.lookup);
    }

    #[inline(always)]
    pub(super) fn prefetch_flow(&mut self, flows: &FlowTable) {
        self.lookup.candidate = flows.candidate(&self.lookup);
        flows.prefetch_candidate(&self.lookup);
    }

    fn look_up(&mut self, flows: &FlowTable, frame: &[u8]) {
        self.lookup = flows.lookup_of(frame, &self.headers);
        self.lookup.candidate = flows.candidate(&self.lookup);
    }

    /// Where the frame goes. The fast path need not ask, since a flow is only in its owner's table.
    #[inline(always)]
    pub(super) fn classify<P: FramePool>(&mut self, cx: &mut Cx<P>, frame: &[u8], knows_ports: bool) {
        if self.headers.is_whole(frame) {
            self.next = self.steer(cx, frame, self.headers.ports[0], knows_ports);
            return;
        }
        self.next = self.classify_slow(cx, frame, knows_ports);
        if self.next == Next::Flow {
            self.look_up(&cx.flows, frame);
        }
    }

    #[inline(always)]
    fn steer<P: FramePool>(&self, cx: &Cx<P>, frame: &[u8], port: u16, knows_ports: bool) -> Next {
        let owner = cx.worker.other_owner(|| self.headers.addresses(frame)[0], port);
        owner.map_or(Next::Flow, |owner| Next::Worker { owner, knows_ports })
    }

    /// For what is not one whole packet of a flow.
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

    /// Whether it is IPv4 from a client, and has no flow here yet.
    #[inline(always)]
    pub(super) fn may_open_flow(&self) -> bool {
        self.next == Next::Flow && self.lookup.candidate == FlowId::NONE && self.headers.ipv4_client().is_some()
    }

    #[inline(always)]
    pub(super) fn prefetch_client_index<P: FramePool>(&mut self, cx: &Cx<P>) {
        if cx.limiter.has_lately_refused(self.headers.reject_key(), cx.now) {
            self.next = Next::RecentlyRejected;
        } else if let Some(client) = self.headers.ipv4_client() {
            cx.limiter.prefetch_client_index(client);
        }
    }

    #[inline(always)]
    pub(super) fn prefetch_client<P: FramePool>(&self, cx: &Cx<P>) {
        if let Some(client) = self.headers.ipv4_client().filter(|_| self.next == Next::Flow) {
            cx.limiter.prefetch_client(client);
        }
    }
}
