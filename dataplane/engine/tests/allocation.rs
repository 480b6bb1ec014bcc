//! The packet path allocates nothing. A program of its own, because it replaces the allocator.
//!
//! Every call into an engine fails the test if it allocates, from the first packet on.

#[allow(dead_code, reason = "the wire tests use the rest")]
#[path = "wire/harness/connection.rs"]
mod connection;
#[allow(dead_code, reason = "the wire tests use the rest")]
#[path = "wire/harness/packet.rs"]
mod packet;

use std::alloc::{GlobalAlloc, Layout, System};
use std::backtrace::Backtrace;
use std::cell::{Cell, RefCell};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;

use connection::{Connection, OK, Outcome};
use packet::{ACK, FIN, Path, RST, SYN, Seen, Segment};
use ratewall_engine::Side::{self, Inside, Outside};
use ratewall_engine::{BURST, Coordinator, Engine, FramePool, Handoff, HeapPool, Sizes, Source};
use ratewall_shared::config::Config;
use ratewall_shared::stats::Stats;

thread_local! {
    static IS_WATCHING: Cell<bool> = const { Cell::new(false) };
    static CULPRIT: Cell<Option<Backtrace>> = const { Cell::new(None) };
}

struct Watcher;

#[global_allocator]
static ALLOCATOR: Watcher = Watcher;

// SAFETY: all memory comes from `System`, and goes back to it. The provided `realloc` and
// `alloc_zeroed` go through `alloc`.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for Watcher {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if IS_WATCHING.replace(false) {
            CULPRIT.set(Some(Backtrace::force_capture()));
        }
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}

fn without_allocating(call: impl FnOnce()) {
    IS_WATCHING.set(true);
    call();
    IS_WATCHING.set(false);
    if let Some(culprit) = CULPRIT.take() {
        panic!("the packet path allocated:\n{culprit}");
    }
}

/// Buffers that are used again, as those of a mempool are.
#[derive(Clone, Default)]
struct Stock(Rc<RefCell<Vec<Vec<u8>>>>);

impl Stock {
    /// Replaces the buffers that are held or were freed.
    fn top_up(&self) {
        self.0.borrow_mut().resize_with(256, || Vec::with_capacity(2_048));
    }
}

impl FramePool for Stock {
    type Frame = Vec<u8>;

    fn frame(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        let mut frame = self.0.borrow_mut().pop().expect("a buffer in stock");
        frame.clear();
        frame.extend_from_slice(bytes);
        Some(frame)
    }
}

const MILLISECOND: u64 = 1_000_000;
const WEB: u16 = 80;
const DNS: u16 = 53;
const SSH: u16 = 22;

const POLICY: &str = r#"
[global]
max_connections = 100_000
connections_per_second = 500_000
requests_per_second = 500_000
bandwidth_kbps = 10_000_000

[client]
max_connections = 20
connections_per_second = 50
requests_per_second = 50
bandwidth_kbps = 50_000

[[client.override]]
network = "10.0.1.0/24"
bandwidth_kbps = 800

[[service]]
name = "web"
address = "192.0.2.10"
port = 80
max_connections = 100
connections_per_second = 10_000
requests_per_second = 10_000
bandwidth_kbps = 1_000_000

[[service]]
name = "dns"
address = "192.0.2.10"
port = 53
protocol = "udp"
bandwidth_kbps = 1_000_000

[[url_rule]]
name = "search"
match = "url"
pattern = '^/search\b'
limit = 1_000

[[url_rule]]
name = "robots"
match = "user-agent"
pattern = '(?i)bot|spider'
limit = 10

[[rule]]
name = "api"
when = { glob = "/api/*" }
key = "$ip:$uri:$headers{'X-Api-Key'}:$cookie{'session'}"
rate = "100/s"
concurrent = 10

[[rule]]
name = "page"
when = { path = '^/page$' }
key = "$ip"
rate = "1/day"
status = 429
body = "Too many attempts."

[[rule]]
name = "redirect"
when = { path = '^/redirect$' }
key = "$ip"
rate = "1/day"
location = "https://example.com/"

[[rule]]
name = "reset"
when = { path = '^/reset$' }
key = "$ip"
rate = "1/day"
action = "reset"

[[rule]]
name = "per_flow"
when = { service = "dns" }
count = "packets"
key = "$flow"
rate = "200/s"
action = "drop"
"#;

