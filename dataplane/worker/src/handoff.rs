//! Rings between workers: one for each ordered pair, so that no worker ever waits for another.
//!
//! What is bounded is a sender's backlog over all its rings, so one busy pair has room however many workers there are.
//! A receiver polls only the rings that have lately been used.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::Duration;

use ratewall_engine::BURST;
use rtrb::{Consumer, Producer, RingBuffer};

/// A ring that has been quiet for one or two times this many rounds is no longer polled.
const ROUNDS_PER_REVIEW: u32 = 1_024;

/// Gets a receiver's attention. On its own cache line, which a sender writes once between reviews.
#[derive(Default)]
#[repr(align(128))]
struct Doorbell {
    /// A bit for each worker that has sent since the last review.
    senders: AtomicU64,
    asleep: AtomicBool,
    thread: OnceLock<Thread>,
}

struct Outbound<T> {
    ring: Producer<T>,
    doorbell: Arc<Doorbell>,
    /// No fewer than are in the ring. Looking costs a cache miss, so it is brought down only when room runs out.
    waiting: usize,
}

impl<T> Outbound<T> {
    fn waiting_now(&self) -> usize {
        self.ring.buffer().capacity() - self.ring.slots()
    }
}

/// One worker's rings to the workers of one kind. Each kind has its own, so that a busy proxy holds up nothing else.
struct Outbox<T> {
    /// By worker.
    rings: Vec<Option<Outbound<T>>>,
    /// The backlog, less what each ring has `waiting`.
    room: usize,
    /// Whether one ring leaves room for others.
    is_shared: bool,
    /// In this round.
    has_recounted: bool,
}

impl<T> Outbox<T> {
    /// A ring may take more while it holds less than is free. So alone it gets half, and a stalled worker leaves the rest.
    #[inline]
    fn has_room_for(&self, worker: usize) -> bool {
        self.rings[worker].as_ref().is_some_and(|out| self.room > if self.is_shared { out.waiting } else { 0 })
    }

    #[cold]
    fn recount(&mut self) {
        if !std::mem::replace(&mut self.has_recounted, true) {
            for out in self.rings.iter_mut().flatten().filter(|out| out.waiting > 0) {
                let waiting = out.waiting_now();
                self.room += std::mem::replace(&mut out.waiting, waiting) - waiting;
            }
        }
    }
}

/// One worker's ends of the rings.
pub(crate) struct Rings<T> {
    /// To forwarding workers, and to proxy workers.
    outboxes: [Outbox<T>; 2],
    first_proxy: usize,
    own_bit: u64,
    /// By worker.
    inboxes: Vec<Option<Consumer<T>>>,
    doorbell: Arc<Doorbell>,
    /// The senders that were active at the last review.
    recent: u64,
    rounds: u32,
}

/// The rings of each of at most 64 `workers`, the last of which are `proxy_workers`. Each may have `backlog` messages
/// on their way to the workers of one kind.
pub(crate) fn connect<T>(workers: usize, proxy_workers: usize, backlog: usize) -> Vec<Rings<T>> {
    let (first_proxy, backlog) = (workers - proxy_workers, backlog.max(1));
    let doorbells: Vec<Arc<Doorbell>> = (0..workers).map(|_| Arc::default()).collect();
    let mut inboxes: Vec<Vec<_>> = (0..workers).map(|_| (0..workers).map(|_| None).collect()).collect();
    let mut outbox = |from: usize, kind: std::ops::Range<usize>| {
        // Proxy workers have nothing to say to each other.
        let is_receiver = |to: &usize| kind.contains(to) && *to != from && from.min(*to) < first_proxy;
        let is_shared = (0..workers).filter(is_receiver).count() > 1;
        let mut ring_to = |to: usize| {
            let (ring, inbox) = RingBuffer::new(if is_shared { backlog.div_ceil(2) } else { backlog });
            inboxes[to][from] = Some(inbox);
            Outbound { ring, doorbell: Arc::clone(&doorbells[to]), waiting: 0 }
        };
        let rings = (0..workers).map(|to| is_receiver(&to).then(|| ring_to(to))).collect();
        Outbox { rings, room: backlog, is_shared, has_recounted: false }
    };
    let outboxes: Vec<_> =
        (0..workers).map(|from| [outbox(from, 0..first_proxy), outbox(from, first_proxy..workers)]).collect();
    let ends = outboxes.into_iter().zip(inboxes).zip(doorbells).enumerate();
    ends.map(|(worker, ((outboxes, inboxes), doorbell))| Rings {
        outboxes,
        first_proxy,
        own_bit: 1 << worker,
        inboxes,
        doorbell,
        recent: 0,
        rounds: 0,
    })
    .collect()
}

