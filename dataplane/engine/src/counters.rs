//! A worker's counters. Each is declared once, here, with its name in the statistics.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use ratewall_limits::{ConnectionRefusal, LimitReason, RequestVerdict};

macro_rules! named_counters {
    ($(#[$doc:meta])* $vis:vis enum $kind:ident { $($(#[$item_doc:meta])* $item:ident => $name:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        $vis enum $kind { $($(#[$item_doc])* $item,)* }

        impl $kind {
            pub(crate) const NAMES: &[&str] = &[$($name,)*];
        }
    };
}

named_counters! {
    pub enum DropReason {
        ConnectionRate => "connection_rate",
        ConnectionConcurrency => "connection_concurrency",
        RequestRefused => "request_refused",
        /// The rest of a connection that was refused or cut off.
        RefusedConnection => "refused_connection",
        Blocked => "blocked",
        /// A failing response that a scan rule withheld.
        Scanning => "scanning",
        /// This and the next: sent behind a delayed request.
        DelayFull => "delay_full",
        DelayDuplicate => "delay_duplicate",
        NoServer => "no_server",
        /// For one of our addresses, but for no service.
        NotServed => "not_served",
        /// Translated, it would pass for another flow's.
        PoolConflict => "pool_conflict",
        /// For the box itself.
        Answered => "answered",
        /// Taken in by the proxy, as a server would take it.
        Proxied => "proxied",
        /// Part of a handshake that we made in its receiver's place.
        SynCookie => "syn_cookie",
        /// Policed.
        Bandwidth => "bandwidth",
        ShaperFull => "shaper_full",
        ShaperTimeout => "shaper_timeout",
        TableFull => "table_full",
        /// This and the next: data that the server would not take, where requests are limited.
        BadChecksum => "bad_checksum",
        OutOfWindow => "out_of_window",
        /// We and the server could have read the stream differently.
        AmbiguousHttp => "ambiguous_http",
        AmbiguousTls => "ambiguous_tls",
        CleartextHttp2 => "cleartext_http2",
        /// No room to keep a segment or a head until it can be read. The sender will resend.
        InspectionFull => "inspection_full",
        /// Held for earlier segments or fragments that never came.
        ReassemblyTimeout => "reassembly_timeout",
        /// A fragment of a TCP segment, sent on as whole segments instead.
        Reassembled => "reassembled",
        BadFragment => "bad_fragment",
        /// Still queued when its connection ended.
        ConnectionEnded => "connection_ended",
        /// A frame of our own for which there was no buffer.
        NoBuffer => "no_buffer",
        TxFull => "tx_full",
        HandoffFull => "handoff_full",
        Oversize => "oversize",
        /// A new connection to a proxied service, while the process is stopping.
        Draining => "draining",
        /// Arrived on a member that its bond does not use.
        InactiveMember => "inactive_member",
        /// LACP's own frames end at an LACP bond, whichever side they come from.
        Lacp => "lacp",
        /// No pair or member that could have sent it is up.
        NoLink => "no_link",
        /// This and the next four: in routed mode. Not for our MAC address and one of our VLANs, or nothing to route.
        NotForUs => "not_for_us",
        TtlExpired => "ttl_expired",
        /// To its destination, or back to its source.
        NoRoute => "no_route",
        /// Its next hop does not answer.
        NoNeighbour => "no_neighbour",
        /// From the outside, with a source that is ours, inside, or no host's.
        SpoofedSource => "spoofed_source",
        /// Source NAT has no port left towards any of the service's servers, or none for this client.
        NatPortsExhausted => "nat_ports_exhausted",
    }
}

named_counters! {
    pub(crate) enum Notice {
        /// The sender left the checksum to an offload that never ran.
        UnfinishedChecksum => "unfinished_checksum",
        BadChecksum => "bad_checksum",
        TruncatedFrame => "truncated_frame",
        /// A flow that carries other packets, which no limit sees.
        Tunnel => "tunnel",
        /// A frame with a wrapper that we cannot read through.
        UnreadLinkLayer => "unread_link_layer",
        /// A segment of our own that was not sent, since its flow had shown no link header for that direction.
        NoReturnLabel => "no_return_label",
        /// Another host claims one of our addresses.
        AddressConflict => "address_conflict",
        /// A host asks for one of our addresses on another port or VLAN than the one that has it.
        WrongLink => "wrong_link",
        NotHttp => "not_http",
        CleartextHttp2 => "cleartext_http2",
        MalformedHello => "malformed_hello",
        HelloTimeout => "hello_timeout",
        /// Inspection lost its place in a stream, and looks for the next message.
        LostFraming => "lost_framing",
        ConflictingLength => "conflicting_length",
        MalformedHead => "malformed_head",
        MalformedChunk => "malformed_chunk",
        ChangedRetransmission => "changed_retransmission",
        UrgentData => "urgent_data",
        HeadTooLarge => "head_too_large",
        /// Its client held most of the room for copies when that ran low.
        InspectionEvicted => "inspection_evicted",
        /// Its source had not proved its address, and one that had needed its slot or its key.
        UnprovenEvicted => "unproven_evicted",
        /// A flow that was unproven or long idle gave its source NAT port to a new one.
        NatPortReclaimed => "nat_port_reclaimed",
        HeadTimeout => "head_timeout",
        BodyTimeout => "body_timeout",
        /// The proxy's peer took nothing for too long.
        StalledTransfer => "stalled_transfer",
        /// A proxied connection that a panic in a library has cost.
        ProxyPanic => "proxy_panic",
        /// This and the next two: ended or refused, since its client held most of that when it ran out.
        ProxyMemoryFull => "proxy_memory_full",
        ProxyClientsFull => "proxy_clients_full",
        ProxyServersFull => "proxy_servers_full",
        /// Of TLS or HTTP/2, for a request or a health check.
        ServerHandshakeFailed => "server_handshake_failed",
        /// A fragment whose datagram's first fragment never came.
        OrphanFragment => "orphan_fragment",
        /// A request or a server name took more work to judge than one may.
        WorkOverrun => "work_overrun",
        /// A trusted proxy did not say whose request it sent.
        UnnamedClient => "unnamed_client",
        UntrustedProxyHeader => "untrusted_proxy_header",
        MalformedProxyHeader => "malformed_proxy_header",
        /// Its server's replies go round the box, so it is followed by its client's half.
        OneWayConnection => "one_way_connection",
        /// Its client's packets go round the box.
        RepliesOnlyConnection => "replies_only_connection",
        /// Its client acknowledged a SYN-ACK that never crossed, though its server's other replies do.
        UnseenHandshake => "unseen_handshake",
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Total {
    Received,
    Generated,
    Sent,
    HandedOver,
    /// By a proxy worker, which has no receive queue.
    TakenOver,
    Admitted,
    RefusedRate,
    RefusedConcurrency,
    RefusedOverflow,
    RefusedBlocked,
    RefusedNoServer,
    CookiesIssued,
    CookiesReturned,
    Adopted,
    RequestsAdmitted,
    RequestsRefused,
    RequestsDelayed,
    ScriptFailures,
    MatchedUrlRule,
    RefusedByUrlRule,
    FullHandshakes,
    ResumedHandshakes,
    FailedHandshakes,
    ServerConnections,
    BadGateways,
    GatewayTimeouts,
    ClientPackets,
    BytesIn,
    BytesOut,
    BusyNs,
    ElapsedNs,
    FlowOverflows,
    KeyOverflows,
}

#[derive(Clone, Copy)]
pub(crate) enum Gauge {
    Active,
    Flows,
    ProxyClients,
    ProxyServers,
    Held,
}

const DROPS: usize = Total::KeyOverflows as usize + 1;
const NOTICES: usize = DROPS + DropReason::NAMES.len();
const COUNTERS: usize = NOTICES + Notice::NAMES.len();

/// What has happened since the last publication, in plain integers.
pub(crate) struct Counters([u64; COUNTERS]);

impl Counters {
    pub(crate) fn new() -> Self {
        Self([0; COUNTERS])
    }

    #[inline]
    pub(crate) fn add(&mut self, total: Total, count: u64) {
        self.0[total as usize] += count;
    }

    #[inline]
    pub(crate) fn dropped(&mut self, reason: DropReason, count: u64) {
        self.0[DROPS + reason as usize] += count;
    }

    #[inline]
    pub(crate) fn count_request(&mut self, verdict: &RequestVerdict) {
        self.add(Total::MatchedUrlRule, verdict.matched_url_rule.into());
        match &verdict.refusal {
            Some(refusal) => {
                self.add(Total::RequestsRefused, 1);
                self.add(Total::RefusedByUrlRule, refusal.by_url_rule_alone.into());
            }
            None => {
                self.add(Total::RequestsAdmitted, 1);
                self.add(Total::RequestsDelayed, (verdict.delay_ns > 0).into());
            }
        }
    }

    /// Counts a rejected connection, and gives the reason for which its packet is dropped.
    #[inline]
    pub(crate) fn count_refusal(&mut self, refusal: ConnectionRefusal) -> DropReason {
        let (total, reason) = match refusal.excess {
            LimitReason::Concurrency => (Total::RefusedConcurrency, DropReason::ConnectionConcurrency),
            LimitReason::TableFull => (Total::RefusedOverflow, DropReason::TableFull),
            LimitReason::Blocked => (Total::RefusedBlocked, DropReason::Blocked),
            LimitReason::NoServer => (Total::RefusedNoServer, DropReason::NoServer),
            LimitReason::Rate => (Total::RefusedRate, DropReason::ConnectionRate),
        };
        self.add(total, 1);
        reason
    }

    /// Counts a frame of our own, for which there may have been no buffer.
    #[inline]
    pub(crate) fn count_generated<F>(&mut self, frame: Option<F>) -> Option<F> {
        self.add(Total::Generated, 1);
        self.dropped(DropReason::NoBuffer, frame.is_none().into());
        frame
    }

    pub(crate) fn notice(&mut self, notice: Notice) {
        self.notices(notice, 1);
    }

    pub(crate) fn notices(&mut self, notice: Notice, count: u64) {
        self.0[NOTICES + notice as usize] += count;
    }

    pub(crate) fn publish(&mut self, published: &Published) {
        for (count, total) in self.0.iter_mut().zip(&published.counters).filter(|(count, _)| **count > 0) {
            total.fetch_add(std::mem::take(count), Relaxed);
        }
    }
}

/// One worker's totals and gauges, for the control thread to read.
#[repr(align(64))]
pub(crate) struct Published {
    counters: [AtomicU64; COUNTERS],
    gauges: [AtomicU64; Gauge::Held as usize + 1],
}

impl Published {
    pub(crate) fn new() -> Self {
        Self { counters: std::array::from_fn(|_| AtomicU64::new(0)), gauges: Default::default() }
    }

    pub(crate) fn set(&self, gauge: Gauge, value: usize) {
        self.gauges[gauge as usize].store(value as u64, Relaxed);
    }

    pub(crate) fn gauge(&self, gauge: Gauge) -> u64 {
        self.gauges[gauge as usize].load(Relaxed)
    }

    pub(crate) fn total(&self, total: Total) -> u64 {
        self.counters[total as usize].load(Relaxed)
    }

    pub(crate) fn drops(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.named(DropReason::NAMES, DROPS)
    }

    pub(crate) fn notices(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.named(Notice::NAMES, NOTICES)
    }

    fn named(&self, names: &'static [&str], first: usize) -> impl Iterator<Item = (&'static str, u64)> {
        names.iter().zip(&self.counters[first..]).map(|(name, count)| (*name, count.load(Relaxed)))
    }

    pub(crate) fn reset(&self) {
        self.counters.iter().for_each(|count| count.store(0, Relaxed));
    }
}
