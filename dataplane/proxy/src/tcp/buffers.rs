//! Socket buffers. smoltcp's cannot grow, so each is mapped at full size and costs only the pages in use.
#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};
use smoltcp::iface::{SocketHandle, SocketSet};
use smoltcp::socket::tcp::{Socket, SocketBuffer};

use crate::runtime::heap::uncounted;

const SLOT: usize = 768 << 10;
const SLOTS_PER_MAPPING: usize = 64;
/// So many lightly used slots keep their pages for the next connection, which saves a system call.
const WARM_SLOTS: usize = 256;
const LIGHT_USE: usize = 64 << 10;
const FREED_AT_ONCE: usize = 64;

/// `SLOT` bytes of a mapping. No two overlap, and each is in the arena or with one socket.
struct Slot {
    mapping: Rc<MmapRaw>,
    offset: usize,
}

impl Slot {
    /// Gives its pages back to the system. Whatever they held reads as zeros.
    fn free_pages(&mut self) {
        // SAFETY: it stays mapped, and nothing is reading it, since we have `&mut self`.
        let _ = unsafe { self.mapping.unchecked_advise_range(UncheckedAdvice::DontNeed, self.offset, SLOT) };
    }
}

/// Mappings are never given up, since holes between them would count against `vm.max_map_count`.
#[derive(Default)]
pub(crate) struct Arena {
    /// Each with the bytes that its last connection touched.
    warm: RefCell<Vec<(Slot, usize)>>,
    warm_bytes: Cell<usize>,
    cold: RefCell<Vec<Slot>>,
    /// A slot has been taken since `reclaim`.
    is_in_demand: Cell<bool>,
}

impl Arena {
    /// In slots that no connection has.
    pub(crate) fn spare_bytes(&self) -> usize {
        self.warm_bytes.get()
    }

    /// Frees some of those, and says whether there were any.
    pub(crate) fn free_spare(&self) -> bool {
        let slots = std::iter::from_fn(|| self.take_warm()).take(FREED_AT_ONCE);
        slots.map(|slot| self.put_cold(slot)).count() > 0
    }

    pub(crate) fn reclaim(&self) {
        if !self.is_in_demand.take() {
            self.free_spare();
        }
    }

    fn take(&self) -> Option<Slot> {
        self.is_in_demand.set(true);
        self.take_warm().or_else(|| self.cold.borrow_mut().pop()).or_else(|| uncounted(|| self.grow()))
    }

    fn take_warm(&self) -> Option<Slot> {
        let (slot, touched) = self.warm.borrow_mut().pop()?;
        self.warm_bytes.set(self.warm_bytes.get() - touched);
        Some(slot)
    }

    fn put_cold(&self, mut slot: Slot) {
        slot.free_pages();
        uncounted(|| self.cold.borrow_mut().push(slot));
    }

    fn grow(&self) -> Option<Slot> {
        let mapping = MmapOptions::new().len(SLOT * SLOTS_PER_MAPPING).no_reserve_swap().map_anon().ok()?;
        // A huge page would make one byte in use cost 2 MB.
        let _ = mapping.advise(Advice::NoHugePage);
        let (mapping, mut cold) = (Rc::new(MmapRaw::from(mapping)), self.cold.borrow_mut());
        cold.extend((0..SLOTS_PER_MAPPING).map(|n| Slot { mapping: Rc::clone(&mapping), offset: n * SLOT }));
        cold.pop()
    }
}

/// One socket in a set of its own, since smoltcp walks the whole set for each packet.
pub(super) struct Buffered {
    /// Its buffers live only as long as we have `slot`, so no `&mut` to it may leave this file with that `'static`.
    set: SocketSet<'static>,
    handle: SocketHandle,
    /// No more than this many bytes of the buffers have been written since they were last freed.
    pub(super) touched: usize,
    /// Until `drop`.
    slot: Option<Slot>,
    arena: Rc<Arena>,
}

impl Buffered {
    pub(super) fn new(arena: &Rc<Arena>, [receiving, sending]: [usize; 2]) -> Option<Self> {
        let slot = (receiving + sending <= SLOT).then(|| arena.take()).flatten()?;
        let start = slot.mapping.as_mut_ptr().wrapping_add(slot.offset);
        // SAFETY: the slot is mapped, and is ours alone until `drop`. `with_set` lets no buffer out.
        let memory = unsafe { std::slice::from_raw_parts_mut(start, receiving + sending) };
        let (receiving, sending) = memory.split_at_mut(receiving);
        let mut set = SocketSet::new(Vec::with_capacity(1));
        let handle = set.add(Socket::new(SocketBuffer::new(receiving), SocketBuffer::new(sending)));
        // A warm slot comes with pages.
        Some(Self { set, handle, touched: 1, slot: Some(slot), arena: Rc::clone(arena) })
    }

    pub(super) fn set(&self) -> &SocketSet<'static> {
        &self.set
    }

    pub(super) fn socket(&self) -> &Socket<'_> {
        self.set.get::<Socket<'static>>(self.handle)
    }

    /// `act` must work for any lifetime of the buffers, so it can neither keep one nor swap it into another socket.
    pub(super) fn with_set<T>(&mut self, act: impl for<'buffers> FnOnce(&mut SocketSet<'buffers>) -> T) -> T {
        act(&mut self.set)
    }

    pub(super) fn with_socket<T>(&mut self, act: impl FnOnce(&mut Socket<'_>) -> T) -> T {
        let handle = self.handle;
        self.with_set(|set| act(set.get_mut(handle)))
    }

    pub(super) fn free_pages(&mut self) {
        self.touched = 0;
        self.slot.iter_mut().for_each(Slot::free_pages);
    }
}

impl Drop for Buffered {
    fn drop(&mut self) {
        let (arena, Some(slot)) = (&self.arena, self.slot.take()) else { return };
        if self.touched <= LIGHT_USE && arena.warm.borrow().len() < WARM_SLOTS {
            arena.warm_bytes.set(arena.warm_bytes.get() + self.touched);
            return uncounted(|| arena.warm.borrow_mut().push((slot, self.touched)));
        }
        arena.put_cold(slot);
    }
}