/// Engines that fail the test if they allocate, in the shape that [`Connection`] needs.
struct Wall<P: FramePool = Stock> {
    coordinator: Coordinator,
    engines: RefCell<Vec<Engine<P>>>,
    stock: Stock,
    now: Cell<u64>,
    /// Numbers the ports, and the queues on which frames arrive.
    turn: Cell<u16>,
    cable: RefCell<Vec<Seen>>,
}

impl Wall {
    /// With one worker, and with enough for handoffs.
    fn each(bandwidth: &str) -> impl Iterator<Item = Self> {
        [1, 3].into_iter().map(move |workers| Self::new(workers, bandwidth, Stock::clone))
    }

    fn connect(&self, client: IpAddr, port: u16) -> Connection<'_> {
        Connection::open(self, self.path(client, port)).expect("the connection is admitted")
    }
}

impl<P: FramePool<Frame = Vec<u8>>> Wall<P> {
    fn new(workers: usize, bandwidth: &str, pool: impl Fn(&Stock) -> P) -> Self {
        let toml = format!("[options]\nerror_response = '503'\nbandwidth = '{bandwidth}'\n{POLICY}");
        let policy = Config::parse(&toml, "test.toml".as_ref()).unwrap_or_else(|error| panic!("{error}")).policy;
        let sizes = Sizes { workers, max_flows: 8_192, max_keys: 8_192, max_held: 512 };
        let coordinator = Coordinator::new(sizes, Source::Wire, &policy).expect("a policy that compiles");
        let stock = Stock::default();
        let engine = |worker| coordinator.engine(worker, pool(&stock)).expect("memory for the tables");
        let engines = RefCell::new((0..workers).map(engine).collect());
        let (now, turn, cable) = Default::default();
        Self { coordinator, engines, stock, now, turn, cable }
    }

    fn next_turn(&self) -> u16 {
        self.turn.replace(self.turn.get().wrapping_add(1_255))
    }

    fn path(&self, client: IpAddr, port: u16) -> Path {
        let server = if client.is_ipv4() { "192.0.2.10" } else { "2001:db8::10" };
        let inside = SocketAddr::new(server.parse().expect("an address"), port);
        Path { outside: SocketAddr::new(client, self.next_turn() | 0x8000), inside, tags: &[] }
    }

    /// The only way into an engine. Its output is taken away, and handoffs are delivered.
    fn call(&self, worker: usize, call: impl FnOnce(&mut Engine<P>, u64)) {
        let mut engines = self.engines.borrow_mut();
        let (engine, now) = (&mut engines[worker], self.now.get());
        self.stock.top_up();
        without_allocating(|| call(engine, now));

        let (output, mut stock) = (engine.output(), self.stock.0.borrow_mut());
        for to in Side::BOTH {
            let sent = &mut output.to[to as usize];
            self.cable.borrow_mut().extend(sent.iter().map(|frame| Seen { to, frame: frame.clone() }));
            stock.append(sent);
        }
        stock.append(&mut output.discarded);
        let mut handoffs: Vec<_> = output.handoffs.drain(..).collect();
        drop((engines, stock));
        while let Some(owner) = handoffs.first().map(Handoff::worker) {
            let mut own = handoffs.extract_if(.., |handoff| handoff.worker() == owner).collect();
            self.hand_over(owner, &mut own);
        }
    }

    fn hand_over(&self, owner: usize, handoffs: &mut Vec<Handoff<Vec<u8>>>) {
        self.call(owner, |engine, now| engine.handle_handoffs(handoffs, now));
    }

    fn workers(&self) -> usize {
        self.engines.borrow().len()
    }

    fn send(&self, from: Side, frame: Vec<u8>) {
        self.send_copies(from, &frame, 1);
    }

    fn route(&self, path: &Path, from: Side, segment: &Segment) {
        self.send(from, path.tcp(from, segment));
    }

    fn send_copies(&self, from: Side, frame: &[u8], copies: usize) {
        self.stock.top_up();
        let mut frames = (0..copies).filter_map(|_| self.stock.clone().frame(frame)).collect();
        let queue = usize::from(self.next_turn()) % self.workers();
        self.call(queue, |engine, now| engine.handle_burst(from, &mut frames, now));
    }

    fn take_if(&self, is_wanted: impl Fn(&Seen) -> bool) -> Vec<Seen> {
        self.cable.borrow_mut().extract_if(.., |seen| is_wanted(seen)).collect()
    }

    /// How many frames have come out since the last call.
    fn crossed(&self) -> usize {
        self.cable.take().len()
    }

