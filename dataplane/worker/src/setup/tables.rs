//! How much memory the flow and key tables can come to.

use ratewall_engine::{Coordinator, HeapPool, Sizes, Source};
use ratewall_shared::policy::Policy;

use super::findings::Findings;
use super::machine::Machine;
use crate::Error;

const CHECK: &str = "memory";

/// `plain_mib` is what DPDK takes of ordinary memory.
pub(super) fn check(machine: &Machine, sizes: Sizes, proxy_workers: usize, plain_mib: usize, findings: &mut Findings) {
    let Some(tables) = findings.require(CHECK, measure_mib(sizes, proxy_workers)) else { return };
    let needed = tables + plain_mib;
    let need = format!("up to {needed} MiB of ordinary memory are needed, {tables} of them for full tables");
    match kib(machine, "proc/meminfo", "MemAvailable:").map(|kib| kib / 1024) {
        Some(available) if available < needed => {
            let problem = format!(
                "{need}, and {available} MiB are available, so a flood could have the kernel kill ratewall. \
                 Lower dataplane.max_flows or dataplane.max_keys"
            );
            findings.warn(CHECK, Error::new(problem));
        }
        Some(available) => findings.ok(CHECK, format!("{need}; {available} MiB are available")),
        None => findings.ok(CHECK, need),
    }
    const SWITCH: &str = "sys/kernel/mm/transparent_hugepage/enabled";
    if machine.text(SWITCH).is_some_and(|modes| modes.contains("[never]")) {
        let problem = Error::new("transparent hugepages are off, which makes large tables slower");
        findings.warn(CHECK, problem.fixed_by(format!("echo madvise | sudo tee /{SWITCH}")));
    }
}

/// Makes the tables and sees how much the process grew, since a formula would miss the next table
/// that is added. They get no memory until they are written, so this is cheap.
fn measure_mib(sizes: Sizes, proxy_workers: usize) -> Result<usize, Error> {
    let reserved = || kib(&Machine::at("/"), "proc/self/status", "VmData:").unwrap_or(0);
    let before = reserved();
    let coordinator = Coordinator::with_proxy_workers(sizes, proxy_workers, Source::Wire, &Policy::default(), None)?;
    let engines = (0..sizes.workers + proxy_workers).map(|worker| coordinator.engine(worker, HeapPool));
    let _engines = engines.collect::<Result<Vec<_>, _>>()?;
    Ok(reserved().saturating_sub(before).div_ceil(1024))
}

fn kib(machine: &Machine, path: &str, label: &str) -> Option<usize> {
    machine.field(path, label)?.parse().ok()
}
