//! Rings between workers: one for each ordered pair, so that no worker ever waits for another.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::Duration;

use ratewall_engine::BURST;
use rtrb::{Consumer, Producer, RingBuffer};

/// Lets a sender cut the receiver's sleep short. On its own cache line, which stays unwritten
/// under traffic.
#[derive(Default)]
#[repr(align(128))]
struct Waker {
    asleep: AtomicBool,
    thread: OnceLock<Thread>,
}

struct Outbound<T> {
    ring: Producer<T>,
    waker: Arc<Waker>,
}

/// One worker's ends of the rings.
pub(crate) struct Rings<T> {
    /// By worker; `None` for this one.
    outbound: Vec<Option<Outbound<T>>>,
    inboxes: Vec<Consumer<T>>,
    waker: Arc<Waker>,
}

/// The rings of each worker, with room for `backlog` messages on their way to it.
pub(crate) fn connect<T>(workers: usize, backlog: usize) -> Vec<Rings<T>> {
    let capacity = (backlog / workers.saturating_sub(1).max(1)).max(1);
    let mut all: Vec<Rings<T>> =
        (0..workers).map(|_| Rings { outbound: Vec::new(), inboxes: Vec::new(), waker: Arc::default() }).collect();
    for from in 0..workers {
        for to in 0..workers {
            let out = (from != to).then(|| {
                let (ring, inbox) = RingBuffer::new(capacity);
                all[to].inboxes.push(inbox);
                Outbound { ring, waker: Arc::clone(&all[to].waker) }
            });
            all[from].outbound.push(out);
        }
    }
    all
}

impl<T> Rings<T> {
    /// Returns false, having dropped `message`, if the ring to `worker` is full.
    #[inline]
    pub(crate) fn send(&mut self, worker: usize, message: T) -> bool {
        let Some(Some(out)) = self.outbound.get_mut(worker) else { return false };
        let accepted = out.ring.push(message).is_ok();
        // A wake-up that races with the start of a sleep is missed, and costs that one sleep.
        if out.waker.asleep.load(Ordering::Relaxed)
            && out.waker.asleep.swap(false, Ordering::Relaxed)
            && let Some(thread) = out.waker.thread.get()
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
                && let Ok(messages) = inbox.read_chunk(count)
            {
                messages.into_iter().for_each(&mut take);
                received += count;
            }
        }
        received
    }

    /// Whether some worker has let our ring to it get more than half full.
    pub(crate) fn is_congested(&self) -> bool {
        let mut rings = self.outbound.iter().flatten().map(|out| &out.ring);
        rings.any(|ring| ring.slots() < ring.buffer().capacity() / 2)
    }

    /// Sleeps for `duration`, or until a message arrives.
    pub(crate) fn wait(&self, duration: Duration) {
        self.waker.thread.get_or_init(thread::current);
        self.waker.asleep.store(true, Ordering::SeqCst);
        if self.inboxes.iter().all(Consumer::is_empty) {
            thread::park_timeout(duration);
        }
        self.waker.asleep.store(false, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_arrive_in_order_up_to_the_backlog() {
        let mut all = connect(3, 8);
        let accepted: Vec<bool> = (0..5).map(|message| all[0].send(2, message)).collect();
        assert_eq!(accepted, [true, true, true, true, false]);
        assert!(all[0].is_congested());

        let mut arrived = Vec::new();
        assert_eq!(all[1].receive(|message| arrived.push(message)), 0);
        assert_eq!(all[2].receive(|message| arrived.push(message)), 4);
        assert_eq!(arrived, [0, 1, 2, 3]);
        assert!(!all[0].is_congested());
    }
}
