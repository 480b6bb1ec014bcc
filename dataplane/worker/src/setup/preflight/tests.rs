//! Each check, on a made-up server with two NICs on the second of two NUMA nodes.

use std::fs;
use std::os::unix::fs::symlink;

use ratewall_shared::dataplane::{BondMode, Finding, Severity};
use ratewall_shared::policy::Mode;
use tempfile::TempDir;

use super::*;

const NICS: [&str; 2] = ["0000:83:00.0", "0000:83:00.1"];

struct Server {
    root: TempDir,
    settings: Settings,
}

impl Server {
    fn ready() -> Self {
        let [outside, inside] = NICS.map(|nic| Some(nic.to_owned()));
        let settings = Settings { outside, inside, max_flows: 100, max_keys: 100, ..Settings::default() };
        let server = Self { root: TempDir::new().unwrap(), settings };
        NICS.iter().for_each(|nic| server.device(nic, "0x020000", "vfio-pci"));
        server.hugepages([0, 512]);
        server.write("dev/vfio/7", "");
        server.write("proc/meminfo", "MemAvailable: 900000000 kB");
        server
    }

    fn write(&self, path: &str, text: impl ToString) {
        let path = self.root.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text.to_string() + "\n").unwrap();
    }

    fn attribute(&self, address: &str, name: &str, text: &str) {
        self.write(&format!("sys/bus/pci/devices/{address}/{name}"), text);
    }

    fn link(&self, address: &str, name: &str, target: Option<&str>) {
        let path = self.root.path().join(format!("sys/bus/pci/devices/{address}/{name}"));
        let _ = fs::remove_file(&path);
        target.inspect(|target| symlink(format!("../../../../{target}"), path).unwrap());
    }

    fn device(&self, address: &str, class: &str, driver: &str) {
        for (name, text) in [("class", class), ("numa_node", "1"), ("local_cpulist", "0-1023")] {
            self.attribute(address, name, text);
        }
        self.write(&format!("sys/kernel/iommu_groups/7/devices/{address}"), "");
        self.link(address, "driver", Some(&format!("bus/pci/drivers/{driver}")));
        self.link(address, "iommu_group", Some("kernel/iommu_groups/7"));
    }

    /// Free pages by node. Each has 10 more that are in use.
    fn hugepages(&self, [first, second]: [usize; 2]) {
        for (place, free, used) in [
            ("devices/system/node/node0", first, 10),
            ("devices/system/node/node1", second, 10),
            ("kernel/mm", first + second, 20),
        ] {
            self.write(&format!("sys/{place}/hugepages/hugepages-2048kB/free_hugepages"), free);
            self.write(&format!("sys/{place}/hugepages/hugepages-2048kB/nr_hugepages"), free + used);
        }
    }

    fn preflight(&self) -> (Vec<Finding>, Option<Plan>) {
        let mut findings = Findings::default();
        let plan = preflight(&Machine::at(self.root.path()), &self.settings, &mut findings);
        findings.0.retain(|finding| finding.severity != Severity::Ok);
        (findings.0, plan)
    }

    /// Checks that there is one problem, and returns its command.
    #[track_caller]
    fn finds(&self, severity: Severity, check: &str, words: &str) -> String {
        let problems = self.preflight().0;
        let [only] = &problems[..] else { panic!("{problems:#?}") };
        assert!((only.severity, only.check) == (severity, check) && only.message.contains(words), "{only:#?}");
        only.fix.clone().unwrap_or_default()
    }

    #[track_caller]
    fn passes(&self) -> Plan {
        let (problems, plan) = self.preflight();
        assert_eq!(problems, []);
        plan.unwrap()
    }

    fn checks_failed(&self) -> Vec<&str> {
        self.preflight().0.iter().filter(|found| found.severity == Severity::Error).map(|found| found.check).collect()
    }
}

