//! Whether DPDK's memory comes from hugepages.

use ratewall_dpdk::PoolConfig;
use ratewall_shared::dataplane::Hugepages;

use super::findings::Findings;
use super::machine::{Capability, Machine, own_program};
use crate::Error;

const CHECK: &str = "hugepages";
const ALL_NODES: &str = "sys/kernel/mm/hugepages";
const MIB: usize = 1 << 20;
const SMALL_PAGE: usize = 4096;
const HUGE_PAGE: usize = 2 * MIB;
/// For all that DPDK allocates beside the mbufs: descriptor rings and the drivers' tables.
const BESIDE_MBUFS: usize = 48 * MIB;
/// The rings grow with the workers, as the pool does. This gives each worker's about 2 MiB.
const RINGS_PER_MBUF: usize = 64;
const BESIDE_RINGS: usize = 32 * MIB;
const MAPPING_LIMIT: &str = "sys/module/vfio_iommu_type1/parameters/dma_entry_limit";

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Memory {
    Huge { mib: usize },
    Plain { mib: usize },
}

impl Memory {
    /// `nics` has each NIC's NUMA node. The mbufs go on the first of them, and each NIC's rings on its own.
    pub(super) fn choose(
        machine: &Machine,
        setting: Hugepages,
        pool: &PoolConfig,
        nics: &[Option<usize>],
        findings: &mut Findings,
    ) -> Self {
        let rings = if pool.dma { pool.mbufs * RINGS_PER_MBUF } else { 0 };
        let beside = BESIDE_MBUFS.max(BESIDE_RINGS + rings);
        let mib = |page| pool.memory(page).saturating_add(beside).div_ceil(MIB);
        let (plain, needed) = (Self::Plain { mib: mib(SMALL_PAGE) }, mib(HUGE_PAGE));
        if setting == Hugepages::Off {
            findings.ok(CHECK, "not using hugepages: dataplane.hugepages is \"off\"");
            return plain;
        }
        let mut nodes: Vec<usize> = nics.iter().flatten().copied().collect();
        nodes.dedup();
        nodes.retain(|&node| machine.path(pools_of(Some(node))).exists());
        let shares = nodes.into_iter().zip([needed, beside.div_ceil(MIB)]);
        let mut shortages: Vec<_> = shares.filter_map(|(node, share)| shortage(machine, Some(node), share)).collect();
        if shortages.is_empty() {
            shortages.extend(shortage(machine, None, needed));
        }
        match &shortages[..] {
            [] => {
                let free = free_mib(machine, ALL_NODES);
                findings.ok(CHECK, format!("using hugepages: {needed} MiB needed, {free} MiB free"));
            }
            [shortage, ..] if setting == Hugepages::Auto && nics.is_empty() => {
                findings.ok(CHECK, format!("not using hugepages, which are faster: {shortage}"));
                return plain;
            }
            _ => {
                let iommu = if nics.is_empty() { "" } else { ", which a NIC can do only behind an IOMMU" };
                for Error { message, fix } in shortages {
                    let problem = Error::setting(CHECK, format!("{message} (\"off\" runs without{iommu})"));
                    findings.fail(CHECK, Error { fix, ..problem });
                }
            }
        }
        Self::Huge { mib: needed }
    }

    pub(super) fn plain_mib(&self) -> usize {
        match self {
            Self::Huge { .. } => 0,
            Self::Plain { mib } => *mib,
        }
    }

    /// VFIO counts all that a NIC may write to as locked memory.
    pub(super) fn check_lockable(&self, machine: &Machine, findings: &mut Findings) {
        let (Self::Huge { mib } | Self::Plain { mib }) = *self;
        let limit =
            machine.field("proc/self/limits", "Max locked memory").and_then(|bytes| bytes.parse::<usize>().ok());
        if let Some(limit) = limit.map(|bytes| bytes / MIB).filter(|&limit| limit < mib)
            && machine.lacks(Capability::IpcLock)
        {
            let problem = format!("the NICs need {mib} MiB locked, and this process may lock {limit} MiB (ulimit -l)");
            let fix = format!("sudo setcap cap_ipc_lock+ep {}", own_program());
            findings.fail("privileges", Error::new(problem).fixed_by(fix));
        }
    }

    /// From DPDK 23.11 each page is a VFIO mapping of its own, and the kernel allows only so many.
    pub(super) fn check_mappable(&self, machine: &Machine, dpdk: (u32, u32), findings: &mut Findings) {
        let pages = self.plain_mib() * (MIB / SMALL_PAGE);
        if let Some(limit) = machine.number(MAPPING_LIMIT).filter(|&limit| dpdk >= (23, 11) && limit < pages) {
            let problem = format!(
                "without hugepages the NICs need {pages} VFIO mappings, and the kernel allows {limit}. Set this to \
                 \"auto\", or raise the limit"
            );
            let fix = format!("echo {pages} | sudo tee /{MAPPING_LIMIT}");
            findings.fail(CHECK, Error::setting(CHECK, problem).fixed_by(fix));
        }
    }

    pub(super) fn eal_args(&self) -> Vec<String> {
        match self {
            Self::Huge { .. } => vec!["--in-memory".into()],
            Self::Plain { mib } => {
                vec!["--no-huge".into(), "--no-shconf".into(), format!("-m{mib}")]
            }
        }
    }

    /// What to try when DPDK cannot get this memory after all.
    pub(super) fn cure(&self) -> String {
        match self {
            Self::Huge { mib } => format!(
                "It needs {mib} MiB of hugepages: see that they are still free (grep Huge \
                 /proc/meminfo) and that this user and cgroup may take them, or set \
                 dataplane.hugepages = \"off\""
            ),
            Self::Plain { mib } => {
                format!("It needs {mib} MiB of memory; a lower dataplane.mbufs needs less")
            }
        }
    }
}

fn pools_of(node: Option<usize>) -> String {
    node.map_or(ALL_NODES.to_owned(), |node| format!("sys/devices/system/node/node{node}/hugepages"))
}

fn shortage(machine: &Machine, node: Option<usize>, needed: usize) -> Option<Error> {
    let pools = pools_of(node);
    let free = free_mib(machine, &pools);
    let missing = needed.checked_sub(free).filter(|&missing| missing > 0)?;
    let reserved = machine.number(&format!("{pools}/hugepages-2048kB/nr_hugepages")).unwrap_or(0);
    let pages = reserved + (missing * MIB).div_ceil(HUGE_PAGE);
    let (place, fix) = match node {
        Some(node) => {
            let mib = pages * HUGE_PAGE / MIB;
            (format!(" on NUMA node {node}"), machine.nic_command(&format!("hugepages {mib} {node}")))
        }
        None => (String::new(), format!("sudo sysctl vm.nr_hugepages={pages}")),
    };
    Some(Error::new(format!("{needed} MiB of hugepages are needed{place} and {free} MiB are free")).fixed_by(fix))
}

/// Free hugepages of every size, less those promised to other processes.
fn free_mib(machine: &Machine, pools: &str) -> usize {
    let free_kib = |name: String| {
        let kib: usize = name.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        let count = |which| machine.number(&format!("{pools}/{name}/{which}_hugepages")).unwrap_or(0);
        Some(count("free").saturating_sub(count("resv")) * kib)
    };
    machine.list(pools).into_iter().filter_map(free_kib).sum::<usize>() / 1024
}
