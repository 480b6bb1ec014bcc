//! Whether a NIC is ready for DPDK.

use std::fs::File;
use std::io::ErrorKind;

use super::findings::Findings;
use super::interface::own_use;
use super::machine::Machine;
use super::spec::PortSpec;
use crate::Error;

const DEVICES: &str = "sys/bus/pci/devices";
const VFIO: &str = "vfio-pci";
/// These hand a device to DPDK with no IOMMU between it and memory.
const UIO_DRIVERS: &[&str] = &["igb_uio", "uio_pci_generic"];
/// These share a device between the kernel and DPDK.
const SHARED_DRIVERS: &[&str] = &["mlx4_core", "mlx5_core", "mana"];
const ETHERNET_CLASS: &str = "0x0200";
const BRIDGE_CLASS: &str = "0x06";
/// For Debian and Ubuntu. It takes effect at the next boot.
const ENABLE_IOMMU: &str = "echo 'GRUB_CMDLINE_LINUX=\"$GRUB_CMDLINE_LINUX intel_iommu=on iommu=pt\"' \
    | sudo install -D -m 644 /dev/stdin /etc/default/grub.d/iommu.cfg && sudo update-grub";

pub(super) struct Nic<'a> {
    machine: &'a Machine,
    spec: &'a PortSpec,
    driver: String,
    /// Its IOMMU group.
    group: Option<String>,
}

impl<'a> Nic<'a> {
    pub(super) fn find(machine: &'a Machine, spec: &'a PortSpec) -> Result<Self, Error> {
        let address = &spec.name;
        if !is_of_class(machine, address, ETHERNET_CLASS) {
            let mut nics = machine.list(DEVICES);
            nics.retain(|address| is_of_class(machine, address, ETHERNET_CLASS));
            return Err(spec.error(format!(
                "there is no NIC at this PCI address. This machine has {nics:?}; to see what they are, run: {}",
                machine.nic_command("status")
            )));
        }
        let driver = driver_of(machine, address).unwrap_or_else(|| "no driver".into());
        Ok(Self { machine, spec, driver, group: machine.link(&format!("{DEVICES}/{address}/iommu_group")) })
    }

    /// `None` where the kernel says -1.
    pub(super) fn node(&self) -> Option<usize> {
        self.attribute("numa_node")?.parse().ok()
    }

    pub(super) fn local_cores(&self) -> Option<String> {
        self.attribute("local_cpulist").filter(|list| !list.is_empty())
    }

    pub(super) fn pins_memory(&self) -> bool {
        self.driver == VFIO && !self.is_unguarded()
    }

    /// `ports` are those of the config, which each get their own findings.
    pub(super) fn check(&self, ports: &[&PortSpec], is_without_hugepages: bool, findings: &mut Findings) {
        let Self { machine, spec, driver, .. } = self;
        let is_shared = SHARED_DRIVERS.contains(&&**driver);
        if is_shared {
            self.check_unused(findings);
        } else {
            self.check_iommu(ports, is_without_hugepages, findings);
        }
        if is_shared || driver == VFIO || UIO_DRIVERS.contains(&&**driver) {
            findings.ok("driver", format!("{spec}: bound to {driver}"));
        } else {
            let problem = spec.error(format!("the NIC must be bound to {VFIO}, and is bound to {driver}"));
            findings.fail("driver", problem.fixed_by(machine.nic_command(&format!("bind {}", spec.name))));
        }
        if let Some(group) = self.group.as_ref().filter(|_| self.pins_memory()) {
            self.check_access(&format!("dev/vfio/{group}"), findings);
        }
    }

    fn attribute(&self, name: &str) -> Option<String> {
        self.machine.text(&format!("{DEVICES}/{}/{name}", self.spec.name))
    }

    /// Whether it is, or would be, driven with no IOMMU, by the operator's choice.
    fn is_unguarded(&self) -> bool {
        let is_allowed = || self.machine.text("sys/module/vfio/parameters/enable_unsafe_noiommu_mode");
        UIO_DRIVERS.contains(&&*self.driver)
            || self.attribute("iommu_group/name").is_some_and(|name| name == "vfio-noiommu")
            || (self.group.is_none() && is_allowed().is_some_and(|flag| flag == "Y"))
    }

