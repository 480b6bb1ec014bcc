//! The second path: a reverse proxy that takes and gives IP packets, one to a worker. No I/O, and no clock.
//!
//! To the engine it is a server like any other, so its connections are tracked, limited and shaped
//! before it sees them. `http.rs` has a connection's way through it, and `http/exchange.rs` a request's.
//!
//! Each module uses only those before it: `engine`, `runtime`, `tcp`, `tls`, `conn`, `upstream`, `http`.

mod compat;
mod conn;
mod engine;
mod http;
mod runtime;
mod tcp;
mod tls;
mod upstream;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

#[allow(deprecated)]
pub use compat::*;
use conn::{Conn, ConnManager, ConnTable, Fault, memory};
pub use engine::{AddrPair, Admission, EngineHandle, Peer, ProxyEvent};
use ratewall_base::Time;
use ratewall_limits::{Limiter, Topology};
use ratewall_shared::dataplane::Drain;
pub use runtime::heap::{CountingAllocator, trim_heap, tune_heap};
use runtime::{CallQueue, Executor, Polled, Runtime};
use tls::HandshakeQueue;
pub use tls::{Certificates, Expiry, TlsConfigs};
use upstream::{Checks, Servers};

/// What one round may do, so that inline traffic is not kept waiting.
const WORK_PER_ROUND: usize = 128 * runtime::POLL;
const SEGMENTS_PER_ROUND: usize = 128;

pub struct Proxy {
    // Ownership points down this list. What points back up is a `Weak`, so dropping the proxy frees everything.
    calls: Rc<CallQueue>,
    executor: Rc<Executor<Conn>>,
    checks: Checks,
    servers: Rc<Servers>,
    conns: Rc<RefCell<ConnTable>>,
    manager: Rc<ConnManager>,
    handshakes: Rc<HandshakeQueue>,
    tls: RefCell<TlsConfigs>,
}

impl Proxy {
    pub fn new(workers: usize) -> Self {
        let (calls, executor, checks, conns, handshakes, tls) = Default::default();
        let manager = Rc::new(ConnManager::new(workers, Runtime::new(&executor, &calls), &conns));
        let servers = Rc::new(Servers::new(&handshakes));
        Self { calls, executor, checks, servers, conns, manager, handshakes, tls }
    }

    /// Of the ports. It is 1,500 unless this is called.
    #[doc(hidden)]
    pub fn with_mtu(self, mtu: u16) -> Self {
        self.manager.stack.borrow_mut().mtu = mtu;
        self
    }

    /// Connections that are open keep the certificate that they began with.
    pub fn set_tls_configs(&self, configs: TlsConfigs) {
        self.servers.set_connectors(Arc::clone(&configs.1));
        self.tls.replace(configs);
    }

    /// Call it after `set_tls_configs`. One worker `is_checker`, and makes the health checks that need TLS or HTTP/2.
    #[doc(hidden)]
    pub fn set_servers(&self, topology: &Topology, is_checker: bool, now: Time) {
        self.servers.forget_removed(topology);
        if is_checker {
            self.checks.adopt(topology, &self.servers, now);
        }
    }

    /// The open connections with that kind of peer.
    pub fn open(&self, peer: Peer) -> usize {
        self.manager.count(peer)
    }

    /// The bytes that count against the memory budget.
    #[doc(hidden)]
    pub fn memory(&self) -> usize {
        memory::in_use(&self.manager)
    }

    /// Whether `listen` would take a client with these addresses.
    pub fn has_room(&self, limiter: &Limiter, addrs: AddrPair) -> bool {
        self.manager.quotas.may_listen(&self.manager, limiter, addrs.remote) && self.manager.find(addrs).is_none()
    }

    /// Gets ready for a client's SYN, if it can. `header` is the Ethernet header of the frames that go to it.
    pub fn listen(&self, engine: &mut dyn EngineHandle, flow: u32, addrs: AddrPair, header: &[u8], now: Time) -> bool {
        self.manager.runtime.now.set(now);
        if !self.has_room(engine.limiter(), addrs) {
            return false;
        }
        let client = engine.limiter().client_of(addrs.remote.ip().into());
        let conn = Conn::listen(&self.manager, client, flow, addrs, header);
        let tls = self.tls.borrow().get(addrs.local).map(|config| (config, Rc::clone(&self.handshakes)));
        self.manager.runtime.tasks.spawn(&conn, http::serve(Rc::clone(&conn), tls, Rc::clone(&self.servers)));
        true
    }

    /// A client's flow is over. Nothing more is sent on it.
    pub fn forget(&self, flow: u32, addrs: AddrPair) {
        if let Some(conn) = self.manager.find(addrs).filter(|conn| conn.flow() == Some(flow)) {
            conn.remove(Fault::Broken);
        }
    }

    /// If there is such a connection: what takes its next IP packet, with good checksums, the offset of the
    /// TCP header in that, and the time.
    pub fn input(
        &self,
        from: Peer,
        addrs: AddrPair,
    ) -> Option<impl FnOnce(&mut dyn EngineHandle, &[u8], usize, Time) + use<>> {
        let conn = self.conns.borrow().find(addrs).filter(|conn| conn.peer == from)?;
        Some(move |engine: &mut dyn EngineHandle, packet: &[u8], transport, now: Time| {
            conn.runtime.now.set(now);
            conn.receive(engine, packet, transport);
        })
    }

    /// A router has found our segment at `seq` too long for its link of `mtu` bytes.
    #[doc(hidden)]
    pub fn reduce_pmtu(&self, addrs: AddrPair, mtu: usize, seq: Option<u32>) {
        self.manager.find(addrs).inspect(|conn| conn.reduce_pmtu(mtu, seq));
    }

    /// Has `poll` end the connections that are open. The caller must `listen` for no more.
    #[doc(hidden)]
    pub fn drain(&self, step: Drain) {
        self.checks.stop();
        conn::begin_drain(&self.manager, &self.conns.borrow(), step);
    }

    /// Does a bounded part of what is due. `is_behind` says that packets are waiting at the ports.
    pub fn poll(&self, engine: &mut dyn EngineHandle, now: Time, is_behind: bool) {
        let (manager, runtime, idle) = (&*self.manager, &*self.manager.runtime, &self.servers.idle);
        runtime.now.set(now);
        manager.memory.set_budget(engine.limiter().options().max_proxied_connections, manager.workers);
        runtime.fire_timers(Conn::on_timer);
        self.checks.poll(&self.manager, engine, now);
        self.handshakes.grant(now, is_behind);
        let mut done = 0;
        loop {
            while done < WORK_PER_ROUND
                && let Some(Polled { conn, work, outcome }) = self.executor.poll_next()
            {
                done += work;
                conn.after_work(engine, outcome);
                memory::keep_to_budget(manager, idle, engine);
            }
            if !self.calls.run(engine) || done >= WORK_PER_ROUND {
                break;
            }
        }
        memory::keep_to_budget(manager, idle, engine);
        manager.flush(engine, SEGMENTS_PER_ROUND);
        conn::sweep(manager, &self.conns, engine);
        memory::reclaim(manager);
    }

    /// When `poll` next has work, apart from the sweep, which makes up for any wait.
    pub fn next_deadline(&self) -> u64 {
        let is_idle =
            self.handshakes.is_idle() && self.manager.is_idle() && self.executor.is_idle() && self.calls.is_empty();
        if is_idle {
            self.manager.runtime.next_timer().min(self.checks.next_deadline())
        } else {
            self.manager.runtime.now.get()
        }
        .as_nanos()
    }
}
