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
use ratewall_shared::notices::PANIC_IN_CONTROL;
use ratewall_shared::sync::lock;

use super::{Listener, line, too_long};
use crate::controller::Controller;
use crate::json;

const MAX_CLIENTS: usize = 64;
/// How long a client may take to send its request, and may go without reading the reply.
const STALL: Duration = Duration::from_secs(10);
/// How long a client keeps its place for certain, when others wait for one.
const GRACE: Duration = Duration::from_secs(1);
/// Longer requests are read and answered one at a time, so that 64 of them do not take 64 times the memory.
const SHORT_REQUEST: usize = 64 << 10;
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
    long_request: Mutex<()>,
    stopping: AtomicBool,
}

struct Client {
    stream: Arc<UnixStream>,
    /// Since when it has been the client's turn to send or read. `None` while it is ours.
    waiting_since: Option<Instant>,
}

impl Server {
    pub fn start(listener: Listener, controller: Arc<Controller>) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            listener,
            controller,
            clients: Mutex::default(),
            long_request: Mutex::default(),
            stopping: false.into(),
        });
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
                    let _ = PANIC_IN_CONTROL.catch(|| self.serve(id, &stream));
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
        stream.set_write_timeout(Some(STALL))?;
        let (mut reader, mut request) = (BufReader::new(Deadline::after(STALL, stream)), Vec::new());
        if (&mut reader).take(SHORT_REQUEST as u64).read_until(b'\n', &mut request)? == 0 {
            return Ok(());
        }
        let turn = (request.len() == SHORT_REQUEST && !request.ends_with(b"\n")).then(|| lock(&self.long_request));
        if turn.is_some() {
            *reader.get_mut() = Deadline::after(STALL, stream);
            reader.take((MAX_REQUEST + 1 - SHORT_REQUEST) as u64).read_until(b'\n', &mut request)?;
        }
        self.set_waiting(id, None);
        let reply = line(&self.answer(&request));
        drop((request, turn));
        self.set_waiting(id, Some(Instant::now()));
        stream.write_all(&reply?)
    }

    fn answer(&self, request: &[u8]) -> Reply {
        if request.len() > MAX_REQUEST {
            return Reply::Refused(too_long());
        }
        let handle = || json::read_request(request).map_or_else(Reply::Refused, |read| self.controller.handle(&read));
        PANIC_IN_CONTROL.catch(handle).unwrap_or_else(|| {
            Reply::Refused(Reason::Failed.because("ratewall failed in this call, and goes on; see its log"))
        })
    }

    fn set_waiting(&self, id: u64, since: Option<Instant>) {
        lock(&self.clients).entry(id).and_modify(|client| client.waiting_since = since);
    }
}

/// Reads until a time, which a client cannot put off by sending a byte now and then.
struct Deadline<'a>(Instant, &'a UnixStream);

impl<'a> Deadline<'a> {
    fn after(time: Duration, stream: &'a UnixStream) -> Self {
        Self(Instant::now() + time, stream)
    }
}

impl Read for Deadline<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // A timeout of zero is an error.
        self.1.set_read_timeout(Some(self.0.saturating_duration_since(Instant::now())))?;
        self.1.read(buffer)
    }
}
