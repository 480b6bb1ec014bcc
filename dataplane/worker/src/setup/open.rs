//! Opening a port, and dealing its queues out to the workers.

use std::fmt::Display;

use ratewall_dpdk::kernel::{Interface, PacketSocket};
use ratewall_dpdk::{Device, Eal, Mempool, PortConfig, Queues};
use ratewall_engine::steering;
use ratewall_shared::dataplane::{LinkSettings, Settings};
use ratewall_shared::policy::Mode;

use super::budget::{DESCRIPTORS, Framing};
use super::link;
use super::spec::{Kind, PortSpec};
use crate::Error;
use crate::port::{LivePort, PortHandle, PortMonitor};

/// For all of an af_packet port's queues. The driver locks them in memory, twice over, and two
/// ports must fit in the usual limit of 8 MiB.
const AF_PACKET_RING_BYTES: usize = 2 << 20;
/// No NIC has a longer key or table.
const RSS_KEY_LEN: usize = 128;
const RSS_TABLE_LEN: usize = 2048;
const PAGE: usize = 4096;
const WITHOUT_ROOT: &str = "run as root, or in a namespace of your own (unshare -Urnm)";
pub(super) const NIC_CURE: &str = "Check that no other process has the NIC, and that DPDK's driver for it is \
    installed (apt-cache search librte-net). An Intel E810 also needs its DDP package, uncompressed, as \
    /lib/firmware/intel/ice/ddp/ice.pkg";

enum Driver<'a> {
    Device(Box<Device>),
    Kernel(&'a Interface),
}

/// A port that exists, and waits for the pool that it will receive into.
pub(super) struct OpenedPort<'a> {
    spec: &'a PortSpec,
    driver: Driver<'a>,
    framing: Framing,
    workers: usize,
    link: LinkSettings,
    mode: Mode,
}

impl<'a> OpenedPort<'a> {
    pub(super) fn open(
        eal: Eal,
        spec: &'a PortSpec,
        settings: &Settings,
        framing: Framing,
        workers: usize,
    ) -> Result<Self, Error> {
        let (link, mode) = (link::of(spec, settings), settings.mode);
        let devargs = match (spec.kind, &spec.interface) {
            (Kind::Kernel, Some((_, interface))) => {
                return Ok(Self { spec, driver: Driver::Kernel(interface), framing, workers, link, mode });
            }
            (Kind::AfPacket, _) => af_packet_devargs(spec, framing, workers)?,
            _ => spec.devargs(),
        };
        let mut device = Device::open(eal, &devargs).map_err(|error| refused(spec, &error))?;
        link::request(&mut device, spec, link)?;
        // Other vdevs report a nominal limit, and carry whatever fits in an mbuf.
        if matches!(spec.kind, Kind::Pci | Kind::AfXdp) && device.max_mtu() < framing.mtu.into() {
            let (most, mtu) = (device.max_mtu(), framing.mtu);
            return Err(spec.error(format!(
                "this port carries packets of up to {most} bytes, and the MTU is {mtu}. Lower \
                 dataplane.mtu, or give the port as a kernel interface"
            )));
        }
        Ok(Self { spec, driver: Driver::Device(Box::new(device)), framing, workers, link, mode })
    }

    pub(super) fn numa_node(&self) -> Option<u16> {
        match &self.driver {
            Driver::Device(device) if self.spec.kind == Kind::Pci => device.numa_node(),
            _ => None,
        }
    }

    /// Returns each worker's share of the port, and then that of each of `senders`, which receive nothing.
    pub(super) fn start(self, pool: Mempool, senders: usize) -> Result<(Vec<LivePort>, PortMonitor), Error> {
        let Self { spec, driver, framing, workers, link, mode } = self;
        let monitor =
            |handle| PortMonitor::new(handle, spec.interface.as_ref().map(|(name, found)| (name.clone(), found.index)));
        match driver {
            Driver::Kernel(interface) => {
                let failed = |error| spec.error(format!("could not open a packet socket: {error}"));
                let (mut sockets, mut stats) =
                    PacketSocket::open(interface, workers, framing.max_frame(), pool).map_err(failed)?;
                for _ in 0..senders {
                    sockets.push(PacketSocket::open_sender(interface, pool, &mut stats).map_err(failed)?);
                }
                tracing::info!("{spec}: kernel interface, {} packet socket(s)", sockets.len());
                let ports = sockets.into_iter().map(LivePort::Kernel).collect();
                Ok((ports, monitor(PortHandle::Kernel(stats))))
            }
            Driver::Device(mut device) => {
                device.add_senders(senders);
                let config = configure(spec, framing, workers);
                let queues = device.start(&config, pool).map_err(|error| match link == LinkSettings::default() {
                    true => refused(spec, &error),
                    false => spec.error(format!(
                        "{error}; DPDK's own messages are above. Try without this side's speed, autoneg and fec: a \
                         NIC may refuse them for its module or cable"
                    )),
                })?;
                if let Some(error) = queues.port.not_promiscuous() {
                    tracing::warn!("{}", without_promiscuous_mode(spec, mode, error, queues.port.mac())?);
                }
                tracing::info!("{spec}: {}", queues.description);
                let (ports, handle) = deal(queues, workers, senders);
                let mut monitor = monitor(handle);
                monitor.expect_speed(link.speed_mbps);
                Ok((ports, monitor))
            }
        }
    }
}

