//! The short cuts change nothing: random bursts give the same frames and counters with them and without.

use std::net::SocketAddr;
use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::subsequence;
use proptest::test_runner::RngSeed;
use ratewall_base::Seed;
use ratewall_engine::{Side, Sizes};

use crate::harness::{
    ACK, FIN, Inside, Outside, Path, QINQ, RST, SYN, Seen, Segment, Servers, VLAN, Wall, client, get, ip, parse_policy,
};

const OPTIONS: [&str; 3] = ["bandwidth = 'police'\n", "syn_cookies = 'always'\n", "top_clients = false\n"];
const CLIENT: [&str; 2] = ["bandwidth_kbps = 4_000\n", "connections_per_second = 2\n"];
/// Off, too slow for leases, leased and used up, and leased with room to spare.
const SHARED_KBPS: [u32; 4] = [0, 8_000, 270_000, 90_000_000];
const RULES: [&str; 8] = [
    "count = 'bytes'\nkey = '$flow'\nrate = '900kbit/s'\nburst = 9_000",
    "count = 'bytes'\nkey = '$ip'\nrate = '4000kbit/s'\nburst = 20_000\naction = 'drop'",
    "count = 'packets'\nkey = '$ip'\nrate = '2000/s'\nburst = 30\naction = 'drop'",
    "count = 'packets'\nrate = '5000/s'\nburst = 60\naction = 'drop'",
    "count = 'packets'\nrate = '1000000/s'",
    "count = 'packets'\nkey = '$flow'\nrate = '100/s'\nburst = 5\naction = 'report'",
    "count = 'packets'\nkey = '$ip'\nrate = '3000/s'\nburst = 80\nblock_for = '1s'",
    "rate = '50/s'\nburst = 10",
];
const SERVER: &str = "192.0.2.101";
const FLOWS: usize = 16;

fn policy() -> impl Strategy<Value = String> {
    let shared = || prop_oneof![3 => Just(SHARED_KBPS[3]), 4 => prop::sample::select(&SHARED_KBPS[..])];
    let options = prop_oneof![2 => Just(vec![]), 3 => Just(vec![OPTIONS[0]]), 2 => subsequence(&OPTIONS[..], 0..=3)];
    (options, subsequence(&CLIENT[..], 0..=2), shared(), shared(), subsequence(&RULES[..], 0..=3)).prop_map(
        |(options, client, global, service, rules)| {
            let service = if service > global && global > 0 { 0 } else { service };
            let rules: String = rules.iter().map(|rule| format!("[[rule]]\n{rule}\n")).collect();
            format!(
                "[dataplane]\naddress = '192.0.2.250/24'\n[options]\n{}[client]\n{}[global]\nbandwidth_kbps = {global}\n\
                 [[service]]\nname = 'plain'\naddress = '192.0.2.10'\nport = 5000\nbandwidth_kbps = {service}\n\
                 [[service]]\nname = 'pool'\naddress = '192.0.2.11'\nport = 5000\n\
                 health = {{ check = 'link', interval = '1h' }}\n[[service.server]]\naddress = '{SERVER}'\n{rules}",
                options.concat(),
                client.concat(),
            )
        },
    )
}

#[derive(Clone, Debug)]
enum Step {
    /// Each packet is a flow, a kind and a size.
    Burst(bool, Vec<(usize, u8, usize)>),
    Wait(u64),
    BeginReload(String),
}

fn step() -> impl Strategy<Value = Step> {
    let packets = prop::collection::vec((0..FLOWS, 0..200_u8, 60..1_400_usize), 1..70);
    prop_oneof![
        24 => (any::<bool>(), packets).prop_map(|(is_reply, packets)| Step::Burst(is_reply, packets)),
        12 => (0..8_000_u64).prop_map(Step::Wait),
        1 => policy().prop_map(Step::BeginReload),
    ]
}

struct Flow {
    path: Path,
    is_tcp: bool,
    is_unanswered: bool,
    next: [u32; 2],
}

