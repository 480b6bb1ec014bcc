//! Ends a connection at once, with all that it holds.

use std::rc::Rc;

use super::{Conn, Fault};
use crate::engine::{EngineHandle, ProxyEvent};
use crate::runtime::panics;

/// As `end_now`, for a cause that is counted.
pub(crate) fn evict(conn: &Rc<Conn>, engine: &mut dyn EngineHandle, cause: ProxyEvent) {
    // The two share a request's body, so a panic on a server's side may have spoilt the client's.
    let conn = &conn.borrower().filter(|_| cause == ProxyEvent::Panic).unwrap_or_else(|| Rc::clone(conn));
    engine.count(cause);
    end_now(conn, engine, cause == ProxyEvent::Panic);
}

/// Resets it and the servers' connections that it has borrowed, and drops their tasks. No task may be running.
pub(super) fn end_now(conn: &Rc<Conn>, engine: &mut dyn EngineHandle, mut is_poisoned: bool) {
    let conns = [vec![Rc::clone(conn)], conn.borrowed()].concat();
    conns.iter().for_each(|conn| conn.kill(engine, Fault::Evicted));
    for task in conns.iter().flat_map(|conn| conn.runtime.tasks.take_all(conn)) {
        if is_poisoned {
            panics::drop_poisoned(task);
        } else if panics::catch(|| drop(task)).is_err() {
            engine.count(ProxyEvent::Panic);
            is_poisoned = true;
        }
    }
    conns.iter().for_each(|conn| conn.manager.memory.stop_counting(conn));
}

#[cfg(test)]
mod tests {
    use ratewall_limits::{Address, BackendChoice, HasIdleConn, Limiter, ParsedRequest, ProxiedRequest};

    use super::*;
    use crate::Proxy;
    use crate::conn::memory;
    use crate::engine::{AddrPair, Admission, Peer};

    /// The panic comes with the socket borrowed, as one of its own would.
    #[derive(Default)]
    struct Panicking(Vec<ProxyEvent>);

    impl EngineHandle for Panicking {
        fn send(&mut self, _: Peer, _: &mut [u8]) {
            panic!("in TCP");
        }

        fn count(&mut self, cause: ProxyEvent) {
            self.0.push(cause);
        }

        fn limiter(&mut self) -> &mut Limiter {
            unreachable!()
        }

        fn admit(&mut self, _: u32, _: &ParsedRequest<'_>, _: HasIdleConn<'_>) -> Admission {
            unreachable!()
        }

        fn pick_source(
            &mut self,
            _: &ProxiedRequest,
            _: &BackendChoice,
            _: &dyn Fn(AddrPair) -> bool,
        ) -> Option<(AddrPair, Vec<u8>)> {
            unreachable!()
        }

        fn send_room(&mut self, _: u32) -> usize {
            unreachable!()
        }

        fn close(&mut self, _: u32, _: AddrPair) {}
        fn blackhole(&mut self, _: u32) {}
    }

    #[test]
    fn a_socket_that_panics_whenever_it_sends_is_given_up() {
        let (Proxy { manager, .. }, mut engine) = (&Proxy::new(1), Panicking::default());
        let addrs = AddrPair { local: ([192, 0, 2, 1], 20_000).into(), remote: ([192, 0, 2, 2], 80).into() };
        Conn::connect(manager, Address(1), addrs, &[]);
        (0..2).for_each(|_| manager.flush(&mut engine, 16));
        assert_eq!((engine.0, manager.count(Peer::Server)), (vec![ProxyEvent::Panic], 0));
        assert_eq!((memory::in_use(manager), Rc::strong_count(manager)), (0, 1));
    }
}
