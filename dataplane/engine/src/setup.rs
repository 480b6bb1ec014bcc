//! What is fixed for an engine's whole life.

use ratewall_limits::TableSizes;

#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    pub workers: usize,
    /// For the box, as is `max_keys`.
    pub max_flows: usize,
    pub max_keys: usize,
    /// The frames that one worker may hold back: its share of the buffers.
    pub max_held: usize,
}

impl Sizes {
    pub(crate) fn tables(&self) -> TableSizes {
        TableSizes { workers: self.workers, max_flows: self.max_flows, max_keys: self.max_keys }
    }

    /// For reordering, shaping and delays. Each has its own, so that a flood of one kind cannot starve the others.
    pub(crate) fn held_frames(&self) -> [usize; 3] {
        let (reordered, shaped) = (self.max_held / 4, self.max_held / 2);
        [reordered, shaped, self.max_held - reordered - shaped]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Wire,
    /// Frames may be missing, cut short, or have unfinished checksums. Nothing is sent in answer,
    /// and the rest of a refused connection is dropped.
    Capture,
}
