//! Finding an Ethernet device, and setting it up from what it reports.

mod setup;

use std::ffi::CStr;
use std::ptr;
use std::sync::{Arc, PoisonError};

use ratewall_dpdk_sys as sys;

pub use self::setup::PortConfig;
use self::setup::PortSetup;
use crate::error::{Error, c_string, check};
use crate::port::{CLAIMED, Port};
use crate::{Eal, Mempool, RxQueue, TxQueue};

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
    senders: usize,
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
        Ok(Self { port: Port { id, started: false }, info, driver, senders: 0 })
    }

    /// The largest MTU that the device can be configured with.
    pub fn max_mtu(&self) -> u32 {
        setup::max_mtu(&self.info)
    }

    pub fn numa_node(&self) -> Option<u16> {
        // SAFETY: the port id is valid.
        u16::try_from(unsafe { sys::rte_eth_dev_socket_id(self.port.id) }).ok()
    }

    /// Asks for a transmit queue for each of `senders` that receive nothing. Not every device gives them.
    #[doc(hidden)]
    pub fn add_senders(&mut self, senders: usize) {
        self.senders += senders;
    }

    /// Starts the device in promiscuous mode, receiving into `pool`.
    pub fn start(mut self, config: &PortConfig, pool: Mempool) -> Result<Queues, Error> {
        let (setup, shortfall) = {
            let _setup = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
            let setup = self.start_with_best_setup(config, pool)?;
            self.port.started = true;
            self.accept_every_frame();
            let shortfall = setup.rss.as_ref().and_then(|_| {
                let sizes = [self.info.reta_size, self.rss_table_size()];
                setup::set_rss_table(sizes, &setup, config, |table| self.set_rss_table(table))
            });
            (setup, shortfall)
        };
        // This costs speed only.
        let note = shortfall.map(|why| format!("; {why}, so workers will hand packets over")).unwrap_or_default();
        let port = Arc::new(self.port);
        Ok(Queues {
            rx: (0..setup.rx_queues).map(|queue| RxQueue::new(&port, queue, config.max_frame)).collect(),
            tx: (0..setup.tx_queues).map(|queue| TxQueue::new(&port, queue)).collect(),
            port,
            description: format!("{}, {setup}{note}", self.driver),
        })
    }

    fn start_with_best_setup(&self, config: &PortConfig, pool: Mempool) -> Result<PortSetup, Error> {
        let mut first_error = None;
        let steps = setup::negotiate(&self.driver, &self.info, config);
        for setup in setup::with_senders(steps, &self.driver, &self.info, self.senders) {
            let error = match self.configure(&setup).map(|()| self.start_queues(&setup, pool)) {
                Ok(Ok(())) => return Ok(setup),
                Ok(Err(error)) if !config.is_nic => return Err(error),
                Ok(Err(error)) | Err(error) => error,
            };
            tracing::warn!("{} refused {setup}: {error}", self.driver);
            first_error.get_or_insert(error);
        }
        Err(first_error.unwrap_or_else(|| Error::new("configure the port", "there was nothing to try")))
    }

    fn configure(&self, setup: &PortSetup) -> Result<(), Error> {
        let mut conf = sys::rte_eth_conf::default();
        conf.rxmode.mtu = setup.mtu;
        conf.rxmode.offloads = setup.rx_offloads;
        if let Some(rss) = &setup.rss {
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
        let code = unsafe { sys::rte_eth_dev_configure(self.port.id, setup.rx_queues, setup.tx_queues, &conf) };
        check("configure the port", code)
    }

    fn start_queues(&self, setup: &PortSetup, pool: Mempool) -> Result<(), Error> {
        let id = self.port.id;
        let node = self.numa_node().map_or(u32::MAX, u32::from);
        let (rx, tx) = (setup.rx_descriptors, setup.tx_descriptors);
        // SAFETY: the port is ours and configured with these queues; null asks for defaults.
        unsafe {
            for queue in 0..setup.rx_queues {
                let code = sys::rte_eth_rx_queue_setup(id, queue, rx, node, ptr::null(), pool.as_ptr());
                check("set up a receive queue", code)?;
            }
            for queue in 0..setup.tx_queues {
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
