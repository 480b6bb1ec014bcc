//! The control thread's hold on the ports: their links, and their own counters.

use std::sync::Arc;
use std::time::Instant;

use ratewall_dpdk::kernel::{Interface, Monitor};
use ratewall_dpdk::{Link, Losses, Port};
use ratewall_shared::stats::{LinkState, PortStats};

use super::links::{LinkAction, LinkPropagation};

const SIDES: [&str; 2] = ["outside", "inside"];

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
}

impl PortMonitor {
    pub(crate) fn new(handle: PortHandle, interface: Option<(String, i32)>) -> Self {
        Self { handle, interface, link: LinkState::Down, speed_mbps: None, link_losses: 0, at_reset: Losses::default() }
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

    fn follow_link(&mut self, side: &str) -> Result<(), String> {
        let Some(link) = self.read_link()? else { return Ok(()) };
        match (self.link, link.is_up) {
            (LinkState::Down, true) => {
                let speed = link.speed_mbps.map_or(String::new(), |speed| format!(" at {speed} Mbit/s"));
                tracing::info!("the {side} link is up{speed}");
                self.link = LinkState::Up;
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

    fn switch(&self, on: bool) -> Result<(), String> {
        match (&self.interface, &self.handle) {
            (Some((name, _)), _) => Interface::set_up(name, on).map_err(|error| error.to_string()),
            (None, PortHandle::Device(port)) => port.set_link(on).map_err(|error| error.to_string()),
            (None, PortHandle::Kernel(_)) => Ok(()),
        }
    }

    fn hold(&mut self, side: &str) {
        match self.switch(false) {
            Ok(()) => {
                tracing::warn!("holding the {side} link down until the other is back (dataplane.pass_link_loss)");
                self.link = LinkState::HeldDown;
            }
            Err(error) => tracing::warn!("cannot pass the lost link on to the {side} port, which stays up: {error}"),
        }
    }

    fn release(&mut self) -> Result<(), String> {
        if self.link == LinkState::HeldDown {
            self.switch(true).map_err(|error| format!("cannot switch a link back on: {error}; a restart will"))?;
            self.link = LinkState::Down;
        }
        Ok(())
    }
}

impl Drop for PortMonitor {
    fn drop(&mut self) {
        if let Err(problem) = self.release() {
            tracing::warn!("{problem}");
        }
    }
}

pub(crate) struct Ports {
    monitors: [PortMonitor; 2],
    /// Under `pass_link_loss`.
    propagation: Option<LinkPropagation>,
    started: Instant,
}

impl Ports {
    pub(crate) fn new(monitors: [PortMonitor; 2], pass_link_loss: bool) -> Result<Self, String> {
        let mut ports =
            Self { monitors, propagation: pass_link_loss.then(LinkPropagation::new), started: Instant::now() };
        ports.reset_stats();
        ports.tick()?;
        for (_, side) in ports.monitors.iter().zip(SIDES).filter(|(monitor, _)| monitor.link == LinkState::Down) {
            tracing::info!("the {side} port has no link yet");
        }
        Ok(ports)
    }

    /// An error means that a port is lost until a restart.
    pub(crate) fn tick(&mut self) -> Result<(), String> {
        self.monitors.iter_mut().zip(SIDES).try_for_each(|(monitor, side)| monitor.follow_link(side))?;
        let is_up = self.monitors.each_ref().map(|monitor| monitor.link == LinkState::Up);
        match self.propagation.as_mut().and_then(|propagation| propagation.observe(is_up, self.started.elapsed())) {
            Some(LinkAction::Hold(port)) => self.monitors[port].hold(SIDES[port]),
            Some(LinkAction::Release(port)) => self.monitors[port].release()?,
            None => {}
        }
        Ok(())
    }

    pub(crate) fn stats(&mut self) -> Vec<PortStats> {
        let stats = |(monitor, side): (&mut PortMonitor, &str)| {
            let (now, before) = (monitor.losses(), monitor.at_reset);
            PortStats {
                side: side.to_owned(),
                link: monitor.link,
                speed_mbps: monitor.speed_mbps,
                link_losses: monitor.link_losses,
                missed: now.missed.saturating_sub(before.missed),
                receive_errors: now.receive_errors.saturating_sub(before.receive_errors),
                send_errors: now.send_errors.saturating_sub(before.send_errors),
                mbuf_shortages: now.mbuf_shortages.saturating_sub(before.mbuf_shortages),
            }
        };
        self.monitors.iter_mut().zip(SIDES).map(stats).collect()
    }

    pub(crate) fn reset_stats(&mut self) {
        for monitor in &mut self.monitors {
            (monitor.at_reset, monitor.link_losses) = (monitor.losses(), 0);
        }
    }
}
