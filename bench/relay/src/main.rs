//! The relay as a program. It says "ready", runs until SIGTERM, and then prints its counts as one line of JSON.

use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ratewall_relay::{Counts, Path, Relay};

const USAGE: &str = "usage: relay NEAR FAR PATH...
NEAR is the interface that faces the clients. A PATH is KEY=NUMBER,... with any of:
  port    the client's TCP port (default: any)
  mbps    the rate, 0.001 or more (100)
  ms      the round trip, up to 10,000 (50)
  queue   in round trips, up to 100 (1)
  loss, reordering, duplication    shares from 0 to 1 (0)
  seed    (0)";

static STOP: AtomicBool = AtomicBool::new(false);

extern "C" fn stop(_signal: i32) {
    STOP.store(true, Ordering::Relaxed);
}

fn parse(text: &str) -> Result<Path, String> {
    let mut path = Path::default();
    for setting in text.split(',') {
        let invalid = || format!("{setting:?} is not valid\n{USAGE}");
        let (key, value) = setting.split_once('=').ok_or_else(invalid)?;
        let within = |least, most| value.parse().ok().filter(|n: &f64| (least..=most).contains(n)).ok_or_else(invalid);
        match key {
            "port" => path.port = Some(value.parse().map_err(|_| invalid())?),
            "mbps" => path.mbps = within(0.001, f64::MAX)?,
            "ms" => path.round_trip = Duration::from_secs_f64(within(0.0, 1e4)? / 1e3),
            "queue" => path.queue = within(0.0, 100.0)?,
            "loss" => path.loss = within(0.0, 1.0)?,
            "reordering" => path.reordering = within(0.0, 1.0)?,
            "duplication" => path.duplication = within(0.0, 1.0)?,
            "seed" => path.seed = value.parse().map_err(|_| invalid())?,
            _ => return Err(invalid()),
        }
    }
    Ok(path)
}

fn as_json(Counts { offered, overflowed, lost, late, .. }: &Counts) -> String {
    format!(r#"{{"offered": {offered}, "overflowed": {overflowed}, "lost": {lost}, "late": {late}}}"#)
}

#[allow(unsafe_code)]
fn run() -> Result<(), String> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [near, far, paths @ ..] = &arguments[..] else { return Err(USAGE.to_owned()) };
    let paths = paths.iter().map(|text| parse(text)).collect::<Result<_, _>>()?;
    let relay = Relay::open(near, far, paths).map_err(|error| format!("cannot open {near} and {far}: {error}"))?;
    // SAFETY: the handler only stores to an atomic, and the other pointer is to a live value.
    unsafe {
        libc::signal(libc::SIGTERM, stop as *const () as libc::sighandler_t);
        // Keeps time beside busy processes. Where it is not allowed, the late frames show it.
        libc::sched_setscheduler(0, libc::SCHED_FIFO, &libc::sched_param { sched_priority: 1 });
    }
    println!("ready");
    let report = relay.run(&STOP);
    let both = |[up, down]: &[Counts; 2]| format!(r#"{{"up": {}, "down": {}}}"#, as_json(up), as_json(down));
    let paths: Vec<String> = report.counts.iter().map(both).collect();
    println!(r#"{{"missed": {}, "paths": [{}]}}"#, report.missed, paths.join(", "));
    Ok(())
}

fn main() -> ExitCode {
    run().inspect_err(|error| eprintln!("relay: {error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