    /// Polls and publishes after each step. Both times are in milliseconds.
    fn advance(&self, span: u64, step: u64) {
        for _ in 0..span / step {
            self.now.set(self.now.get() + step * MILLISECOND);
            for worker in 0..self.workers() {
                self.call(worker, Engine::poll);
                self.call(worker, |engine, _| engine.publish());
            }
        }
    }

    fn stats(&self) -> Stats {
        (0..self.workers()).for_each(|worker| self.call(worker, |engine, _| engine.publish()));
        self.coordinator.stats()
    }

    #[track_caller]
    fn assert_matched(&self, limits: &[&str]) {
        let stats = self.stats();
        for name in limits {
            assert!(stats.limits.iter().any(|limit| limit.name == *name && limit.matched > 0), "{name}: {stats:?}");
        }
        assert_eq!(stats.packets.handed_over > 0, self.workers() > 1);
    }

    #[track_caller]
    fn assert_dropped(&self, reasons: &[&str]) {
        let dropped = self.stats().packets.dropped;
        assert!(reasons.iter().all(|&reason| dropped[reason] > 0), "{dropped:?}");
    }
}

/// Every fourth is an IPv6 client.
fn client(number: u16) -> IpAddr {
    match number % 4 {
        3 => Ipv6Addr::new(0x2001, 0xdb8, 1, number, 0, 0, 0, 1).into(),
        _ => Ipv4Addr::from_bits(0x0a01_0000 + u32::from(number)).into(),
    }
}

/// One with the override's low bandwidth.
fn slow_client(number: u8) -> IpAddr {
    Ipv4Addr::new(10, 0, 1, number).into()
}

fn get(target: &str) -> String {
    let headers = "Host: Example.com\r\nUser-Agent: Mozilla/5.0\r\nX-Api-Key: 1234\r\nCookie: a=b; session=c";
    format!("GET {target} HTTP/1.1\r\n{headers}\r\n\r\n")
}

const BANDWIDTH: [&str; 2] = ["global.bandwidth_kbps", "client.bandwidth_kbps"];

#[test]
#[should_panic(expected = "the packet path allocated")]
fn an_allocation_inside_the_engine_is_caught() {
    // This pool allocates the reset for a connection over the service's cap.
    let wall = Wall::new(1, "shape", |_| HeapPool);
    let syn = Segment { flags: SYN, ..Segment::default() };
    (0..101).for_each(|number| wall.send(Outside, wall.path(client(4 * number), WEB).tcp(Outside, &syn)));
}

#[test]
fn udp() {
    for wall in Wall::each("shape").chain(Wall::each("police")) {
        let paths: Vec<_> = (0..50).map(|number| wall.path(client(number), DNS)).collect();
        for from in [Outside, Inside, Outside, Inside] {
            paths.iter().for_each(|path| wall.send_copies(from, &path.udp(from, 100), BURST + 1));
            assert_eq!(wall.crossed(), paths.len() * (BURST + 1));
            wall.advance(20, 1);
        }
        wall.assert_matched(&[BANDWIDTH[0], BANDWIDTH[1], "service.dns.bandwidth_kbps", "per_flow"]);
    }
}

#[test]
fn established_tcp() {
    for wall in Wall::each("shape") {
        let mut connections: Vec<_> = (0..12).map(|number| wall.connect(client(number), SSH)).collect();
        for from in [Outside, Inside].repeat(5) {
            connections.iter_mut().for_each(|connection| connection.send(from, [b'x'; 5_000]));
            wall.advance(20, 1);
        }
        assert!(
            connections.iter().all(|both| [&both.client, &both.server].map(|end| end.received.len()) == [25_000; 2])
        );
        wall.assert_matched(&BANDWIDTH);
    }
}

#[test]
fn connections_that_open_close_and_expire() {
    for wall in Wall::each("shape") {
        for round in 0..3 {
            for client in (0..40).map(|number| client(round * 40 + number)) {
                wall.connect(client, WEB).close();
                wall.connect(client, WEB).reset(Outside);
                // These three are left to time out.
                wall.connect(client, WEB);
                wall.send(Outside, wall.path(client, WEB).tcp(Outside, &Segment { flags: SYN, ..Segment::default() }));
                wall.send(Outside, wall.path(client, DNS).udp(Outside, 100));
                assert_eq!(wall.crossed(), 2);
            }
            assert_eq!(wall.stats().connections.active, 120);
            wall.advance(4_200_000, 10_000);
            let stats = wall.stats();
            assert_eq!((stats.connections.active, stats.tables.flows, stats.tables.keys), (0, 0, 0));
        }
        wall.assert_matched(&[
            "global.connections_per_second",
            "client.max_connections",
            "service.web.max_connections",
        ]);
    }
}

