//! Two sockets across a simulated path, on a virtual clock.

use std::sync::LazyLock;

use ratewall_base::Time;
use ratewall_tcp::{Config, Socket, State};
use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{IpAddress, TcpPacket, TcpRepr};

use crate::dice::Dice;
use crate::path::{Conditions, Path};
use crate::script::CONFIG;

/// A prime, so that no misplaced segment matches.
const PERIOD: usize = 65_521;
static STREAM: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut dice = Dice::new(0);
    (0..PERIOD).map(|_| dice.roll() as u8).collect::<Vec<_>>().repeat(2)
});

struct End {
    socket: Socket,
    /// To the other.
    path: Path,
    to_write: usize,
    written: usize,
    read: usize,
    /// It reads nothing before this.
    reads_from: Time,
    read_all_at: Time,
}

/// The options that a middlebox lets through.
#[derive(Clone, Copy, Debug)]
struct Options {
    sack: bool,
    timestamps: bool,
    scale: bool,
}

impl End {
    fn receive(&mut self, bytes: &[u8], options: Options, now: Time) {
        let unused = IpAddress::v4(0, 0, 0, 0);
        let packet = TcpPacket::new_unchecked(bytes);
        let mut segment =
            TcpRepr::parse(&packet, &unused, &unused, &ChecksumCapabilities::ignored()).expect("a segment");
        segment.sack_permitted &= options.sack;
        segment.timestamp = segment.timestamp.filter(|_| options.timestamps);
        segment.window_scale = segment.window_scale.filter(|_| options.scale);
        self.socket.handle_segment(&segment, now);
    }

    fn work(&mut self, now: Time) {
        while now >= self.reads_from && self.socket.unread() > 0 {
            let [part, _] = self.socket.peek();
            assert!(part == &STREAM[self.read % PERIOD..][..part.len()], "wrong bytes at {}", self.read);
            self.read += part.len();
            self.socket.consume(part.len(), now);
            self.read_all_at = now;
        }
        loop {
            self.written +=
                self.socket.write(&STREAM[self.written % PERIOD..][..PERIOD.min(self.to_write - self.written)]);
            if self.written == self.to_write && self.socket.may_send() {
                self.socket.close();
            }
            let (Some(segment), mut bytes) = (self.socket.poll_transmit(true, now), Vec::new()) else { break };
            segment.append_to(&mut bytes);
            self.path.send(bytes, now);
        }
        assert!(self.socket.deadline(true) > now, "it would spin");
    }

    fn next_event(&self, now: Time) -> Time {
        let reading = if self.reads_from > now { self.reads_from } else { Time::NEVER };
        self.socket.deadline(true).min(self.path.next_arrival()).min(reading)
    }
}

/// A client and a server, that have that many bytes for each other.
fn ends(conditions: Conditions, sizes: [usize; 2], dice: &mut Dice) -> [End; 2] {
    let mut end = |open: fn(Config) -> Socket, to_write| End {
        socket: open(Config { initial_seq: dice.roll() as u32, timestamp_offset: dice.roll() as u32, ..CONFIG }),
        path: Path::new(conditions, dice.fork()),
        to_write,
        written: 0,
        read: 0,
        reads_from: Time::ZERO,
        read_all_at: Time::ZERO,
    };
    [end(Socket::connect, sizes[0]), end(Socket::listen, sizes[1])]
}

/// Runs until each has read all of the other's stream.
fn run([client, server]: &mut [End; 2], options: Options) {
    let mut now = Time::ZERO;
    while ![&*client, &*server].iter().all(|end| end.socket.has_received_all() && end.socket.unread() == 0) {
        assert!(
            now.as_nanos() < 7_200_000_000_000,
            "stuck at {:?}",
            [&*client, &*server].map(|end| (end.socket.state(), end.read))
        );
        client.path.take(now).inspect(|bytes| server.receive(bytes, options, now));
        server.path.take(now).inspect(|bytes| client.receive(bytes, options, now));
        client.work(now);
        server.work(now);
        now = client.next_event(now).min(server.next_event(now));
    }
    assert_eq!([client.read, server.read], [server.to_write, client.to_write]);
    assert!([client, server].iter().all(|end| matches!(end.socket.state(), State::Closing | State::Closed)));
}

