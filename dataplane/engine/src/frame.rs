//! What the engine takes in and gives out.

use crate::wire::Ports;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Side {
    Outside = 0,
    Inside = 1,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Outside, Self::Inside];

    #[inline]
    pub fn other(self) -> Self {
        match self {
            Self::Outside => Self::Inside,
            Self::Inside => Self::Outside,
        }
    }
}

/// One contiguous Ethernet frame. Dropping it frees it.
pub trait Frame: Sized + Send {
    fn bytes(&self) -> &[u8];
    fn bytes_mut(&mut self) -> &mut [u8];
    fn truncate(&mut self, len: usize);

    /// Whether the port found its IP and TCP checksums good.
    fn checksum_verified(&self) -> bool {
        false
    }
}

pub trait FramePool {
    type Frame: Frame;

    /// A new frame with a copy of `bytes`, if there is one to be had.
    fn frame(&mut self, bytes: &[u8]) -> Option<Self::Frame>;
}

impl Frame for Vec<u8> {
    #[inline]
    fn bytes(&self) -> &[u8] {
        self
    }

    #[inline]
    fn bytes_mut(&mut self) -> &mut [u8] {
        self
    }

    fn truncate(&mut self, len: usize) {
        Vec::truncate(self, len);
    }
}

/// Frames on the heap, for replay and tests.
#[derive(Clone, Copy, Debug, Default)]
pub struct HeapPool;

impl FramePool for HeapPool {
    type Frame = Vec<u8>;

    fn frame(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        Some(bytes.to_vec())
    }
}

/// A frame on its way to the worker that owns its flow.
pub struct Handoff<F> {
    pub(crate) frame: F,
    pub(crate) from: Side,
    pub(crate) worker: u8,
    /// For a fragment, the ports that its datagram's first fragment showed.
    pub(crate) ports: Option<Ports>,
}

impl<F> Handoff<F> {
    pub fn worker(&self) -> usize {
        self.worker.into()
    }
}

/// To be drained after each call into the engine.
pub struct Output<F> {
    /// By the side to send them on.
    pub to: [Vec<F>; 2],
    pub handoffs: Vec<Handoff<F>>,
    /// Counted as dropped already, and left to be freed in bulk.
    pub discarded: Vec<F>,
}

impl<F> Output<F> {
    pub(crate) fn with_capacity(frames: usize) -> Self {
        let list = || Vec::with_capacity(frames);
        Self { to: [list(), list()], handoffs: Vec::with_capacity(frames), discarded: list() }
    }
}