    /// A shared NIC needs no binding, so `scripts/nic` may never have looked at it.
    fn check_unused(&self, findings: &mut Findings) {
        let Self { machine, spec, .. } = self;
        let mut names = machine.list(&format!("{DEVICES}/{}/net", spec.name));
        // MANA has all of a machine's interfaces at one address, and `mac` picks among them.
        if let Some(mac) = spec.arg("mac") {
            names.retain(|name| {
                self.attribute(&format!("net/{name}/address")).is_none_or(|own| own.eq_ignore_ascii_case(mac))
            });
        }
        if let Some(usage) = names.iter().find_map(|name| own_use(machine, name)) {
            let problem = format!(
                "this machine uses the NIC itself: {usage}. DPDK would take that traffic, SSH included. Choose \
                 another NIC, or take the address out of the machine's network settings"
            );
            findings.fail("ports", spec.error(problem));
        }
    }

    fn check_iommu(&self, ports: &[&PortSpec], is_without_hugepages: bool, findings: &mut Findings) {
        let Self { machine, spec, .. } = self;
        match &self.group {
            _ if self.is_unguarded() && is_without_hugepages => {
                let problem = "with no IOMMU in use, a NIC needs hugepages. Set dataplane.hugepages = \"auto\"";
                findings.fail("iommu", spec.error(problem));
            }
            _ if self.is_unguarded() => {
                findings.warn("iommu", spec.error("no IOMMU is in use, so the NIC can write to any memory"));
            }
            None => {
                let problem = "the NIC is behind no IOMMU. Turn on VT-d or AMD-Vi in the firmware, add \
                               intel_iommu=on iommu=pt to the kernel command line, and reboot";
                findings.fail("iommu", spec.error(problem).fixed_by(ENABLE_IOMMU.into()));
            }
            Some(group) => {
                let mut others = machine.list(&format!("{DEVICES}/{}/iommu_group/devices", spec.name));
                others.retain(|other| ports.iter().all(|port| port.name != *other) && blocks_group(machine, other));
                if others.is_empty() {
                    return findings.ok("iommu", format!("{spec}: in IOMMU group {group}"));
                }
                let list = others.join(" ");
                let mut problem = spec.error(format!(
                    "IOMMU group {group} can leave the kernel only as a whole, and the kernel drives {list}. If the \
                     machine needs that, move the NIC to another slot"
                ));
                if others.iter().all(|other| is_of_class(machine, other, ETHERNET_CLASS)) {
                    problem = problem.fixed_by(machine.nic_command(&format!("bind {list}")));
                }
                findings.fail("iommu", problem);
            }
        }
    }

    fn check_access(&self, file: &str, findings: &mut Findings) {
        match File::options().read(true).write(true).open(self.machine.path(file)).map_err(|error| error.kind()) {
            Err(ErrorKind::PermissionDenied) => {
                let problem = self.spec.error(format!("this user may not open /{file}; root may"));
                findings.fail("privileges", problem.fixed_by(format!("sudo chown \"$USER\" /{file}")));
            }
            Err(ErrorKind::ResourceBusy) => {
                let problem = format!("another process has the NIC, perhaps a running ratewall (fuser -v /{file})");
                findings.fail("driver", self.spec.error(problem));
            }
            _ => {}
        }
    }
}

fn is_of_class(machine: &Machine, address: &str, class: &str) -> bool {
    machine.text(&format!("{DEVICES}/{address}/class")).is_some_and(|own| own.starts_with(class))
}

fn driver_of(machine: &Machine, address: &str) -> Option<String> {
    machine.link(&format!("{DEVICES}/{address}/driver"))
}

fn blocks_group(machine: &Machine, address: &str) -> bool {
    !is_of_class(machine, address, BRIDGE_CLASS)
        && driver_of(machine, address).is_some_and(|driver| driver != VFIO && driver != "pci-stub")
}