#[test]
fn both_streams_arrive_whole_over_any_path() {
    for seed in 0..std::env::var("TCP_SEEDS").map_or(400, |count| count.parse().expect("a number")) {
        let dice = &mut Dice::new(seed);
        let conditions = Conditions {
            megabits: dice.pick(&[1, 20, 1_000]),
            rtt_ms: dice.pick(&[1, 10, 250, 1_500]),
            loss: dice.pick(&[0, 100, 500, 1_500]),
            reordering: dice.pick(&[0, 0, 100, 3_000]),
            duplicates: dice.pick(&[0, 0, 1_000]),
            longest: dice.chance(10).then_some(1_300),
        };
        let options = Options { sack: dice.chance(75), timestamps: dice.chance(75), scale: dice.chance(90) };
        let sizes = [(); 2].map(|()| dice.pick(&[0, 1, 1_448, 30_000, 300_000]));
        println!("seed {seed}: {sizes:?}, {conditions:?}, {options:?}");
        let mut ends = ends(conditions, sizes, dice);
        for end in &mut ends {
            end.reads_from = dice.pick(&[0, 0, 20_000_000_000]).into();
            end.socket.set_buffer_limit(dice.pick(&[16 << 10, usize::MAX, usize::MAX]));
        }
        run(&mut ends, options);
    }
}

/// The seconds that a download takes from the first SYN, and the segments that were resent for nothing.
fn download(conditions: Conditions, bytes: usize) -> (f64, u64) {
    let mut ends = ends(conditions, [0, bytes], &mut Dice::new(1));
    run(&mut ends, Options { sack: true, timestamps: true, scale: true });
    let path = &ends[1].path;
    (ends[0].read_all_at.as_nanos() as f64 / 1e9, path.offered - path.lost - bytes.div_ceil(1_448) as u64)
}

#[test]
fn a_download_fills_its_path_after_a_few_round_trips_and_resends_only_what_was_lost() {
    for (megabits, rtt_ms, bytes) in [(1, 10, 1 << 20), (1, 250, 2 << 20), (20, 50, 2_000_000), (300, 250, 100 << 20)] {
        let (seconds, needless) = download(Conditions { megabits, rtt_ms, ..Conditions::default() }, bytes);
        let on_the_wire = bytes as f64 * 1_500.0 / 1_448.0 * 8e-6 / megabits as f64;
        let slow_start = (megabits as f64 * rtt_ms as f64 / 116.0).log2().max(0.0);
        let allowed = 1.02 * on_the_wire + (slow_start + 2.5) * rtt_ms as f64 / 1e3;
        assert!(seconds < allowed && needless < 20, "{megabits} Mbit/s: {seconds} s of {allowed}, {needless} resent");
    }
}

/// Reno's rate is 1.22 segments a round trip over the root of the loss (Mathis and others, 1997).
#[test]
fn under_random_loss_a_download_is_about_as_fast_as_renos() {
    for (loss, bytes) in [(10, 40 << 20), (100, 10 << 20)] {
        let (seconds, _) = download(Conditions { megabits: 300, rtt_ms: 20, loss, ..Conditions::default() }, bytes);
        let share = bytes as f64 / seconds / (1.22 * 1_448.0 / 0.02 / (loss as f64 / 1e4).sqrt());
        assert!((0.85..1.6).contains(&share), "{share} at {loss} in ten thousand");
    }
}

#[test]
fn reordering_alone_costs_little() {
    let clean = Conditions { megabits: 20, rtt_ms: 50, ..Conditions::default() };
    let [clean, reordered] = [clean, Conditions { reordering: 100, ..clean }].map(|path| download(path, 20 << 20).0);
    assert!(reordered < 1.15 * clean, "{reordered} s beside {clean}");
}
