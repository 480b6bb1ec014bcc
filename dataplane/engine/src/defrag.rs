//! IP fragments. Each is matched with its datagram's first, whose ports lead to the flow.
//!
//! UDP fragments go on as they are. TCP fragments could hide a SYN or a request, so while any limit
//! is enforced they are reassembled, and go on as whole segments that are no larger than they were.

use std::collections::VecDeque;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use ratewall_base::{Address, Time};
use smoltcp::storage::Assembler;

use crate::context::Cx;
use crate::counters::Notice;
use crate::held::Queue;
use crate::holdings::Holder;
use crate::packet::Packet;
use crate::wire::{Checksum, FIN, Headers, Kind, PSH, Ports, Segment, Side, check_tcp, fill_tcp};
use crate::{DropReason, Frame, FramePool, untracked};

/// How many datagrams one worker remembers, and for how long. Fragments leave their sender back to back.
const MAX_DATAGRAMS: usize = 4_096;
const TIMEOUT_NS: u64 = 500_000_000;
/// The most fragments that wait for one datagram: 64 KB in pieces of 512 bytes.
const MAX_FRAGMENTS: usize = 128;
/// How many datagrams a fragment may push out to find room.
const EVICTION_SCAN: usize = 16;
/// So that tiny fragments do not turn into a storm of tiny segments.
const SMALLEST_SEGMENT: usize = 512;
/// The largest offset, and the largest fragment after it.
const LARGEST_DATAGRAM: usize = 1 << 17;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct DatagramKey {
    addresses: [Address; 2],
    id: u32,
    vlans: u32,
    from: Side,
    /// IPv6 numbers datagrams across protocols.
    is_ipv4_tcp: bool,
}

#[derive(Default)]
struct Datagram {
    /// The ports and whether it is TCP, once the first fragment has come.
    first: Option<(Ports, bool)>,
    waiting: Queue,
    received: Option<Assembler>,
    len: Option<usize>,
    since: Time,
}

pub(crate) struct Defrag<F> {
    datagrams: HashMap<DatagramKey, Datagram>,
    by_age: VecDeque<(Time, DatagramKey)>,
    /// What `insert` has made ready to go on, with its ports.
    ready: VecDeque<(F, Headers)>,
    /// A reassembled datagram, and that in a frame.
    payload: Vec<u8>,
    whole: Vec<u8>,
}

impl<F: Frame> Defrag<F> {
    pub(crate) fn new() -> Self {
        Self {
            datagrams: HashMap::with_capacity(2 * MAX_DATAGRAMS),
            by_age: VecDeque::with_capacity(MAX_DATAGRAMS),
            ready: VecDeque::with_capacity(MAX_FRAGMENTS + 1),
            payload: Vec::with_capacity(LARGEST_DATAGRAM),
            whole: Vec::with_capacity(LARGEST_DATAGRAM),
        }
    }

    /// To be drained after each `insert`.
    pub(crate) fn pop_ready(&mut self) -> Option<(F, Headers)> {
        self.ready.pop_front()
    }

    #[inline(never)]
    pub(crate) fn insert<P: FramePool<Frame = F>>(&mut self, cx: &mut Cx<P>, packet: Packet<F>) {
        let (headers, from) = (packet.headers, packet.from());
        let Some(fragment) = headers.fragment(packet.bytes()) else { return cx.egress.forward(packet.frame, from) };
        let (addresses, is_ipv4_tcp) = (headers.addresses(packet.bytes()), headers.is_tcp && !headers.is_ipv6);
        let key = DatagramKey { addresses, id: fragment.id, vlans: headers.vlans, from, is_ipv4_tcp };
        // The oldest give way, so that a flood cannot keep out fragments that come back to back.
        for _ in 0..EVICTION_SCAN {
            if !cx.reordered.has_room(Holder::UNPROVEN) {
                self.forget_oldest(cx);
            }
        }
        let mut datagram = self.datagrams.remove(&key).unwrap_or_else(|| {
            if self.by_age.len() == MAX_DATAGRAMS {
                self.forget_oldest(cx);
            }
            self.by_age.push_back((cx.now, key));
            Datagram { since: cx.now, ..Datagram::default() }
        });
        let len = (headers.end as usize).saturating_sub(fragment.data);
        let received = datagram.received.get_or_insert_with(Assembler::new);
        // With too many holes to note, the datagram never looks complete, and times out.
        let _ = received.add(fragment.offset, len);
        datagram.len = datagram.len.or(fragment.is_last.then_some(fragment.offset + len));
        let is_complete = datagram.len == Some(received.peek_front());
        if headers.kind == Kind::FirstFragment {
            datagram.first = Some((headers.ports, headers.is_tcp));
        }

        let is_reassembled = datagram.first.is_some_and(|(_, is_tcp)| is_tcp) && cx.limiter.is_enforcing();
        if let Some(first) = datagram.first.filter(|_| !is_reassembled) {
            let waiting = std::iter::from_fn(|| cx.reordered.pop(&mut datagram.waiting));
            for Packet { frame, mut headers, .. } in std::iter::once(packet).chain(waiting) {
                (headers.ports, headers.is_tcp) = first;
                self.ready.push_back((frame, headers));
            }
        } else if cx.reordered.has_room(Holder::UNPROVEN) && cx.reordered.len(datagram.waiting) < MAX_FRAGMENTS {
            cx.reordered.push(&mut datagram.waiting, Holder::UNPROVEN, packet);
        } else {
            on_orphan(cx, packet);
        }
        match datagram.len.filter(|_| is_complete) {
            Some(len) if is_reassembled => self.reassemble(cx, datagram.waiting, len),
            Some(_) if datagram.waiting.is_empty() => {}
            _ => drop(self.datagrams.insert(key, datagram)),
        }
    }

