//! A set of small numbers that is cleared in the time that it took to fill, and never allocates.

pub(crate) struct Set {
    list: Vec<u32>,
    flags: Vec<bool>,
}

impl Set {
    /// For the numbers below `end`.
    pub(super) fn new(end: usize) -> Self {
        Self { list: Vec::with_capacity(end), flags: vec![false; end] }
    }

    /// Whether it is new.
    #[inline(always)]
    pub(super) fn insert(&mut self, number: u32) -> bool {
        let is_new = !std::mem::replace(&mut self.flags[number as usize], true);
        if is_new {
            self.list.push(number);
        }
        is_new
    }

    #[inline]
    pub(crate) fn contains(&self, number: u32) -> bool {
        self.flags[number as usize]
    }

    /// In the order of insertion.
    #[inline]
    pub(crate) fn as_slice(&self) -> &[u32] {
        &self.list
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        while let Some(number) = self.list.pop() {
            self.flags[number as usize] = false;
        }
    }
}