#[test]
fn a_nic_that_is_missing_or_not_bound_gets_its_cure() {
    let mut server = Server::ready();
    assert!(matches!(server.passes().memory, Memory::Huge { .. }));
    server.device(NICS[1], "0x020000", "ixgbe");
    assert_eq!(server.finds(Severity::Error, "driver", "to ixgbe"), "sudo scripts/nic bind 0000:83:00.1");
    server.write("usr/sbin/ratewall-nic", "");
    assert_eq!(server.finds(Severity::Error, "driver", "to ixgbe"), "sudo ratewall-nic bind 0000:83:00.1");
    server.device(NICS[1], "0x020000", "vfio-pci");
    server.settings.inside = Some("04:00.0".into());
    server.finds(Severity::Error, "ports", r#"["0000:83:00.0", "0000:83:00.1"]"#);
}

#[test]
fn an_iommu_is_needed_except_by_a_shared_driver() {
    let mut server = Server::ready();
    server.link(NICS[0], "iommu_group", None);
    server.finds(Severity::Error, "iommu", "intel_iommu=on");
    server.link(NICS[0], "driver", Some("bus/pci/drivers/mlx5_core"));
    server.passes();
    server.link(NICS[0], "driver", Some("bus/pci/drivers/uio_pci_generic"));
    server.finds(Severity::Warning, "iommu", "any memory");
    server.settings.hugepages = Hugepages::Off;
    server.finds(Severity::Error, "iommu", "needs hugepages");
}

#[test]
fn a_shared_nic_that_the_machine_uses_is_refused() {
    let mut server = Server::ready();
    server.device(NICS[0], "0x020000", "mlx5_core");
    server.link(NICS[0], "iommu_group", None);
    fs::remove_file(server.root.path().join("sys/kernel/iommu_groups/7/devices").join(NICS[0])).unwrap();
    server.attribute(NICS[0], "net/made-up0/address", "02:00:00:00:00:0a");
    server.passes();
    // The one interface that has an address everywhere stands in for a bond.
    server.write("sys/class/net/made-up0/upper_lo", "");
    server.finds(Severity::Error, "ports", "made-up0 > lo has the address 127.0.0.1");
    server.settings.outside = Some(format!("{},mac=02:00:00:00:00:0A", NICS[0]));
    assert_eq!(server.checks_failed(), ["ports"]);
    server.settings.outside = Some(format!("{},mac=02:00:00:00:00:0b", NICS[0]));
    server.passes();
}

#[test]
fn the_rest_of_an_iommu_group_must_leave_the_kernel_too() {
    let server = Server::ready();
    server.device("0000:80:01.0", "0x060400", "pcieport");
    server.passes();
    server.device("0000:83:00.2", "0x020000", "igb");
    let problems = server.preflight().0;
    assert_eq!(problems[0].fix.as_deref(), Some("sudo scripts/nic bind 0000:83:00.2"));
    assert_eq!(server.checks_failed(), ["iommu", "iommu"]);
}

#[test]
fn hugepages_must_be_on_the_nics_node_and_the_command_reserves_just_enough() {
    let server = Server::ready();
    server.hugepages([512, 4]);
    let fix = server.finds(Severity::Error, "hugepages", "on NUMA node 1 and 8 MiB are free");
    let mib: usize =
        fix.strip_prefix("sudo scripts/nic hugepages ").unwrap().strip_suffix(" 1").unwrap().parse().unwrap();
    server.hugepages([0, mib / 2 - 10]);
    server.passes();
    server.hugepages([512, mib / 2 - 11]);
    assert_eq!(server.checks_failed(), ["hugepages"]);

    // The other NIC's rings are on its own node.
    server.hugepages([0, 512]);
    server.attribute(NICS[1], "numa_node", "0");
    assert!(server.preflight().0.iter().any(|found| found.fix.as_deref() == Some("sudo scripts/nic hugepages 68 0")));
}

#[test]
fn without_a_nic_hugepages_are_needed_only_when_asked_for() {
    let mut server = Server::ready();
    (server.settings.outside, server.settings.inside) = (Some("net_null0".into()), Some("net_null1".into()));
    assert!(matches!(server.passes().memory, Memory::Huge { .. }));
    server.hugepages([4, 0]);
    assert!(matches!(server.passes().memory, Memory::Plain { .. }));
    server.settings.hugepages = Hugepages::On;
    let fix = server.finds(Severity::Error, "hugepages", "needed and 8 MiB are free");
    let pages: usize = fix.strip_prefix("sudo sysctl vm.nr_hugepages=").unwrap().parse().unwrap();
    server.hugepages([pages - 21, 0]);
    assert_eq!(server.checks_failed(), ["hugepages"]);
    server.hugepages([pages - 20, 0]);
    server.passes();
}

#[test]
fn far_cores_and_little_memory_are_warnings() {
    let server = Server::ready();
    server.attribute(NICS[0], "local_cpulist", "2000-2003,2008");
    server.finds(Severity::Warning, "cores", "2000-2003,2008");
    let mut server = Server::ready();
    server.settings.max_flows = 1_000_000;
    server.write("proc/meminfo", "MemAvailable: 2048 kB");
    server.finds(Severity::Warning, "memory", "2 MiB are available");
}

#[test]
fn an_ordinary_user_must_be_allowed_to_lock_the_mbufs() {
    let server = Server::ready();
    server.write("proc/self/limits", "Max locked memory         8388608              8388608              bytes");
    server.write("proc/self/status", "CapEff:\t0000000000004000");
    server.passes();
    server.write("proc/self/status", "CapEff:\t0000000000000000");
    assert!(server.finds(Severity::Error, "privileges", "may lock 8 MiB").contains("cap_ipc_lock"));
}

#[test]
fn small_pages_must_fit_in_vfios_mappings_from_dpdk_23_11() {
    let server = Server::ready();
    server.write("sys/module/vfio_iommu_type1/parameters/dma_entry_limit", 65_535);
    let fix = |memory: Memory, dpdk| {
        let mut findings = Findings::default();
        memory.check_mappable(&Machine::at(server.root.path()), dpdk, &mut findings);
        findings.0.pop()?.fix
    };
    assert!(fix(Memory::Plain { mib: 256 }, (23, 11)).unwrap().starts_with("echo 65536 | sudo tee /sys/module/"));
    assert_eq!(fix(Memory::Plain { mib: 255 }, (24, 11)), None);
    assert_eq!(fix(Memory::Plain { mib: 999 }, (22, 11)), None);
    assert_eq!(fix(Memory::Huge { mib: 999 }, (24, 11)), None);
}

#[test]
fn only_a_nic_takes_link_settings() {
    let mut server = Server::ready();
    server.settings.links[1].speed_mbps = Some(10_000);
    server.passes();
    server.settings.inside = Some("net_null0".into());
    server.link(NICS[1], "driver", None);
    server.finds(Severity::Error, "ports", "dataplane.inside_speed: for \"net_null0\", only a NIC");
}

#[test]
fn every_fault_is_found_at_once() {
    let mut server = Server::ready();
    server.settings.cores = vec![9999];
    server.device(NICS[0], "0x020000", "ice");
    server.link(NICS[0], "iommu_group", None);
    server.hugepages([0, 0]);
    assert_eq!(server.checks_failed(), ["cores", "iommu", "driver", "hugepages"]);
}

#[test]
fn every_pair_and_member_is_checked_and_has_mbufs_for_its_rings() {
    const MORE: [&str; 2] = ["0000:84:00.0", "0000:84:00.1"];
    const RINGS: usize = 2 * 2048;
    let mut server = Server::ready();
    let one_pair = server.passes().budget.pool.mbufs;
    server.settings.groups[0].others = vec![MORE[0].into()];
    server.settings.groups[0].bond = Some(BondMode::Lacp);
    server.finds(Severity::Error, "ports", "no NIC at this PCI address");
    MORE.iter().for_each(|nic| server.device(nic, "0x020000", "vfio-pci"));
    assert_eq!(server.passes().budget.pool.mbufs, one_pair + RINGS);
    server.settings.groups[0].bond = None;
    server.finds(Severity::Error, "ports", "give both sides as many");
    server.settings.groups[1].others = vec!["84:0.0".into()];
    server.finds(Severity::Error, "ports", "the same name");
    server.settings.groups[1].others = vec![MORE[1].into()];
    assert_eq!(server.passes().budget.pool.mbufs, one_pair + 2 * RINGS);

    (server.settings.groups, server.settings.inside) = Default::default();
    server.finds(Severity::Error, "ports", "dataplane.inside: not set");
    server.settings.mode = Mode::OneArm;
    assert_eq!(server.passes().budget.pool.mbufs, one_pair - RINGS);
}
