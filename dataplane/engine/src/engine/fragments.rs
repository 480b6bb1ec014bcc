//! IP fragments. Each is matched with its datagram's first, whose ports lead to the flow.
//!
//! UDP fragments go on as they are. TCP fragments could hide a SYN or a request, so while any limit
//! is enforced they are put together, and go on as whole segments that are no larger than they were.

use std::collections::VecDeque;

use hashbrown::HashMap;
use ratewall_limits::Address;
use smoltcp::storage::Assembler;

use super::Engine;
use crate::counters::Notice;
use crate::held::{Held, Queue};
use crate::holdings::Holder;
use crate::wire::{Checksum, FIN, Kind, PSH, Packet, Ports, Route, Segment, check_tcp, fill_tcp};
use crate::{DropReason, Frame, FramePool, Side};

/// How many datagrams one worker remembers, and for how long. Fragments leave their sender back to back.
const MAX_DATAGRAMS: usize = 4_096;
const TIMEOUT_NS: u64 = 500_000_000;
/// The most fragments that wait for one datagram: 64 KB in pieces of 512 bytes.
const MAX_FRAGMENTS: usize = 128;
/// How many datagrams a fragment may push out to find room.
const EVICTION_SCAN: usize = 16;
/// So that tiny fragments do not turn into a storm of tiny segments.
const SMALLEST_SEGMENT: usize = 512;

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
    /// Known once the first fragment has come.
    first: Option<(Ports, bool)>,
    waiting: Queue,
    received: Option<Assembler>,
    len: Option<usize>,
    since: u64,
}

pub(super) struct Datagrams {
    known: HashMap<DatagramKey, Datagram>,
    by_age: VecDeque<(u64, DatagramKey)>,
}

impl Datagrams {
    pub(super) fn new() -> Self {
        Self { known: HashMap::with_capacity(2 * MAX_DATAGRAMS), by_age: VecDeque::with_capacity(MAX_DATAGRAMS) }
    }
}

impl<P: FramePool> Engine<P> {
    #[inline(never)]
    pub(super) fn on_fragment(&mut self, frame: P::Frame, packet: &Packet) {
        let Some(fragment) = packet.fragment(frame.bytes()) else { return self.send(frame, packet) };
        let (addresses, is_ipv4_tcp) = (packet.addresses(frame.bytes()), packet.is_tcp && !packet.is_ipv6);
        let key = DatagramKey { addresses, id: fragment.id, vlans: packet.vlans, from: packet.from(), is_ipv4_tcp };
        // The oldest give way, so that a flood cannot keep out fragments that come back to back.
        for _ in 0..EVICTION_SCAN {
            if !self.early.has_room(Holder::UNPROVEN) {
                self.forget_oldest_datagram();
            }
        }
        let mut datagram = self.datagrams.known.remove(&key).unwrap_or_else(|| {
            if self.datagrams.by_age.len() == MAX_DATAGRAMS {
                self.forget_oldest_datagram();
            }
            self.datagrams.by_age.push_back((self.now, key));
            Datagram { since: self.now, ..Datagram::default() }
        });
        let len = (packet.end as usize).saturating_sub(fragment.data);
        let received = datagram.received.get_or_insert_with(Assembler::new);
        // With too many holes to note, the datagram never looks complete, and times out.
        let _ = received.add(fragment.offset, len);
        datagram.len = datagram.len.or(fragment.is_last.then_some(fragment.offset + len));
        let is_complete = datagram.len == Some(received.peek_front());
        if packet.kind == Kind::FirstFragment {
            datagram.first = Some((packet.ports, packet.is_tcp));
        }

        let held = Held { frame, packet: *packet, since: self.now, is_copy: false };
        let is_put_together = datagram.first.is_some_and(|(_, is_tcp)| is_tcp) && self.limiter.is_enforcing();
        if let Some(first) = datagram.first.filter(|_| !is_put_together) {
            self.pass_to_flow(held, first);
            while let Some(held) = self.early.pop(&mut datagram.waiting) {
                self.pass_to_flow(held, first);
            }
        } else if self.early.has_room(Holder::UNPROVEN) && self.early.len(datagram.waiting) < MAX_FRAGMENTS {
            self.early.push(&mut datagram.waiting, Holder::UNPROVEN, held);
        } else {
            self.on_orphan(held);
        }
        match datagram.len.filter(|_| is_complete) {
            Some(len) if is_put_together => self.put_together(datagram.waiting, len),
            Some(_) if datagram.waiting.is_empty() => {}
            _ => drop(self.datagrams.known.insert(key, datagram)),
        }
    }

