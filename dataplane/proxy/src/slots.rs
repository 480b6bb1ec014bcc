//! Shares out the connections that a worker may have, with clients and with servers.
//!
//! One client may have them all. When another needs one, whoever has most loses one, if it has at least two more.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};

use hashbrown::HashMap;
use ratewall_limits::{Address, Limiter};

use crate::desk::Desk;
use crate::eviction::evict;
use crate::link::{Fault, Link};
use crate::shares::Shares;
use crate::{EngineHandle, Peer, ProxyEvent};

/// HTTP/2 clients can keep several servers' connections busy each.
pub(crate) const SERVERS_PER_CLIENT: usize = 2;
/// For the box. An eighth of the source ports stays free, so that a free one is soon found.
const MOST_TO_ONE_SERVER: usize = 40_000;
/// Beyond the limit, so many handshakes may be under way. Anyone can forge a SYN, so only their end displaces anyone.
const SPARE_HANDSHAKES: usize = 64;
/// How far a search for a victim goes.
const CANDIDATES: usize = 32;

#[derive(Default)]
pub(crate) struct Slots {
    /// Clients' connections whose handshake is done, from the oldest.
    clients: RefCell<Shares<u64, Weak<Link>>>,
    /// Servers' connections that a client is using, or has logged in on.
    lent: RefCell<Shares<(SocketAddr, u64), Weak<Link>>>,
    /// Lent or idle.
    per_server: RefCell<HashMap<SocketAddr, usize>>,
}

fn most_clients(desk: &Desk, limiter: &Limiter) -> usize {
    limiter.options().max_proxied_connections.div_ceil(desk.workers)
}

impl Slots {
    pub(crate) fn may_listen(&self, desk: &Desk, limiter: &Limiter, remote: SocketAddr) -> bool {
        let (open, clients) = (desk.links.borrow().count(Peer::Client), self.clients.borrow());
        let held = || clients.held_by(limiter.client_of(remote.ip().into()));
        open < most_clients(desk, limiter)
            || (open - clients.len() < SPARE_HANDSHAKES
                && clients.heaviest().next().is_some_and(|(_, most)| most > held() + 1))
    }

    /// A client's handshake is done. If that makes one too many, it or another has to go.
    pub(crate) fn establish(&self, link: &Rc<Link>, engine: &mut dyn EngineHandle) {
        let mut clients = self.clients.borrow_mut();
        clients.insert(link.client.get(), link.serial, 1, Rc::downgrade(link));
        if clients.len() <= most_clients(&link.desk, engine.limiter()) {
            return;
        }
        let heaviest = clients.heaviest().next().filter(|&(_, most)| most > clients.held_by(link.client.get()));
        let victim = heaviest.and_then(|(client, _)| {
            let mut oldest = clients.items_of(client).take(CANDIDATES).filter_map(Weak::upgrade);
            oldest.find(|link| link.activity.is_idle()).or_else(|| clients.items_of(client).next_back()?.upgrade())
        });
        drop(clients);
        evict(victim.as_ref().unwrap_or(link), engine, ProxyEvent::ClientsFull);
    }

    /// Whether `client` may open a connection to `server`, perhaps after another has been closed for it.
    pub(crate) fn make_room(
        &self,
        desk: &Desk,
        engine: &mut dyn EngineHandle,
        client: Address,
        server: SocketAddr,
    ) -> bool {
        // Steering gives each worker at least this part of the ports.
        let ports = MOST_TO_ONE_SERVER / desk.workers.next_power_of_two();
        let lacks_ports = self.per_server.borrow().get(&server).is_some_and(|&open| open >= ports);
        let most = SERVERS_PER_CLIENT * most_clients(desk, engine.limiter());
        if !lacks_ports && desk.links.borrow().count(Peer::Server) < most {
            return true;
        }
        let (server, held) = (lacks_ports.then_some(server), self.lent.borrow().held_by(client));
        if close_idle(desk, engine, server) {
            return true;
        }
        let victim = self.find_lent(server, held + 2);
        match &victim {
            Some(link) => evict(link, engine, ProxyEvent::ServersFull),
            None => engine.count(ProxyEvent::ServersFull),
        }
        victim.is_some()
    }

    /// Closes an idle connection to a server, or else one of the client that has most. Says whether there was any.
    pub(crate) fn free_server(&self, desk: &Desk, engine: &mut dyn EngineHandle, cause: ProxyEvent) -> bool {
        close_idle(desk, engine, None) || self.find_lent(None, 1).map(|link| evict(&link, engine, cause)).is_some()
    }

    /// One of the client that has most, if that is at least `least`: its newest to `server`, or to any one server.
    fn find_lent(&self, server: Option<SocketAddr>, least: usize) -> Option<Rc<Link>> {
        let lent = self.lent.borrow();
        let mut clients = lent.heaviest().take(CANDIDATES).take_while(|&(_, held)| held >= least);
        let newest = |(client, _)| match server {
            Some(server) => lent.last_between(client, (server, 0), (server, u64::MAX)),
            None => lent.items_of(client).next_back(),
        };
        clients.find_map(newest)?.upgrade()
    }

    pub(crate) fn lend(&self, link: &Rc<Link>) {
        self.lent.borrow_mut().insert(link.client.get(), (link.addrs.remote, link.serial), 1, Rc::downgrade(link));
    }

    pub(crate) fn take_back(&self, link: &Link) {
        self.lent.borrow_mut().remove(link.client.get(), (link.addrs.remote, link.serial));
    }

    pub(crate) fn on_connect(&self, server: SocketAddr) {
        *self.per_server.borrow_mut().entry(server).or_default() += 1;
    }

    pub(crate) fn on_close(&self, link: &Link) {
        if link.peer == Peer::Client {
            self.clients.borrow_mut().remove(link.client.get(), link.serial);
            return;
        }
        self.take_back(link);
        let mut per_server = self.per_server.borrow_mut();
        per_server.entry(link.addrs.remote).and_replace_entry_with(|_, open| (open > 1).then(|| open - 1));
    }
}

/// Nobody loses by that.
fn close_idle(desk: &Desk, engine: &mut dyn EngineHandle, server: Option<SocketAddr>) -> bool {
    let Some(link) = desk.idle.take_oldest(server) else { return false };
    link.cut(engine, Fault::Broken);
    drop(desk.tasks.take_all(&link));
    desk.memory.write_off(&link);
    true
}
