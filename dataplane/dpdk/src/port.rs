//! An open Ethernet port: its link, its own counters, and closing it.

use std::ffi::c_char;
use std::ptr;
use std::sync::{Arc, Mutex, PoisonError};

use ratewall_dpdk_sys as sys;

use crate::error::{Error, check};
use crate::health::{Events, QueueCounters};

/// DPDK's set-up calls are not thread-safe. This also lists the ports that have an owner.
pub(crate) static CLAIMED: Mutex<Vec<u16>> = Mutex::new(Vec::new());

/// A port. It is stopped and closed once this and all its queues are dropped.
#[derive(Debug)]
pub struct Port {
    pub(crate) id: u16,
    pub(crate) started: bool,
    pub(crate) is_nic: bool,
    pub(crate) events: Option<Events>,
    /// By transmit queue.
    pub(crate) tx_counters: Vec<Arc<QueueCounters>>,
    /// Why the port hears only what is sent to its own address, if so.
    pub(crate) not_promiscuous: Option<Error>,
    pub(crate) forgets_autoneg: bool,
    /// Its driver answers a question about RSS from the NIC, and not from a copy.
    pub(crate) reads_rss_back: bool,
}

/// What a device itself has counted since it started.
#[derive(Clone, Copy, Debug, Default)]
pub struct Losses {
    /// Frames that found the receive ring full.
    pub missed: u64,
    /// Frames that were damaged or too long.
    pub receive_errors: u64,
    pub send_errors: u64,
    /// Times that a receive ring could not be refilled.
    pub mbuf_shortages: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub is_up: bool,
    pub speed_mbps: Option<u32>,
}

impl Port {
    pub(crate) fn new(id: u16) -> Self {
        Self {
            id,
            started: false,
            is_nic: false,
            events: None,
            tx_counters: Vec::new(),
            not_promiscuous: None,
            forgets_autoneg: false,
            reads_rss_back: false,
        }
    }

    /// Why the port hears only what is sent to its own address, if so.
    #[doc(hidden)]
    pub fn not_promiscuous(&self) -> Option<&Error> {
        self.not_promiscuous.as_ref()
    }

    #[doc(hidden)]
    pub fn mac(&self) -> [u8; 6] {
        let mut mac = [0_u16; 3];
        // SAFETY: the port is open, and the output has the size and alignment of an address. On failure it stays zero.
        unsafe { sys::rte_eth_macaddr_get(self.id, mac.as_mut_ptr().cast()) };
        std::array::from_fn(|at| mac[at / 2].to_ne_bytes()[at % 2])
    }

    /// Whether `set_link` brings the link back with autonegotiation off, which only a fresh start turns on.
    #[doc(hidden)]
    pub fn forgets_autoneg(&self) -> bool {
        self.forgets_autoneg
    }

    /// `None` if the driver cannot tell.
    pub(crate) fn has_rss_in_registers(&self) -> Option<bool> {
        let mut rss = sys::rte_eth_rss_conf::default();
        // SAFETY: the port is open, and the output is ours. With a null key, the key is not asked for.
        (self.reads_rss_back && unsafe { sys::rte_eth_dev_rss_hash_conf_get(self.id, &mut rss) } == 0)
            .then_some(rss.rss_hf != 0)
    }

    /// `None` if the driver cannot tell.
    pub fn link(&self) -> Option<Link> {
        let mut speed = 0;
        let _setup = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: the port is open, and the output is ours.
        let status = unsafe { sys::rw_link(self.id, &mut speed) };
        (status >= 0).then_some(Link { is_up: status > 0, speed_mbps: (status > 0 && speed > 0).then_some(speed) })
    }

    /// Switches the transmitter, so that the far end sees the link go or come. Most virtual functions cannot.
    pub fn set_link(&self, up: bool) -> Result<(), Error> {
        let switch = if up { sys::rte_eth_dev_set_link_up } else { sys::rte_eth_dev_set_link_down };
        let _setup = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: the port is open.
        check("switch the link", unsafe { switch(self.id) })
    }

    fn stats(&self) -> Option<sys::rte_eth_stats> {
        let mut stats = sys::rte_eth_stats::default();
        let _setup = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: the port is open, and the output is ours.
        (unsafe { sys::rte_eth_stats_get(self.id, &mut stats) } == 0).then_some(stats)
    }

    /// With those that it failed to send, which show just as well that it is alive.
    pub(crate) fn frames_sent(&self) -> Option<u64> {
        self.stats().map(|stats| stats.opackets.wrapping_add(stats.oerrors))
    }

    /// All of the driver's counters, in its order. Empty if it does not answer.
    #[doc(hidden)]
    pub fn xstats(&self) -> Vec<(String, u64)> {
        let _setup = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: the port is open; with no room, the call only counts.
        let count = unsafe { sys::rte_eth_xstats_get_names(self.id, ptr::null_mut(), 0) }.max(0);
        let mut names = vec![sys::rte_eth_xstat_name::default(); count as usize];
        let mut values = vec![sys::rte_eth_xstat::default(); count as usize];
        // SAFETY: each has room for `count`. A call that needs more says so, and its output is not used.
        let filled = unsafe {
            [
                sys::rte_eth_xstats_get_names(self.id, names.as_mut_ptr(), count as u32),
                sys::rte_eth_xstats_get(self.id, values.as_mut_ptr(), count as u32),
            ]
        };
        if !filled.iter().all(|filled| (0..=count).contains(filled)) {
            return Vec::new();
        }
        let named = |each: &sys::rte_eth_xstat| Some((text(&names.get(each.id as usize)?.name), each.value));
        values[..filled[1] as usize].iter().filter_map(named).collect()
    }

    pub fn losses(&self) -> Losses {
        let stats = self.stats().unwrap_or_default();
        Losses {
            missed: stats.imissed,
            receive_errors: stats.ierrors,
            send_errors: stats.oerrors,
            mbuf_shortages: stats.rx_nombuf,
        }
    }
}

/// Up to the first NUL, if there is one.
pub(crate) fn text(name: &[c_char]) -> String {
    let bytes: Vec<u8> = name.iter().map(|c| c.to_ne_bytes()[0]).take_while(|&byte| byte != 0).collect();
    String::from_utf8_lossy(&bytes).into_owned()
}

impl Drop for Port {
    fn drop(&mut self) {
        let mut claimed = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
        // Some drivers crash when closed half set up; the process's exit releases those.
        if self.started {
            // SAFETY: every queue holds this port, so none is left to poll it.
            unsafe {
                sys::rte_eth_dev_stop(self.id);
                sys::rte_eth_dev_close(self.id);
            }
            claimed.retain(|&id| id != self.id);
        }
    }
}
