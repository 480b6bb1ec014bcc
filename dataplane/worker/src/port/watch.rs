//! The control thread's hold on the ports: their links, and their own counters.

use std::sync::Arc;
use std::time::Instant;

use ratewall_dpdk::kernel::{Interface, Monitor};
use ratewall_dpdk::{Link, Losses, Port};
use ratewall_shared::stats::{LinkState, PortStats};

use super::links::{Relay, Step};

const SIDES: [&str; 2] = ["outside", "inside"];

pub(crate) enum Handle {
    Device(Arc<Port>),
    Kernel(Monitor),
}

pub(crate) struct Watch {
    handle: Handle,
    /// The name and index of the kernel interface under the port, whose link is the real one.
    interface: Option<(String, i32)>,
    link: LinkState,
    speed_mbps: Option<u32>,
    link_losses: u64,
    at_reset: Losses,
}

impl Watch {
    pub(crate) fn new(handle: Handle, interface: Option<(String, i32)>) -> Self {
        Self { handle, interface, link: LinkState::Down, speed_mbps: None, link_losses: 0, at_reset: Losses::default() }
    }

    fn losses(&mut self) -> Losses {
        match &mut self.handle {
            Handle::Device(port) => port.losses(),
            Handle::Kernel(monitor) => Losses { missed: monitor.missed(), ..Losses::default() },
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
            (None, Handle::Device(port)) => Ok(port.link()),
            (None, Handle::Kernel(_)) => Ok(None),
        }
    }

    fn follow_link(&mut self, side: &str) -> Result<(), String> {
        let Some(link) = self.read_link()? else { return Ok(()) };
        match (self.link, link.is_up) {
            (LinkState::Down, true) => {
                let speed = link.speed_mbps.map_or(String::new(), |speed| format!(" at {speed} Mbit/s"));
                tracing::info!("the {side} link is up{speed}");
                self.link = LinkState::Up;
                if let Handle::Kernel(monitor) = &self.handle {
                    monitor.clear_errors();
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
            (None, Handle::Device(port)) => port.set_link(on).map_err(|error| error.to_string()),
            (None, Handle::Kernel(_)) => Ok(()),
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

impl Drop for Watch {
    fn drop(&mut self) {
        if let Err(problem) = self.release() {
            tracing::warn!("{problem}");
        }
    }
}

pub(crate) struct Ports {
    watches: [Watch; 2],
    /// Under `pass_link_loss`.
    relay: Option<Relay>,
    started: Instant,
}

impl Ports {
    pub(crate) fn new(watches: [Watch; 2], pass_link_loss: bool) -> Result<Self, String> {
        let mut ports = Self { watches, relay: pass_link_loss.then(Relay::new), started: Instant::now() };
        ports.reset_stats();
        ports.tick()?;
        for (_, side) in ports.watches.iter().zip(SIDES).filter(|(watch, _)| watch.link == LinkState::Down) {
            tracing::info!("the {side} port has no link yet");
        }
        Ok(ports)
    }

    /// An error means that a port is lost until a restart.
    pub(crate) fn tick(&mut self) -> Result<(), String> {
        self.watches.iter_mut().zip(SIDES).try_for_each(|(watch, side)| watch.follow_link(side))?;
        let is_up = self.watches.each_ref().map(|watch| watch.link == LinkState::Up);
        match self.relay.as_mut().and_then(|relay| relay.observe(is_up, self.started.elapsed())) {
            Some(Step::Hold(port)) => self.watches[port].hold(SIDES[port]),
            Some(Step::Release(port)) => self.watches[port].release()?,
            None => {}
        }
        Ok(())
    }

    pub(crate) fn stats(&mut self) -> Vec<PortStats> {
        let stats = |(watch, side): (&mut Watch, &str)| {
            let (now, before) = (watch.losses(), watch.at_reset);
            PortStats {
                side: side.to_owned(),
                link: watch.link,
                speed_mbps: watch.speed_mbps,
                link_losses: watch.link_losses,
                missed: now.missed.saturating_sub(before.missed),
                receive_errors: now.receive_errors.saturating_sub(before.receive_errors),
                send_errors: now.send_errors.saturating_sub(before.send_errors),
                mbuf_shortages: now.mbuf_shortages.saturating_sub(before.mbuf_shortages),
            }
        };
        self.watches.iter_mut().zip(SIDES).map(stats).collect()
    }

    pub(crate) fn reset_stats(&mut self) {
        for watch in &mut self.watches {
            (watch.at_reset, watch.link_losses) = (watch.losses(), 0);
        }
    }
}
