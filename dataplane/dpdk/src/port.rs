//! An open Ethernet port: its link, its own counters, and closing it.

use std::sync::{Mutex, PoisonError};

use ratewall_dpdk_sys as sys;

use crate::error::{Error, check};

/// DPDK's set-up calls are not thread-safe. This also lists the ports that have an owner.
pub(crate) static CLAIMED: Mutex<Vec<u16>> = Mutex::new(Vec::new());

/// A port. It is stopped and closed once this and all its queues are dropped.
#[derive(Debug)]
pub struct Port {
    pub(crate) id: u16,
    pub(crate) started: bool,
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

    pub fn losses(&self) -> Losses {
        let mut stats = sys::rte_eth_stats::default();
        let _setup = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: the port is open, and the output is ours. On failure it stays zero.
        unsafe { sys::rte_eth_stats_get(self.id, &mut stats) };
        Losses {
            missed: stats.imissed,
            receive_errors: stats.ierrors,
            send_errors: stats.oerrors,
            mbuf_shortages: stats.rx_nombuf,
        }
    }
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
