//! Finding an Ethernet device, and setting it up from what it reports.

mod find;
mod link;
mod setup;

use std::ffi::CStr;
use std::ptr;
use std::sync::{Arc, PoisonError};

use ratewall_dpdk_sys as sys;

pub use self::link::{Fec, LinkError, LinkRequest};
pub use self::setup::PortConfig;
use self::setup::PortSetup;
use crate::error::{Error, c_string, check};
use crate::health::Events;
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
    /// As DPDK takes them. 0 leaves each to the driver.
    link_speeds: u32,
    fec: u32,
}

impl Device {
    /// Takes the device that `devargs` ("name,key=value") names, probing it if the EAL has not.
    pub fn open(_: Eal, devargs: &str) -> Result<Self, Error> {
        const STEP: &str = "open the device";
        let name = c_string(STEP, devargs.split(',').next().unwrap_or(devargs))?;
        let devargs = c_string(STEP, devargs)?;
        let mut claimed = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: the EAL has started, and the string is terminated.
        if find::ports_named(&name).is_empty() && unsafe { sys::rte_dev_probe(devargs.as_ptr()) } != 0 {
            return Err(Error::new(STEP, "no DPDK driver accepted it"));
        }
        let id = match find::ports_named(&name)[..] {
            [id] => id,
            [] => return Err(Error::new(STEP, "its driver made no Ethernet port of it")),
            ref several => {
                let names: Vec<_> = several.iter().copied().map(find::name_of).collect();
                let cure = "choose one after the address, with \",port=0\" for mlx4 or \",mac=ADDRESS\" for MANA";
                return Err(Error::new(STEP, format!("it has the ports {names:?}; {cure}")));
            }
        };
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: the output is ours. A device that answers has a driver, whose name is static.
        let driver = unsafe {
            check(STEP, sys::rte_eth_dev_info_get(id, &mut info))?;
            CStr::from_ptr(info.driver_name).to_string_lossy().into_owned()
        };
        if claimed.contains(&id) {
            return Err(Error::new(STEP, "it is already in use as another port"));
        }
        claimed.push(id);
        Ok(Self { port: Port::new(id), info, driver, senders: 0, link_speeds: 0, fec: 0 })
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

    /// Has `start` set the link up so, if the device can.
    #[doc(hidden)]
    pub fn request_link(&mut self, request: LinkRequest) -> Result<(), LinkError> {
        self.link_speeds = link::speeds(&self.driver, crate::VERSION, self.info.speed_capa, request)?;
        if request.fec.is_some() {
            let _setup = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
            self.fec = link::fec(&self.driver, &link::offered_fec(self.port.id), request)?;
        }
        Ok(())
    }

    /// Starts the device in promiscuous mode, receiving into `pool`.
    pub fn start(mut self, config: &PortConfig, pool: Mempool) -> Result<Queues, Error> {
        let (setup, shortfall) = {
            let _setup = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
            let setup = self.start_with_best_setup(config, pool)?;
            self.port.started = true;
            self.port.is_nic = config.is_nic;
            // Only now: asking for more queues resets a virtual function.
            self.port.events = Some(Events::watch(self.port.id)?);
            self.port.tx_counters = (0..setup.tx_queues).map(|_| Arc::default()).collect();
            self.port.not_promiscuous = self.accept_every_frame(config).err();
            // Its first start overwrites `link_speeds`, which it then takes for a forced speed.
            self.port.forgets_autoneg = self.driver == "net_i40e" && self.link_speeds == 0;
            self.port.reads_rss_back = matches!(&*self.driver, "net_e1000_igb" | "net_ixgbe");
            self.finish_link(config)?;
            let shortfall = setup.rss.as_ref().and_then(|_| {
                let sizes = [self.info.reta_size, self.current_info().reta_size];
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
        let mut first_refusal = None;
        let steps = setup::negotiate(&self.driver, &self.info, config);
        for setup in setup::with_senders(steps, &self.driver, &self.info, self.senders) {
            let error = match self.configure(&setup).map(|()| self.start_queues(&setup, pool)) {
                Ok(Ok(())) => {
                    if let Some((best, error)) = first_refusal {
                        tracing::warn!("{} refused {best} ({error}), and runs with less", self.driver);
                    }
                    return Ok(setup);
                }
                Ok(Err(error)) if !config.is_nic => return Err(error),
                Ok(Err(error)) | Err(error) => error,
            };
            first_refusal.get_or_insert((setup, error));
        }
        Err(first_refusal
            .map_or_else(|| Error::new("configure the port", "there was nothing to try"), |(_, error)| error))
    }

    fn configure(&self, setup: &PortSetup) -> Result<(), Error> {
        let mut conf = sys::rte_eth_conf { link_speeds: self.link_speeds, ..Default::default() };
        // SAFETY: the flags belong to the port, which is open.
        let flags = unsafe { self.info.dev_flags.as_ref() }.copied().unwrap_or(0);
        conf.intr_conf.set_rmv((flags & sys::RW_DEV_INTR_RMV != 0).into());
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
        check("configure the port", code)?;
        // mlx4 ignores the MTU in `conf`, as mlx5 did before July 2024.
        if self.driver.contains("mlx") {
            // SAFETY: the port is ours and configured.
            check("set the MTU", unsafe { sys::rte_eth_dev_set_mtu(self.port.id, setup.mtu as u16) })?;
        }
        Ok(())
    }

    fn start_queues(&self, setup: &PortSetup, pool: Mempool) -> Result<(), Error> {
        let id = self.port.id;
        let node = self.numa_node().map_or(u32::MAX, u32::from);
        let (rx, tx) = (setup.rx_descriptors, setup.tx_descriptors);
        let mut rx_conf = self.current_info().default_rxconf;
        // Otherwise one full queue holds up all the others, on ixgbe and igb.
        rx_conf.rx_drop_en |= u8::from(setup.rx_queues > 1);
        // SAFETY: the port is ours and configured with these queues; null asks for defaults.
        unsafe {
            for queue in 0..setup.rx_queues {
                let code = sys::rte_eth_rx_queue_setup(id, queue, rx, node, &rx_conf, pool.as_ptr());
                check("set up a receive queue", code)?;
            }
            for queue in 0..setup.tx_queues {
                let code = sys::rte_eth_tx_queue_setup(id, queue, tx, node, ptr::null());
                check("set up a transmit queue", code)?;
            }
            check("start the port", sys::rte_eth_dev_start(id))
        }
    }

    fn accept_every_frame(&self, config: &PortConfig) -> Result<(), Error> {
        // SAFETY: the port is ours.
        let code = unsafe {
            sys::rte_eth_allmulticast_enable(self.port.id);
            sys::rte_eth_promiscuous_enable(self.port.id)
        };
        let outcome = check("turn on promiscuous mode", code);
        match outcome {
            // A virtual device with no address filter.
            Err(_) if code == -libc::ENOTSUP && !config.is_nic => Ok(()),
            Err(_) if code == -libc::ENOTSUP && self.driver == "net_virtio" => {
                tracing::warn!(
                    "net_virtio: the host offers no control of the address filter, so frames for other addresses \
                     arrive only if it has none. In QEMU, give the device ctrl_vq=on,ctrl_rx=on"
                );
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// What drivers take only once they have started.
    fn finish_link(&self, config: &PortConfig) -> Result<(), Error> {
        if config.is_nic
            && let Err(error) = link::turn_pause_off(self.port.id, &self.driver)
        {
            tracing::warn!("{}: {error}, so a flood may pause the switch's port. Turn them off there", self.driver);
        }
        if self.fec != 0 {
            // SAFETY: the port is ours.
            check("set the link's FEC", unsafe { sys::rte_eth_fec_set(self.port.id, self.fec) })?;
        }
        Ok(())
    }

    /// Some of it changes as the device is configured.
    fn current_info(&self) -> sys::rte_eth_dev_info {
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: the port and the output are ours.
        if unsafe { sys::rte_eth_dev_info_get(self.port.id, &mut info) } == 0 { info } else { self.info }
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
