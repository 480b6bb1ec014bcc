//! Clients, the wall and servers, with smoltcp's TCP at both ends, over links that lose, reorder and duplicate.
//!
//! A seed decides the policy, the links and the conversations. `RATEWALL_SEEDS=0..5000` runs others than the usual.

pub(crate) mod dice;
mod endpoint;
mod links;
mod talk;
mod watchdog;

use std::net::SocketAddr;
use std::ops::Range;
use std::panic::catch_unwind;

use dice::Dice;
use links::{Links, Stop};
use ratewall_engine::Side;
use ratewall_limits::Seed;
use ratewall_shared::stats::Stats;
use talk::Talk;

use crate::harness::*;

const USUAL_SEEDS: Range<u64> = 0..300;
const FIRST_PORT: u16 = 40_000;
/// Of every frame that the wall sends for the usual seeds, with its time, and of the statistics. A change that is not meant
/// to alter behaviour keeps it.
const USUAL_DIGEST: u64 = 0xd6d4_d75b_2f47_85ac;
/// Times are in milliseconds. A conversation that takes this long has stalled.
const PATIENCE: u64 = 600_000;
const LONGEST_STEP: u64 = 10;
/// By IP version.
const SERVICES: [&str; 2] = ["192.0.2.10", "2001:db8::10"];
const POOLS: [[&str; 2]; 2] = [["192.0.2.101", "192.0.2.102"], ["2001:db8::101", "2001:db8::102"]];

/// Each is in half of the policies.
const LIMITS: [&str; 4] = [
    "[[rule]]\nname = 'rate'\nkey = '$ip'\nrate = '1/s'\nburst = 4\nstatus = 429",
    "[[rule]]\nname = 'in_progress'\nkey = '$ip'\nconcurrent = 4\nstatus = 429",
    "[[rule]]\nname = 'paced'\nrate = '5/s'\nburst = 1\nmax_delay = '1s'\nstatus = 429",
    "[client]\nbandwidth_kbps = 800\nmax_connections = 100",
];

fn policy(dice: &mut Dice, is_pooled: bool, source_nat: bool) -> String {
    // A lossy link can hold a request up for longer than any deadline.
    let mut policy = "[options]\nrequest_head_timeout = '1h'\nrequest_body_timeout = '1h'\n".to_owned();
    policy += dice.pick(&["", "", "syn_cookies = 'always'\n"]);
    policy.extend(LIMITS.iter().filter(|_| dice.chance(50)).map(|limit| format!("{limit}\n")));
    if is_pooled {
        policy += "[dataplane]\naddress = ['192.0.2.250/24', '2001:db8::250/64']\n";
        for (address, [first, second]) in SERVICES.iter().zip(POOLS) {
            policy += &format!(
                "[[service]]\naddress = '{address}'\nport = 80\nsource_nat = {source_nat}\n\
                 health = {{ check = 'link', interval = '1day' }}\n\
                 server = [{{ address = '{first}', port = 8080 }}, {{ address = '{second}', port = 8080 }}]\n"
            );
        }
    }
    policy
}

fn talk(dice: &mut Dice, number: u16, is_pooled: bool) -> Talk {
    let version = usize::from(dice.chance(30));
    let (client, service) = (both_versions()[version], ip(SERVICES[version]));
    let servers = match is_pooled {
        true => POOLS[version].map(|address| SocketAddr::new(ip(address), 8080)).to_vec(),
        false => vec![SocketAddr::new(service, 80)],
    };
    Talk::new(dice, SocketAddr::new(client, FIRST_PORT + number), SocketAddr::new(service, 80), &servers)
}

/// FNV-1a, since the standard library's hash may change.
#[derive(Default)]
struct Digest(u64);

impl Digest {
    fn add(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    }

    /// Leaves out the names of counters at zero, so that adding one changes nothing.
    fn add_stats(&mut self, Stats { packets, connections, requests, traffic, limits, notices, .. }: &Stats) {
        for (name, count) in packets.dropped.iter().chain(notices).filter(|(_, count)| **count > 0) {
            self.add(format!("{name} {count}").as_bytes());
        }
        let totals = [
            [packets.received, packets.generated, packets.handed_over],
            [connections.attempted, connections.admitted, connections.adopted],
            [connections.active, connections.cookies_issued, connections.cookies_returned],
            [requests.admitted, requests.refused, requests.delayed],
            [traffic.packets, traffic.bytes_in, traffic.bytes_out],
        ];
        let tallies = limits.iter().flat_map(|limit| [limit.matched, limit.exceeded]);
        totals.into_iter().flatten().chain(tallies).for_each(|count| self.add(&count.to_le_bytes()));
    }
}

