//! The connections to servers that any client's request may reuse.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::rc::Rc;

use super::ServerConn;
use crate::conn::{Conn, IdleConns};
use crate::runtime::heap::uncounted;

/// By server, with the most lately used last, so that spare ones time out.
#[derive(Default)]
pub(crate) struct IdlePool(RefCell<BTreeMap<(SocketAddr, u64), ServerConn>>);

fn all_to(server: SocketAddr) -> RangeInclusive<(SocketAddr, u64)> {
    (server, 0)..=(server, u64::MAX)
}

impl IdlePool {
    fn newest(&self, server: SocketAddr) -> Option<(SocketAddr, u64)> {
        let idle = self.0.borrow();
        idle.range(all_to(server)).next_back().filter(|(_, newest)| newest.is_usable()).map(|(&key, _)| key)
    }

    pub(super) fn has(&self, server: SocketAddr) -> bool {
        self.newest(server).is_some()
    }

    pub(super) fn take(&self, server: SocketAddr) -> Option<ServerConn> {
        self.remove(self.newest(server)?)
    }

    fn remove(&self, key: (SocketAddr, u64)) -> Option<ServerConn> {
        self.0.borrow_mut().remove(&key)
    }

    pub(super) fn put(&self, connection: ServerConn) {
        let conn = &connection.conn;
        conn.take_back();
        conn.activity.idle_serial.set(conn.runtime.next_serial());
        let key = (conn.addrs.remote, conn.activity.idle_serial.get());
        uncounted(|| self.0.borrow_mut().insert(key, connection));
    }

    /// Call it when a connection's task is over.
    pub(super) fn forget(&self, conn: &Conn) {
        self.remove((conn.addrs.remote, conn.activity.idle_serial.get()));
    }
}

impl IdleConns for IdlePool {
    fn take_oldest(&self, server: Option<SocketAddr>) -> Option<Rc<Conn>> {
        let server = server.or_else(|| Some(self.0.borrow().first_key_value()?.0.0))?;
        let oldest = *self.0.borrow().range(all_to(server)).next()?.0;
        Some(self.remove(oldest)?.conn)
    }
}
