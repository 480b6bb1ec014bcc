//! Rings between workers: one for each ordered pair, so that no worker ever waits for another.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::Duration;

use ratewall_engine::BURST;
use rtrb::{Consumer, Producer, RingBuffer};

/// Lets a sender cut the receiver's nap short. On its own cache line, which stays unwritten
/// under traffic.
#[derive(Default)]
#[repr(align(128))]
struct Bell {
    asleep: AtomicBool,
    thread: OnceLock<Thread>,
}

struct Link<T> {
    ring: Producer<T>,
    bell: Arc<Bell>,
}

/// One worker's ends of the rings.
pub(crate) struct Mailbox<T> {
    /// By worker; `None` for this one.
    links: Vec<Option<Link<T>>>,
    inboxes: Vec<Consumer<T>>,
    bell: Arc<Bell>,
}

/// A mailbox for each worker, with room for `backlog` parcels on their way to it.
pub(crate) fn connect<T>(workers: usize, backlog: usize) -> Vec<Mailbox<T>> {
    let capacity = (backlog / workers.saturating_sub(1).max(1)).max(1);
    let mut mailboxes: Vec<Mailbox<T>> =
        (0..workers).map(|_| Mailbox { links: Vec::new(), inboxes: Vec::new(), bell: Arc::default() }).collect();
    for from in 0..workers {
        for to in 0..workers {
            let link = (from != to).then(|| {
                let (ring, inbox) = RingBuffer::new(capacity);
                mailboxes[to].inboxes.push(inbox);
                Link { ring, bell: Arc::clone(&mailboxes[to].bell) }
            });
            mailboxes[from].links.push(link);
        }
    }
    mailboxes
}

impl<T> Mailbox<T> {
    /// Returns false, having dropped `parcel`, if the ring to `worker` is full.
    #[inline]
    pub(crate) fn send(&mut self, worker: usize, parcel: T) -> bool {
        let Some(Some(link)) = self.links.get_mut(worker) else { return false };
        let accepted = link.ring.push(parcel).is_ok();
        // A ring that races with the start of a nap is missed, and costs that one nap.
        if link.bell.asleep.load(Ordering::Relaxed)
            && link.bell.asleep.swap(false, Ordering::Relaxed)
            && let Some(thread) = link.bell.thread.get()
        {
            thread.unpark();
        }
        accepted
    }

    /// Passes `take` what has arrived, and returns how much. From each sender it takes as much
    /// as one round can send: a burst from each port.
    #[inline]
    pub(crate) fn receive(&mut self, mut take: impl FnMut(T)) -> usize {
        let mut received = 0;
        for inbox in &mut self.inboxes {
            let count = inbox.slots().min(2 * BURST);
            if count > 0
                && let Ok(parcels) = inbox.read_chunk(count)
            {
                parcels.into_iter().for_each(&mut take);
                received += count;
            }
        }
        received
    }

    /// Whether some worker has let our ring to it get more than half full.
    pub(crate) fn is_congested(&self) -> bool {
        let mut rings = self.links.iter().flatten().map(|link| &link.ring);
        rings.any(|ring| ring.slots() < ring.buffer().capacity() / 2)
    }

    /// Sleeps for `nap`, or until a parcel arrives.
    pub(crate) fn wait(&self, nap: Duration) {
        self.bell.thread.get_or_init(thread::current);
        self.bell.asleep.store(true, Ordering::SeqCst);
        if self.inboxes.iter().all(Consumer::is_empty) {
            thread::park_timeout(nap);
        }
        self.bell.asleep.store(false, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parcels_arrive_in_order_up_to_the_backlog() {
        let mut mailboxes = connect(3, 8);
        let accepted: Vec<bool> = (0..5).map(|parcel| mailboxes[0].send(2, parcel)).collect();
        assert_eq!(accepted, [true, true, true, true, false]);
        assert!(mailboxes[0].is_congested());

        let mut arrived = Vec::new();
        assert_eq!(mailboxes[1].receive(|parcel| arrived.push(parcel)), 0);
        assert_eq!(mailboxes[2].receive(|parcel| arrived.push(parcel)), 4);
        assert_eq!(arrived, [0, 1, 2, 3]);
        assert!(!mailboxes[0].is_congested());
    }
}
