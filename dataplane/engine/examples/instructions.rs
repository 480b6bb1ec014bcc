//! One engine on a virtual clock, for `scripts/instructions` to count under callgrind. Prints one line of JSON.
//!
//!     instructions CONFIG TRAFFIC FLOWS LAPS [vlan|ipv6]
//!
//! It plays the traffic of the in-memory benchmark: LAPS to warm up, and LAPS more through `counted_round`. It is
//! not beside that benchmark because the engine is generic, and so is compiled with this package's settings.

#[path = "../../worker/examples/memory/buffer.rs"]
mod buffer;
#[path = "../../worker/examples/memory/clients.rs"]
mod clients;
#[path = "../../worker/examples/memory/network.rs"]
mod network;
#[path = "../../worker/examples/memory/script.rs"]
mod script;

use std::env;
use std::error::Error;
use std::hint::black_box;
use std::path::Path;

use buffer::{Buffer, Buffers};
use clients::{Client, Clients};
use network::{Network, Samples};
use ratewall_base::Seed;
use ratewall_engine::{BURST, Coordinator, Engine, Frame, FramePool, Side, Sizes, Source};
use ratewall_shared::config::Config;
use ratewall_shared::stats::Stats;
use script::{Script, Step};

/// 5 Mpps. Timers and sampling cost what they would at that rate.
const NS_PER_PACKET: u64 = 200;
const MILLISECOND: u64 = 1_000_000;
/// This many flows go through each step before any goes on to the next.
const IN_FLIGHT: usize = 256;

/// Rewrites an untagged IPv4 frame of the given length, and returns its new length.
type Reframe = fn(&mut [u8], usize) -> usize;

struct Rig {
    coordinator: Coordinator,
    engine: Engine<Buffers>,
    networks: [Network; 2],
    reframe: Reframe,
    frames: Vec<Buffer>,
    now: u64,
    is_counting: bool,
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [config, traffic, flows, laps, options @ ..] = &arguments[..] else {
        return Err("usage: instructions CONFIG TRAFFIC FLOWS LAPS [vlan|ipv6]".into());
    };
    let reframe: Reframe = match options.first().map(String::as_str) {
        None => |_, len| len,
        Some("vlan") => add_tag,
        Some("ipv6") => datagram_to_ipv6,
        Some(other) => return Err(format!("{other:?} is neither vlan nor ipv6").into()),
    };
    let Config { dataplane, policy, .. } = Config::load(Path::new(config))?;
    let script = Script::named(traffic).ok_or("there is no such traffic")?;
    let (flows, laps): (u32, u32) = (flows.parse()?, laps.parse()?);
    let clients = Clients::spread(flows, 1).next().ok_or("there are no clients")?;

    Seed::fix_for_this_thread();
    let sizes = Sizes { workers: 1, max_flows: dataplane.max_flows, max_keys: dataplane.max_keys, max_held: 4_096 };
    let coordinator = Coordinator::new(sizes, Source::Wire, &policy)?;
    let engine = coordinator.engine(0, Buffers)?;
    let networks = Side::BOTH.map(|side| Network::new(side, flows, &Samples::default()));
    let mut rig = Rig { coordinator, engine, networks, reframe, frames: Vec::new(), now: 0, is_counting: false };

    rig.find_servers()?;
    rig.play(&script, &script.opening, &clients.opening, 0);
    (0..laps).for_each(|lap| rig.play(&script, &script.repeated, &clients.visiting, lap));
    rig.engine.publish();
    rig.coordinator.reset_stats();
    rig.is_counting = true;
    (laps..2 * laps).for_each(|lap| rig.play(&script, &script.repeated, &clients.visiting, lap));
    println!("{}", serde_json::to_string(&rig.stats())?);
    Ok(())
}

impl Rig {
    fn find_servers(&mut self) -> Result<(), &'static str> {
        while self.stats().services.iter().flat_map(|service| &service.servers).any(|server| server.state != "up") {
            if self.now > 10_000 * MILLISECOND {
                return Err("the servers are not up: a pool needs a health check of \"link\"");
            }
            let replies = self.networks[Side::Inside as usize].arp_replies.drain(..);
            self.frames.extend(replies.filter_map(|reply| Buffers.frame(&reply)));
            self.deliver(Side::Inside, 10 * MILLISECOND);
        }
        Ok(())
    }

    fn play(&mut self, script: &Script, steps: &[Step], clients: &[Client], lap: u32) {
        for (in_flight, step) in clients.chunks(IN_FLIGHT).flat_map(|some| steps.iter().map(move |step| (some, step))) {
            for burst in in_flight.chunks(BURST) {
                Buffer::fill(&mut self.frames, burst, false, |client, frame| {
                    let len =
                        script.write(step, client, self.networks[step.from as usize].server_of(client), lap, frame);
                    (self.reframe)(frame, len)
                });
                self.deliver(step.from, burst.len() as u64 * NS_PER_PACKET);
            }
        }
        self.coordinator.collect(self.now);
    }

    fn deliver(&mut self, from: Side, elapsed: u64) {
        self.now += elapsed;
        let round = if self.is_counting { counted_round } else { round };
        round(&mut self.engine, from, &mut self.frames, self.now);
        for (side, network) in Side::BOTH.into_iter().zip(&mut self.networks) {
            let frames = &mut self.engine.output().to[side as usize];
            frames.iter().for_each(|frame| network.hear(frame.bytes()));
            let sent = frames.len();
            Buffer::free(frames);
            self.engine.count_sent(sent);
        }
        Buffer::free(&mut self.engine.output().discarded);
    }

    fn stats(&mut self) -> Stats {
        self.engine.publish();
        self.coordinator.collect(self.now);
        self.coordinator.stats()
    }
}

#[inline(never)]
fn round(engine: &mut Engine<Buffers>, from: Side, frames: &mut Vec<Buffer>, now: u64) {
    engine.handle_burst(from, frames, now);
    engine.poll(now);
}

/// Callgrind counts only what is done in here.
#[inline(never)]
fn counted_round(engine: &mut Engine<Buffers>, from: Side, frames: &mut Vec<Buffer>, now: u64) {
    round(engine, from, frames, now);
    // Or the call would be a jump, and this function could be merged with the other.
    black_box(());
}

fn add_tag(frame: &mut [u8], len: usize) -> usize {
    frame.copy_within(12..len, 16);
    frame[12..16].copy_from_slice(&[0x81, 0, 0, 7]);
    len + 4
}

/// Each client gets a /64, and the server is 2001:db8::10. The engine does not read a datagram's checksum.
fn datagram_to_ipv6(frame: &mut [u8], len: usize) -> usize {
    const PREFIX: u128 = 0x2001_0db8 << 96;
    let client = PREFIX | u128::from(u32::from_be_bytes([frame[26], frame[27], frame[28], frame[29]])) << 64 | 1;
    let [high, low] = (len as u16 - 34).to_be_bytes();
    frame.copy_within(34..len, 54);
    frame[12..22].copy_from_slice(&[0x86, 0xdd, 0x60, 0, 0, 0, high, low, 17, 64]);
    frame[22..38].copy_from_slice(&client.to_be_bytes());
    frame[38..54].copy_from_slice(&(PREFIX | 0x10).to_be_bytes());
    len + 20
}
