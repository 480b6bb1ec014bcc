//! From settings to running workers. What can be checked is checked before DPDK starts.

mod budget;
mod capture;
mod cores;
mod hugepages;
mod open;
mod pci;
mod spec;

use std::path::Path;

use ratewall_dpdk::{Eal, Mempool};
use ratewall_engine::{Coordinator, Sizes, Source};
use ratewall_shared::dataplane::Settings;
use ratewall_shared::policy::Policy;

use self::budget::{Budget, Framing};
use self::cores::Cores;
use self::hugepages::Memory;
use self::open::Found;
use self::spec::{Kind, PortSpec};
use crate::{Crew, CrewConfig, Error, Running};

const SYSFS: &str = "/sys";

/// Starts the dataplane, and returns once packets flow. A process can do this once.
///
/// The calling thread, and those that it starts afterwards, are moved off the workers' cores if
/// the process has any others.
pub fn start(settings: &Settings, policy: &Policy) -> Result<Running, Error> {
    let cores = Cores::choose(&settings.cores)?;
    let workers = cores.workers.len();
    let specs = PortSpec::pair(settings)?;
    for spec in specs.iter().filter(|spec| spec.kind == Kind::Pci) {
        pci::check_bound(Path::new(SYSFS), &spec.name).map_err(|problem| spec.error(problem))?;
    }
    let framing = Framing::choose(settings.mtu, &specs)?;
    let budget = Budget::plan(settings.mbufs, workers, &specs, framing)?;
    let has_pci = specs.iter().any(|spec| spec.kind == Kind::Pci);
    let memory = Memory::choose(Path::new(SYSFS), settings.hugepages, &budget.pool, has_pci)?;
    let (max_flows, max_keys) = (settings.max_flows, settings.max_keys);
    let sizes = Sizes { workers, max_flows, max_keys, max_held: budget.max_held };
    let coordinator = Coordinator::new(sizes, Source::Wire, policy)?;

    let eal = Eal::init(&cores.control, &eal_args(settings, &specs, &memory)).map_err(|error| {
        let suspect = if settings.eal_args.is_empty() { "" } else { " Check dataplane.eal_args." };
        Error::new(format!("{error}; its own messages are above.{suspect} {}", memory.cure()))
    })?;
    let outside = Found::open(eal, &specs[0], framing, workers)?;
    let inside = Found::open(eal, &specs[1], framing, workers)?;
    let pool = Mempool::new(eal, budget.pool, outside.numa_node().or(inside.numa_node()))
        .map_err(|error| Error::new(format!("{error}. {}", memory.cure())))?;
    let (outside, outside_watch) = outside.start(pool)?;
    let (inside, inside_watch) = inside.start(pool)?;

    let config = CrewConfig {
        cores: cores.workers,
        idle: settings.idle,
        handoff_backlog: budget.handoff_backlog,
        eal: Some(eal),
    };
    let ports = outside.into_iter().zip(inside).map(<[_; 2]>::from).collect();
    let crew = Crew::start(&config, coordinator, ports, || pool)?;
    let (cores, mtu, mbufs) = (&config.cores, framing.mtu, pool.capacity());
    tracing::info!("workers on cores {cores:?}, MTU {mtu}, {mbufs} mbufs");
    Ok(Running::new(crew, [outside_watch, inside_watch], pool, mtu))
}

/// Nothing is shared or left on disk, so several instances can run, and a crash leaves no litter.
fn eal_args(settings: &Settings, specs: &[PortSpec; 2], memory: &Memory) -> Vec<String> {
    let mut args = vec!["--no-telemetry".to_owned(), "--log-level=lib.*:warning".to_owned()];
    args.extend(memory.eal_args());
    let nics = specs.iter().filter(|spec| spec.kind == Kind::Pci);
    let allowed: Vec<String> = nics.map(|spec| format!("--allow={}", spec.devargs())).collect();
    // A bonded port names its member NICs in eal_args.
    let names_nics = |arg: &String| arg.starts_with("-a") || arg.starts_with("--allow");
    if allowed.is_empty() && !settings.eal_args.iter().any(names_nics) {
        args.push("--no-pci".into());
    }
    args.extend(allowed);
    args.extend(settings.eal_args.iter().cloned());
    args
}
