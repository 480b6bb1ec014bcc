//! How large the mbufs are, how many, and who may hold them.

use ratewall_dpdk::PoolConfig;
use ratewall_engine::BURST;
use ratewall_shared::dataplane::Settings;

use super::capture;
use super::findings::Findings;
use super::layout::Layout;
use super::machine::shell_word;
use super::spec::{Kind, PortSpec};
use crate::Error;

pub(super) const DESCRIPTORS: u16 = 2048;

const DEFAULT_MTU: u32 = 1500;
const MTU_RANGE: std::ops::RangeInclusive<u32> = 68..=Settings::MAX_MTU as u32;
/// The Ethernet header and two VLAN tags.
const LINK_HEADERS: usize = 14 + 8;
/// Beyond the frame: a NIC's check sequence and tags, or the 256 bytes that XDP puts in front.
const DRIVER_SLACK: usize = 256;
/// NICs take their buffer size in whole KiB, and want at least two.
const ROOM_STEP: usize = 1024;
/// What af_packet's ring puts before a frame, rounded up. A slot must have more than this to
/// spare, so that a frame which the kernel cut is longer than any that we accept.
const AF_PACKET_SLOT_HEADER: usize = 80;
/// An af_xdp queue's fill, completion and transmit rings.
const AF_XDP_RINGS: usize = 2048 + 2048 + DESCRIPTORS as usize;

/// For one worker. Half is for shaping, and holds 10 ms of full frames at 10 Gbit/s.
const HELD: usize = 16_384;
/// What one worker may have on its way to the workers of one kind: a millisecond's sleep at 4 Mpps.
const HANDOFF_BACKLOG: usize = 4096;
const CACHE: usize = 256;
/// One worker's bursts in and out, and the frames that it generates in a round.
const IN_HAND: usize = 8 * BURST;
/// With fewer than this for each worker's cache, backlog and held frames, traffic stalls.
const LEAST_SHARE: usize = 8 * BURST;
const MAX_MBUFS: usize = 100_000_000;

#[derive(Clone, Copy, Debug)]
pub(super) struct Framing {
    pub(super) mtu: u16,
}

impl Framing {
    pub(super) fn choose(setting: Option<u16>, specs: &[PortSpec]) -> Result<Self, Error> {
        let interfaces = specs.iter().filter_map(|spec| spec.interface.as_ref());
        let followed = interfaces.map(|(_, interface)| interface.mtu).max();
        let mtu = setting.map(u32::from).or(followed).unwrap_or(DEFAULT_MTU);
        if !MTU_RANGE.contains(&mtu) {
            let whose = if setting.is_some() { "" } else { ", which is an interface's own," };
            let (least, most) = MTU_RANGE.into_inner();
            let problem = format!("{mtu}{whose} is out of range. Set it from {least} to {most}");
            return Err(Error::setting("mtu", problem));
        }
        Ok(Self { mtu: mtu as u16 })
    }

    pub(super) fn check_interfaces(self, specs: &[PortSpec], findings: &mut Findings) {
        let interfaces = specs.iter().filter_map(|spec| spec.interface.as_ref());
        for (name, interface) in interfaces.filter(|(_, interface)| interface.mtu < self.mtu.into()) {
            let (name, own, mtu) = (shell_word(name), interface.mtu, self.mtu);
            let problem = Error::new(format!("{name} has an MTU of {own} and cannot send packets of {mtu} bytes"));
            findings.warn("mtu", problem.fixed_by(format!("sudo ip link set {name} mtu {mtu}")));
        }
    }

    pub(super) fn max_frame(self) -> usize {
        usize::from(self.mtu) + LINK_HEADERS
    }

    /// The size of a slot in af_packet's ring.
    pub(super) fn af_packet_slot(self, spec: &PortSpec) -> Result<usize, Error> {
        let least = (self.max_frame() + AF_PACKET_SLOT_HEADER).next_power_of_two();
        match spec.number("framesz") {
            Some(size) if size < self.max_frame() + AF_PACKET_SLOT_HEADER => {
                Err(spec.error(format!("framesz={size} would cut frames. Leave it out, or set it to {least}")))
            }
            size => Ok(size.unwrap_or(least)),
        }
    }

    fn room(self, specs: &[PortSpec]) -> Result<usize, Error> {
        let mut room = (self.max_frame() + DRIVER_SLACK).next_multiple_of(ROOM_STEP);
        for spec in specs.iter().filter(|spec| spec.kind == Kind::AfPacket) {
            room = room.max(self.af_packet_slot(spec)?);
        }
        Ok(room.max(2 * ROOM_STEP))
    }
}

#[derive(Debug)]
pub(super) struct MbufBudget {
    pub(super) pool: PoolConfig,
    /// These two are for each worker.
    pub(super) max_held: usize,
    pub(super) handoff_backlog: usize,
}

