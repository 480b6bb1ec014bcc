//! From settings to running workers. What can be checked is checked before DPDK starts.

mod budget;
mod capture;
mod cores;
mod findings;
mod hugepages;
mod interface;
mod layout;
mod link;
mod machine;
mod open;
mod pci;
mod preflight;
mod spec;
mod tables;

use ratewall_dpdk::{Eal, Mempool};
use ratewall_engine::{Coordinator, Source};
use ratewall_shared::budgets::Budgets;
use ratewall_shared::dataplane::{Finding, Settings};
use ratewall_shared::policy::Policy;

use self::findings::Findings;
use self::hugepages::Memory;
use self::layout::Layout;
use self::machine::Machine;
use self::open::OpenedPort;
use self::preflight::{Plan, preflight};
use self::spec::Kind;
use crate::port::{Ports, SidePorts, StartedPort};
use crate::{Error, Running, Workers, WorkersConfig};

/// The checks that [`start`] makes before it starts DPDK. Changes nothing.
pub fn examine(settings: &Settings) -> Vec<Finding> {
    let mut findings = Findings::default();
    preflight(&Machine::at("/"), settings, &mut findings);
    findings.0
}

/// Starts the dataplane, and returns once packets flow. A process can do this once.
///
/// The calling thread, and those that it starts afterwards, are moved off the workers' cores if
/// the process has any others.
pub fn start(settings: &Settings, policy: &Policy) -> Result<Running, Error> {
    resume(settings, policy, None)
}

/// As [`start`], with the budgets of an earlier process in force from the first packet.
pub fn resume(settings: &Settings, policy: &Policy, saved: Option<&Budgets>) -> Result<Running, Error> {
    let mut findings = Findings::default();
    let plan = preflight(&Machine::at("/"), settings, &mut findings);
    findings.conclude()?;
    let Plan { cores, layout, framing, budget, memory, sizes } =
        plan.ok_or_else(|| Error::new("the checks ended early; ratewall doctor shows them"))?;
    let (proxy_workers, secret) = (cores.proxy.len(), saved.map(|saved| saved.secret));
    let coordinator = Coordinator::with_proxy_workers(sizes, proxy_workers, Source::Wire, policy, secret)?;

    let specs = &layout.specs;
    specs.iter().try_for_each(interface::prepare)?;
    let eal = Eal::init(&cores.control, &eal_args(settings, &layout, &memory)).map_err(|error| {
        let suspect = if settings.eal_args.is_empty() { "" } else { " Check dataplane.eal_args." };
        // The EAL itself fails when no driver takes any of the NICs.
        let has_nic = specs.iter().any(|spec| spec.kind == Kind::Pci);
        let nic_cure = if has_nic { format!(" {}.", open::NIC_CURE) } else { String::new() };
        Error::new(format!("{error}; its own messages are above.{suspect}{nic_cure} {}", memory.cure()))
    })?;
    let opened = specs.iter().map(|spec| OpenedPort::open(eal, spec, settings, framing, sizes.workers));
    let opened = opened.collect::<Result<Vec<_>, _>>()?;
    let pool = Mempool::new(eal, budget.pool, opened.iter().find_map(OpenedPort::numa_node))
        .map_err(|error| Error::new(format!("{error}. {}", memory.cure())))?;
    let mut sides = layout.bonds.map(|bond| SidePorts { ports: Vec::new(), bond });
    for (port, spec) in opened.into_iter().zip(specs) {
        let (shares, monitor) = port.start(pool, proxy_workers)?;
        sides[spec.side as usize].ports.push(StartedPort { name: spec.name.clone(), shares, monitor });
    }
    let (ports, shares) =
        Ports::new(sides, sizes.workers + proxy_workers, pool, settings.pass_link_loss).map_err(Error::new)?;

    let config = WorkersConfig {
        cores: cores.all().collect(),
        idle: settings.idle,
        handoff_backlog: budget.handoff_backlog,
        eal: Some(eal),
    };
    saved.into_iter().for_each(|saved| crate::workers::restore(&coordinator, saved));
    let workers = Workers::start(&config, coordinator.with_mtu(framing.mtu), shares, || pool)?;
    let (mtu, mbufs) = (framing.mtu, pool.capacity());
    tracing::info!("{cores}, MTU {mtu}, {mbufs} mbufs");
    Ok(Running::new(workers, ports, pool, mtu))
}

/// Nothing is shared or left on disk, so several instances can run, and a crash leaves no litter.
fn eal_args(settings: &Settings, layout: &Layout, memory: &Memory) -> Vec<String> {
    let mut args = vec!["--no-telemetry".to_owned(), "--log-level=lib.*:warning".to_owned()];
    args.extend(memory.eal_args());
    let nics = layout.all().filter(|spec| spec.kind == Kind::Pci);
    let allowed: Vec<String> = nics.map(|spec| format!("--allow={}", spec.devargs())).collect();
    // A vdev may be built on NICs that eal_args names.
    let names_nics = |arg: &String| arg.starts_with("-a") || arg.starts_with("--allow");
    if allowed.is_empty() && !settings.eal_args.iter().any(names_nics) {
        args.push("--no-pci".into());
    }
    args.extend(allowed);
    args.extend(settings.eal_args.iter().cloned());
    args
}
