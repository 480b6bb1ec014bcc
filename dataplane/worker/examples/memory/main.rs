//! The worker loop on in-memory ports, for `scripts/bench`. Prints one line of JSON.
//!
//!     memory CONFIG TRAFFIC FLOWS SECONDS [offload] [hosts]
//!
//! CONFIG gives the cores, the table sizes and the policy. TRAFFIC names a script in `script.rs`.
//! With `offload` the ports vouch for checksums, and `hosts` puts those of `network.rs` behind them.

mod buffer;
mod clients;
mod network;
mod port;
mod script;

use std::error::Error;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use buffer::Buffers;
use clients::Clients;
use network::{Network, Samples};
use port::{Progress, ScriptedPort};
use ratewall_engine::{Coordinator, Side, Sizes, Source};
use ratewall_shared::config::Config;
use ratewall_shared::dataplane::{Dataplane, Idle};
use ratewall_worker::{Workers, WorkersConfig};
use script::Script;

/// Every flow is open, and has been visited once more, before the clock starts.
const WARM_UP_LAPS: u64 = 2;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [config, traffic, flows, seconds, options @ ..] = &arguments[..] else {
        return Err("usage: memory CONFIG TRAFFIC FLOWS SECONDS [offload] [hosts]".into());
    };
    let Config { dataplane, policy, .. } = Config::load(Path::new(config))?;
    let script = Arc::new(Script::named(traffic).ok_or("there is no such traffic")?);
    let workers = dataplane.cores.len();
    let progress: Vec<Arc<Progress>> = (0..workers).map(|_| Arc::default()).collect();
    let (flows, samples) = (flows.parse()?, Samples::default());
    let [offload, hosts] = ["offload", "hosts"].map(|name| options.iter().any(|option| option == name));
    let ports = Clients::spread(flows, workers).zip(&progress).map(|(clients, progress)| {
        let clients = Arc::new(clients);
        let network = |side| hosts.then(|| Network::new(side, flows, &samples));
        Side::BOTH.map(|side| ScriptedPort::new(side, &script, &clients, progress, offload, network(side)))
    });
    let ports = ports.collect();

    let memory_before = resident_bytes()?;
    let sizes = Sizes { workers, max_flows: dataplane.max_flows, max_keys: dataplane.max_keys, max_held: 4_096 };
    let coordinator = Coordinator::new(sizes, Source::Wire, &policy)?;
    let threads = WorkersConfig { cores: dataplane.cores, idle: Idle::Poll, handoff_backlog: 1_024, eal: None };
    let mut running = Workers::start(&threads, coordinator, ports, || Buffers)?;
    let started = Instant::now();
    while running.stats().services.iter().flat_map(|service| &service.servers).any(|server| server.state != "up") {
        if started.elapsed() > Duration::from_secs(10) {
            return Err("the servers are not up: a pool needs `hosts`, and a health check of \"link\"".into());
        }
        thread::sleep(Duration::from_millis(20));
    }
    progress.iter().for_each(|worker| worker.may_start.store(true, Relaxed));
    while progress.iter().any(|worker| worker.laps.load(Relaxed) < WARM_UP_LAPS) {
        running.tick()?;
        thread::sleep(Duration::from_millis(20));
    }

    let sample = || {
        let sum = |field: fn(&Progress) -> u64| progress.iter().map(|worker| field(worker)).sum::<u64>() as f64;
        (Instant::now(), sum(|worker| worker.packets.load(Relaxed)), sum(|worker| worker.making_ns.load(Relaxed)))
    };
    let first = sample();
    thread::sleep(Duration::try_from_secs_f64(seconds.parse()?)?);
    let last = sample();
    let (elapsed_ns, packets) = ((last.0 - first.0).as_nanos() as f64, last.1 - first.1);
    let [outside, inside] = samples.lock().map_err(|_| "a worker panicked")?.clone();
    let result = serde_json::json!({
        "mpps": packets / elapsed_ns * 1e3,
        // Making frames is the NIC's work, and would flatter every ratio.
        "ns_per_packet": (elapsed_ns * workers as f64 - (last.2 - first.2)) / packets,
        "bytes": resident_bytes()? - memory_before,
        "samples": { "outside": outside, "inside": inside },
        "stats": running.stats(),
    });
    println!("{result}");
    Ok(())
}

fn resident_bytes() -> Result<u64, Box<dyn Error>> {
    let status = fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).ok_or("no VmRSS")?;
    Ok(line.trim_end_matches("kB").trim().parse::<u64>()? << 10)
}
