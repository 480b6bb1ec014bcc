//! Whether DPDK's memory comes from hugepages.

use std::fs;
use std::path::Path;

use ratewall_dpdk::PoolConfig;
use ratewall_shared::dataplane::Hugepages;

use crate::Error;

const MIB: usize = 1 << 20;
const SMALL_PAGE: usize = 4096;
const HUGE_PAGE: usize = 2 * MIB;
/// For all that DPDK allocates beside the mbufs: descriptor rings and the drivers' tables.
const BESIDE_MBUFS: usize = 48 * MIB;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Memory {
    Huge { mib: usize },
    Plain { mib: usize },
}

impl Memory {
    pub(super) fn choose(sysfs: &Path, setting: Hugepages, pool: &PoolConfig, has_pci: bool) -> Result<Self, Error> {
        let mib = |page| pool.memory(page).saturating_add(BESIDE_MBUFS).div_ceil(MIB);
        let plain = Self::Plain { mib: mib(SMALL_PAGE) };
        if setting == Hugepages::Off {
            tracing::info!("not using hugepages: dataplane.hugepages is \"off\"");
            return Ok(plain);
        }
        let (needed, free) = (mib(HUGE_PAGE), free_bytes(sysfs) / MIB);
        if free >= needed {
            tracing::info!("using hugepages: {needed} MiB needed, {free} MiB free");
            return Ok(Self::Huge { mib: needed });
        }
        let reserved = pool_size(&sysfs.join("kernel/mm/hugepages/hugepages-2048kB"), "nr");
        let pages = reserved + ((needed - free) * MIB).div_ceil(HUGE_PAGE);
        let shortage = format!(
            "{needed} MiB of hugepages are needed and {free} MiB are free. To reserve them, run: \
             sudo sysctl vm.nr_hugepages={pages}"
        );
        if setting == Hugepages::On || has_pci {
            let iommu = if has_pci { ", which a NIC can do only behind an IOMMU" } else { "" };
            let otherwise = format!("(or set it to \"off\" to run without{iommu})");
            return Err(Error::setting("hugepages", format!("{shortage} {otherwise}")));
        }
        tracing::info!("not using hugepages: {shortage}");
        Ok(plain)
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

/// Free hugepages of every size, less those promised to other processes.
fn free_bytes(sysfs: &Path) -> usize {
    let pools = fs::read_dir(sysfs.join("kernel/mm/hugepages")).into_iter().flatten().flatten();
    let free = pools.filter_map(|pool| {
        let name = pool.file_name();
        let kib = name.to_str()?.strip_prefix("hugepages-")?.strip_suffix("kB")?;
        let pages = pool_size(&pool.path(), "free").saturating_sub(pool_size(&pool.path(), "resv"));
        Some(pages * kib.parse::<usize>().ok()? * 1024)
    });
    free.sum()
}

fn pool_size(pool: &Path, which: &str) -> usize {
    let text = fs::read_to_string(pool.join(format!("{which}_hugepages"))).unwrap_or_default();
    text.trim().parse().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choose(free_pages: usize, setting: Hugepages, has_pci: bool) -> Result<Memory, String> {
        let sysfs = tempfile::tempdir().unwrap();
        let pages = sysfs.path().join("kernel/mm/hugepages/hugepages-2048kB");
        fs::create_dir_all(&pages).unwrap();
        fs::write(pages.join("free_hugepages"), format!("{free_pages}\n")).unwrap();
        fs::write(pages.join("nr_hugepages"), format!("{}\n", free_pages + 100)).unwrap();
        let pool = PoolConfig { mbufs: 16_000, room: 2048, cache: 0, dma: has_pci };
        Memory::choose(sysfs.path(), setting, &pool, has_pci).map_err(|error| error.to_string())
    }

    #[test]
    fn auto_uses_hugepages_where_there_are_enough() {
        assert!(matches!(choose(512, Hugepages::Auto, false), Ok(Memory::Huge { .. })));
        assert!(matches!(choose(4, Hugepages::Auto, false), Ok(Memory::Plain { .. })));
        assert!(matches!(choose(512, Hugepages::Off, true), Ok(Memory::Plain { .. })));
    }

    #[test]
    fn a_shortage_says_what_is_needed_what_is_there_and_a_command_that_is_enough() {
        for (setting, has_pci) in [(Hugepages::On, false), (Hugepages::Auto, true)] {
            let message = choose(4, setting, has_pci).unwrap_err();
            assert!(message.contains("needed and 8 MiB are free"), "{message}");
            let (_, rest) = message.split_once("vm.nr_hugepages=").unwrap();
            let pages: usize = rest.split(' ').next().unwrap().parse().unwrap();
            assert!(choose(pages - 100, setting, has_pci).is_ok());
            assert!(choose(pages - 101, setting, has_pci).is_err());
        }
    }
}