impl Flow {
    fn new(number: usize) -> Self {
        let (outside, inside) = match number % 4 {
            0 => (ip("2001:db8:1::1"), ip("2001:db8::10")),
            1 => (client(1), ip("192.0.2.11")),
            _ => (client(number as u16 / 6), ip("192.0.2.10")),
        };
        let outside = SocketAddr::new(outside, 40_000 + 1_255 * number as u16);
        let inside = SocketAddr::new(inside, if number == 2 { 80 } else { 5_000 });
        let path = Path {
            outside,
            inside,
            tags: [&[][..], &[], VLAN, &[], QINQ][if number % 4 == 1 { 0 } else { number % 5 }],
        };
        Self { path, is_tcp: number < FLOWS / 2, is_unanswered: number >= FLOWS - 5, next: [100, 500] }
    }

    fn frames(&mut self, from: Side, kind: u8, size: usize) -> Vec<Vec<u8>> {
        let is_from_pool = from == Inside && self.path.inside.ip() == ip("192.0.2.11") && self.is_tcp;
        let path =
            if is_from_pool { Path { inside: SocketAddr::new(ip(SERVER), 5_000), ..self.path } } else { self.path };
        if from == Inside && self.is_unanswered {
            return vec![];
        }
        if !self.is_tcp && self.path.outside.port().is_multiple_of(3) {
            return vec![path.ip(from, if kind < 100 { 1 } else { 47 }, &vec![kind; size])];
        }
        if !self.is_tcp {
            return if kind < 4 {
                path.udp_fragments(from, size, kind.into(), 400)
            } else {
                vec![path.udp(from, size)]
            };
        }
        let bare =
            Segment { seq: self.next[from as usize], ack: self.next[from.other() as usize], flags: ACK, data: vec![] };
        let segment = match kind {
            0 => Segment { seq: bare.seq - 1, flags: if from == Outside { SYN } else { SYN | ACK }, ..bare },
            1 => Segment { flags: if size.is_multiple_of(2) { RST } else { FIN | ACK }, ..bare },
            2 => Segment { seq: bare.seq + (1 << 30), ..bare },
            3..40 => bare,
            _ if path.inside.port() == 80 && from == Outside => Segment { data: get("/").into(), ..bare },
            _ => Segment { data: vec![b'x'; size], ..bare },
        };
        self.next[from as usize] += segment.data.len() as u32;
        vec![path.tcp(from, &segment)]
    }
}

/// What came out, and the counters.
fn play(workers: usize, has_fast_path: bool, policy: &str, steps: &[Step]) -> (Vec<Seen>, String) {
    Seed::fix_for_this_thread();
    let wall = Wall::with_sizes(Sizes { workers, max_flows: 256, max_keys: 256, max_held: 64 }, policy);
    if !has_fast_path {
        wall.turn_off_fast_path();
    }
    Servers::bring_up(&wall, &[SERVER]);
    let mut flows: Vec<_> = (0..FLOWS).map(Flow::new).collect();
    for (from, kind) in [(Outside, 0), (Inside, 0), (Outside, 3)] {
        wall.send_burst(from, flows.iter_mut().flat_map(|flow| flow.frames(from, kind, 60)).collect());
    }
    for step in steps {
        match step {
            Step::Burst(is_reply, packets) => {
                let from = if *is_reply { Inside } else { Outside };
                let frames = packets.iter().flat_map(|&(flow, kind, size)| flows[flow].frames(from, kind, size));
                wall.send_burst(from, frames.collect());
            }
            Step::Wait(micros) => wall.leap(Duration::from_micros(*micros)),
            Step::BeginReload(policy) => wall.begin_reload(&parse_policy(policy)),
        }
    }
    (wall.take(), format!("{:#?}", wall.stats()))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 60,
        max_shrink_iters: 200,
        rng_seed: RngSeed::Fixed(14),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn frames_and_counters_are_the_same(
        workers in 1..=2_usize,
        policy in policy(),
        steps in prop::collection::vec(step(), 40),
    ) {
        let [(fast, fast_stats), (slow, slow_stats)] = [true, false].map(|is_on| play(workers, is_on, &policy, &steps));
        prop_assert!(fast == slow, "frame {} differs", fast.iter().zip(&slow).take_while(|(a, b)| a == b).count());
        prop_assert_eq!(fast_stats.lines().zip(slow_stats.lines()).enumerate().find(|(_, (a, b))| a != b), None);
    }
}
