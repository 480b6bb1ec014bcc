//! The control thread's hold on a port: its link, and its own counters.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ratewall_dpdk::kernel::{Interface, Monitor};
use ratewall_dpdk::{HealthCheck, Link, Losses, Port};
use ratewall_shared::stats::{LinkState, PortStats};

const MAX_XSTATS: usize = 256;
/// How long a link may take to follow its port's switch.
const SWITCHING: Duration = Duration::from_secs(15);

pub(crate) enum PortHandle {
    Device(Arc<Port>),
    Kernel(Monitor),
}

pub(crate) struct PortMonitor {
    handle: PortHandle,
    /// The name and index of the kernel interface under the port, whose link is the real one.
    interface: Option<(String, i32)>,
    link: LinkState,
    speed_mbps: Option<u32>,
    link_losses: u64,
    at_reset: Losses,
    xstats_at_reset: BTreeMap<String, u64>,
    health: HealthCheck,
    configured_speed: Option<u32>,
    /// When the port was held or released, until its link has followed.
    switched_at: Option<Instant>,
}

impl PortMonitor {
    pub(crate) fn new(handle: PortHandle, interface: Option<(String, i32)>) -> Self {
        Self {
            handle,
            interface,
            link: LinkState::Down,
            speed_mbps: None,
            link_losses: 0,
            at_reset: Losses::default(),
            xstats_at_reset: BTreeMap::new(),
            health: HealthCheck::default(),
            configured_speed: None,
            switched_at: None,
        }
    }

    /// Some drivers fall back on another speed and report success.
    pub(crate) fn expect_speed(&mut self, mbps: Option<u32>) {
        self.configured_speed = mbps;
    }

    fn device(&self) -> Option<&Port> {
        match &self.handle {
            PortHandle::Device(port) => Some(port),
            PortHandle::Kernel(_) => None,
        }
    }

    /// These can cost a call to the NIC's firmware, so they are read only when asked for.
    pub(super) fn xstats(&self) -> BTreeMap<String, u64> {
        moved(self.device().map(Port::xstats).unwrap_or_default(), &self.xstats_at_reset)
    }

    pub(super) fn reset_stats(&mut self) {
        (self.at_reset, self.link_losses) = (self.losses(), 0);
        self.xstats_at_reset = self.device().map(Port::xstats).unwrap_or_default().into_iter().collect();
    }

    pub(super) fn link(&self) -> LinkState {
        self.link
    }

    pub(super) fn stats(&mut self, side: &str) -> PortStats {
        let (now, before) = (self.losses(), self.at_reset);
        PortStats {
            side: side.to_owned(),
            link: self.link,
            speed_mbps: self.speed_mbps,
            link_losses: self.link_losses,
            missed: now.missed.saturating_sub(before.missed),
            receive_errors: now.receive_errors.saturating_sub(before.receive_errors),
            send_errors: now.send_errors.saturating_sub(before.send_errors),
            mbuf_shortages: now.mbuf_shortages.saturating_sub(before.mbuf_shortages),
            ..PortStats::default()
        }
    }

    fn losses(&mut self) -> Losses {
        match &mut self.handle {
            PortHandle::Device(port) => port.losses(),
            PortHandle::Kernel(sockets) => Losses { missed: sockets.missed(), ..Losses::default() },
        }
    }

    /// `None` if there is no telling. A socket never comes back from its interface's deletion, but a restart would.
    fn read_link(&self) -> Result<Option<Link>, String> {
        match (&self.interface, &self.handle) {
            (Some((name, index)), _) => match Interface::find(name) {
                Ok(Some(found)) if found.index == *index => Ok(Some(Link { is_up: found.has_link, speed_mbps: None })),
                Ok(_) => Err(format!("the interface {name:?} is gone; restart once it is back")),
                Err(_) => Ok(None),
            },
            (None, PortHandle::Device(port)) => Ok(port.link()),
            (None, PortHandle::Kernel(_)) => Ok(None),
        }
    }

