//! Socket buffers. smoltcp's cannot grow, so each is mapped at full size and costs only the pages in use.
#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::ptr::{self, NonNull};
use std::rc::Rc;

use smoltcp::iface::{SocketHandle, SocketSet};
use smoltcp::socket::tcp::{Socket, SocketBuffer};

use crate::heap::uncounted;

const SLOT: usize = 768 << 10;
const SLOTS_PER_MAPPING: usize = 64;
/// So many lightly used slots keep their pages for the next connection, which saves a system call.
const WARM_SLOTS: usize = 256;
const LIGHT_USE: usize = 64 << 10;
const FREED_AT_ONCE: usize = 64;

/// Mappings are never given up, since holes between them would count against `vm.max_map_count`.
#[derive(Default)]
pub(crate) struct Arena {
    mappings: RefCell<Vec<NonNull<u8>>>,
    /// Each with the bytes that its last connection touched.
    warm: RefCell<Vec<(NonNull<u8>, usize)>>,
    warm_bytes: Cell<usize>,
    cold: RefCell<Vec<NonNull<u8>>>,
    /// A slot has been taken since `tend`.
    is_in_demand: Cell<bool>,
}

/// Gives a slot's pages back to the system. Whatever they held reads as zeros.
///
/// # Safety
/// Nothing may be reading the slot.
unsafe fn free_pages(slot: NonNull<u8>) {
    // SAFETY: the slot stays mapped.
    unsafe { libc::madvise(slot.as_ptr().cast(), SLOT, libc::MADV_DONTNEED) };
}

impl Arena {
    /// In slots that no connection has.
    pub(crate) fn spare_bytes(&self) -> usize {
        self.warm_bytes.get()
    }

    /// Frees some of those, and says whether there were any.
    pub(crate) fn free_spare(&self) -> bool {
        let slots = std::iter::from_fn(|| self.take_warm()).take(FREED_AT_ONCE);
        // SAFETY: no socket has a warm slot.
        slots.map(|slot| unsafe { self.put_cold(slot) }).count() > 0
    }

    pub(crate) fn tend(&self) {
        if !self.is_in_demand.take() {
            self.free_spare();
        }
    }

    fn take(&self) -> Option<NonNull<u8>> {
        self.is_in_demand.set(true);
        self.take_warm().or_else(|| self.cold.borrow_mut().pop()).or_else(|| uncounted(|| self.grow()))
    }

    fn take_warm(&self) -> Option<NonNull<u8>> {
        let (slot, touched) = self.warm.borrow_mut().pop()?;
        self.warm_bytes.set(self.warm_bytes.get() - touched);
        Some(slot)
    }

    /// # Safety
    /// Nothing may use the slot any more.
    unsafe fn put_cold(&self, slot: NonNull<u8>) {
        // SAFETY: the caller's promise.
        unsafe { free_pages(slot) };
        uncounted(|| self.cold.borrow_mut().push(slot));
    }

    fn grow(&self) -> Option<NonNull<u8>> {
        let (access, kind) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE);
        // SAFETY: a new anonymous mapping touches no memory that is in use.
        let start = unsafe { libc::mmap(ptr::null_mut(), SLOT * SLOTS_PER_MAPPING, access, kind, -1, 0) };
        let first = NonNull::new(start.cast::<u8>()).filter(|_| start != libc::MAP_FAILED)?;
        // SAFETY: advice on our own mapping. A huge page would make one byte in use cost 2 MB.
        unsafe { libc::madvise(start, SLOT * SLOTS_PER_MAPPING, libc::MADV_NOHUGEPAGE) };
        // SAFETY: each slot lies within the mapping.
        self.cold.borrow_mut().extend((1..SLOTS_PER_MAPPING).map(|slot| unsafe { first.add(slot * SLOT) }));
        self.mappings.borrow_mut().push(first);
        Some(first)
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        for start in self.mappings.get_mut() {
            // SAFETY: every socket holds the arena, so none is left.
            unsafe { libc::munmap(start.as_ptr().cast(), SLOT * SLOTS_PER_MAPPING) };
        }
    }
}

/// One socket in a set of its own, since smoltcp walks the whole set for each packet.
pub(super) struct Buffered {
    /// Its socket must not be moved out: the buffers go with `self`.
    pub(super) set: SocketSet<'static>,
    handle: SocketHandle,
    /// No more than this many bytes of the buffers have been written since they were last freed.
    pub(super) touched: usize,
    slot: NonNull<u8>,
    arena: Rc<Arena>,
}

impl Buffered {
    pub(super) fn new(arena: &Rc<Arena>, [receiving, sending]: [usize; 2]) -> Option<Self> {
        let slot = (receiving + sending <= SLOT).then(|| arena.take()).flatten()?;
        // SAFETY: the slot is mapped, and is ours alone until `drop` gives it back.
        let memory = unsafe { std::slice::from_raw_parts_mut(slot.as_ptr(), receiving + sending) };
        let (receiving, sending) = memory.split_at_mut(receiving);
        let mut set = SocketSet::new(Vec::with_capacity(1));
        let handle = set.add(Socket::new(SocketBuffer::new(receiving), SocketBuffer::new(sending)));
        // A warm slot comes with pages.
        Some(Self { set, handle, touched: 1, slot, arena: Rc::clone(arena) })
    }

    pub(super) fn socket(&mut self) -> &mut Socket<'static> {
        self.set.get_mut(self.handle)
    }

    pub(super) fn free_pages(&mut self) {
        self.touched = 0;
        // SAFETY: nothing is reading it, since we have `&mut self`.
        unsafe { free_pages(self.slot) };
    }
}

impl Drop for Buffered {
    fn drop(&mut self) {
        let arena = &self.arena;
        if self.touched <= LIGHT_USE && arena.warm.borrow().len() < WARM_SLOTS {
            arena.warm_bytes.set(arena.warm_bytes.get() + self.touched);
            return uncounted(|| arena.warm.borrow_mut().push((self.slot, self.touched)));
        }
        // SAFETY: the socket goes with us.
        unsafe { arena.put_cold(self.slot) };
    }
}