/// A wire would pass broadcasts and nothing else, so there it is an error. Otherwise this returns a warning.
fn without_promiscuous_mode(spec: &PortSpec, mode: Mode, cause: impl Display, mac: [u8; 6]) -> Result<Error, Error> {
    const TRUST: &str = "For a virtual function, run on its host: ip link set PF vf N trust on spoofchk off";
    let mac = mac.map(|byte| format!("{byte:02x}")).join(":");
    let deaf = format!("{cause}, so the NIC hears only what is sent to its own address");
    if mode == Mode::Wire {
        return Err(spec.error(format!(
            "{deaf}, and cannot be part of a wire. {TRUST}. A cloud's NIC (ENA, gVNIC, MANA) has no such mode, and \
             needs dataplane.mode = \"routed\" with dataplane.mac = \"{mac}\""
        )));
    }
    Ok(spec.error(format!(
        "{deaf}. It works only with dataplane.mac = \"{mac}\", or once it is allowed that mode. {TRUST}"
    )))
}

fn configure(spec: &PortSpec, framing: Framing, workers: usize) -> PortConfig {
    PortConfig {
        queues: spec.fixed_queues().map_or(workers, |fixed| fixed.max(workers)),
        descriptors: DESCRIPTORS,
        mtu: framing.mtu,
        max_frame: framing.max_frame(),
        rss_key: steering::rss_key(spec.side, RSS_KEY_LEN),
        rss_table: (0..RSS_TABLE_LEN).map(|index| steering::reta_entry(index, workers) as u16).collect(),
        is_nic: spec.kind == Kind::Pci,
    }
}

fn deal(queues: Queues, workers: usize, senders: usize) -> (Vec<LivePort>, PortHandle) {
    let mut hands: Vec<Vec<_>> = (0..workers + senders).map(|_| Vec::new()).collect();
    for (index, queue) in queues.rx.into_iter().enumerate() {
        hands[index % workers].push(queue);
    }
    let mut tx = queues.tx.into_iter();
    let ports = hands.into_iter().map(|rx| LivePort::Device { rx, tx: tx.next() }).collect();
    (ports, PortHandle::Device(queues.port))
}

/// Fills in what the user left out, so that the rings suit the MTU and the workers.
fn af_packet_devargs(spec: &PortSpec, framing: Framing, workers: usize) -> Result<String, Error> {
    tracing::warn!(
        "{spec}: this driver turns 802.1ad tags into 802.1Q, reassembles IPv4 fragments and reads \
         the host's own frames. For a transparent wire, give the interface's name alone"
    );
    let slot = framing.af_packet_slot(spec)?;
    let queues = spec.fixed_queues().unwrap_or(workers).max(1);
    let slots = (AF_PACKET_RING_BYTES / slot / queues / 2).max(128).next_power_of_two();
    let defaults =
        [("qpairs", queues), ("framesz", slot), ("blocksz", slot.next_multiple_of(PAGE)), ("framecnt", slots)];
    let missing = defaults.into_iter().filter(|(key, _)| spec.arg(key).is_none());
    Ok(missing.fold(spec.devargs(), |devargs, (key, value)| format!("{devargs},{key}={value}")))
}

fn refused(spec: &PortSpec, error: &ratewall_dpdk::Error) -> Error {
    let cure = match spec.kind {
        Kind::Pci => NIC_CURE.to_owned(),
        Kind::AfXdp => "af_xdp needs root, a queue_count that the interface has (ethtool -l IF), \
             and no other XDP program on it (to remove one: sudo ip link set IF xdp off). The \
             interface's name alone needs none of these"
            .to_owned(),
        Kind::AfPacket => format!(
            "af_packet needs CAP_NET_RAW ({WITHOUT_ROOT}) and locked memory for its rings \
             (ulimit -l)"
        ),
        Kind::Pcap => "Check the files and interfaces that it names; with infinite_rx, \
             dataplane.mtu must cover the capture's longest packet"
            .to_owned(),
        Kind::Kernel | Kind::Null | Kind::OtherVdev => "Check the driver's name and arguments, \
             and that it is installed (apt-cache search librte-net)"
            .to_owned(),
    };
    spec.error(format!("{error}; DPDK's own messages are above. {cure}"))
}

#[cfg(test)]
mod tests {
    use ratewall_engine::Side;

    use super::*;

    #[test]
    fn a_nic_without_promiscuous_mode_can_only_be_routed() {
        let spec = PortSpec::parse(Side::Outside, Some("03:00.0")).unwrap();
        let outcome = |mode| without_promiscuous_mode(&spec, mode, "no", [2, 0, 0, 0, 0, 0xab]);
        assert!(outcome(Mode::Wire).unwrap_err().to_string().contains("trust on"));
        assert!(outcome(Mode::Routed).unwrap().to_string().contains("dataplane.mac = \"02:00:00:00:00:ab\""));
    }
}
