//! Finding an Ethernet device, and setting it up from what it reports.

mod terms;

use std::ffi::CStr;
use std::ptr;
use std::sync::{Arc, Mutex, PoisonError};

use ratewall_dpdk_sys as sys;

pub use self::terms::PortConfig;
use self::terms::Terms;
use crate::error::{Error, c_string, check};
use crate::{Eal, Mempool, RxQueue, TxQueue};

/// DPDK's set-up calls are not thread-safe. This also lists the ports that have an owner.
static CLAIMED: Mutex<Vec<u16>> = Mutex::new(Vec::new());

/// A started port, and the only handles to its queues.
pub struct Queues {
    pub port: Arc<Port>,
    pub rx: Vec<RxQueue>,
    pub tx: Vec<TxQueue>,
    /// The driver and what it agreed to, for the log.
    pub description: String,
}

/// A device that has been found and not yet started.
pub struct Device {
    port: Port,
    info: sys::rte_eth_dev_info,
    driver: String,
}

impl Device {
    /// Takes the device that `devargs` ("name,key=value") names, probing it if the EAL has not.
    pub fn open(_: Eal, devargs: &str) -> Result<Self, Error> {
        const STEP: &str = "open the device";
        let name = c_string(STEP, devargs.split(',').next().unwrap_or(devargs))?;
        let devargs = c_string(STEP, devargs)?;
        let mut id = 0;
        let mut info = sys::rte_eth_dev_info::default();
        let mut claimed = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: the EAL has started, the strings are terminated and the outputs are ours.
        // A device that answers has a driver, whose name is static.
        let driver = unsafe {
            if sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut id) != 0 {
                if sys::rte_dev_probe(devargs.as_ptr()) != 0 {
                    return Err(Error::new(STEP, "no DPDK driver accepted it"));
                }
                check(STEP, sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut id))?;
            }
            check(STEP, sys::rte_eth_dev_info_get(id, &mut info))?;
            CStr::from_ptr(info.driver_name).to_string_lossy().into_owned()
        };
        if claimed.contains(&id) {
            return Err(Error::new(STEP, "it is already in use as another port"));
        }
        claimed.push(id);
        Ok(Self { port: Port { id, started: false }, info, driver })
    }

    /// The largest MTU that the device can be configured with.
    pub fn max_mtu(&self) -> u32 {
        terms::max_mtu(&self.info)
    }

    pub fn numa_node(&self) -> Option<u16> {
        // SAFETY: the port id is valid.
        u16::try_from(unsafe { sys::rte_eth_dev_socket_id(self.port.id) }).ok()
    }

    /// Starts the device in promiscuous mode, receiving into `pool`.
    pub fn start(mut self, config: &PortConfig, pool: Mempool) -> Result<Queues, Error> {
        let (terms, shortfall) = {
            let _setup = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
            let terms = self.start_on_best_terms(config, pool)?;
            self.port.started = true;
            self.accept_every_frame();
            let shortfall = terms.rss.as_ref().and_then(|_| {
                let sizes = [self.info.reta_size, self.rss_table_size()];
                terms::set_rss_table(sizes, &terms, config, |table| self.set_rss_table(table))
            });
            (terms, shortfall)
        };
        // This costs speed only.
        let note = shortfall.map(|why| format!("; {why}, so workers will hand packets over")).unwrap_or_default();
        let port = Arc::new(self.port);
        Ok(Queues {
            rx: (0..terms.rx_queues).map(|queue| RxQueue::new(&port, queue, config.max_frame)).collect(),
            tx: (0..terms.tx_queues).map(|queue| TxQueue::new(&port, queue)).collect(),
            port,
            description: format!("{}, {terms}{note}", self.driver),
        })
    }

    fn start_on_best_terms(&self, config: &PortConfig, pool: Mempool) -> Result<Terms, Error> {
        let mut first_error = None;
        for terms in terms::negotiate(&self.driver, &self.info, config) {
            let error = match self.configure(&terms).map(|()| self.start_queues(&terms, pool)) {
                Ok(Ok(())) => return Ok(terms),
                Ok(Err(error)) if !config.is_nic => return Err(error),
                Ok(Err(error)) | Err(error) => error,
            };
            tracing::warn!("{} refused {terms}: {error}", self.driver);
            first_error.get_or_insert(error);
        }
        Err(first_error.unwrap_or_else(|| Error::new("configure the port", "there was nothing to try")))
    }

    fn configure(&self, terms: &Terms) -> Result<(), Error> {
        let mut conf = sys::rte_eth_conf::default();
        conf.rxmode.mtu = terms.mtu;
        conf.rxmode.offloads = terms.rx_offloads;
        if let Some(rss) = &terms.rss {
            conf.rxmode.mq_mode = sys::RTE_ETH_MQ_RX_RSS;
            let rss_conf = &mut conf.rx_adv_conf.rss_conf;
            rss_conf.rss_hf = rss.types;
            if let Some(key) = &rss.key {
                // Leaked, since drivers keep the pointer and read it again after a reset.
                rss_conf.rss_key = key.clone().leak().as_mut_ptr();
                rss_conf.rss_key_len = key.len() as u8;
            }
        }
        // SAFETY: the port is ours and stopped; the only pointer in `conf` is never freed.
        let code = unsafe { sys::rte_eth_dev_configure(self.port.id, terms.rx_queues, terms.tx_queues, &conf) };
        check("configure the port", code)
    }

    fn start_queues(&self, terms: &Terms, pool: Mempool) -> Result<(), Error> {
        let id = self.port.id;
        let node = self.numa_node().map_or(u32::MAX, u32::from);
        let (rx, tx) = (terms.rx_descriptors, terms.tx_descriptors);
        // SAFETY: the port is ours and configured with these queues; null asks for defaults.
        unsafe {
            for queue in 0..terms.rx_queues {
                let code = sys::rte_eth_rx_queue_setup(id, queue, rx, node, ptr::null(), pool.as_ptr());
                check("set up a receive queue", code)?;
            }
            for queue in 0..terms.tx_queues {
                let code = sys::rte_eth_tx_queue_setup(id, queue, tx, node, ptr::null());
                check("set up a transmit queue", code)?;
            }
            check("start the port", sys::rte_eth_dev_start(id))
        }
    }

    fn accept_every_frame(&self) {
        // SAFETY: the port is ours. Drivers with no address filter answer ENOTSUP.
        let code = unsafe {
            sys::rte_eth_allmulticast_enable(self.port.id);
            sys::rte_eth_promiscuous_enable(self.port.id)
        };
        if code != -libc::ENOTSUP
            && let Err(error) = check("turn on promiscuous mode", code)
        {
            tracing::warn!(
                "{}: {error}, so frames for other hosts may not arrive. For a virtual function, \
                 run on its host: ip link set PF vf N trust on spoofchk off",
                self.driver
            );
        }
    }

    /// As the device reports it now; 0 if it does not.
    fn rss_table_size(&self) -> u16 {
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: the port and the output are ours.
        let code = unsafe { sys::rte_eth_dev_info_get(self.port.id, &mut info) };
        if code == 0 { info.reta_size } else { 0 }
    }

    /// False if the device refuses it.
    fn set_rss_table(&self, table: &[u16]) -> bool {
        let group = |queues: &[u16]| {
            let mask = u64::MAX >> (sys::RW_RETA_GROUP_SIZE - queues.len());
            let mut group = sys::rte_eth_rss_reta_entry64 { mask, ..Default::default() };
            group.reta[..queues.len()].copy_from_slice(queues);
            group
        };
        let mut groups: Vec<_> = table.chunks(sys::RW_RETA_GROUP_SIZE).map(group).collect();
        // SAFETY: the port is ours, and `groups` covers `table.len()` entries.
        unsafe { sys::rte_eth_dev_rss_reta_update(self.port.id, groups.as_mut_ptr(), table.len() as u16) == 0 }
    }
}

/// A port. It is stopped and closed once this and all its queues are dropped.
#[derive(Debug)]
pub struct Port {
    pub(crate) id: u16,
    started: bool,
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
