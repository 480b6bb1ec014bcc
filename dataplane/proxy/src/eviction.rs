//! Ends a connection at once, with all that it holds.

use std::rc::Rc;

use crate::link::{Fault, Link};
use crate::{Gate, Loss, panics};

/// Resets it and the servers' connections that it has borrowed, and drops their tasks. No task may be running.
pub(crate) fn evict(link: &Rc<Link>, gate: &mut dyn Gate, loss: Loss) {
    // The two share a request's body, so a panic on a server's side may have spoilt the client's.
    let link = &link.borrower().filter(|_| loss == Loss::Panic).unwrap_or_else(|| Rc::clone(link));
    gate.count_loss(loss);
    let links = [vec![Rc::clone(link)], link.borrowed()].concat();
    links.iter().for_each(|link| link.cut(gate, Fault::Evicted));
    let mut is_poisoned = loss == Loss::Panic;
    for task in links.iter().flat_map(|link| link.desk.tasks.take_all(link)) {
        if is_poisoned {
            panics::drop_poisoned(task);
        } else if panics::catch(|| drop(task)).is_err() {
            gate.count_loss(Loss::Panic);
            is_poisoned = true;
        }
    }
    links.iter().for_each(|link| link.desk.memory.write_off(link));
}

#[cfg(test)]
mod tests {
    use ratewall_limits::{Address, Assignment, Errand, Limiter, Request, Warm};

    use super::*;
    use crate::desk::Desk;
    use crate::{Ends, Event, Peer, Verdict};

    /// smoltcp calls `send`, so the panic passes through it as one of its own would.
    #[derive(Default)]
    struct Panicking(Vec<Loss>);

    impl Gate for Panicking {
        fn send(&mut self, _: Peer, _: &mut [u8]) {
            panic!("in smoltcp");
        }

        fn count_loss(&mut self, loss: Loss) {
            self.0.push(loss);
        }

        fn limiter(&mut self) -> &mut Limiter {
            unreachable!()
        }

        fn admit(&mut self, _: u32, _: &Request<'_>, _: Warm<'_>) -> Verdict {
            unreachable!()
        }

        fn dial(&mut self, _: &Errand, _: &Assignment, _: &dyn Fn(Ends) -> bool) -> Option<(Ends, Vec<u8>)> {
            unreachable!()
        }

        fn room(&mut self, _: u32) -> usize {
            unreachable!()
        }

        fn finish(&mut self, _: u32, _: Ends) {}
        fn silence(&mut self, _: u32) {}
        fn count(&mut self, _: Event) {}
    }

    #[test]
    fn a_socket_that_panics_whenever_it_sends_is_given_up() {
        let (desk, mut gate) = (Rc::new(Desk::new(1)), Panicking::default());
        let ends = Ends { local: ([192, 0, 2, 1], 20_000).into(), remote: ([192, 0, 2, 2], 80).into() };
        Link::connect(&desk, Address(1), ends, &[]).expect("a link");
        (0..2).for_each(|_| desk.flush(&mut gate, 16));
        assert_eq!((gate.0, desk.links.borrow().count(Peer::Server)), (vec![Loss::Panic], 0));
        assert_eq!((crate::memory::in_use(&desk), Rc::strong_count(&desk)), (0, 1));
    }
}