    /// An error means that the port is lost until a restart.
    pub(super) fn follow_link(&mut self, side: &str) -> Result<(), String> {
        let link = self.read_link()?;
        if let PortHandle::Device(port) = &self.handle
            && let Some(fault) = self.health.fault(port, self.link == LinkState::Up)
        {
            return Err(format!(
                "the {side} port is lost: {fault}. A restart opens it afresh; if this recurs, see dmesg"
            ));
        }
        let Some(link) = link else { return Ok(()) };
        self.confirm_switch(side, link.is_up)?;
        match (self.link, link.is_up) {
            (LinkState::Down, true) => {
                let speed = link.speed_mbps.map_or(String::new(), |speed| format!(" at {speed} Mbit/s"));
                tracing::info!("the {side} link is up{speed}");
                self.link = LinkState::Up;
                if let Some((wanted, got)) = self.configured_speed.zip(link.speed_mbps).filter(|(a, b)| a != b) {
                    tracing::warn!(
                        "the {side} link runs at {got} Mbit/s, though {wanted} is set in [dataplane]. Check that its \
                         module or cable and the far end support that speed"
                    );
                }
                if let PortHandle::Kernel(sockets) = &self.handle {
                    sockets.clear_errors();
                }
            }
            (LinkState::Up, false) => {
                tracing::warn!("the {side} link is down");
                self.link = LinkState::Down;
                self.link_losses += 1;
            }
            _ => {}
        }
        self.speed_mbps = link.speed_mbps;
        Ok(())
    }

    /// A driver's word that it has switched a link proves nothing.
    fn confirm_switch(&mut self, side: &str, is_up: bool) -> Result<(), String> {
        let is_held = self.link == LinkState::HeldDown;
        if is_up != is_held {
            self.switched_at = None;
        } else if self.switched_at.take_if(|at| at.elapsed() >= SWITCHING).is_some() {
            if is_held {
                tracing::warn!(
                    "the {side} link is still up, though its driver agreed to switch it off, so the far end will not \
                     fail over. A passive cable or a port that a management controller shares can do that"
                );
            } else if self.device().is_some_and(Port::forgets_autoneg) {
                return Err(format!(
                    "the {side} link has not come back since dataplane.pass_link_loss held it down. Its driver \
                     negotiates again only after a restart"
                ));
            }
        }
        Ok(())
    }

    fn switch(&self, on: bool) -> Result<(), String> {
        match (&self.interface, &self.handle) {
            (Some((name, _)), _) => Interface::set_up(name, on).map_err(|error| error.to_string()),
            (None, PortHandle::Device(port)) => port.set_link(on).map_err(|error| error.to_string()),
            (None, PortHandle::Kernel(_)) => Ok(()),
        }
    }

    pub(super) fn hold(&mut self, side: &str) {
        match self.switch(false) {
            Ok(()) => {
                tracing::warn!("holding the {side} link down until the other is back (dataplane.pass_link_loss)");
                (self.link, self.switched_at) = (LinkState::HeldDown, Some(Instant::now()));
            }
            Err(error) => tracing::warn!("cannot pass the lost link on to the {side} port, which stays up: {error}"),
        }
    }

    pub(super) fn release(&mut self) -> Result<(), String> {
        if self.link == LinkState::HeldDown {
            self.switch(true).map_err(|error| format!("cannot switch a link back on: {error}; a restart will"))?;
            (self.link, self.switched_at) = (LinkState::Down, Some(Instant::now()));
        }
        Ok(())
    }
}

/// The first of the counters that have moved. Drivers list those of the whole port before those of their queues.
fn moved(now: Vec<(String, u64)>, before: &BTreeMap<String, u64>) -> BTreeMap<String, u64> {
    let since = |(name, count): (String, u64)| {
        let count = count.saturating_sub(before.get(&name).copied().unwrap_or(0));
        (count > 0).then_some((name, count))
    };
    now.into_iter().filter_map(since).take(MAX_XSTATS).collect()
}

impl Drop for PortMonitor {
    fn drop(&mut self) {
        if let Err(problem) = self.release() {
            tracing::warn!("{problem}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn xstats_count_from_the_reset_and_are_bounded() {
        let now = (0..1_000).map(|n| (format!("c{n}"), n)).collect();
        let shown = moved(now, &[("c1".to_owned(), 5), ("c9".to_owned(), 2)].into());
        assert_eq!(
            ["c0", "c1", "c9", "c257", "c258"].map(|name| shown.get(name)),
            [None, None, Some(&7), Some(&257), None]
        );
    }
}