#[test]
fn requests_on_kept_connections() {
    let upload = format!("POST /api/upload HTTP/1.1\r\nHost: a\r\nContent-Length: 3000\r\n\r\n{}", "x".repeat(3_000));
    let requests = [get("/"), get("/search?q=1"), get("/api/a/../%69tems"), upload];
    for wall in Wall::each("shape") {
        let mut connections: Vec<_> = (0..12).map(|number| wall.connect(client(number), WEB)).collect();
        for request in requests.iter().cycle().take(12) {
            for connection in &mut connections {
                assert_eq!(connection.request(request), Outcome::Status(200));
                // Once more, in two segments that arrive in the wrong order.
                let whole = connection.write(Outside, &requests[2]);
                connection.transmit(Outside, whole.start + 20..whole.end);
                connection.transmit(Outside, whole.start..whole.start + 20);
                connection.send(Inside, OK);
            }
            wall.advance(20, 1);
        }
        assert_eq!(wall.stats().requests.admitted, 2 * 12 * 12);
        let levels = ["global", "client", "service.web"].map(|level| format!("{level}.requests_per_second"));
        wall.assert_matched(&[&levels[0], &levels[1], &levels[2], "search", "api"]);
    }
}

#[test]
fn proxy_headers() {
    let binary = "\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x10abcdefghijkl\x04\0\x01x";
    for wall in Wall::each("shape") {
        for header in ["PROXY TCP6 2001:db8::7 ::1 1 80\r\n", binary] {
            let mut connection = wall.connect(client(1), WEB);
            connection.send(Outside, &header[..20]);
            assert_eq!(connection.request(&(header[20..].to_owned() + &get("/"))), Outcome::Status(200));
        }
        assert_eq!(wall.stats().requests.admitted, 2);
    }
}

#[test]
fn shaping() {
    for wall in Wall::each("shape") {
        let paths: Vec<_> = (0..60).map(|number| wall.path(slow_client(number / 2), SSH)).collect();
        for _ in 0..30 {
            paths.iter().for_each(|path| wall.send_copies(Outside, &path.udp(Outside, 1_000), 3));
            wall.advance(10, 1);
        }
        assert!(wall.stats().packets.held > 0);
        wall.crossed();
        wall.advance(3_000, 5);
        assert!(wall.crossed() > 0);
        assert_eq!(wall.stats().packets.held, 0);
        wall.assert_dropped(&["shaper_full"]);
    }
}

#[test]
fn refused_connections_and_packets() {
    for wall in Wall::each("police") {
        let open = |client, port| Connection::open(&wall, wall.path(client, port));
        assert_eq!((0..30).filter_map(|_| open(client(1), SSH)).count(), 20);
        assert_eq!((0..60).filter_map(|_| open(client(2), SSH).map(|mut both| both.close())).count(), 50);
        assert_eq!((10..120).filter_map(|number| open(client(4 * number), WEB)).count(), 100);
        for path in [wall.path(slow_client(1), SSH), wall.path(client(4), DNS)] {
            (0..10).for_each(|_| wall.send_copies(Outside, &path.udp(Outside, 1_000), BURST));
            assert!((1..10 * BURST).contains(&wall.crossed()));
        }
        wall.assert_dropped(&["connection_concurrency", "connection_rate", "bandwidth"]);
    }
}

#[test]
fn refused_requests() {
    let cases = [
        ("/page", 1, Outcome::Status(429)),
        ("/redirect", 1, Outcome::Status(302)),
        ("/reset", 1, Outcome::Reset),
        ("/", 50, Outcome::Status(503)),
    ];
    for wall in Wall::each("shape") {
        for (target, allowed, refusal) in cases {
            for number in 0..8 {
                let mut connection = wall.connect(client(number), WEB);
                (0..allowed).for_each(|_| assert_eq!(connection.request(&get(target)), Outcome::Status(200)));
                assert_eq!(connection.request(&get(target)), refusal);
                // The others never close, so their answers are tended until they are given up.
                if number % 2 == 0 {
                    connection.close();
                }
            }
            wall.advance(60_000, 200);
        }
        assert_eq!(wall.stats().requests.refused, 32);
    }
}
