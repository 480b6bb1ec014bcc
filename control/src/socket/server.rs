//! Serving the socket, with a thread for each client so that none can hold up another.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use ratewall_shared::message::{MAX_REQUEST, Reason, Reply};

use super::{Listener, line, too_long};
use crate::controller::{Controller, lock};

const MAX_CLIENTS: usize = 64;
/// How long a client may go without sending or reading.
const STALL: Duration = Duration::from_secs(10);
/// How long a client keeps its place for certain, when others wait for one.
const GRACE: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(10);

/// Answers on a socket until it is dropped.
pub struct Server {
    shared: Arc<Shared>,
    acceptor: Option<JoinHandle<()>>,
}

struct Shared {
    listener: Listener,
    controller: Arc<Controller>,
    /// By order of arrival.
    clients: Mutex<BTreeMap<u64, Client>>,
    stopping: AtomicBool,
}

struct Client {
    stream: Arc<UnixStream>,
    /// Since when it has been the client's turn to send or read. `None` while it is ours.
    waiting_since: Option<Instant>,
}

impl Server {
    pub fn start(listener: Listener, controller: Arc<Controller>) -> io::Result<Self> {
        let shared = Arc::new(Shared { listener, controller, clients: Mutex::default(), stopping: false.into() });
        let theirs = Arc::clone(&shared);
        let acceptor = thread::Builder::new().name("control".to_owned()).spawn(move || theirs.accept_all())?;
        Ok(Self { shared, acceptor: Some(acceptor) })
    }
}

impl Drop for Server {
    /// A change that is under way is finished first.
    fn drop(&mut self) {
        self.shared.stopping.store(true, Ordering::SeqCst);
        // On Linux this wakes `accept`.
        if rustix::net::shutdown(&self.shared.listener.socket, rustix::net::Shutdown::Both).is_ok() {
            let _ = self.acceptor.take().map(JoinHandle::join);
        }
    }
}

impl Shared {
    fn accept_all(&self) {
        thread::scope(|scope| {
            for id in (0..).take_while(|_| !self.stopping.load(Ordering::SeqCst)) {
                // Out of descriptors, most likely, which passes.
                let Ok((stream, _)) = self.listener.socket.accept().inspect_err(|_| thread::sleep(RETRY)) else {
                    continue;
                };
                self.make_room(MAX_CLIENTS - 1);
                let stream = Arc::new(stream);
                let client = Client { stream: Arc::clone(&stream), waiting_since: Some(Instant::now()) };
                lock(&self.clients).insert(id, client);
                let serve = move || {
                    // A client that has gone away has nobody left to tell.
                    let _ = self.serve(id, &stream);
                    lock(&self.clients).remove(&id);
                };
                if thread::Builder::new().name("control-client".to_owned()).spawn_scoped(scope, serve).is_err() {
                    lock(&self.clients).remove(&id);
                }
            }
            self.make_room(0);
        });
    }

    /// Hangs up on stalled clients, oldest first, until at most `most` are left.
    fn make_room(&self, most: usize) {
        loop {
            let clients = lock(&self.clients);
            let Some(excess @ 1..) = clients.len().checked_sub(most) else { return };
            let stalled = |client: &&Client| client.waiting_since.is_some_and(|since| since.elapsed() > GRACE);
            for client in clients.values().filter(stalled).take(excess) {
                let _ = client.stream.shutdown(Shutdown::Both);
            }
            drop(clients);
            thread::sleep(RETRY / 10);
        }
    }

    fn serve(&self, id: u64, mut stream: &UnixStream) -> io::Result<()> {
        stream.set_read_timeout(Some(STALL))?;
        stream.set_write_timeout(Some(STALL))?;
        let mut request = Vec::new();
        if BufReader::new(stream.take(MAX_REQUEST as u64 + 1)).read_until(b'\n', &mut request)? == 0 {
            return Ok(());
        }
        self.set_waiting(id, None);
        let reply = line(&self.answer(&request));
        self.set_waiting(id, Some(Instant::now()));
        stream.write_all(&reply?)
    }

    fn answer(&self, request: &[u8]) -> Reply {
        if request.len() > MAX_REQUEST {
            return Reply::Refused(too_long());
        }
        match serde_json::from_slice(request) {
            Ok(request) => self.controller.handle(&request),
            Err(error) => Reply::Refused(Reason::Invalid.because(format!(
                "not a control message: {error}; send one line of JSON, or use the same ratewall at both ends"
            ))),
        }
    }

    fn set_waiting(&self, id: u64, since: Option<Instant>) {
        lock(&self.clients).entry(id).and_modify(|client| client.waiting_since = since);
    }
}
