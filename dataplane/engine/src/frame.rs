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
