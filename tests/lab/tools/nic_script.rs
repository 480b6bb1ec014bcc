//! `scripts/nic`, on a made-up sysfs. The addresses that it looks at are real, in a namespace.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Stdio;
use std::thread;
use std::time::Duration;

use crate::harness::Lab;

const NICS: [&str; 2] = ["0000:7f:00.0", "0000:7f:00.1"];
const PROBE: &str = "bus/pci/drivers_probe";

struct Server(Lab);

impl Server {
    fn new() -> Self {
        let server = Self(Lab::new());
        for (nic, interface) in NICS.into_iter().zip(["outside", "inside"]) {
            server.write(&format!("bus/pci/devices/{nic}/class"), "0x020000");
            server.write(&format!("bus/pci/devices/{nic}/net/{interface}/mtu"), "1500");
            symlink("../../../../kernel/iommu_groups/7", server.device(nic, "iommu_group")).unwrap();
            server.attach(nic, "ixgbe");
        }
        for file in [PROBE, "bus/pci/drivers/ixgbe/unbind", "bus/pci/drivers/vfio-pci/unbind"] {
            server.write(file, "");
        }
        server
    }

    fn path(&self, path: &str) -> PathBuf {
        self.0.path("sys").join(path)
    }

    fn device(&self, nic: &str, file: &str) -> PathBuf {
        self.path(&format!("bus/pci/devices/{nic}/{file}"))
    }

    fn write(&self, path: &str, text: &str) {
        fs::create_dir_all(self.path(path).parent().unwrap()).unwrap();
        fs::write(self.path(path), text).unwrap();
    }

    fn read(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).unwrap_or_default().trim().to_owned()
    }

    fn attach(&self, nic: &str, driver: &str) {
        symlink(format!("../../drivers/{driver}"), self.device(nic, "next")).unwrap();
        fs::rename(self.device(nic, "next"), self.device(nic, "driver")).unwrap();
    }

    fn drivers(&self) -> [String; 2] {
        NICS.map(|nic| fs::read_link(self.device(nic, "driver")).unwrap().file_name().unwrap().display().to_string())
    }

    /// Runs the script, and plays the kernel's part meanwhile. Returns all that it printed.
    #[track_caller]
    fn nic(&self, status: i32, arguments: &str) -> String {
        let mut command = self.0.wall.command(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/nic"));
        command.args(arguments.split(' ')).env("RATEWALL_SYSFS", self.path(""));
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        while child.try_wait().unwrap().is_none() {
            let nic = self.read(PROBE);
            if NICS.contains(&&*nic) {
                self.write(PROBE, "");
                let wanted = self.read(&format!("bus/pci/devices/{nic}/driver_override"));
                assert_eq!(self.read(&format!("bus/pci/devices/{nic}/driver/unbind")), nic);
                self.attach(&nic, if wanted.is_empty() { "ixgbe" } else { &wanted });
            }
            thread::sleep(Duration::from_millis(2));
        }
        let output = child.wait_with_output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert_eq!(output.status.code(), Some(status), "{arguments}: {text}");
        text
    }

    #[track_caller]
    fn refuses(&self, arguments: &str, words: &str) {
        let text = self.nic(1, arguments);
        assert!(text.contains(words), "{text}");
        assert_eq!(self.drivers(), ["ixgbe"; 2]);
    }
}

#[test]
fn nics_are_bound_and_given_back() {
    let server = Server::new();
    server.0.wall.sysctl("ipv6/conf/inside/disable_ipv6", "0");
    server.0.wall.ip("address add fe80::1/64 dev inside");
    for _ in 0..2 {
        server.nic(0, "bind 7F:00.0 0000:7f:00.1");
        assert_eq!(server.drivers(), ["vfio-pci"; 2]);
    }
    server.nic(0, "unbind 7f:00.1");
    assert_eq!(server.drivers(), ["vfio-pci", "ixgbe"]);
    server.attach(NICS[1], "mlx5_core");
    server.nic(0, "bind 7f:00.1");
    assert_eq!(server.drivers(), ["vfio-pci", "mlx5_core"]);
}

#[test]
fn a_nic_that_the_machine_uses_is_refused_before_anything_changes() {
    let (server, both) = (Server::new(), "bind 7f:00.0 7f:00.1");
    let ip = |commands| server.0.wall.ip(commands);
    ip("address add 192.0.2.1/24 dev inside");
    server.refuses(both, "inside has the address 192.0.2.1/24");
    server.attach(NICS[1], "mlx5_core");
    assert!(server.nic(1, both).contains("inside has the address"));
    assert!(server.nic(0, "bind --force 7f:00.1").contains("is ready"));
    server.attach(NICS[1], "ixgbe");
    ip("address flush dev inside\nroute add default via 192.0.2.9 dev inside onlink");
    server.refuses(both, "inside has a route");

    // Only sysfs says how interfaces are stacked, so veths can stand in for them.
    ip("route del default\nlink add bond0 type veth peer name bond0.7\nlink add br0 type veth peer name vf0");
    ip("address add 192.0.2.1/24 dev br0");
    for (lower, upper) in [("inside", "bond0"), ("bond0", "bond0.7"), ("bond0.7", "br0")] {
        server.write(&format!("class/net/{lower}/upper_{upper}"), "");
    }
    server.refuses(both, "inside > bond0 > bond0.7 > br0 has the address");
    assert!(server.nic(0, "status").contains("br0 has the address"));

    fs::create_dir_all(server.device(NICS[0], "virtfn0/net")).unwrap();
    server.refuses(both, "another network namespace");
    ip("address add 198.51.100.1/24 dev vf0");
    fs::create_dir(server.device(NICS[0], "virtfn0/net/vf0")).unwrap();
    server.refuses(both, "vf0 has the address");
    server.nic(0, "bind --force 7f:00.0");
    assert_eq!(server.drivers(), ["vfio-pci", "ixgbe"]);
}

#[test]
fn bad_input_is_explained_and_hugepages_only_grow() {
    let server = Server::new();
    server.refuses("bind eth0", "not a PCI address");
    server.refuses("bind 7f:00.0 7f:00.2", "no NIC at 0000:7f:00.2");
    fs::remove_file(server.device(NICS[1], "iommu_group")).unwrap();
    server.refuses("bind 7f:00.0 7f:00.1", "no IOMMU");
    server.nic(2, "bind");

    let counts =
        ["kernel/mm", "devices/system/node/node1"].map(|at| format!("{at}/hugepages/hugepages-2048kB/nr_hugepages"));
    counts.iter().for_each(|count| server.write(count, "0"));
    server.refuses("hugepages 1G", "not a number");
    server.refuses("hugepages 64 2", "no NUMA node");
    for arguments in ["hugepages 101", "hugepages 8", "hugepages 1024 1"] {
        server.nic(0, arguments);
    }
    assert_eq!(counts.map(|count| server.read(&count)), ["51", "512"]);
}
