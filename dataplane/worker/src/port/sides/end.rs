//! The control thread's view of one end of a pair: a port, or a bond of ports.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ratewall_engine::Side;
use ratewall_shared::stats::{BondStats, LinkState, MemberState, MemberStats, PortStats};

use crate::port::PortMonitor;
use crate::port::bond::SharedBond;

/// A member that is on its way up passes through states that are faults only if they last.
const SETTLING: Duration = Duration::from_secs(5);

struct Watched {
    name: String,
    /// What the log calls its link.
    label: String,
    monitor: PortMonitor,
    /// Until a restart.
    has_failed: bool,
    /// These three are a bond's members'.
    state: MemberState,
    since: Instant,
    logged: MemberState,
}

impl Watched {
    fn new((name, monitor): (String, PortMonitor), side: &str, is_alone: bool) -> Self {
        let label = if is_alone { side.to_owned() } else { format!("{side} ({})", name.escape_debug()) };
        let (state, since) = (MemberState::Down, Instant::now());
        Self { name, label, monitor, has_failed: false, state, since, logged: state }
    }

    fn is_up(&self) -> bool {
        !self.has_failed && self.monitor.link() == LinkState::Up
    }

    fn is_held(&self) -> bool {
        self.monitor.link() == LinkState::HeldDown
    }

    fn follow_state(&mut self, side: &str, state: MemberState) {
        if state != self.state {
            (self.state, self.since) = (state, Instant::now());
        }
        let has_settled = state.is_sound() || self.logged.is_sound() || self.since.elapsed() >= SETTLING;
        if state == self.logged || !has_settled || self.is_held() {
            return;
        }
        self.logged = state;
        let news = format!("the {side} bond's member {} {}", self.name.escape_debug(), state.describe());
        if state.is_sound() { tracing::info!("{news}") } else { tracing::warn!("{news}") }
    }

    fn stats(&mut self, side: &str) -> PortStats {
        let mut stats = PortStats { name: self.name.clone(), ..self.monitor.stats(side) };
        if self.has_failed {
            (stats.link, stats.speed_mbps) = (LinkState::Down, None);
        }
        stats
    }
}

struct WatchedBond {
    shared: Arc<SharedBond>,
    is_up: bool,
    link_losses: u64,
}

pub(super) struct End {
    side: &'static str,
    pair: Option<usize>,
    ports: Vec<Watched>,
    bond: Option<WatchedBond>,
}

impl End {
    pub(super) fn port(side: Side, pair: Option<usize>, port: (String, PortMonitor)) -> Self {
        let side = name_of(side);
        Self { side, pair, ports: vec![Watched::new(port, side, pair.is_none())], bond: None }
    }

    pub(super) fn bond(side: Side, members: Vec<(String, PortMonitor)>, shared: Arc<SharedBond>) -> Self {
        let side = name_of(side);
        let ports = members.into_iter().map(|member| Watched::new(member, side, false)).collect();
        Self { side, pair: None, ports, bond: Some(WatchedBond { shared, is_up: false, link_losses: 0 }) }
    }

    pub(super) fn is_up(&self) -> bool {
        self.bond.as_ref().map_or(self.ports[0].is_up(), |bond| bond.is_up)
    }

    pub(super) fn has_failed(&self) -> bool {
        self.ports.iter().all(|port| port.has_failed)
    }

    pub(super) fn log_if_unlinked(&self) {
        for port in self.ports.iter().filter(|port| !port.is_up()) {
            tracing::info!("the {} port has no link yet", port.label);
        }
    }

    /// Returns the fault of each port that has now failed.
    pub(super) fn follow_links(&mut self) -> Vec<String> {
        let working = self.ports.iter_mut().filter(|port| !port.has_failed);
        let faults =
            working.filter_map(|port| port.monitor.follow_link(&port.label).err().inspect(|_| port.has_failed = true));
        let faults = faults.collect();
        if let Some(bond) = &mut self.bond {
            bond.shared.links.set(self.ports.iter().map(Watched::is_up).collect());
            for (member, port) in self.ports.iter_mut().enumerate() {
                port.follow_state(self.side, bond.shared.status(member).0);
            }
            let is_up = self.ports.iter().any(|port| port.state == MemberState::Active);
            match (std::mem::replace(&mut bond.is_up, is_up), is_up) {
                (false, true) => tracing::info!("the {} link is up", self.side),
                (true, false) if !self.ports.iter().any(Watched::is_held) => {
                    tracing::warn!("the {} link is down, since its bond has no active member", self.side);
                    bond.link_losses += 1;
                }
                _ => {}
            }
        }
        faults
    }

    pub(super) fn hold(&mut self) {
        self.ports.iter_mut().filter(|port| !port.has_failed).for_each(|port| port.monitor.hold(&port.label));
    }

    pub(super) fn release(&mut self) -> Result<(), String> {
        self.ports.iter_mut().filter(|port| !port.has_failed).try_for_each(|port| port.monitor.release())
    }

    pub(super) fn stats(&mut self) -> PortStats {
        let Some(bond) = &self.bond else { return PortStats { pair: self.pair, ..self.ports[0].stats(self.side) } };
        let members = self.ports.iter_mut().enumerate().map(|(member, port)| {
            let partner = bond.shared.status(member).1.map(|mac| mac.map(|byte| format!("{byte:02x}")).join(":"));
            MemberStats { state: port.state, partner, port: port.stats(self.side) }
        });
        let members: Vec<_> = members.collect();
        let sum = |count: fn(&PortStats) -> u64| members.iter().map(|member| count(&member.port)).sum();
        let active = members.iter().filter(|member| member.state == MemberState::Active);
        PortStats {
            side: self.side.to_owned(),
            link: match bond.is_up {
                _ if members.iter().any(|member| member.port.link == LinkState::HeldDown) => LinkState::HeldDown,
                true => LinkState::Up,
                false => LinkState::Down,
            },
            speed_mbps: active.filter_map(|member| member.port.speed_mbps).reduce(u32::saturating_add),
            link_losses: bond.link_losses,
            missed: sum(|port| port.missed),
            receive_errors: sum(|port| port.receive_errors),
            send_errors: sum(|port| port.send_errors),
            mbuf_shortages: sum(|port| port.mbuf_shortages),
            bond: Some(BondStats { mode: bond.shared.mode, members }),
            ..PortStats::default()
        }
    }

    pub(super) fn add_xstats(&self, stats: &mut PortStats) {
        let Some(bond) = &mut stats.bond else { return stats.xstats = self.ports[0].monitor.xstats() };
        bond.members.iter_mut().zip(&self.ports).for_each(|(member, port)| member.port.xstats = port.monitor.xstats());
    }

    pub(super) fn reset_stats(&mut self) {
        self.ports.iter_mut().for_each(|port| port.monitor.reset_stats());
        self.bond.iter_mut().for_each(|bond| bond.link_losses = 0);
    }
}

fn name_of(side: Side) -> &'static str {
    match side {
        Side::Outside => "outside",
        Side::Inside => "inside",
    }
}
