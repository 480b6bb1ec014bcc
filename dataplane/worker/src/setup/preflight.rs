//! The settings, checked against the machine. Start-up and `doctor` both come here, and nothing is changed.

#[cfg(test)]
mod tests;

use ratewall_engine::Sizes;
use ratewall_shared::dataplane::{Hugepages, Settings};

use super::budget::{Framing, MbufBudget};
use super::cores::Cores;
use super::findings::Findings;
use super::hugepages::Memory;
use super::layout::Layout;
use super::machine::Machine;
use super::pci::Nic;
use super::spec::{Kind, PortSpec};
use super::{interface, link, tables};

pub(super) struct Plan {
    pub(super) cores: Cores,
    pub(super) layout: Layout,
    pub(super) framing: Framing,
    pub(super) budget: MbufBudget,
    pub(super) memory: Memory,
    pub(super) sizes: Sizes,
}

/// Goes on past a fault for as long as it can. The plan is good only if no error was found.
pub(super) fn preflight(machine: &Machine, settings: &Settings, findings: &mut Findings) -> Option<Plan> {
    let cores = findings.require("cores", Cores::choose(settings));
    let layout = Layout::read(settings, findings);
    let known: Vec<&PortSpec> = layout.all().collect();
    let mut nics = Vec::new();
    for spec in &known {
        link::check(spec, settings, findings);
        match spec.kind {
            Kind::Pci => nics.extend(findings.require("ports", Nic::find(machine, spec))),
            _ => interface::check(machine, spec, settings.pass_link_loss, findings),
        }
    }
    for nic in &nics {
        nic.check(&known, settings.hugepages == Hugepages::Off, findings);
    }
    if let Some(cores) = &cores {
        cores.check_nearness(&nics, findings);
        cores.check_siblings(machine, findings);
    }
    let nodes: Vec<_> = nics.iter().map(Nic::node).collect();
    let pins_memory = nics.iter().any(Nic::pins_memory);

    let layout = Some(layout).filter(|layout| layout.is_whole)?;
    let framing = findings.require("mtu", Framing::choose(settings.mtu, &layout.specs))?;
    framing.check_interfaces(&layout.specs, findings);
    let (workers, proxy_workers) = (settings.cores.len().max(1), settings.proxy_cores.len());
    let budget =
        findings.require("mbufs", MbufBudget::plan(settings.mbufs, workers, proxy_workers, &layout, framing))?;
    let memory = Memory::choose(machine, settings.hugepages, &budget.pool, &nodes, findings);
    if pins_memory {
        memory.check_lockable(machine, findings);
        memory.check_mappable(machine, ratewall_dpdk::VERSION, findings);
    }
    let (max_flows, max_keys) = (settings.max_flows, settings.max_keys);
    let sizes = Sizes { workers, max_flows, max_keys, max_held: budget.max_held };
    tables::check(machine, sizes, proxy_workers, memory.plain_mib(), findings);
    Some(Plan { cores: cores?, layout, framing, budget, memory, sizes })
}
