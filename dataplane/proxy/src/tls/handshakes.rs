//! Rations TLS handshakes, each of which takes as long as thousands of packets.

use std::cell::{Cell, RefCell};

use ratewall_base::Time;
use ratewall_limits::Address;
use tokio::sync::oneshot::{self, Receiver, Sender};

use crate::runtime::RoundRobin;

/// While packets are waiting, they get this many times the time that the last handshake took.
const PACKETS_SHARE: u64 = 3;
/// A round that took longer was held up by something else.
const LONGEST_NS: u64 = 20_000_000;

type Waiting = RefCell<RoundRobin<Sender<()>, 1>>;

fn join(waiting: &Waiting, client: Address) -> Receiver<()> {
    let (sender, receiver) = oneshot::channel();
    waiting.borrow_mut().push(client, sender);
    receiver
}

#[derive(Default)]
pub(crate) struct HandshakeQueue {
    waiting: Waiting,
    /// These get every other turn, so that a storm of new clients stops neither requests nor health checks.
    with_servers: Waiting,
    was_with_server: Cell<bool>,
    /// The time of the round before, if it had a handshake.
    granted_at: Cell<Option<Time>>,
    not_before: Cell<Time>,
}

impl HandshakeQueue {
    pub(crate) fn turn(&self, client: Address) -> Receiver<()> {
        join(&self.waiting, client)
    }

    /// For a step of a handshake that we make for `client`.
    pub(crate) fn turn_with_server(&self, client: Address) -> Receiver<()> {
        join(&self.with_servers, client)
    }

    /// Lets at most one go ahead. Call it once a round.
    pub(crate) fn grant(&self, now: Time, is_behind: bool) {
        if let Some(granted_at) = self.granted_at.take() {
            self.not_before.set(now + PACKETS_SHARE * (now - granted_at).min(LONGEST_NS));
        }
        if is_behind && now < self.not_before.get() {
            return;
        }
        let is_with_server =
            self.with_servers.borrow().len() > 0 && (!self.was_with_server.get() || self.waiting.borrow().len() == 0);
        let waiting = if is_with_server { &self.with_servers } else { &self.waiting };
        if let Some(next) = std::iter::from_fn(|| waiting.borrow_mut().pop()).find(|next| !next.is_closed()) {
            _ = next.send(());
            waiting.borrow_mut().spend(1);
            self.was_with_server.set(is_with_server);
            self.granted_at.set(Some(now));
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.waiting.borrow().len() + self.with_servers.borrow().len() == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 1,000 waiting handshakes, of 1 ms each, are done in 100 ms.
    fn done(is_behind: bool) -> usize {
        let handshakes = HandshakeQueue::default();
        let _turns: Vec<_> = (0..1_000).map(|_| handshakes.turn(Address(1))).collect();
        let mut now = 0;
        while now < 100_000_000 {
            handshakes.grant(now.into(), is_behind);
            now += if handshakes.granted_at.get().is_some() { 1_000_000 } else { 10_000 };
        }
        1_000 - handshakes.waiting.take().len()
    }

    #[test]
    fn handshakes_get_a_quarter_of_a_busy_worker_and_all_of_an_idle_one() {
        assert_eq!((done(true), done(false)), (25, 100));
    }

    #[test]
    fn clients_and_servers_take_turns() {
        let handshakes = HandshakeQueue::default();
        let _clients: Vec<_> = (0..100).map(|number| handshakes.turn(Address(number))).collect();
        let _servers: Vec<_> = (0..100).map(|_| handshakes.turn_with_server(Address(0))).collect();
        (0..20).for_each(|now| handshakes.grant(now.into(), false));
        assert_eq!((handshakes.waiting.take().len(), handshakes.with_servers.take().len()), (90, 90));
    }

    #[test]
    fn a_client_waits_for_one_handshake_of_another_that_has_a_thousand_waiting() {
        let handshakes = HandshakeQueue::default();
        let _turns: Vec<_> = (0..1_000).map(|_| handshakes.turn(Address(1))).collect();
        let mut turn = std::pin::pin!(handshakes.turn(Address(2)));
        let context = &mut std::task::Context::from_waker(std::task::Waker::noop());
        let granted = [0, 1].map(|now| {
            handshakes.grant(now.into(), false);
            turn.as_mut().poll(context).is_ready()
        });
        assert_eq!(granted, [false, true]);
    }
}