    pub(crate) fn expire<P: FramePool<Frame = F>>(&mut self, cx: &mut Cx<P>) {
        while self.by_age.front().is_some_and(|&(since, _)| cx.now - since >= TIMEOUT_NS) {
            self.forget_oldest(cx);
        }
    }

    fn forget_oldest<P: FramePool<Frame = F>>(&mut self, cx: &mut Cx<P>) {
        let Some((since, key)) = self.by_age.pop_front() else { return };
        // A later datagram may have the same number.
        if let Entry::Occupied(entry) = self.datagrams.entry(key)
            && entry.get().since == since
        {
            let mut waiting = entry.remove().waiting;
            while let Some(packet) = cx.reordered.pop(&mut waiting) {
                on_orphan(cx, packet);
            }
        }
    }

    fn reassemble<P: FramePool<Frame = F>>(&mut self, cx: &mut Cx<P>, mut fragments: Queue, len: usize) {
        self.payload.clear();
        self.payload.resize(len, 0);
        let (mut first, mut largest) = (None, 0);
        for packet in cx.reordered.iter(fragments) {
            let Some(fragment) = packet.headers.fragment(packet.bytes()) else { continue };
            let data = packet.bytes().get(fragment.data..packet.headers.end as usize).unwrap_or_default();
            if let Some(place) = self.payload.get_mut(fragment.offset..fragment.offset + data.len()) {
                place.copy_from_slice(data);
            }
            largest = largest.max(data.len());
            if packet.headers.kind == Kind::FirstFragment {
                let start = usize::from(packet.headers.transport) - fragment.data;
                first = Some((packet.template(), packet.from().other(), start));
            }
        }
        let checked = first.filter(|_| len <= usize::from(u16::MAX) - 20).and_then(|(template, to, start)| {
            let headers = template.wrap(to, self.payload.get(start..)?, &[], &mut self.whole);
            let is_good = check_tcp(&self.whole, &headers) == Checksum::Good;
            Some((template, to, start, Segment::parse(&self.whole, &headers).filter(|_| is_good)?))
        });
        let reason = if checked.is_some() { DropReason::Reassembled } else { DropReason::BadFragment };
        while let Some(packet) = cx.reordered.pop(&mut fragments) {
            cx.egress.drop_packet(packet, reason);
        }
        let Some((template, to, start, segment)) = checked else { return };
        let (header, data) = self.payload[start..].split_at_mut(len - start - segment.len as usize);
        let size = largest.saturating_sub(header.len()).max(SMALLEST_SEGMENT);
        for offset in (0..data.len().max(1)).step_by(size) {
            let end = data.len().min(offset + size);
            header[4..8].copy_from_slice(&segment.seq.wrapping_add(offset as u32).to_be_bytes());
            header[13] = if end == data.len() { segment.flags } else { segment.flags & !(FIN | PSH) };
            let headers = template.wrap(to, header, &data[offset..end], &mut self.whole);
            fill_tcp(&mut self.whole, &headers);
            self.ready.extend(cx.egress.generate(&self.whole).map(|frame| (frame, headers)));
        }
    }
}

fn on_orphan<P: FramePool>(cx: &mut Cx<P>, packet: Packet<P::Frame>) {
    cx.counters.notice(Notice::OrphanFragment);
    let may_hide_something = packet.headers.is_tcp && cx.limiter.is_enforcing();
    match may_hide_something.then_some(DropReason::ReassemblyTimeout).or_else(|| untracked::meter(cx, &packet)) {
        Some(reason) => cx.egress.drop_packet(packet, reason),
        None => cx.egress.forward(packet.frame, packet.headers.from()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;
    use crate::wire::SegmentSpec;

    #[test]
    fn tcp_is_reassembled_under_a_limit_and_a_lone_fragment_times_out() {
        let (mut cx, mut defrag) = (context("[client]\nmax_connections = 1"), stages().defrag);
        let whole = packet(Side::Outside, &SegmentSpec { data: &[7; 44], ..SegmentSpec::ack(100, 500, 9) });
        let half = |offset: usize, field: [u8; 2]| {
            let mut frame = [&whole.bytes()[..34], &whole.bytes()[34 + offset..][..32]].concat();
            frame[17] = 52;
            frame[20..22].copy_from_slice(&field);
            parse(frame, Side::Outside)
        };
        defrag.insert(&mut cx, half(32, [0, 4]));
        assert!(defrag.pop_ready().is_none());
        defrag.insert(&mut cx, half(0, [0x20, 0]));
        assert_eq!(defrag.pop_ready().unwrap().0, whole.frame);

        defrag.insert(&mut cx, half(32, [0, 4]));
        cx.now = cx.now + TIMEOUT_NS;
        defrag.expire(&mut cx);
        assert_eq!((cx.reordered.count(), cx.egress.unsent(), cx.egress.output().discarded.len()), (0, 0, 3));
    }
}
