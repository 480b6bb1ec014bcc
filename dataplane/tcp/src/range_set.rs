//! A set of offsets, as ranges that neither overlap nor touch.

use std::collections::BTreeMap;

use crate::Range;

#[derive(Default)]
pub(crate) struct RangeSet {
    /// From each one's end to its start.
    ranges: BTreeMap<u64, u64>,
    bytes: u64,
}

impl RangeSet {
    pub(crate) fn count(&self) -> usize {
        self.ranges.len()
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(crate) fn first(&self) -> Option<Range> {
        self.ranges.first_key_value().map(|(&end, &start)| start..end)
    }

    pub(crate) fn end(&self) -> Option<u64> {
        self.ranges.last_key_value().map(|(&end, _)| end)
    }

    pub(crate) fn containing(&self, offset: u64) -> Option<Range> {
        self.first_reaching(offset + 1).filter(|range| range.start <= offset)
    }

    /// Whether inserting `range` would add none to the count.
    pub(crate) fn touches(&self, range: &Range) -> bool {
        self.first_reaching(range.start).is_some_and(|found| found.start <= range.end)
    }

    fn first_reaching(&self, end: u64) -> Option<Range> {
        self.ranges.range(end..).next().map(|(&end, &start)| start..end)
    }

    pub(crate) fn insert(&mut self, mut range: Range) {
        while let Some(found) = self.first_reaching(range.start).filter(|found| found.start <= range.end) {
            self.take(&found);
            range = range.start.min(found.start)..range.end.max(found.end);
        }
        self.put(range);
    }

    /// Says how many offsets that took out.
    pub(crate) fn remove(&mut self, range: &Range) -> u64 {
        let before = self.bytes;
        while !range.is_empty()
            && let Some(found) = self.first_reaching(range.start + 1).filter(|found| found.start < range.end)
        {
            self.take(&found);
            self.put(found.start..range.start);
            self.put(range.end..found.end);
        }
        before - self.bytes
    }

    fn take(&mut self, range: &Range) {
        self.ranges.remove(&range.end);
        self.bytes -= range.end - range.start;
    }

    fn put(&mut self, range: Range) {
        if !range.is_empty() {
            self.ranges.insert(range.end, range.start);
            self.bytes += range.end - range.start;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_agrees_with_a_bitmap(steps in prop::collection::vec((any::<bool>(), 0..50u64, 0..12u64), 0..40)) {
            let (mut set, mut bitmap) = (RangeSet::default(), 0u64);
            for (is_insert, start, len) in steps {
                let bits = ((1 << len) - 1) << start;
                if is_insert {
                    set.insert(start..start + len);
                    bitmap |= bits;
                } else {
                    prop_assert_eq!(set.remove(&(start..start + len)), u64::from((bitmap & bits).count_ones()));
                    bitmap &= !bits;
                }
                prop_assert!((0..64).all(|offset| set.containing(offset).is_some() == (bitmap >> offset & 1 == 1)));
                prop_assert_eq!(set.count() as u32, (bitmap & !(bitmap << 1)).count_ones());
                prop_assert_eq!(set.bytes(), u64::from(bitmap.count_ones()));
            }
        }
    }
}
