//! Counts the heap that each connection holds, and gives freed heap back to the system.
//!
//! A peer decides how much HTTP and TLS keep, in ways that no library reports: decoded headers, trailers,
//! buffers that one byte pins. So it is measured where it is allocated.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

/// The system's allocator, with a word behind each block that names the account it is charged to.
/// Unless it is a program's `#[global_allocator]`, the proxy's memory budget counts nothing.
#[doc(hidden)]
pub struct CountingAllocator;

thread_local! {
    static CURRENT: Cell<Tag> = const { Cell::new(None) };
}

type Tag = Option<NonNull<Balance>>;

struct Balance {
    /// Of its blocks, and one more while its `Account` lives. Whoever takes it to zero frees it.
    bytes: AtomicUsize,
    total: Total,
}

/// The bytes of many accounts, also of those that have been dropped.
#[derive(Clone, Default)]
pub(crate) struct Total(Arc<AtomicUsize>);

impl Total {
    pub(crate) fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }
}

pub(crate) struct Account(NonNull<Balance>);

impl Account {
    pub(crate) fn new(total: &Total) -> Self {
        Self(uncounted(|| Box::leak(Box::new(Balance { bytes: 1.into(), total: total.clone() })).into()))
    }

    pub(crate) fn bytes(&self) -> usize {
        // SAFETY: our own count keeps the balance alive.
        unsafe { self.0.as_ref() }.bytes.load(Relaxed) - 1
    }

    /// What `act` allocates is charged here until it is freed, whoever frees or grows it.
    pub(crate) fn charge<T>(&self, act: impl FnOnce() -> T) -> T {
        with_tag(Some(self.0), act)
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        // SAFETY: this gives up the count that `new` took.
        unsafe { release(self.0, 1) }
    }
}

/// For tables that all connections share, whose growth is not the doing of the one that happens to cause it.
pub(crate) fn uncounted<T>(act: impl FnOnce() -> T) -> T {
    with_tag(None, act)
}

/// What a panic's hook keeps, such as the symbols for a backtrace, is no connection's, and would never be refunded.
#[inline]
fn current_tag() -> Tag {
    CURRENT.get().filter(|_| !std::thread::panicking())
}

fn with_tag<T>(tag: Tag, act: impl FnOnce() -> T) -> T {
    struct Restore(Tag);
    impl Drop for Restore {
        fn drop(&mut self) {
            CURRENT.set(self.0);
        }
    }
    let _also_on_a_panic = Restore(CURRENT.replace(tag));
    act()
}

/// # Safety
/// The caller must hold `count` of the balance's bytes, and gives them up.
unsafe fn release(balance: NonNull<Balance>, count: usize) {
    // SAFETY: the caller's count keeps it alive, and at zero nothing else points to it.
    unsafe {
        if balance.as_ref().bytes.fetch_sub(count, AcqRel) == count {
            drop(Box::from_raw(balance.as_ptr()));
        }
    }
}

/// Writes the tag of a block of `size` bytes, if it was allocated, and charges it.
///
/// # Safety
/// `block` must be null or have room for the tag, whose balance must be alive.
#[inline]
unsafe fn write_tag(block: *mut u8, size: usize, tag: Tag) -> *mut u8 {
    if !block.is_null() {
        // SAFETY: the caller's promises.
        unsafe {
            block.add(size).cast::<Tag>().write_unaligned(tag);
            if let Some(balance) = tag {
                balance.as_ref().bytes.fetch_add(size, Relaxed);
                balance.as_ref().total.0.fetch_add(size, Relaxed);
            }
        }
    }
    block
}

/// # Safety
/// A block of `size` bytes must have been tagged with `tag`, and not yet refunded.
#[inline]
unsafe fn refund(size: usize, tag: Tag) {
    if let Some(balance) = tag {
        // SAFETY: the block's bytes keep the balance alive until they are released.
        unsafe {
            balance.as_ref().total.0.fetch_sub(size, Relaxed);
            release(balance, size);
        }
    }
}

/// `None` if that is too large to be a layout.
#[inline]
fn with_room_for_tag(size: usize, layout: Layout) -> Option<Layout> {
    Layout::from_size_align(size + size_of::<Tag>(), layout.align()).ok()
}

