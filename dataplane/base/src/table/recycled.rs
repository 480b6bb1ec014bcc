//! Tables' memory under a fuzzer, which makes new engines for each input. Mapping it afresh would take most of the time.

use std::cell::RefCell;
use std::io;
use std::ops::Deref;

use memmap2::{MmapOptions, MmapRaw, UncheckedAdvice};

/// Longer maps are mostly untouched, so the kernel clears them sooner than we could.
const MOST_CLEARED_BY_HAND: usize = 128 << 10;

thread_local! {
    /// All zeros.
    static SPARE: RefCell<Vec<MmapRaw>> = const { RefCell::new(Vec::new()) };
}

pub(super) struct Map(Option<MmapRaw>);

pub(super) fn map(bytes: usize) -> io::Result<Map> {
    let spare =
        SPARE.with_borrow_mut(|all| all.iter().position(|map| map.len() == bytes).map(|at| all.swap_remove(at)));
    let map = spare.map_or_else(|| MmapOptions::new().len(bytes).map_anon().map(MmapRaw::from), Ok)?;
    Ok(Map(Some(map)))
}

impl Deref for Map {
    type Target = MmapRaw;

    #[inline]
    fn deref(&self) -> &MmapRaw {
        self.0.as_ref().expect("it is only taken by `drop`")
    }
}

impl Drop for Map {
    fn drop(&mut self) {
        let Some(map) = self.0.take() else { return };
        // SAFETY: the map is private, anonymous and writable, and nothing borrows from its table any more.
        unsafe {
            if map.len() <= MOST_CLEARED_BY_HAND || map.unchecked_advise(UncheckedAdvice::DontNeed).is_err() {
                map.as_mut_ptr().write_bytes(0, map.len());
            }
        }
        // A thread that is ending unmaps it instead.
        let _ = SPARE.try_with(|all| all.borrow_mut().push(map));
    }
}
