//! What to ask of a device, given what it offers. Touches no device.

#[cfg(test)]
mod tests;

use ratewall_dpdk_sys as sys;

/// The Ethernet header and the frame check sequence.
const FRAMING: u32 = 18;
const TWO_VLAN_TAGS: u32 = 8;
const USUAL_RSS_KEY_LEN: usize = 40;
/// An 82599 or X540 reports 128 queues, and its table has four bits to an entry.
const OLD_IXGBE_RSS_QUEUES: u16 = 16;
/// These set each direction up by itself. Others make queues in pairs, and could deliver to one that nobody reads.
const WITH_UNPAIRED_QUEUES: [&str; 7] =
    ["net_ixgbe", "net_i40e", "net_ice", "net_iavf", "net_e1000_igb", "mlx5_pci", "net_bnxt"];

/// What a device is wanted to do.
pub struct PortConfig {
    /// To receive on, and as many to send on.
    pub queues: usize,
    /// For each queue; moved into the range that the device allows.
    pub descriptors: u16,
    /// The largest IP packet. The device is asked for room for two VLAN tags on top.
    pub mtu: u16,
    /// Longer frames are dropped, and counted by [`RxQueue::receive`](crate::RxQueue::receive).
    pub max_frame: usize,
    /// Cut or padded to the device's length.
    pub rss_key: Vec<u8>,
    /// The queue for each hash value. Cut or repeated to the device's length.
    pub rss_table: Vec<u16>,
    /// Only hardware may be tried again with less, once it has refused to start.
    pub is_nic: bool,
}

/// One way to set a device up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct PortSetup {
    pub(super) rx_queues: u16,
    pub(super) tx_queues: u16,
    pub(super) rx_descriptors: u16,
    pub(super) tx_descriptors: u16,
    pub(super) mtu: u32,
    pub(super) rx_offloads: u64,
    pub(super) rss: Option<Rss>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Rss {
    pub(super) types: u64,
    /// `None` leaves the device its own.
    pub(super) key: Option<Vec<u8>>,
}

impl std::fmt::Display for PortSetup {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let Self { rx_queues, tx_queues, rx_descriptors, tx_descriptors, mtu, .. } = self;
        write!(f, "{rx_queues} receive and {tx_queues} transmit queue(s) ")?;
        write!(f, "of {rx_descriptors} and {tx_descriptors}, MTU {mtu}")?;
        f.write_str(match &self.rss {
            Some(Rss { key: Some(_), .. }) => ", RSS",
            Some(_) => ", RSS with the device's own key",
            None => "",
        })?;
        f.write_str(if self.rx_offloads == 0 { "" } else { ", checksum offload" })
    }
}

/// The largest MTU that a device can be configured with.
pub(super) fn max_mtu(info: &sys::rte_eth_dev_info) -> u32 {
    let (frame, mtu) = (info.max_rx_pktlen, u32::from(info.max_mtu));
    if frame > mtu && mtu != u32::from(u16::MAX) { mtu } else { mtu.min(frame.saturating_sub(FRAMING)) }
}

/// The setups to try, best first, since devices refuse some of what they report. Each step gives up
/// speed, or the room for VLAN tags on a full-size packet.
pub(super) fn negotiate(driver: &str, info: &sys::rte_eth_dev_info, config: &PortConfig) -> Vec<PortSetup> {
    let with_queues = |queues| {
        let best = best(driver, info, config, queues);
        // Some ENA devices take no key.
        let own_key = PortSetup { rss: best.rss.clone().map(|rss| Rss { key: None, ..rss }), ..best.clone() };
        [best.clone(), own_key, PortSetup { rss: None, ..best }]
    };
    let wanted = u16::try_from(config.queues).unwrap_or(u16::MAX);
    let mut steps = with_queues(wanted).to_vec();
    if config.is_nic {
        // An older vmxnet3 takes only a power of two. A virtual function may be granted fewer queues than it
        // reports, and no larger an MTU than its host's.
        steps.extend((0..u16::BITS).rev().map(|bit| 1 << bit).filter(|&fewer| fewer < wanted).flat_map(with_queues));
        steps.push(PortSetup { rx_offloads: 0, ..best(driver, info, config, 1) });
        let bare = u32::from(config.mtu.max(info.min_mtu));
        steps = steps.into_iter().flat_map(|setup| [setup.clone(), PortSetup { mtu: bare, ..setup }]).collect();
    }
    let is_new = |(at, setup): &(usize, &PortSetup)| !steps[..*at].contains(setup);
    steps.iter().enumerate().filter(is_new).map(|(_, setup)| setup.clone()).collect()
}

