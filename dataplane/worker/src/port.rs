//! What the poll loop needs of a port, and the live ports that provide it.

mod links;
mod monitor;

use ratewall_dpdk::kernel::PacketSocket;
use ratewall_dpdk::{Mbuf, RxQueue, TxQueue};
use ratewall_engine::Frame;

pub(crate) use self::monitor::{PortHandle, PortMonitor, Ports};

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

pub(crate) enum LivePort {
    Device { rx: Vec<RxQueue>, tx: Option<TxQueue> },
    Kernel(PacketSocket),
}

impl Port for LivePort {
    type Frame = Mbuf;

    #[inline]
    fn receive(&mut self, frames: &mut Vec<Mbuf>) -> usize {
        match self {
            Self::Device { rx, .. } => rx.iter_mut().map(|queue| queue.receive(frames)).sum(),
            Self::Kernel(socket) => socket.receive(frames),
        }
    }

    #[inline]
    fn send(&mut self, frames: &mut Vec<Mbuf>) -> Sent {
        let (frames, too_long) = match self {
            Self::Device { tx, .. } => (tx.as_mut().map_or(0, |queue| queue.send(frames)), 0),
            Self::Kernel(socket) => socket.send(frames),
        };
        Sent { frames, too_long }
    }

    fn can_send(&self) -> bool {
        !matches!(self, Self::Device { tx: None, .. })
    }

    #[inline]
    fn free(frames: &mut Vec<Mbuf>) {
        Mbuf::free_all(frames);
    }
}