impl MbufBudget {
    /// The shares add up to no more than the pool, so that receiving never runs out of mbufs.
    pub(super) fn plan(
        setting: Option<usize>,
        forwarding: usize,
        proxy: usize,
        layout: &Layout,
        framing: Framing,
    ) -> Result<Self, Error> {
        let workers = forwarding + proxy;
        let specs = &layout.specs;
        let in_ports = layout.all().map(|spec| kept_by_port(spec, workers)).sum::<Result<usize, _>>()?;
        let fixed = in_ports + workers * IN_HAND;
        // A proxy worker sends only to forwarding workers, and those to both kinds.
        let backlogs = usize::from(forwarding > 1) + usize::from(proxy > 0);
        let full_backlog = backlogs * HANDOFF_BACKLOG;
        let ample = fixed + workers * (HELD + full_backlog + cached(CACHE));
        let least = fixed + workers * LEAST_SHARE;
        let mbufs = setting.unwrap_or(ample);
        if !(least..=MAX_MBUFS).contains(&mbufs) {
            return Err(Error::setting(
                "mbufs",
                format!(
                    "{mbufs} will not do: these ports and workers need from {least} to \
                     {MAX_MBUFS}. Leave it out to get {ample}"
                ),
            ));
        }
        let share = (mbufs - fixed) / workers;
        let cache = CACHE.min(share / 8);
        let handed_over = full_backlog.min(share / 3);
        let dma = specs.iter().any(|spec| matches!(spec.kind, Kind::Pci | Kind::OtherVdev));
        Ok(Self {
            pool: PoolConfig { mbufs, room: framing.room(specs)?, cache, dma },
            max_held: share - handed_over - cached(cache),
            handoff_backlog: handed_over / backlogs.max(1),
        })
    }
}

/// The most that a thread's cache holds, and as much again for the control thread's.
fn cached(cache: usize) -> usize {
    3 * cache
}

fn kept_by_port(spec: &PortSpec, workers: usize) -> Result<usize, Error> {
    let queues = spec.fixed_queues().unwrap_or(workers);
    match spec.kind {
        Kind::Pci | Kind::OtherVdev => Ok(queues * 2 * usize::from(DESCRIPTORS)),
        Kind::AfXdp => Ok(queues * AF_XDP_RINGS),
        Kind::Pcap if spec.number("infinite_rx").is_some_and(|on| on > 0) => {
            let count = |path| {
                capture::count_packets(path).map_err(|error| spec.error(format!("cannot read {path:?}: {error}")))
            };
            spec.args("rx_pcap").map(count).sum()
        }
        Kind::Kernel | Kind::AfPacket | Kind::Pcap | Kind::Null => Ok(0),
    }
}

#[cfg(test)]
mod tests {
    use ratewall_engine::Side;

    use super::*;

    fn plan(mbufs: Option<usize>, workers: usize, mtu: u16) -> Result<MbufBudget, Error> {
        plan_with_proxy(mbufs, workers, 0, mtu)
    }

    fn plan_with_proxy(mbufs: Option<usize>, forwarding: usize, proxy: usize, mtu: u16) -> Result<MbufBudget, Error> {
        let nic = |address| PortSpec::parse(Side::Outside, Some(address)).unwrap();
        let layout = Layout { specs: vec![nic("03:00.0"), nic("03:00.1")], ..Layout::default() };
        MbufBudget::plan(mbufs, forwarding, proxy, &layout, Framing::choose(Some(mtu), &layout.specs)?)
    }

    #[test]
    fn the_shares_fit_in_the_pool() {
        for (forwarding, proxy, backlogs) in [(1, 0, 0), (2, 0, 1), (64, 0, 1), (1, 1, 1), (4, 2, 2)] {
            let workers = forwarding + proxy;
            for mbufs in [None, Some(workers * 8704), Some(workers * 100_000)] {
                let budget = plan_with_proxy(mbufs, forwarding, proxy, 1500).unwrap();
                let each = 4 * 2048 + budget.max_held + backlogs * budget.handoff_backlog;
                assert!(workers * (each + 2 * budget.pool.cache) < budget.pool.mbufs);
                assert!(budget.max_held >= 2 * BURST, "{budget:?}");
            }
        }
    }

    #[test]
    fn too_few_mbufs_says_how_many_are_needed() {
        assert!(plan(Some(8703), 1, 1500).unwrap_err().to_string().contains("from 8704"));
    }

    #[test]
    fn the_room_follows_the_mtu() {
        assert_eq!(plan(None, 1, 1500).unwrap().pool.room, 2048);
        assert!(plan(None, 1, 9000).unwrap().pool.room >= 9000 + 14 + 8 + 4);
        assert!(plan(None, 1, 60_000).unwrap_err().to_string().contains("68 to 16000"));
    }
}