/// Puts one more step first, with a transmit queue for each of `senders`, as far as the device has them.
pub(super) fn with_senders(
    mut steps: Vec<PortSetup>,
    driver: &str,
    info: &sys::rte_eth_dev_info,
    senders: usize,
) -> Vec<PortSetup> {
    if let Some(best) = steps.first().filter(|_| WITH_UNPAIRED_QUEUES.contains(&driver)) {
        let tx_queues = (usize::from(best.tx_queues) + senders).min(info.max_tx_queues.into()) as u16;
        if tx_queues > best.tx_queues {
            steps.insert(0, PortSetup { tx_queues, ..best.clone() });
        }
    }
    steps
}

fn best(driver: &str, info: &sys::rte_eth_dev_info, config: &PortConfig, queues: u16) -> PortSetup {
    // em reports two queues for every chip. Most have one, and lose what is sent on the other.
    let wanted = if driver == "net_e1000_em" { 1 } else { queues };
    // vmxnet3 fills two rings for each queue, and the pool has mbufs for one.
    let rx_rings = if driver == "net_vmxnet3" { 2 } else { 1 };
    let reachable = if driver == "net_ixgbe" && info.reta_size <= 128 { OLD_IXGBE_RSS_QUEUES } else { u16::MAX };
    let rx_queues = wanted.min(info.max_rx_queues).min(reachable);
    let types = info.flow_type_rss_offloads & sys::RW_RSS_IP_TCP_UDP;
    let rss = (types != 0 && rx_queues > 1).then(|| {
        let mut key = config.rss_key.clone();
        key.resize(if info.hash_key_size == 0 { USUAL_RSS_KEY_LEN } else { info.hash_key_size.into() }, 0);
        Rss { types, key: Some(key) }
    });
    // To a paravirtual device this offload means "send me unfinished checksums", which we would
    // pass on; tap would do the sums in software.
    let is_paravirtual = ["virtio", "vhost", "tap"].iter().any(|name| driver.contains(name));
    PortSetup {
        rx_queues,
        tx_queues: wanted.min(info.max_tx_queues),
        rx_descriptors: descriptors(config.descriptors / rx_rings, &info.rx_desc_lim),
        tx_descriptors: descriptors(config.descriptors, &info.tx_desc_lim),
        mtu: (u32::from(config.mtu) + TWO_VLAN_TAGS).max(info.min_mtu.into()).min(max_mtu(info)),
        rx_offloads: if is_paravirtual { 0 } else { info.rx_offload_capa & sys::RW_RX_OFFLOAD_CHECKSUM },
        rss,
    }
}

/// Offers RSS tables until `set` takes one. Returns why packets will miss their worker's queue, if they will.
///
/// `sizes` are those reported before and after configuring, and the larger goes first: bnxt reports 0 before,
/// and mlx5 as little as one entry for each queue after, though it takes the size that it first gave.
pub(super) fn set_rss_table(
    sizes: [u16; 2],
    setup: &PortSetup,
    config: &PortConfig,
    mut set: impl FnMut(&[u16]) -> bool,
) -> Option<String> {
    let mut sizes = vec![sizes[0].max(sizes[1]), sizes[0].min(sizes[1])];
    sizes.dedup();
    let entries = config.rss_table.iter().cycle().map(|queue| queue % setup.rx_queues);
    let repeats_after = |size: usize| config.rss_table.iter().skip(size).zip(&config.rss_table).all(|(a, b)| a == b);
    match sizes.into_iter().find(|&size| size > 0 && set(&entries.clone().take(size.into()).collect::<Vec<_>>())) {
        Some(size) if repeats_after(size.into()) => None,
        Some(size) => Some(format!("its RSS table has only {size} entries")),
        None => Some("its RSS table cannot be set".to_owned()),
    }
}

/// Rounds down, since the pool has mbufs for no more than were asked for.
fn descriptors(wanted: u16, limits: &sys::rte_eth_desc_lim) -> u16 {
    let most = if limits.nb_max == 0 { wanted } else { wanted.min(limits.nb_max) };
    (most - most % limits.nb_align.max(1)).max(limits.nb_min)
}
