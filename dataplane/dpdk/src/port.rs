//! Finding an Ethernet device, and setting it up from what it reports.

use std::ffi::CStr;
use std::ptr;
use std::sync::{Arc, Mutex, PoisonError};

use ratewall_dpdk_sys as sys;

use crate::error::{Error, c_string, check};
use crate::{Eal, Mempool, RxQueue, TxQueue};

/// The Ethernet header and the frame check sequence.
const FRAMING: u32 = 18;
const TWO_VLAN_TAGS: u32 = 8;
const USUAL_RSS_KEY_LEN: usize = 40;

/// DPDK's set-up calls are not thread-safe. This also lists the ports that have an owner.
static CLAIMED: Mutex<Vec<u16>> = Mutex::new(Vec::new());

pub struct PortConfig {
    pub rx_queues: usize,
    pub tx_queues: usize,
    /// For each queue; moved into the range that the device allows.
    pub descriptors: u16,
    /// The largest IP packet. The device is asked for room for two VLAN tags on top.
    pub mtu: u16,
    /// Longer frames are dropped, and counted by [`RxQueue::receive`].
    pub max_frame: usize,
    pub rss: Option<Rss>,
}

pub struct Rss {
    /// Of [`Device::rss_key_len`] bytes.
    pub key: Vec<u8>,
    /// The queue for each of [`Device::reta_size`] entries.
    pub table: Vec<u16>,
}

/// A started port, and the only handles to its queues.
pub struct Queues {
    pub port: Arc<Port>,
    pub rx: Vec<RxQueue>,
    pub tx: Vec<TxQueue>,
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

    pub fn driver(&self) -> &str {
        &self.driver
    }

    pub fn max_rx_queues(&self) -> usize {
        self.info.max_rx_queues.into()
    }

    pub fn max_tx_queues(&self) -> usize {
        self.info.max_tx_queues.into()
    }

    /// The largest MTU that the device can be configured with.
    pub fn max_mtu(&self) -> u32 {
        let (frame, mtu) = (self.info.max_rx_pktlen, u32::from(self.info.max_mtu));
        if frame > mtu && mtu != u32::from(u16::MAX) { mtu } else { mtu.min(frame.saturating_sub(FRAMING)) }
    }

    /// `None` if the device cannot hash on addresses and ports.
    pub fn rss_key_len(&self) -> Option<usize> {
        (self.rss_types() != 0).then_some(match self.info.hash_key_size {
            0 => USUAL_RSS_KEY_LEN,
            len => len.into(),
        })
    }

    pub fn reta_size(&self) -> usize {
        self.info.reta_size.into()
    }

    pub fn numa_node(&self) -> Option<u16> {
        // SAFETY: the port id is valid.
        u16::try_from(unsafe { sys::rte_eth_dev_socket_id(self.port.id) }).ok()
    }

    /// Starts the device in promiscuous mode, receiving into `pool`.
    pub fn start(mut self, config: &PortConfig, pool: Mempool) -> Result<Queues, Error> {
        let id = self.port.id;
        let (rx_queues, tx_queues) = (config.rx_queues as u16, config.tx_queues as u16);
        {
            let _setup = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
            self.configure(config)?;
            self.set_up_queues(config, pool)?;
            // SAFETY: the port is ours, configured, and has all its queues.
            check("start the port", unsafe { sys::rte_eth_dev_start(id) })?;
            self.port.started = true;
            self.accept_every_frame();
            if let Some(rss) = &config.rss {
                self.set_redirection_table(&rss.table);
            }
        }
        let port = Arc::new(self.port);
        Ok(Queues {
            rx: (0..rx_queues).map(|queue| RxQueue::new(&port, queue, config.max_frame)).collect(),
            tx: (0..tx_queues).map(|queue| TxQueue::new(&port, queue)).collect(),
            port,
        })
    }

    fn rss_types(&self) -> u64 {
        self.info.flow_type_rss_offloads & sys::RW_RSS_IP_TCP_UDP
    }

