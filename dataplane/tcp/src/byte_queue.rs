//! A stream's bytes, in chunks that are allocated as they fill and freed as they empty. So an idle connection holds
//! none, and a large buffer is never copied to make it grow.

use std::collections::VecDeque;

use crate::Range;

/// No segment is longer, so one lies in at most two chunks.
pub(crate) const CHUNK: usize = 16 << 10;
/// An empty queue keeps a list with room for this many.
const KEPT_SLOTS: usize = 4;

#[derive(Default)]
pub(crate) struct ByteQueue {
    /// Each stands for `CHUNK` offsets, and is as long as it has been written.
    chunks: VecDeque<Vec<u8>>,
    /// The offset at which the first begins.
    base: u64,
}

impl ByteQueue {
    fn locate(&self, offset: u64) -> (usize, usize) {
        let distance = (offset - self.base) as usize;
        (distance / CHUNK, distance % CHUNK)
    }

    /// It may leave a gap, which takes no chunks.
    pub(crate) fn write(&mut self, offset: u64, mut data: &[u8]) {
        let (mut index, mut at) = self.locate(offset);
        while !data.is_empty() {
            if self.chunks.len() <= index {
                self.chunks.resize_with(index + 1, Vec::new);
            }
            let (part, rest) = data.split_at(data.len().min(CHUNK - at));
            let (chunk, end) = (&mut self.chunks[index], at + part.len());
            if chunk.capacity() < end {
                // Most messages are short, and get no more than they need.
                let capacity = if index == 0 { end.max(2 * chunk.capacity()).min(CHUNK) } else { CHUNK };
                chunk.reserve_exact(capacity - chunk.len());
            }
            if chunk.len() == at {
                chunk.extend_from_slice(part);
            } else {
                chunk.resize(chunk.len().max(end), 0);
                chunk[at..end].copy_from_slice(part);
            }
            (index, at, data) = (index + 1, 0, rest);
        }
    }

    /// The start of `range`, which must have been written: as much as lies in two chunks.
    pub(crate) fn read(&self, range: Range) -> [&[u8]; 2] {
        if range.is_empty() {
            return [&[], &[]];
        }
        let ((index, at), len) = (self.locate(range.start), (range.end - range.start) as usize);
        let first = &self.chunks[index][at..CHUNK.min(at + len)];
        let rest = (len - first.len()).min(CHUNK);
        [first, if rest == 0 { &[] } else { &self.chunks[index + 1][..rest] }]
    }

    /// Frees what lies before `offset`.
    pub(crate) fn release(&mut self, offset: u64) {
        let (index, at) = self.locate(offset);
        if self.chunks.back().is_none_or(|last| (index, at) >= (self.chunks.len() - 1, last.len())) {
            self.chunks.clear();
            self.chunks.shrink_to(KEPT_SLOTS);
            self.base = offset;
        } else {
            self.chunks.drain(..index);
            self.base += (index * CHUNK) as u64;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_agrees_with_a_flat_array(steps in prop::collection::vec((0..3usize, 0..40_000usize, 1..20_000usize), 0..20)) {
            let (mut queue, mut flat, mut start) = (ByteQueue::default(), Vec::<Option<u8>>::new(), 0);
            for (step, (kind, gap, len)) in steps.into_iter().enumerate() {
                let offset = start + if kind == 0 { gap } else { 0 };
                let data: Vec<u8> = (0..len).map(|n| (n + step) as u8).collect();
                queue.write(offset as u64, &data);
                flat.resize(flat.len().max(offset + len), None);
                flat[offset..].iter_mut().zip(data).for_each(|(slot, byte)| *slot = Some(byte));
                let whole: Vec<u8> = flat[start..].iter().map_while(|&byte| byte).collect();
                let read = queue.read(start as u64..(start + whole.len()) as u64).concat();
                prop_assert!(whole.starts_with(&read) && read.len() >= whole.len().min(CHUNK));
                start += if kind == 1 { whole.len() } else { whole.len().min(gap) };
                queue.release(start as u64);
                prop_assert_eq!(queue.chunks.is_empty(), start == flat.len());
            }
        }
    }
}