// SAFETY: each block comes from `System` and goes back to it, with the same padded layout. Its tag lies behind the
// caller's bytes. The current tag is alive, since `Account::charge` borrows its account. No block is empty.
unsafe impl GlobalAlloc for CountingAllocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(padded) = with_room_for_tag(layout.size(), layout) else { return ptr::null_mut() };
        // SAFETY: as above.
        unsafe { write_tag(System.alloc(padded), layout.size(), current_tag()) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let Some(padded) = with_room_for_tag(layout.size(), layout) else { return ptr::null_mut() };
        // SAFETY: as above.
        unsafe { write_tag(System.alloc_zeroed(padded), layout.size(), current_tag()) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above. The padded layout was valid when the block was made.
        unsafe {
            refund(layout.size(), block.add(layout.size()).cast::<Tag>().read_unaligned());
            System.dealloc(block, with_room_for_tag(layout.size(), layout).unwrap_unchecked());
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let Some(padded) = with_room_for_tag(size, layout) else { return ptr::null_mut() };
        // SAFETY: as for `dealloc`. The old bytes are refunded last, so they keep the balance alive.
        unsafe {
            let tag = block.add(layout.size()).cast::<Tag>().read_unaligned();
            let old = with_room_for_tag(layout.size(), layout).unwrap_unchecked();
            let block = write_tag(System.realloc(block, old, padded.size()), size, tag);
            refund(layout.size(), tag.filter(|_| !block.is_null()));
            block
        }
    }
}

/// A block from the heap of each worker that has asked for a trim. `malloc_trim` leaves the free end of a thread's heap
/// alone. glibc gives that back only as it frees a block of 64 KiB or more there.
static TRIM_REQUESTS: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

pub(crate) fn ask_for_trim() {
    let block = Vec::with_capacity(64 << 10);
    TRIM_REQUESTS.lock().unwrap_or_else(PoisonError::into_inner).push(block);
}

/// For the start of the process. Left to itself, glibc raises its thresholds as large blocks are freed. Then the tables of
/// each new policy come from a heap, and the pages that they touched stay resident.
#[doc(hidden)]
pub fn tune_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: this takes no pointer, and locks what it changes.
    unsafe {
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 << 20);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
    }
}

/// Gives free heap back to the system, if a proxy has freed much of it. glibc would keep all that lies below a block in
/// use. It walks every thread's heap, so call it from one that forwards no packets.
#[doc(hidden)]
pub fn trim_heap() {
    let blocks = std::mem::take(&mut *TRIM_REQUESTS.lock().unwrap_or_else(PoisonError::into_inner));
    if !blocks.is_empty() {
        drop(blocks);
        #[cfg(target_env = "gnu")]
        // SAFETY: this takes no pointer, and locks what it changes.
        unsafe {
            libc::malloc_trim(0);
        }
    }
}

pub(crate) fn physical_memory() -> usize {
    // SAFETY: it only reads.
    let [pages, page] = [libc::_SC_PHYS_PAGES, libc::_SC_PAGESIZE].map(|name| unsafe { libc::sysconf(name) });
    usize::try_from(pages).map_or(usize::MAX, |pages| pages.saturating_mul(page as usize))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[global_allocator]
    static ALLOCATOR: CountingAllocator = CountingAllocator;

    #[test]
    fn a_block_stays_with_its_account_whoever_grows_or_frees_it() {
        let total = Total::default();
        let [first, second] = [(); 2].map(|()| Account::new(&total));
        let (mut block, _shared) = first.charge(|| (vec![7u8; 100], uncounted(|| vec![0u8; 50])));
        let zeros = second.charge(|| {
            block.reserve_exact(900);
            vec![0u8; 30]
        });
        assert_eq!([first.bytes(), second.bytes(), total.bytes()], [1_000, 30, 1_030]);
        assert_eq!((&block[..], &zeros[..]), (&[7; 100][..], &[0; 30][..]));
        drop((first, second, zeros));
        assert_eq!(total.bytes(), 1_000);
        std::thread::spawn(|| drop(block)).join().expect("no panic");
        assert_eq!((total.bytes(), Arc::strong_count(&total.0)), (0, 1));
    }
}
