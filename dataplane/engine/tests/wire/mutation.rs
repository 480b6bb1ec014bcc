//! Damaged and senseless traffic, from a fixed seed.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use ratewall_engine::{Side, Sizes};

use crate::harness::*;

/// Follows on from `[options]`.
const EVERY_LIMIT: &str = "
    error_response = '429'
    [global]
    max_connections = 4
    bandwidth_kbps = 100
    [client]
    connections_per_second = 3
    requests_per_second = 2
    trusted_proxies = ['10.0.0.0/8']
    [[rule]]
    key = '$ip:$uri'
    concurrent = 1
    location = 'https://example.com/'
    keep_path = true";

const TEXTS: &[&str] = &[
    "",
    "GET /a/../%6c?x HTTP/1.1\r\nHost: a:1\r\nX-Forwarded-For: [::1]:2, 10.0.0.1\r\n\r\n",
    "GET / HTTP/1.1\r\n\r\nHEAD / HTTP/1.1\r\n\r\nGET http://a/ HTTP/1.1\r\n\r\n",
    "POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n",
    "PUT / HTTP/1.1\r\nContent-Length: 18446744073709551615\r\n\r\n",
    "GET / HTTP/1.1\r\nUpgrade: a\r\n\r\n",
    "CONNECT a:1 HTTP/1.1\r\n\r\n",
    "PROXY TCP4 192.0.2.7 192.0.2.1 1 80\r\n",
    "\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c",
    "GET / HT",
    "TP/1.1\r\n\r\n",
    "2\r\nok\r\n0\r\n\r\n",
    "HTTP/1.1 101 \r\n\r\n",
    "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n",
    "HTTP/1.0 200 OK\r\n\r\n",
    OK,
];

/// Bytes to overwrite.
type Edits = Vec<(Index, u8)>;

/// One move on one of a few connections.
#[derive(Clone, Debug)]
struct Step {
    connection: usize,
    from: Side,
    shape: Shape,
    flags: u8,
    /// How far its number is from the right one.
    shift: i32,
    text: &'static str,
    /// Made before the checksum is, so that they reach the HTTP parser.
    text_edits: Edits,
    frame_edits: Edits,
    cut: Option<Index>,
    pause_ms: u64,
}

#[derive(Clone, Debug)]
enum Shape {
    Tcp,
    Udp,
    TcpFragments,
    UdpFragments,
    Noise(Vec<u8>),
}

fn step() -> impl Strategy<Value = Step> {
    let edits = || prop_oneof![3 => Just(Vec::new()), 1 => vec(any::<(Index, u8)>(), 1..4)];
    let shape = prop_oneof![
        12 => Just(Shape::Tcp),
        3 => select(vec![Shape::Udp, Shape::TcpFragments, Shape::UdpFragments]),
        1 => vec(any::<u8>(), 0..100).prop_map(Shape::Noise),
    ];
    let flags = prop_oneof![12 => Just(ACK), 3 => select(vec![SYN, SYN | ACK, FIN | ACK, RST]), 1 => any::<u8>()];
    let shift = prop_oneof![8 => Just(0), 3 => -60..60, 1 => any::<i32>()];
    let pause = prop_oneof![20 => Just(0), 4 => 0..300_u64, 1 => Just(6_000)];
    let content = (select(TEXTS), edits(), edits(), proptest::option::weighted(0.05, any::<Index>()));
    (0..3_usize, select(Side::BOTH.to_vec()), shape, flags, shift, content, pause).prop_map(
        |(connection, from, shape, flags, shift, (text, text_edits, frame_edits, cut), pause_ms)| Step {
            connection,
            from,
            shape,
            flags,
            shift,
            text,
            text_edits,
            frame_edits,
            cut,
            pause_ms,
        },
    )
}

fn edited(mut bytes: Vec<u8>, edits: &Edits) -> Vec<u8> {
    for (place, byte) in edits.iter().take(bytes.len()) {
        *place.get_mut(&mut bytes) = *byte;
    }
    bytes
}

impl Step {
    fn frames(&self, connection: &mut Connection<'_>) -> Vec<Vec<u8>> {
        let (path, from) = (connection.path, self.from);
        let data = edited(self.text.into(), &self.text_edits);
        let next = connection.bare(from, self.flags);
        let segment = Segment { seq: next.seq.wrapping_add_signed(self.shift), data: data.clone(), ..next };
        if self.shift == 0 && self.flags == ACK && matches!(self.shape, Shape::Tcp | Shape::TcpFragments) {
            let range = connection.write(from, data);
            connection.segment(from, range);
        }
        let mut frames = match &self.shape {
            Shape::Tcp => vec![path.tcp(from, &segment)],
            Shape::Udp => vec![path.udp(from, 60)],
            Shape::TcpFragments => path.tcp_fragments(from, &segment, self.flags.into(), 16),
            Shape::UdpFragments => path.udp_fragments(from, 100, self.flags.into(), 24),
            Shape::Noise(bytes) => vec![bytes.clone()],
        };
        frames[0] = edited(std::mem::take(&mut frames[0]), &self.frame_edits);
        if let Some(cut) = self.cut {
            let len = cut.index(frames[0].len() + 1);
            frames[0].truncate(len);
        }
        frames
    }
}

/// Plays scripts, waits out every timeout, and gives `check` the frames that went in and came out.
fn play(policy: &str, check: impl Fn(Vec<Seen>, Vec<Seen>)) {
    let config = Config { cases: 300, failure_persistence: None, max_shrink_time: 5_000, ..Config::default() };
    let mut runner = TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let result = runner.run(&(1..=2_usize, vec(step(), 1..80)), |(workers, steps)| {
        let policy = format!("[options]\ntcp_idle_timeout = '30s'\n{policy}");
        let wall = Wall::with_sizes(Sizes { workers, max_flows: 32, max_keys: 32, max_held: 64 }, &policy);
        let [ipv4, ipv6] = both_versions().map(|address| wall.path(address));
        let old = Connection::already_open(&wall, wall.path(client(2)));
        let mut connections = [wall.connect_on(ipv4), wall.connect_on(Path { tags: QINQ, ..ipv6 }), old];
        let (mut offered, mut seen) = (Vec::new(), Vec::new());
        for step in steps {
            let frames = step.frames(&mut connections[step.connection]);
            offered.extend(frames.iter().map(|frame| Seen { to: step.from.other(), frame: frame.clone() }));
            wall.send_burst(step.from, frames);
            wall.advance(millis(step.pause_ms));
            seen.append(&mut wall.take());
        }
        wall.advance(seconds(400));
        let stats = wall.stats();
        assert_eq!((stats.connections.active, stats.tables.flows, stats.packets.held), (0, 0, 0));
        seen.append(&mut wall.take());
        check(offered, seen);
        Ok(())
    });
    result.unwrap_or_else(|failure| panic!("{failure}"));
}

#[test]
fn under_an_empty_policy_every_frame_crosses_unchanged() {
    play("", |mut offered, mut seen| {
        // A fragment may wait for its datagram's first, so order is not compared.
        for frames in [&mut offered, &mut seen] {
            frames.sort_by_key(|seen| (seen.to as u8, seen.frame.clone()));
        }
        assert_eq!(seen, offered);
    });
}

#[test]
fn under_every_limit_nothing_panics_and_nothing_is_left_behind() {
    play(EVERY_LIMIT, |_, _| {});
}