fn simulate(seed: u64, source_nat: bool) -> (Stats, Digest) {
    Seed::fix_for_this_thread();
    let (dice, mut digest) = (&mut Dice::new(seed), Digest::default());
    let is_pooled = dice.chance(33) || source_nat;
    let (workers, policy) = (dice.pick(&[1, 2]), policy(dice, is_pooled, source_nat));
    let wall = Wall::new(workers, &policy);
    Servers::bring_up(&wall, POOLS.as_flattened());
    let mut talks: Vec<Talk> = (0..dice.within(1..6)).map(|number| talk(dice, number as u16, is_pooled)).collect();
    let mut links = Links::new(dice);

    let (mut now, mut end) = (0, PATIENCE);
    while now < end {
        while let Some((stop, port, frame)) = links.arrival(now) {
            match stop {
                Stop::Wall(from) => wall.send(from, frame),
                Stop::Host(side) => talks[usize::from(port - FIRST_PORT)].receive(side, frame),
            }
        }
        for seen in wall.take() {
            digest.add(&(2 * now + seen.to as u64).to_le_bytes());
            digest.add(&seen.frame);
            links.carry(Stop::Host(seen.to), seen.frame, now);
        }
        for talk in &mut talks {
            for side in Side::BOTH {
                talk.run(side, now).into_iter().for_each(|frame| links.carry(Stop::Wall(side), frame, now));
            }
        }
        if talks.iter().all(Talk::is_over) {
            // Stragglers get the time to do their harm.
            end = end.min(now + 2 * links::LATEST);
        }
        let next = talks.iter().map(Talk::next_turn).fold(links.next_arrival(), u64::min);
        let step = next.saturating_sub(now).clamp(1, LONGEST_STEP);
        wall.advance(millis(step));
        now += step;
    }

    let (mut admitted, mut refused) = (0, 0);
    for (talk, port) in talks.iter().zip(FIRST_PORT..) {
        let (answered, was_refused) = talk.judge().unwrap_or_else(|fault| panic!("{}{fault}", links.trace(port)));
        (admitted, refused) = (admitted + answered as u64, refused + u64::from(was_refused));
    }
    let stats = wall.stats();
    // Where nothing can be refused, requests are not held back to be read, and some may go uncounted.
    if policy.contains("[[rule]]") {
        let (counted, sent) = ((stats.requests.admitted, stats.requests.refused), (admitted, refused));
        // Late copies from both ends of a closed connection look like an older one, whose requests are new to us.
        let are_copies = stats.connections.adopted > 0 && counted.0 >= admitted && counted.1 >= refused;
        assert!(counted == sent || are_copies, "each request counts once: {counted:?}, not {sent:?}");
    }
    (0..5).for_each(|_| wall.leap(seconds(100)));
    assert_eq!(wall.active(), 0, "the end of a connection was missed");
    // Stragglers can pass for a pooled connection, which is remembered for a day.
    (0..30).for_each(|_| wall.leap(seconds(3_600)));
    wall.assert_nothing_is_left();
    assert_eq!(wall.stats().tables.keys, 0, "a key still counts a connection or a request");
    digest.add_stats(&stats);
    (stats, digest)
}

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("RATEWALL_SEEDS") else { return USUAL_SEEDS };
    let range = text.split_once("..").and_then(|(start, end)| Some(start.parse().ok()?..end.parse().ok()?));
    range.expect("RATEWALL_SEEDS is a range, such as 0..5000")
}

#[test]
fn streams_arrive_whole_under_source_nat() {
    let seeds = if seeds() == USUAL_SEEDS { 0..60 } else { seeds() };
    let failed: Vec<u64> = seeds.filter(|&seed| catch_unwind(|| simulate(seed, true)).is_err()).collect();
    assert_eq!(failed, [0; 0], "these seeds failed");
}

#[test]
fn admitted_streams_arrive_whole_and_refused_requests_never_do() {
    let (mut runs, mut failed, mut all) = (Vec::new(), Vec::new(), Digest::default());
    for seed in seeds() {
        match catch_unwind(|| simulate(seed, false)) {
            Ok((stats, digest)) => {
                runs.push(stats);
                all.add(&digest.0.to_le_bytes());
            }
            Err(_) => {
                eprintln!("that was seed {seed}");
                failed.push(seed);
            }
        }
    }
    assert_eq!(failed, [0; 0], "these seeds failed");

    let total = |count: fn(&Stats) -> u64| runs.iter().map(count).sum::<u64>();
    let totals = [
        ("connections", total(|stats| stats.connections.admitted)),
        ("by cookie", total(|stats| stats.connections.cookies_returned)),
        ("pooled", total(|stats| stats.services.iter().map(|service| service.connections).sum())),
        ("requests admitted", total(|stats| stats.requests.admitted)),
        ("delayed", total(|stats| stats.requests.delayed)),
        ("refused", total(|stats| stats.requests.refused)),
        ("packets", total(|stats| stats.packets.received)),
        ("handed over", total(|stats| stats.packets.handed_over)),
    ];
    println!("{totals:?}, digest {:#x}", all.0);
    assert!(
        seeds() != USUAL_SEEDS || all.0 == USUAL_DIGEST,
        "behaviour has changed; if that is meant, update USUAL_DIGEST"
    );
    assert!(runs.len() < 100 || totals.iter().all(|(_, count)| *count > 0), "something was never tried");
}