    fn pass_to_flow(&mut self, Held { frame, mut packet, .. }: Held<P::Frame>, (ports, is_tcp): (Ports, bool)) {
        (packet.ports, packet.is_tcp) = (ports, is_tcp);
        self.handle_one(frame, packet);
    }

    fn on_orphan(&mut self, held: Held<P::Frame>) {
        self.counters.notice(Notice::OrphanFragment);
        match held.packet.is_tcp && self.limiter.is_enforcing() {
            true => self.discard(held.frame, DropReason::ReassemblyTimeout),
            false => self.forward_untracked(held.frame, &held.packet),
        }
    }

    pub(super) fn expire_datagrams(&mut self) {
        while self.datagrams.by_age.front().is_some_and(|(since, _)| self.now - since >= TIMEOUT_NS) {
            self.forget_oldest_datagram();
        }
    }

    fn forget_oldest_datagram(&mut self) {
        let Some((since, key)) = self.datagrams.by_age.pop_front() else { return };
        // A later datagram may have the same number.
        if let hashbrown::hash_map::Entry::Occupied(entry) = self.datagrams.known.entry(key)
            && entry.get().since == since
        {
            let mut waiting = entry.remove().waiting;
            while let Some(held) = self.early.pop(&mut waiting) {
                self.on_orphan(held);
            }
        }
    }

    fn put_together(&mut self, mut fragments: Queue, len: usize) {
        let mut text = std::mem::take(&mut self.text);
        text.clear();
        text.resize(len, 0);
        let (mut first, mut largest) = (None, 0);
        for Held { frame, packet, .. } in self.early.iter(fragments) {
            let Some(fragment) = packet.fragment(frame.bytes()) else { continue };
            let data = frame.bytes().get(fragment.data..packet.end as usize).unwrap_or_default();
            if let Some(place) = text.get_mut(fragment.offset..fragment.offset + data.len()) {
                place.copy_from_slice(data);
            }
            largest = largest.max(data.len());
            if packet.kind == Kind::FirstFragment {
                first = Some((
                    Route::of(frame.bytes(), packet),
                    packet.from(),
                    usize::from(packet.transport) - fragment.data,
                ));
            }
        }
        let whole = first.filter(|_| len <= usize::from(u16::MAX) - 20).and_then(|(route, from, start)| {
            let packet = route.wrap(from.other(), text.get(start..)?, &[], &mut self.draft);
            let segment =
                Segment::parse(&self.draft, &packet).filter(|_| check_tcp(&self.draft, &packet) == Checksum::Good)?;
            Some((route, from, start, segment))
        });
        while let Some(held) = self.early.pop(&mut fragments) {
            self.discard(held.frame, if whole.is_some() { DropReason::Reassembled } else { DropReason::BadFragment });
        }
        // Inspection needs `text` too, so the segments are all made before any is handled.
        let mut segments = Queue::default();
        if let Some((route, from, start, segment)) = whole {
            let (header, data) = text[start..].split_at_mut(len - start - segment.len as usize);
            let size = largest.saturating_sub(header.len()).max(SMALLEST_SEGMENT);
            for offset in (0..data.len().max(1)).step_by(size) {
                let end = data.len().min(offset + size);
                header[4..8].copy_from_slice(&segment.seq.wrapping_add(offset as u32).to_be_bytes());
                header[13] = if end == data.len() { segment.flags } else { segment.flags & !(FIN | PSH) };
                let packet = route.wrap(from.other(), header, &data[offset..end], &mut self.draft);
                fill_tcp(&mut self.draft, &packet);
                match self.frame_from_draft() {
                    Some(frame) if self.early.has_room(Holder::UNPROVEN) => {
                        self.early.push(
                            &mut segments,
                            Holder::UNPROVEN,
                            Held { frame, packet, since: self.now, is_copy: false },
                        );
                    }
                    Some(frame) => self.discard(frame, DropReason::InspectionFull),
                    None => {}
                }
            }
        }
        self.text = text;
        while let Some(held) = self.early.pop(&mut segments) {
            self.handle_one(held.frame, held.packet);
        }
    }
}
