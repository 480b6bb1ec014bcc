//! What `outside` and `inside` name.

use std::fmt::Display;

use ratewall_dpdk::kernel::Interface;
use ratewall_engine::Side;

use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Pci,
    Kernel,
    AfPacket,
    AfXdp,
    Pcap,
    Null,
    OtherVdev,
}

#[derive(Debug)]
pub(super) struct PortSpec {
    pub(super) side: Side,
    pub(super) kind: Kind,
    pub(super) name: String,
    /// The kernel interface under the port, and its name.
    pub(super) interface: Option<(String, Interface)>,
    /// The driver's arguments, each "key=value".
    args: Vec<String>,
}

impl PortSpec {
    pub(super) fn check_distinct(specs: &[Self]) -> Result<(), Error> {
        for (spec, earlier) in
            specs.iter().enumerate().flat_map(|(at, spec)| specs[..at].iter().map(move |e| (spec, e)))
        {
            let other = key(earlier.side);
            if spec.name == earlier.name {
                return Err(spec.error(format!(
                    "a port of dataplane.{other} has the same name. Name each port once, and number two vdevs of one \
                     driver differently, as in net_null0 and net_null1"
                )));
            }
            if let (Some((_, first)), Some((name, second))) = (&earlier.interface, &spec.interface)
                && first.index == second.index
            {
                return Err(spec.error(format!("dataplane.{other} is on {name:?} too; give each port its own")));
            }
        }
        Ok(())
    }

    pub(super) fn parse(side: Side, text: Option<&str>) -> Result<Self, Error> {
        let Some(text) = text.map(str::trim).filter(|text| !text.is_empty()) else {
            return Err(Error::setting(
                key(side),
                "not set. Give a PCI address (\"0000:03:00.0\"), a kernel interface (\"eth1\") \
                 or a DPDK vdev (\"net_af_xdp0,iface=eth1\")",
            ));
        };
        let mut parts = text.split(',').map(|part| part.trim().to_owned());
        let name = parts.next().unwrap_or_default();
        let (kind, name) = match pci_address(&name) {
            Some(address) => (Kind::Pci, address),
            None => (kind_of(&name, text.contains(',')), name),
        };
        let mut spec = Self { side, kind, name, interface: None, args: parts.collect() };
        let interface = match kind {
            Kind::Kernel => Some(spec.name.as_str()),
            Kind::AfPacket | Kind::AfXdp | Kind::Pcap => {
                ["iface", "rx_iface", "rx_iface_in"].into_iter().find_map(|key| spec.arg(key))
            }
            _ => None,
        };
        if let Some(name) = interface.map(str::to_owned) {
            let found = usable_interface(&name).map_err(|problem| spec.error(problem))?;
            spec.interface = Some((name, found));
        }
        Ok(spec)
    }

    pub(super) fn args(&self, key: &str) -> impl Iterator<Item = &str> {
        self.args.iter().filter_map(move |arg| arg.strip_prefix(key)?.strip_prefix('='))
    }

    pub(super) fn arg(&self, key: &str) -> Option<&str> {
        self.args.iter().find_map(|arg| arg.strip_prefix(key)?.strip_prefix('='))
    }

    pub(super) fn number(&self, key: &str) -> Option<usize> {
        self.arg(key)?.parse::<u32>().ok().map(|number| number as usize)
    }

    pub(super) fn devargs(&self) -> String {
        self.args.iter().fold(self.name.clone(), |devargs, arg| devargs + "," + arg)
    }

    /// The number of receive queues, where the arguments fix it. Each must then be read, however
    /// few the workers.
    pub(super) fn fixed_queues(&self) -> Option<usize> {
        match self.kind {
            Kind::AfPacket => self.number("qpairs"),
            Kind::AfXdp => Some(self.number("queue_count").unwrap_or(1)),
            Kind::Pcap => {
                let inputs = ["rx_pcap", "rx_iface", "rx_iface_in"].map(|key| self.args(key).count());
                Some(inputs.iter().sum::<usize>().max(1))
            }
            _ => None,
        }
    }

