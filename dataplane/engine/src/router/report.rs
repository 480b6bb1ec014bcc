//! What the workers' routers tell each other, and what they tell the log.

use std::net::IpAddr;
use std::sync::Arc;

use crossbeam_queue::ArrayQueue;
use hashbrown::HashMap;
use ratewall_base::{Address, MacAddr, Time};

use crate::Side;

/// A binding that finds no room is asked for again by the worker that needs it.
const BINDINGS: usize = 512;
const TROUBLES: usize = 64;
const REPEAT_NS: u64 = 60_000_000_000;

#[derive(Clone, Copy)]
pub(super) enum Trouble {
    SilentRouter { address: Address },
    Conflict { address: Address, mac: MacAddr },
    WrongLink { address: Address, side: Side, vlan: u16 },
}

pub(crate) struct Bulletin {
    /// By worker. A neighbour's answer reaches one worker, whichever has asked.
    bindings: Box<[ArrayQueue<(Address, MacAddr)>]>,
    troubles: ArrayQueue<Trouble>,
}

impl Bulletin {
    pub(crate) fn new(workers: usize) -> Arc<Self> {
        let bindings = (0..workers).map(|_| ArrayQueue::new(BINDINGS)).collect();
        Arc::new(Self { bindings, troubles: ArrayQueue::new(TROUBLES) })
    }

    pub(super) fn share_binding(&self, from: usize, address: Address, mac: MacAddr) {
        let others = self.bindings.iter().enumerate().filter(|&(worker, _)| worker != from);
        others.for_each(|(_, queue)| _ = queue.push((address, mac)));
    }

    pub(super) fn next_binding(&self, worker: usize) -> Option<(Address, MacAddr)> {
        self.bindings.get(worker)?.pop()
    }

    pub(super) fn report(&self, trouble: Trouble) {
        _ = self.troubles.push(trouble);
    }
}

/// Logs each trouble with one of our addresses or routers at most once a minute.
#[derive(Default)]
pub(crate) struct RouterReport(HashMap<(Address, std::mem::Discriminant<Trouble>), Time>);

impl RouterReport {
    pub(crate) fn review(&mut self, bulletin: &Bulletin, now: Time) -> Vec<String> {
        self.0.retain(|_, &mut logged_at| now - logged_at < REPEAT_NS);
        let troubles = std::iter::from_fn(|| bulletin.troubles.pop()).take(TROUBLES);
        let is_news =
            |trouble: &Trouble| self.0.try_insert((trouble.address(), std::mem::discriminant(trouble)), now).is_ok();
        troubles.filter(is_news).map(Trouble::message).collect()
    }
}

impl Trouble {
    fn address(self) -> Address {
        let (Self::SilentRouter { address } | Self::Conflict { address, .. } | Self::WrongLink { address, .. }) = self;
        address
    }

    fn message(self) -> String {
        let address = IpAddr::from(self.address());
        match self {
            Self::SilentRouter { .. } => format!(
                "the router {address} does not answer {}, so what is routed through it is dropped (counted as \
                 \"no_neighbour\"). Check its address in dataplane.gateway or dataplane.route, the VLAN, and the cable",
                if address.is_ipv4() { "ARP" } else { "neighbour discovery" }
            ),
            Self::Conflict { mac, .. } => format!(
                "{address} is ratewall's, and the host at {} claims it too (counted as \"address_conflict\"). Give one \
                 of the two another address",
                mac.map(|byte| format!("{byte:02x}")).join(":")
            ),
            Self::WrongLink { side, vlan, .. } => format!(
                "a host asks for {address} on the {} port, {}, which is not where ratewall has that address (counted as \
                 \"wrong_link\"). Swap dataplane.outside and dataplane.inside, or correct the address's VLAN",
                if side == Side::Outside { "outside" } else { "inside" },
                if vlan == 0 { "untagged".into() } else { format!("on VLAN {vlan}") }
            ),
        }
    }
}
