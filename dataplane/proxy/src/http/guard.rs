//! What a request holds from its admission to the end of its response.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use ratewall_limits::{Address, NoBackend, ProxiedRequest};

use super::Client;
use crate::conn::{Conn, InFlight};
use crate::engine::EngineHandle;
use crate::runtime::Runtime;
use crate::upstream::Checkout;

/// An admitted request. It holds its places under the limits until it is dropped.
pub(super) struct RequestGuard {
    pub(super) client: Rc<Client>,
    /// Behind a trusted proxy, the forwarded client.
    pub(super) requester: Address,
    pub(super) is_from_trusted_proxy: bool,
    pub(super) admitted: RefCell<ProxiedRequest>,
    /// Its server's, once it has one.
    pub(super) conn: Cell<Option<Rc<Conn>>>,
    pub(super) _in_flight: InFlight,
}

impl RequestGuard {
    pub(super) fn runtime(&self) -> &Rc<Runtime<Conn>> {
        &self.client.conn.runtime
    }

    pub(super) fn acquire(&self, engine: &mut dyn EngineHandle, reuse: bool) -> Result<Checkout, NoBackend> {
        let server = self.client.upstream.acquire(self.requester, engine, &mut self.admitted.borrow_mut(), reuse)?;
        self.conn.set(Some(Rc::clone(server.conn())));
        Ok(server)
    }

    pub(super) async fn acquire_later(self: &Rc<Self>, reuse: bool) -> Result<Checkout, NoBackend> {
        let guard = Rc::clone(self);
        self.runtime().call(move |engine| guard.acquire(engine, reuse)).await.unwrap_or(Err(NoBackend::Down))
    }
}

impl Drop for RequestGuard {
    fn drop(&mut self) {
        let (admitted, now) = (*self.admitted.get_mut(), self.runtime().now.get());
        let traffic = self.conn.take().map(|conn| conn.traffic.take()).unwrap_or_default();
        self.runtime().post(move |engine| engine.limiter().end_proxied(admitted, traffic, now));
    }
}
