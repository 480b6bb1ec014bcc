//! The connections to servers that any client's request may reuse.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;

use super::ServerConn;
use crate::conn::{Conn, IdleConns};
use crate::runtime::heap::uncounted;
use crate::tls::TransportId;

type Key = (SocketAddr, TransportId, u64);

/// By server and transport, with the most lately used last, so that spare ones time out.
#[derive(Default)]
pub(crate) struct IdlePool(RefCell<BTreeMap<Key, ServerConn>>);

impl IdlePool {
    fn newest(&self, server: SocketAddr, transport: TransportId) -> Option<Key> {
        let idle = self.0.borrow();
        let newest = idle.range((server, transport, 0)..=(server, transport, u64::MAX)).next_back();
        newest.filter(|(_, newest)| newest.is_usable()).map(|(&key, _)| key)
    }

    pub(super) fn has(&self, server: SocketAddr, transport: TransportId) -> bool {
        self.newest(server, transport).is_some()
    }

    pub(super) fn take(&self, server: SocketAddr, transport: TransportId) -> Option<ServerConn> {
        self.remove(self.newest(server, transport)?)
    }

    fn remove(&self, key: Key) -> Option<ServerConn> {
        self.0.borrow_mut().remove(&key)
    }

    pub(super) fn put(&self, connection: ServerConn) {
        let conn = &connection.conn;
        conn.take_back();
        conn.activity.idle_serial.set(conn.runtime.next_serial());
        let key = (conn.addrs.remote, connection.transport, conn.activity.idle_serial.get());
        uncounted(|| self.0.borrow_mut().insert(key, connection));
    }

    /// Call it when a connection's task is over.
    pub(super) fn forget(&self, conn: &Conn, transport: TransportId) {
        self.remove((conn.addrs.remote, transport, conn.activity.idle_serial.get()));
    }
}

impl IdleConns for IdlePool {
    fn take_oldest(&self, server: Option<SocketAddr>) -> Option<Rc<Conn>> {
        let server = server.or_else(|| Some(self.0.borrow().first_key_value()?.0.0))?;
        let all = (server, TransportId::default(), 0)..=(server, TransportId::MAX, u64::MAX);
        let oldest = *self.0.borrow().range(all).next()?.0;
        Some(self.remove(oldest)?.conn)
    }
}
