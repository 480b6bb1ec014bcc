//! What the poll loop needs of a port, and the live ports that provide it.

mod bond;
mod group;
mod links;
mod monitor;
mod pairs;
mod sides;
mod spread;
mod stations;

use ratewall_dpdk::kernel::PacketSocket;
use ratewall_dpdk::{Mbuf, RxQueue, TxQueue};
use ratewall_engine::{DropReason, Frame};

pub(crate) use self::monitor::{PortHandle, PortMonitor};
pub(crate) use self::sides::{Ports, SidePorts, StartedPort};

/// One worker's share of a port. No call may block.
pub trait Port: Send + 'static {
    type Frame: Frame;

    /// Appends a burst, if one has arrived. Returns how many frames were dropped as too long.
    fn receive(&mut self, frames: &mut Vec<Self::Frame>) -> usize;

    /// Takes frames from the front for as long as there is progress, and leaves the rest.
    fn send(&mut self, frames: &mut Vec<Self::Frame>) -> Sent;

    /// False where the port has too few queues for this worker to have one; another worker then
    /// sends for it.
    fn can_send(&self) -> bool {
        true
    }

    /// Called about every millisecond or more often, with nanoseconds since the start. Sends what is due of the
    /// port's own frames, and hands in its counts.
    #[doc(hidden)]
    fn tend(&mut self, _now: u64) -> Option<Tally> {
        None
    }

    /// Frees all of `frames`.
    fn free(frames: &mut Vec<Self::Frame>) {
        frames.clear();
    }
}

/// What became of the frames that a port took.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sent {
    pub frames: usize,
    /// Dropped, and not among `frames`.
    pub too_long: usize,
}

/// The frames that a port took in, made or dropped by itself, which no other count has.
#[doc(hidden)]
#[derive(Debug, Default)]
pub struct Tally {
    pub(crate) received: usize,
    pub(crate) generated: usize,
    pub(crate) sent: usize,
    inactive_member: usize,
    lacp: usize,
    no_link: usize,
    no_buffer: usize,
    tx_full: usize,
}

impl Tally {
    pub(crate) fn dropped(&self) -> [(DropReason, usize); 5] {
        [
            (DropReason::InactiveMember, self.inactive_member),
            (DropReason::Lacp, self.lacp),
            (DropReason::NoLink, self.no_link),
            (DropReason::NoBuffer, self.no_buffer),
            (DropReason::TxFull, self.tx_full),
        ]
    }
}

pub(crate) enum LivePort {
    Device {
        rx: Vec<RxQueue>,
        tx: Option<TxQueue>,
    },
    Kernel(PacketSocket),
    Pairs(Box<pairs::Pairs>),
    Bond(Box<bond::Bond>),
    /// The inside of a one-arm box.
    Absent,
}

impl Port for LivePort {
    type Frame = Mbuf;

    #[inline]
    fn receive(&mut self, frames: &mut Vec<Mbuf>) -> usize {
        match self {
            Self::Device { rx, .. } => rx.iter_mut().map(|queue| queue.receive(frames)).sum(),
            Self::Kernel(socket) => socket.receive(frames),
            Self::Pairs(pairs) => pairs.receive(frames),
            Self::Bond(bond) => bond.receive(frames),
            Self::Absent => 0,
        }
    }

    #[inline]
    fn send(&mut self, frames: &mut Vec<Mbuf>) -> Sent {
        let (frames, too_long) = match self {
            Self::Device { tx, .. } => (tx.as_mut().map_or(0, |queue| queue.send(frames)), 0),
            Self::Kernel(socket) => socket.send(frames),
            Self::Pairs(pairs) => return pairs.send(frames),
            Self::Bond(bond) => return bond.send(frames),
            Self::Absent => (0, 0),
        };
        Sent { frames, too_long }
    }

    fn can_send(&self) -> bool {
        match self {
            Self::Device { tx, .. } => tx.is_some(),
            Self::Pairs(pairs) => pairs.group.can_send(),
            Self::Bond(bond) => bond.group.can_send(),
            Self::Kernel(_) | Self::Absent => true,
        }
    }

    fn tend(&mut self, now: u64) -> Option<Tally> {
        match self {
            Self::Pairs(pairs) => Some(pairs.tend(now)),
            Self::Bond(bond) => Some(bond.tend(now)),
            Self::Device { .. } | Self::Kernel(_) | Self::Absent => None,
        }
    }

    #[inline]
    fn free(frames: &mut Vec<Mbuf>) {
        Mbuf::free_all(frames);
    }
}