    pub(super) fn error(&self, problem: impl Display) -> Error {
        Error::new(format!("{self}: {problem}"))
    }
}

impl Display for PortSpec {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "dataplane.{} = {:?}", key(self.side), self.devargs())
    }
}

fn key(side: Side) -> &'static str {
    match side {
        Side::Outside => "outside",
        Side::Inside => "inside",
    }
}

fn kind_of(name: &str, has_args: bool) -> Kind {
    if !has_args && matches!(Interface::find(name), Ok(Some(_))) {
        return Kind::Kernel;
    }
    match name.strip_prefix("net_").or(name.strip_prefix("eth_")) {
        Some(driver) if driver.starts_with("af_packet") => Kind::AfPacket,
        Some(driver) if driver.starts_with("af_xdp") => Kind::AfXdp,
        Some(driver) if driver.starts_with("pcap") => Kind::Pcap,
        Some(driver) if driver.starts_with("null") => Kind::Null,
        None if !has_args => Kind::Kernel,
        _ => Kind::OtherVdev,
    }
}

fn usable_interface(name: &str) -> Result<Interface, String> {
    let shown = name.escape_debug();
    match Interface::find(name) {
        Err(error) => Err(format!("could not look up the interface {shown}: {error}")),
        Ok(None) => Err(format!(
            "there is no interface {shown} in this network namespace, which has {:?}. To see \
             them, run: ip -brief link",
            Interface::names()
        )),
        Ok(Some(found)) if !found.is_ethernet => {
            Err(format!("{shown} is not an Ethernet interface; choose a NIC, a veth or a tap"))
        }
        Ok(Some(found)) => Ok(found),
    }
}

/// The full form of a PCI address such as "03:00.0", or `None` if `text` is not one.
pub(super) fn pci_address(text: &str) -> Option<String> {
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

#[cfg(test)]
mod tests {
    use super::*;

    fn pair(outside: Option<&str>, inside: &str) -> Result<[PortSpec; 2], String> {
        let inside = PortSpec::parse(Side::Inside, Some(inside)).unwrap();
        let pair = PortSpec::parse(Side::Outside, outside).map(|outside| [outside, inside]);
        let pair = pair.and_then(|pair| PortSpec::check_distinct(&pair).map(|()| pair));
        pair.map_err(|error| error.to_string())
    }

    #[test]
    fn a_port_is_known_by_its_spelling() {
        let [nic, pcap] = pair(Some("3:0.1,x=1"), "net_pcap0,rx_pcap=a, rx_pcap=b").unwrap();
        assert_eq!((nic.kind, nic.devargs().as_str()), (Kind::Pci, "0000:03:00.1,x=1"));
        assert_eq!((pcap.kind, pcap.fixed_queues()), (Kind::Pcap, Some(2)));
    }

    #[test]
    fn a_bad_port_gets_its_place_and_cause() {
        for (outside, expected) in [
            (None, "dataplane.outside: not set"),
            (Some("nowhere0"), "no interface nowhere0"),
            (Some("net_af_xdp0,iface=nowhere0"), "no interface nowhere0"),
            (Some("\x1b[2J"), "no interface \\u{1b}[2J"),
            (Some("lo"), "not an Ethernet interface"),
            (Some("net_null0,size=64"), "the same name"),
        ] {
            let message = pair(outside, "net_null0").unwrap_err();
            assert!(message.contains(expected) && !message.contains('\x1b'), "{message}");
        }
    }

    #[test]
    fn pci_addresses_are_told_from_interface_names() {
        assert_eq!(pci_address("3B:00.1").as_deref(), Some("0000:3b:00.1"));
        assert_eq!(pci_address("0001:03:00.0").as_deref(), Some("0001:03:00.0"));
        for name in ["eth0", "eth0.100", "be.1", "net_null0", ""] {
            assert_eq!(pci_address(name), None, "{name}");
        }
    }
}
