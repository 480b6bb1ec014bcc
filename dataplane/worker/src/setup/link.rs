//! A side's speed, autonegotiation and FEC, from the settings to its ports.

use ratewall_dpdk::{self as dpdk, Device, LinkRequest};
use ratewall_engine::Side;
use ratewall_shared::dataplane::{Fec, LinkSettings, Settings};

use super::findings::Findings;
use super::spec::{Kind, PortSpec};
use crate::Error;

pub(super) fn of(spec: &PortSpec, settings: &Settings) -> LinkSettings {
    settings.links[spec.side as usize]
}

/// What a NIC can do shows only once it is open.
pub(super) fn check(spec: &PortSpec, settings: &Settings, findings: &mut Findings) {
    let link = of(spec, settings);
    let asked = [("speed", link.speed_mbps.is_some(), "-s"), ("fec", link.fec.is_some(), "--set-fec")];
    for (setting, _, option) in asked.into_iter().filter(|(_, is_set, _)| *is_set && spec.kind != Kind::Pci) {
        let tool = spec.interface.as_ref().map(|_| format!(", and set it on the interface with ethtool {option}"));
        let problem =
            format!("only a NIC given by its PCI address takes this. Leave it out{}", tool.unwrap_or_default());
        findings.fail("ports", refused(spec, setting, &problem));
    }
}

pub(super) fn request(device: &mut Device, spec: &PortSpec, link: LinkSettings) -> Result<(), Error> {
    let fec = link.fec.map(|fec| match fec {
        Fec::Auto => dpdk::Fec::Auto,
        Fec::Off => dpdk::Fec::Off,
        Fec::BaseR => dpdk::Fec::BaseR,
        Fec::Rs => dpdk::Fec::Rs,
    });
    let request = LinkRequest { speed_mbps: link.speed_mbps, is_forced: link.is_forced, fec };
    device.request_link(request).map_err(|error| refused(spec, error.setting, &error.problem))
}

fn refused(spec: &PortSpec, setting: &str, problem: &str) -> Error {
    let side = if spec.side == Side::Outside { "outside" } else { "inside" };
    Error::setting(&format!("{side}_{setting}"), format!("for {:?}, {problem}", spec.name))
}
