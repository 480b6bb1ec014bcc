//! Whether a kernel interface is ready to be a port, and making it so.

use std::io;
use std::net::IpAddr;

use ratewall_dpdk::kernel::{GroOffload, Interface};

use super::findings::Findings;
use super::machine::{Capability, Machine, own_program, shell_word};
use super::spec::{Kind, PortSpec};
use crate::Error;

const MERGES: &str = "merges segments into frames too long to pass on, which stalls TCP";

/// What [`prepare`] can put right is no fault.
pub(super) fn check(machine: &Machine, spec: &PortSpec, pass_link_loss: bool, findings: &mut Findings) {
    let Some((name, interface)) = &spec.interface else {
        return findings.ok("ports", format!("{spec}: a virtual device, whose arguments DPDK checks at the start"));
    };
    let (word, lacks_admin) = (shell_word(name), machine.lacks(Capability::NetAdmin));
    if !interface.is_up && lacks_admin {
        let problem = spec.error(format!("the interface {word} is down, and setting it up needs CAP_NET_ADMIN"));
        findings.fail("ports", problem.fixed_by(format!("sudo ip link set {word} up")));
    } else {
        let (mtu, state) = (interface.mtu, if interface.is_up { "" } else { "; it is down, and run sets it up" });
        findings.ok("ports", format!("{spec}: on the kernel interface {word}, with an MTU of {mtu}{state}"));
    }
    if let Some(usage) = own_use(machine, name) {
        let problem = format!(
            "this machine uses the interface itself: {usage}. ratewall will join that network to the other \
             port's. If this is the management interface, name another (ip -brief address)"
        );
        findings.warn("ports", spec.error(problem));
    }
    check_merging(spec, name, lacks_admin, findings);
    if machine.lacks(Capability::NetRaw) || (pass_link_loss && lacks_admin) {
        let needed = if pass_link_loss { "cap_net_raw,cap_net_admin" } else { "cap_net_raw" };
        let problem = spec.error(format!(
            "this port needs {}, which this process lacks. Root has that, also in a namespace of your own \
             (unshare -Urnm)",
            needed.to_uppercase().replace(',', " and ")
        ));
        findings.fail("privileges", problem.fixed_by(format!("sudo setcap {needed}+ep {}", own_program())));
    }
}

fn check_merging(spec: &PortSpec, name: &str, lacks_admin: bool, findings: &mut Findings) {
    let (fixed, loose): (Vec<_>, Vec<_>) = match merging(spec, name) {
        Ok(found) => found.into_iter().partition(|offload| offload.is_fixed),
        Err(error) => {
            let problem = spec.error(format!("cannot tell whether the interface {MERGES}: {error}"));
            return findings.warn("offloads", problem.fixed_by(merging_off(name)));
        }
    };
    if !fixed.is_empty() {
        findings.warn("offloads", stays_on(spec, &fixed));
    }
    if loose.is_empty() {
        return;
    }
    let loose = names(&loose);
    if lacks_admin {
        let problem = spec.error(format!("the interface {MERGES}, and turning off {loose} needs CAP_NET_ADMIN"));
        findings.fail("offloads", problem.fixed_by(merging_off(name)));
    } else {
        findings.ok("offloads", format!("{spec}: run turns off {loose}"));
    }
}

/// Turns merging off, and sets the interface up. Neither is undone: a restart would only do it again.
pub(super) fn prepare(spec: &PortSpec) -> Result<(), Error> {
    let Some((name, interface)) = &spec.interface else { return Ok(()) };
    // The checks have warned of what cannot be read or changed.
    let loose = || merging(spec, name).into_iter().flatten().filter(|offload| !offload.is_fixed).collect::<Vec<_>>();
    let before = loose();
    for offload in &before {
        offload.turn_off(name).map_err(|error| {
            let problem = format!("the interface {MERGES}, and {} could not be turned off: {error}", offload.name);
            spec.error(problem).fixed_by(merging_off(name))
        })?;
    }
    match &loose()[..] {
        [] if before.is_empty() => {}
        [] => tracing::info!("{spec}: turned off {}, since merged segments are too long to pass on", names(&before)),
        left => tracing::warn!("{}", stays_on(spec, left)),
    }
    if !interface.is_up {
        Interface::set_up(name, true).map_err(|error| {
            let problem = spec.error(format!("could not set the interface up: {error}"));
            problem.fixed_by(format!("sudo ip link set {} up", shell_word(name)))
        })?;
        tracing::info!("{spec}: set the interface up");
    }
    Ok(())
}

/// An address that the machine has on an interface, or on a bond, bridge or VLAN above it, in words.
pub(super) fn own_use(machine: &Machine, name: &str) -> Option<String> {
    // Every interface that is up has a link-local address, which shows no use.
    let is_given = |address: &IpAddr| !matches!(address, IpAddr::V6(v6) if v6.is_unicast_link_local());
    if let Some(address) = Interface::addresses(name).into_iter().find(is_given) {
        return Some(format!("{} has the address {address}", shell_word(name)));
    }
    let entries = machine.list(&format!("sys/class/net/{name}"));
    let above = entries.iter().find_map(|entry| own_use(machine, entry.strip_prefix("upper_")?))?;
    Some(format!("{} > {above}", shell_word(name)))
}

fn merging(spec: &PortSpec, name: &str) -> io::Result<Vec<GroOffload>> {
    // XDP takes frames before the kernel can merge them.
    if spec.kind == Kind::AfXdp { Ok(Vec::new()) } else { GroOffload::find(name) }
}

fn stays_on(spec: &PortSpec, offloads: &[GroOffload]) -> Error {
    spec.error(format!(
        "the driver keeps {} on. If the device {MERGES}, ratewall stats counts them as \"oversize\": turn that \
         off in the hypervisor, or bind the NIC to DPDK",
        names(offloads)
    ))
}

fn names(offloads: &[GroOffload]) -> String {
    offloads.iter().map(|offload| offload.name).collect::<Vec<_>>().join(" and ")
}

fn merging_off(name: &str) -> String {
    format!("sudo ethtool -K {} gro off lro off rx-gro-hw off", shell_word(name))
}
