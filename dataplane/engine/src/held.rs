//! Packets that wait, in queues over one fixed pool of nodes.

use bytemuck::Zeroable;

use crate::holdings::{FairSlab, Holder};
use crate::packet::Packet;

/// First in, first out. It is one word: its last node, plus one, in a ring.
#[derive(Clone, Copy, Debug, Default, Zeroable)]
pub(crate) struct Queue(u32);

impl Queue {
    #[inline]
    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    fn last(self) -> Option<usize> {
        (self.0 as usize).checked_sub(1)
    }
}

struct Node<F> {
    packet: Packet<F>,
    next: usize,
    /// The length of the queue; kept up in its last node only.
    len: usize,
}

pub(crate) struct HeldPackets<F> {
    nodes: FairSlab<Node<F>>,
    copies: usize,
}

impl<F> HeldPackets<F> {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { nodes: FairSlab::new(capacity), copies: 0 }
    }

    /// Those that were received and have been neither sent nor dropped.
    pub(crate) fn count(&self) -> usize {
        self.nodes.len() - self.copies
    }

    #[inline]
    pub(crate) fn has_room(&self, holder: Holder) -> bool {
        self.nodes.has_room(holder)
    }

    pub(crate) fn len(&self, queue: Queue) -> usize {
        queue.last().map_or(0, |last| self.nodes[last].len)
    }

    /// The caller has checked `has_room`.
    pub(crate) fn push(&mut self, queue: &mut Queue, holder: Holder, packet: Packet<F>) {
        self.copies += usize::from(packet.is_copy);
        let (new, len) = (self.nodes.vacant_key(), self.len(*queue) + 1);
        let next = queue.last().map_or(new, |last| std::mem::replace(&mut self.nodes[last].next, new));
        self.nodes.insert(holder, Node { packet, next, len });
        *queue = Queue(new as u32 + 1);
    }

    /// Moves the first packet to the end.
    pub(crate) fn rotate(&mut self, queue: &mut Queue) {
        if let Some(last) = queue.last() {
            let (first, len) = (self.nodes[last].next, self.nodes[last].len);
            self.nodes[first].len = len;
            *queue = Queue(first as u32 + 1);
        }
    }

    /// For a queue of at most `N` packets. Those with equal keys keep their order.
    pub(crate) fn sort_by_key<const N: usize>(&mut self, queue: &mut Queue, key: impl Fn(&Packet<F>) -> i32) {
        let (Some(mut at), len) = (queue.last(), self.len(*queue)) else { return };
        let mut order = [(0, 0, 0); N];
        let Some(order) = order.get_mut(..len) else { return };
        for (place, entry) in order.iter_mut().enumerate() {
            at = self.nodes[at].next;
            *entry = (key(&self.nodes[at].packet), place as u32, at);
        }
        order.sort_unstable();
        at = order[len - 1].2;
        (self.nodes[at].len, *queue) = (len, Queue(at as u32 + 1));
        order.iter().for_each(|&(.., next)| self.nodes[std::mem::replace(&mut at, next)].next = next);
    }

    pub(crate) fn front(&self, queue: Queue) -> Option<&Packet<F>> {
        self.iter(queue).next()
    }

    pub(crate) fn pop(&mut self, queue: &mut Queue) -> Option<Packet<F>> {
        self.remove(queue, 0)
    }

    /// Takes out the packet that has `place` others before it.
    #[inline]
    pub(crate) fn remove(&mut self, queue: &mut Queue, place: usize) -> Option<Packet<F>> {
        let (last, len) = (queue.last()?, self.len(*queue));
        let previous = (place < len).then(|| (0..place).fold(last, |at, _| self.nodes[at].next))?;
        let at = self.nodes[previous].next;
        let node = self.nodes.remove(at);
        if len == 1 {
            *queue = Queue(0);
        } else {
            let last = if at == last { previous } else { last };
            self.nodes[previous].next = node.next;
            (self.nodes[last].len, *queue) = (len - 1, Queue(last as u32 + 1));
        }
        self.copies -= usize::from(node.packet.is_copy);
        Some(node.packet)
    }

    pub(crate) fn iter(&self, queue: Queue) -> impl Iterator<Item = &Packet<F>> {
        let mut at = queue.last().unwrap_or(0);
        (0..self.len(queue)).map(move |_| {
            at = self.nodes[at].next;
            &self.nodes[at].packet
        })
    }
}
