//! Flows by number.

use std::ops::{Index, IndexMut};

use bytemuck::Zeroable;
use ratewall_base::{Error, Table};

/// A flow's number in its worker's table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Zeroable)]
pub(crate) struct FlowId(pub(super) u32);

impl FlowId {
    /// It can be looked up, and is a free flow.
    pub(crate) const NONE: Self = Self(0);
}

impl From<u32> for FlowId {
    fn from(number: u32) -> Self {
        Self(number)
    }
}

impl From<FlowId> for u32 {
    fn from(id: FlowId) -> Self {
        id.0
    }
}

/// A stage's state for each flow. It takes memory only for the flows that write to it.
pub(crate) struct ByFlow<T>(Table<T>);

impl<T: Zeroable> ByFlow<T> {
    pub(crate) fn new(flows: usize) -> Result<Self, Error> {
        Table::new(flows + 1).map(Self)
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, id: FlowId) {
        self.0.prefetch(id.0 as usize);
    }
}

impl<T> Index<FlowId> for ByFlow<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, id: FlowId) -> &T {
        &self.0[id.0 as usize]
    }
}

impl<T> IndexMut<FlowId> for ByFlow<T> {
    #[inline(always)]
    fn index_mut(&mut self, id: FlowId) -> &mut T {
        &mut self.0[id.0 as usize]
    }
}

/// Goes round a table.
#[derive(Default)]
pub(crate) struct Cursor(u32);

impl Cursor {
    /// From 1 to `last`.
    #[inline]
    pub(crate) fn next(&mut self, last: u32) -> u32 {
        self.0 = if self.0 >= last { 1 } else { self.0 + 1 };
        self.0
    }
}
