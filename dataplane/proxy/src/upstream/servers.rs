//! What all of a worker's clients share on the way to servers.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;
use ratewall_limits::Topology;

use super::dial::Dialer;
use super::idle::IdlePool;
use crate::runtime::heap::uncounted;
use crate::tls::{Connector, Connectors, HandshakeQueue, TransportId};

pub(crate) struct Servers {
    pub(crate) idle: IdlePool,
    pub(super) connectors: RefCell<Arc<Connectors>>,
    pub(super) handshakes: Rc<HandshakeQueue>,
    dialers: RefCell<HashMap<(SocketAddr, TransportId), Rc<Dialer>>>,
}

impl Servers {
    pub(crate) fn new(handshakes: &Rc<HandshakeQueue>) -> Self {
        let (idle, connectors, dialers) = Default::default();
        Self { idle, connectors, handshakes: Rc::clone(handshakes), dialers }
    }

    /// Idle connections that were made in some other way find no more use, and time out.
    pub(crate) fn set_connectors(&self, connectors: Arc<Connectors>) {
        let is_in_use = |old: &Arc<Connector>| connectors.get(&old.transport).is_some_and(|new| Arc::ptr_eq(old, new));
        self.dialers.borrow_mut().retain(|_, dialer| is_in_use(&dialer.connector));
        self.connectors.replace(connectors);
    }

    pub(crate) fn forget_removed(&self, topology: &Topology) {
        let is_listed = |server: SocketAddr| topology.backends_at((server.ip().into(), server.port())).next().is_some();
        self.dialers.borrow_mut().retain(|&(server, _), _| is_listed(server));
    }

    pub(super) fn dialer(&self, server: SocketAddr, connector: &Arc<Connector>) -> Rc<Dialer> {
        let new = || Rc::new(Dialer::new(connector, &self.handshakes).resuming());
        uncounted(|| Rc::clone(self.dialers.borrow_mut().entry((server, connector.id)).or_insert_with(new)))
    }
}
