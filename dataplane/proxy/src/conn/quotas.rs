//! Shares out the connections that a worker may have, with clients and with servers.
//!
//! One client may have them all. When another needs one, whoever has most loses one, if it has at least two more.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};

use hashbrown::HashMap;
use ratewall_limits::{Address, Limiter};

use super::eviction::evict;
use super::{Conn, ConnManager, Fault};
use crate::engine::{EngineHandle, Peer, ProxyEvent};
use crate::runtime::Shares;

/// HTTP/2 clients can keep several servers' connections busy each.
pub(crate) const SERVERS_PER_CLIENT: usize = 2;
/// For the box. An eighth of the source ports stays free, so that a free one is soon found.
const MOST_TO_ONE_SERVER: usize = 40_000;
/// Beyond the limit, so many handshakes may be under way. Anyone can forge a SYN, so only their end displaces anyone.
const SPARE_HANDSHAKES: usize = 64;
/// How far a search for a victim goes.
const CANDIDATES: usize = 32;

/// The connections to servers that no request is using.
pub(crate) trait IdleConns {
    /// The one that has been idle longest of those to `server`, or to any one server.
    fn take_oldest(&self, server: Option<SocketAddr>) -> Option<Rc<Conn>>;
}

#[derive(Default)]
pub(crate) struct Quotas {
    /// Clients' connections whose handshake is done, from the oldest.
    clients: RefCell<Shares<u64, Weak<Conn>>>,
    /// Servers' connections that a client is using, or has logged in on.
    lent: RefCell<Shares<(SocketAddr, u64), Weak<Conn>>>,
    /// Lent or idle.
    per_server: RefCell<HashMap<SocketAddr, usize>>,
}

fn most_clients(manager: &ConnManager, limiter: &Limiter) -> usize {
    limiter.options().max_proxied_connections.div_ceil(manager.workers)
}

impl Quotas {
    pub(crate) fn may_listen(&self, manager: &ConnManager, limiter: &Limiter, remote: SocketAddr) -> bool {
        let (open, clients) = (manager.count(Peer::Client), self.clients.borrow());
        let held = || clients.held_by(limiter.client_of(remote.ip().into()));
        open < most_clients(manager, limiter)
            || (open - clients.len() < SPARE_HANDSHAKES
                && clients.heaviest().next().is_some_and(|(_, most)| most > held() + 1))
    }

    /// A client's handshake is done. If that makes one too many, it or another has to go.
    pub(crate) fn establish(&self, conn: &Rc<Conn>, engine: &mut dyn EngineHandle) {
        let mut clients = self.clients.borrow_mut();
        clients.insert(conn.client.get(), conn.serial, 1, Rc::downgrade(conn));
        if clients.len() <= most_clients(&conn.manager, engine.limiter()) {
            return;
        }
        let heaviest = clients.heaviest().next().filter(|&(_, most)| most > clients.held_by(conn.client.get()));
        let victim = heaviest.and_then(|(client, _)| {
            let mut oldest = clients.items_of(client).take(CANDIDATES).filter_map(Weak::upgrade);
            oldest.find(|conn| conn.activity.is_idle()).or_else(|| clients.items_of(client).next_back()?.upgrade())
        });
        drop(clients);
        evict(victim.as_ref().unwrap_or(conn), engine, ProxyEvent::ClientsFull);
    }

    /// Whether `client` may open a connection to `server`, perhaps after another has been closed for it.
    pub(crate) fn make_room(
        &self,
        manager: &ConnManager,
        idle: &impl IdleConns,
        engine: &mut dyn EngineHandle,
        client: Address,
        server: SocketAddr,
    ) -> bool {
        // Steering gives each worker at least this part of the ports.
        let ports = MOST_TO_ONE_SERVER / manager.workers.next_power_of_two();
        let lacks_ports = self.per_server.borrow().get(&server).is_some_and(|&open| open >= ports);
        let most = SERVERS_PER_CLIENT * most_clients(manager, engine.limiter());
        if !lacks_ports && manager.count(Peer::Server) < most {
            return true;
        }
        let (server, held) = (lacks_ports.then_some(server), self.lent.borrow().held_by(client));
        if close_idle(idle, engine, server) {
            return true;
        }
        let victim = self.find_lent(server, held + 2);
        match &victim {
            Some(conn) => evict(conn, engine, ProxyEvent::ServersFull),
            None => engine.count(ProxyEvent::ServersFull),
        }
        victim.is_some()
    }

    /// Closes an idle connection to a server, or else one of the client that has most. Says whether there was any.
    pub(crate) fn free_server(&self, idle: &impl IdleConns, engine: &mut dyn EngineHandle, cause: ProxyEvent) -> bool {
        close_idle(idle, engine, None) || self.find_lent(None, 1).map(|conn| evict(&conn, engine, cause)).is_some()
    }

    /// One of the client that has most, if that is at least `least`: its newest to `server`, or to any one server.
    fn find_lent(&self, server: Option<SocketAddr>, least: usize) -> Option<Rc<Conn>> {
        let lent = self.lent.borrow();
        let mut clients = lent.heaviest().take(CANDIDATES).take_while(|&(_, held)| held >= least);
        let newest = |(client, _)| match server {
            Some(server) => lent.last_between(client, (server, 0), (server, u64::MAX)),
            None => lent.items_of(client).next_back(),
        };
        clients.find_map(newest)?.upgrade()
    }

    pub(crate) fn lend(&self, conn: &Rc<Conn>) {
        self.lent.borrow_mut().insert(conn.client.get(), (conn.addrs.remote, conn.serial), 1, Rc::downgrade(conn));
    }

    pub(crate) fn take_back(&self, conn: &Conn) {
        self.lent.borrow_mut().remove(conn.client.get(), (conn.addrs.remote, conn.serial));
    }

    pub(crate) fn on_connect(&self, server: SocketAddr) {
        *self.per_server.borrow_mut().entry(server).or_default() += 1;
    }

    pub(crate) fn on_close(&self, conn: &Conn) {
        if conn.peer == Peer::Client {
            self.clients.borrow_mut().remove(conn.client.get(), conn.serial);
            return;
        }
        self.take_back(conn);
        let mut per_server = self.per_server.borrow_mut();
        per_server.entry(conn.addrs.remote).and_replace_entry_with(|_, open| (open > 1).then(|| open - 1));
    }
}

/// Nobody loses by that.
fn close_idle(idle: &impl IdleConns, engine: &mut dyn EngineHandle, server: Option<SocketAddr>) -> bool {
    let Some(conn) = idle.take_oldest(server) else { return false };
    conn.kill(engine, Fault::Broken);
    drop(conn.runtime.tasks.take_all(&conn));
    conn.manager.memory.stop_counting(&conn);
    true
}
