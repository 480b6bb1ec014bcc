//! Fixed-size tables, mapped once at start.
#![allow(unsafe_code)]

#[cfg(fuzzing)]
mod recycled;

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Index, IndexMut};

use bytemuck::Zeroable;
#[cfg(not(fuzzing))]
use memmap2::MmapRaw as Map;
#[cfg(fuzzing)]
use recycled::{Map, map};

use crate::Error;

const HUGEPAGE: usize = 2 << 20;

/// A zeroed array on transparent hugepages. The kernel gives it memory as it is first written,
/// on the NUMA node of the writer. Items are never dropped.
pub struct Table<T> {
    map: Map,
    len: usize,
    items: PhantomData<T>,
}

impl<T: Zeroable> Table<T> {
    pub fn new(len: usize) -> Result<Self, Error> {
        const { assert!(align_of::<T>() <= 4096 && !std::mem::needs_drop::<T>()) };
        let bytes = len.saturating_mul(size_of::<T>()).max(1);
        // The kernel aligns mappings of whole hugepages. It refuses a size that has saturated.
        let bytes = if bytes < HUGEPAGE / 2 { bytes } else { bytes.div_ceil(HUGEPAGE).saturating_mul(HUGEPAGE) };
        let map = map(bytes).map_err(|source| Error::Memory { megabytes: bytes >> 20, source })?;
        Ok(Self { map, len, items: PhantomData })
    }
}

#[cfg(not(fuzzing))]
fn map(bytes: usize) -> std::io::Result<Map> {
    let map = memmap2::MmapOptions::new().len(bytes).map_anon()?;
    // Where hugepages are switched off the table is slower, and no less right.
    let _ = map.advise(memmap2::Advice::HugePage);
    Ok(map.into())
}

impl<T> Table<T> {
    /// Needs no bounds check, since any address may be prefetched.
    #[inline(always)]
    pub fn prefetch(&self, index: usize) {
        prefetch(self.map.as_ptr().cast::<T>().wrapping_add(index));
    }
}

impl<T> Deref for Table<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: the map is page-aligned, ours alone, and holds `len` items, valid when zeroed.
        unsafe { std::slice::from_raw_parts(self.map.as_mut_ptr().cast(), self.len) }
    }
}

impl<T> DerefMut for Table<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and `&mut self` excludes other borrows.
        unsafe { std::slice::from_raw_parts_mut(self.map.as_mut_ptr().cast(), self.len) }
    }
}

/// A table whose items are handed out by number. Number 0 is never used, so it can mean "none".
pub struct Slab<T> {
    items: Table<T>,
    free: Table<u32>,
    free_len: usize,
    /// The highest number ever handed out.
    reached: u32,
}

impl<T: Zeroable> Slab<T> {
    pub fn new(capacity: usize) -> Result<Self, Error> {
        let capacity = capacity.min(u32::MAX as usize - 1);
        Ok(Self { items: Table::new(capacity + 1)?, free: Table::new(capacity)?, free_len: 0, reached: 0 })
    }
}

impl<T> Slab<T> {
    /// An unused item, as its last user left it.
    #[inline(always)]
    pub fn take(&mut self) -> Option<u32> {
        if self.free_len > 0 {
            self.free_len -= 1;
            return Some(self.free[self.free_len]);
        }
        (self.available() > 0).then(|| {
            self.reached += 1;
            self.reached
        })
    }

    #[inline]
    pub fn give_back(&mut self, number: u32) {
        self.free[self.free_len] = number;
        self.free_len += 1;
    }

    #[inline(always)]
    pub fn prefetch(&self, number: u32) {
        self.items.prefetch(number as usize);
    }

    pub fn used(&self) -> usize {
        self.reached as usize - self.free_len
    }

    pub fn available(&self) -> usize {
        self.free.len() - self.used()
    }

    /// No item above this number has ever been in use.
    pub fn reached(&self) -> u32 {
        self.reached
    }
}

impl<T> Index<u32> for Slab<T> {
    type Output = T;

    #[inline]
    fn index(&self, number: u32) -> &T {
        &self.items[number as usize]
    }
}

impl<T> IndexMut<u32> for Slab<T> {
    #[inline]
    fn index_mut(&mut self, number: u32) -> &mut T {
        &mut self.items[number as usize]
    }
}

/// Starts to bring the cache line where `item` begins closer.
#[inline(always)]
pub fn prefetch<T: ?Sized>(item: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch has no effect that the program can see, and every x86-64 has SSE.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(item.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = item;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_that_would_wrap_is_refused() {
        for len in [usize::MAX, usize::MAX / 8, usize::MAX / 8 - 1] {
            assert!(matches!(Table::<u64>::new(len), Err(Error::Memory { .. })));
        }
    }
}