    fn configure(&self, config: &PortConfig) -> Result<(), Error> {
        let mut conf = sys::rte_eth_conf::default();
        conf.rxmode.mtu = (u32::from(config.mtu) + TWO_VLAN_TAGS).min(self.max_mtu());
        // To a paravirtual device this offload means "send me unfinished checksums", which we
        // would pass on; tap would do the sums in software.
        if !["virtio", "vhost", "tap"].iter().any(|name| self.driver.contains(name)) {
            conf.rxmode.offloads = self.info.rx_offload_capa & sys::RW_RX_OFFLOAD_CHECKSUM;
        }
        let apply = |conf: &sys::rte_eth_conf| {
            let (rx, tx) = (config.rx_queues as u16, config.tx_queues as u16);
            // SAFETY: the port is ours and stopped; the only pointer in `conf` is never freed.
            check("configure the port", unsafe { sys::rte_eth_dev_configure(self.port.id, rx, tx, conf) })
        };
        if let Some(rss) = &config.rss {
            let mut hashing = conf;
            hashing.rxmode.mq_mode = sys::RTE_ETH_MQ_RX_RSS;
            let rss_conf = &mut hashing.rx_adv_conf.rss_conf;
            // Leaked, since drivers keep the pointer and read it again after a reset.
            rss_conf.rss_key = rss.key.clone().leak().as_mut_ptr();
            rss_conf.rss_key_len = rss.key.len() as u8;
            rss_conf.rss_hf = self.rss_types();
            match apply(&hashing) {
                Ok(()) => return Ok(()),
                Err(error) => tracing::warn!("{}: {error}; trying without RSS", self.driver),
            }
        }
        apply(&conf)
    }

    fn set_up_queues(&self, config: &PortConfig, pool: Mempool) -> Result<(), Error> {
        let id = self.port.id;
        let node = self.numa_node().map_or(u32::MAX, u32::from);
        let (mut rx, mut tx) = (config.descriptors, config.descriptors);
        // SAFETY: the port is ours and configured with these queues; null asks for defaults.
        unsafe {
            check("size the queues", sys::rte_eth_dev_adjust_nb_rx_tx_desc(id, &mut rx, &mut tx))?;
            for queue in 0..config.rx_queues as u16 {
                let code = sys::rte_eth_rx_queue_setup(id, queue, rx, node, ptr::null(), pool.as_ptr());
                check("set up a receive queue", code)?;
            }
            for queue in 0..config.tx_queues as u16 {
                let code = sys::rte_eth_tx_queue_setup(id, queue, tx, node, ptr::null());
                check("set up a transmit queue", code)?;
            }
        }
        Ok(())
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

    /// Failing costs speed only: packets on the wrong queue are handed over.
    fn set_redirection_table(&self, table: &[u16]) {
        let group = |queues: &[u16]| {
            let mask = u64::MAX >> (sys::RW_RETA_GROUP_SIZE - queues.len());
            let mut group = sys::rte_eth_rss_reta_entry64 { mask, ..Default::default() };
            group.reta[..queues.len()].copy_from_slice(queues);
            group
        };
        let mut groups: Vec<_> = table.chunks(sys::RW_RETA_GROUP_SIZE).map(group).collect();
        if groups.is_empty() {
            return;
        }
        // SAFETY: the port is ours, and `groups` covers `table.len()` entries.
        let code = unsafe { sys::rte_eth_dev_rss_reta_update(self.port.id, groups.as_mut_ptr(), table.len() as u16) };
        if let Err(error) = check("set the RSS table", code) {
            tracing::info!("{}: {error}; workers will hand packets over instead", self.driver);
        }
    }
}

/// A port. It is stopped and closed once this and all its queues are dropped.
#[derive(Debug)]
pub struct Port {
    pub(crate) id: u16,
    started: bool,
}

impl Port {
    /// Frames that the device itself dropped: its ring was full, or they were damaged or too long.
    pub fn missed(&self) -> u64 {
        let mut stats = sys::rte_eth_stats::default();
        let _setup = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: the port is open, and the output is ours. On failure it stays zero.
        unsafe { sys::rte_eth_stats_get(self.id, &mut stats) };
        stats.imissed + stats.ierrors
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