impl<T> Rings<T> {
    /// Returns false, having dropped `message`, if there is no room on the way to `worker`.
    #[inline]
    pub(crate) fn send(&mut self, worker: usize, message: T) -> bool {
        let outbox = &mut self.outboxes[usize::from(worker >= self.first_proxy)];
        if !outbox.has_room_for(worker) {
            outbox.recount();
        }
        let has_room = outbox.has_room_for(worker);
        let Some(out) = outbox.rings[worker].as_mut().filter(|_| has_room) else { return false };
        if out.ring.push(message).is_err() {
            return false;
        }
        (out.waiting, outbox.room) = (out.waiting + 1, outbox.room - 1);
        let Doorbell { senders, asleep, thread } = &*out.doorbell;
        if senders.load(Relaxed) & self.own_bit == 0 {
            senders.fetch_or(self.own_bit, Relaxed);
        }
        // A wake-up that races with the start of a sleep is missed, and costs that one sleep.
        if asleep.load(Relaxed) && asleep.swap(false, Relaxed) {
            thread.get().inspect(|thread| thread.unpark());
        }
        true
    }

    /// Starts a round: passes `take` what has arrived, and returns how much. From each sender it takes as much
    /// as one round can send: a burst from each port.
    #[inline]
    pub(crate) fn receive(&mut self, mut take: impl FnMut(T)) -> usize {
        self.outboxes.iter_mut().for_each(|outbox| outbox.has_recounted = false);
        self.rounds = self.rounds.wrapping_add(1);
        if self.rounds.is_multiple_of(ROUNDS_PER_REVIEW) {
            // A sender that has just seen its bit set is among these.
            self.recent = self.doorbell.senders.swap(0, Relaxed) | self.unread();
        }
        let (mut senders, mut received) = (self.polled(), 0);
        while senders != 0 {
            if let Some(inbox) = &mut self.inboxes[senders.trailing_zeros() as usize]
                && let count @ 1.. = inbox.slots().min(2 * BURST)
                && let Ok(messages) = inbox.read_chunk(count)
            {
                messages.into_iter().for_each(&mut take);
                received += count;
            }
            senders &= senders - 1;
        }
        received
    }

    #[inline]
    fn polled(&self) -> u64 {
        self.recent | self.doorbell.senders.load(Relaxed)
    }

    /// The senders whose rings are not empty.
    #[cold]
    fn unread(&self) -> u64 {
        let is_unread = |inbox: &Option<Consumer<T>>| inbox.as_ref().is_some_and(|inbox| !inbox.is_empty());
        self.inboxes.iter().rfold(0, |senders, inbox| senders << 1 | u64::from(is_unread(inbox)))
    }

    /// Whether the other workers have let a quarter of a backlog pile up.
    pub(crate) fn is_congested(&self) -> bool {
        self.outboxes.iter().any(|outbox| {
            let rings = || outbox.rings.iter().flatten();
            let backlog = outbox.room + rings().map(|out| out.waiting).sum::<usize>();
            rings().map(Outbound::waiting_now).sum::<usize>() > backlog / 4
        })
    }

    /// Sleeps for `duration`, or until a message arrives.
    pub(crate) fn wait(&mut self, duration: Duration) {
        self.doorbell.thread.get_or_init(thread::current);
        self.doorbell.asleep.store(true, SeqCst);
        match self.unread() {
            0 => thread::park_timeout(duration),
            senders => self.recent |= senders,
        }
        self.doorbell.asleep.store(false, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many messages are taken before one is refused, in a new round.
    fn fill(rings: &mut Rings<usize>, to: usize) -> usize {
        rings.receive(drop);
        (0..10_000).take_while(|&message| rings.send(to, message)).count()
    }

    #[test]
    fn messages_arrive_in_order_up_to_the_backlog() {
        let mut all = connect(3, 0, 8);
        assert_eq!(fill(&mut all[0], 2), 4);
        assert!(all[0].is_congested());

        let mut arrived = Vec::new();
        assert_eq!(all[1].receive(|message| arrived.push(message)), 0);
        assert_eq!(all[2].receive(|message| arrived.push(message)), 4);
        assert_eq!(arrived, [0, 1, 2, 3]);
        assert!(!all[0].is_congested());
        assert_eq!(fill(&mut all[0], 2), 4);
    }

    #[test]
    fn one_pair_has_half_of_the_backlog_however_many_workers_there_are() {
        for (workers, room) in [(2, 256), (3, 128), (32, 128), (64, 128)] {
            let mut all = connect(workers, 0, 256);
            assert_eq!(fill(&mut all[workers - 1], 0), room);
            let to_others: usize = (1..workers - 1).map(|to| fill(&mut all[workers - 1], to)).sum();
            assert!(room + to_others <= 256 && (workers == 2 || to_others >= 64), "{workers}: {to_others}");
            assert_eq!(all[0].receive(drop), 2 * BURST);
        }
    }

    #[test]
    fn stalled_proxy_workers_take_no_room_from_forwarding() {
        let mut all = connect(4, 2, 256);
        assert_eq!([2, 3, 1].map(|to| fill(&mut all[0], to)), [128, 64, 256]);
    }

    #[test]
    fn only_rings_in_use_are_polled() {
        let mut all = connect(32, 0, 256);
        for _ in 0..2 {
            assert_eq!(all[0].polled(), 0);
            assert!(all[7].send(0, 1));
            assert_eq!((all[0].polled(), all[0].receive(drop)), (1 << 7, 1));
            (0..2 * ROUNDS_PER_REVIEW).for_each(|_| assert_eq!(all[0].receive(drop), 0));
        }
    }
}
