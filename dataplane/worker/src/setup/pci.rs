//! Whether a NIC is ready for DPDK.

use std::fs;
use std::path::Path;

/// Drivers that hand a device to DPDK, and those that share it with the kernel.
const USABLE_DRIVERS: &[&str] = &["vfio-pci", "igb_uio", "uio_pci_generic", "mlx4_core", "mlx5_core", "mana"];
const ETHERNET_CLASS: &str = "0x0200";

/// The full form of a PCI address such as "03:00.0", or `None` if `text` is not one.
pub(super) fn address(text: &str) -> Option<String> {
    let (slot, function) = text.split_once('.')?;
    let number = |digits: &str| u32::from_str_radix(digits, 16).ok();
    let parts: Vec<u32> = slot.split(':').map(number).collect::<Option<_>>()?;
    let (domain, bus, device) = match parts[..] {
        [bus, device] => (0, bus, device),
        [domain, bus, device] => (domain, bus, device),
        _ => return None,
    };
    Some(format!("{domain:04x}:{bus:02x}:{device:02x}.{:x}", number(function)?))
}

pub(super) fn check_bound(sysfs: &Path, address: &str) -> Result<(), String> {
    let devices = sysfs.join("bus/pci/devices");
    let device = devices.join(address);
    if !is_ethernet(&device) {
        let entries = fs::read_dir(&devices).into_iter().flatten().flatten();
        let nics = entries.filter(|entry| is_ethernet(&entry.path()));
        let mut nics: Vec<_> = nics.map(|entry| entry.file_name()).collect();
        nics.sort();
        return Err(format!(
            "there is no NIC at this PCI address. This machine has {nics:?}; to see what they \
             are, run: dpdk-devbind.py --status-dev net"
        ));
    }
    let driver = fs::read_link(device.join("driver")).ok();
    let driver = driver.as_deref().and_then(Path::file_name).and_then(|name| name.to_str());
    if driver.is_some_and(|driver| USABLE_DRIVERS.contains(&driver)) {
        return Ok(());
    }
    Err(format!(
        "the NIC must be bound to vfio-pci, and is bound to {}. Binding takes it away from the \
         kernel, so make sure that it does not carry your own connection, then run: \
         sudo modprobe vfio-pci && sudo dpdk-devbind.py --bind=vfio-pci {address}",
        driver.unwrap_or("no driver")
    ))
}

fn is_ethernet(device: &Path) -> bool {
    fs::read_to_string(device.join("class")).is_ok_and(|class| class.starts_with(ETHERNET_CLASS))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_told_from_interface_names() {
        assert_eq!(address("3B:00.1").as_deref(), Some("0000:3b:00.1"));
        assert_eq!(address("0001:03:00.0").as_deref(), Some("0001:03:00.0"));
        for name in ["eth0", "eth0.100", "be.1", "net_null0", ""] {
            assert_eq!(address(name), None, "{name}");
        }
    }

    #[test]
    fn a_nic_that_is_missing_or_not_bound_gets_its_cure() {
        let sysfs = tempfile::tempdir().unwrap();
        for (address, driver) in [("0000:03:00.0", "ixgbe"), ("0000:03:00.1", "vfio-pci")] {
            let device = sysfs.path().join("bus/pci/devices").join(address);
            fs::create_dir_all(&device).unwrap();
            fs::write(device.join("class"), "0x020000\n").unwrap();
            std::os::unix::fs::symlink(format!("../{driver}"), device.join("driver")).unwrap();
        }
        assert_eq!(check_bound(sysfs.path(), "0000:03:00.1"), Ok(()));
        let unbound = check_bound(sysfs.path(), "0000:03:00.0").unwrap_err();
        assert!(unbound.contains("to ixgbe") && unbound.contains("--bind=vfio-pci 0000:03:00.0"));
        let missing = check_bound(sysfs.path(), "0000:04:00.0").unwrap_err();
        assert!(missing.contains(r#"["0000:03:00.0", "0000:03:00.1"]"#), "{missing}");
    }
}
