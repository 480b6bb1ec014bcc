//! An owned packet buffer.

use std::ptr::NonNull;
use std::slice;

use ratewall_dpdk_sys as sys;

/// One frame in a DPDK buffer, which goes back to its pool on drop.
///
/// Its layout is that of `*mut rte_mbuf`, so a `Vec<Mbuf>` is the array that DPDK's bursts take.
#[repr(transparent)]
#[derive(Debug)]
pub struct Mbuf(NonNull<sys::rte_mbuf>);

// SAFETY: the buffer has one owner, and pools take buffers back from any thread.
unsafe impl Send for Mbuf {}

impl Mbuf {
    /// # Safety
    /// `raw` is null, or a valid mbuf that nothing else refers to.
    pub(crate) unsafe fn from_raw(raw: *mut sys::rte_mbuf) -> Option<Self> {
        NonNull::new(raw).map(Self)
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: an mbuf's data is `data_len` initialised bytes, which we own.
        unsafe { slice::from_raw_parts(self.data(), self.data_len()) }
    }

    #[inline]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`, and `self` is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.data(), self.data_len()) }
    }

    /// Shortens the frame to `len` bytes, if it is longer.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        if len < self.data_len() {
            // SAFETY: the frame only shrinks.
            unsafe { self.set_len(len) }
        }
    }

    /// Whether the port checked the TCP or UDP checksum and found it good, with no fault in the IP header's.
    #[inline]
    pub fn checksum_verified(&self) -> bool {
        // SAFETY: wrapper.h asserts the fields' sizes.
        let (flags, kind) =
            unsafe { (*self.field::<u64>(sys::RW_MBUF_OL_FLAGS), *self.field(sys::RW_MBUF_PACKET_TYPE)) };
        let kind: u32 = kind;
        // Some NICs report "good" for whatever they did not parse, or for a tunnel's payload.
        flags & (sys::RW_RX_L4_CKSUM_MASK | sys::RW_RX_IP_CKSUM_BAD) == sys::RW_RX_L4_CKSUM_GOOD
            && matches!(kind & sys::RW_PTYPE_L4_MASK, sys::RW_PTYPE_L4_TCP | sys::RW_PTYPE_L4_UDP)
    }

    /// Notes where a frame came in, in the place of the driver's port number and hash. `port` is under `u16::MAX`.
    #[doc(hidden)]
    #[inline]
    pub fn set_origin(&mut self, port: u16, note: u64) {
        // SAFETY: wrapper.h asserts the fields' sizes, and we own the mbuf.
        unsafe {
            *self.field(sys::RW_MBUF_PORT) = port;
            self.field::<u64>(sys::RW_MBUF_HASH).write_unaligned(note);
        }
    }

    /// What [`set_origin`](Self::set_origin) was given. `None` for a frame that we made.
    #[doc(hidden)]
    #[inline]
    pub fn origin(&self) -> Option<(u16, u64)> {
        // SAFETY: wrapper.h asserts the fields' sizes.
        let (port, note) =
            unsafe { (*self.field(sys::RW_MBUF_PORT), self.field::<u64>(sys::RW_MBUF_HASH).read_unaligned()) };
        (port != u16::MAX).then_some((port, note))
    }

    /// Moves the frame's start forwards, or back into the headroom. False if there is no room for that.
    #[inline]
    pub(crate) fn move_start(&mut self, by: isize) -> bool {
        // SAFETY: wrapper.h asserts the field's size.
        let start = usize::from(unsafe { *self.field::<u16>(sys::RW_MBUF_DATA_OFF) });
        let fits = |value: usize| u16::try_from(value).ok();
        let (start, len) =
            (start.checked_add_signed(by).and_then(fits), self.data_len().checked_add_signed(-by).and_then(fits));
        let (Some(start), Some(len)) = (start, len) else { return false };
        // SAFETY: the frame's end stays, and its start stays in the buffer. What is added is zeroed before it is read.
        unsafe {
            *self.field(sys::RW_MBUF_DATA_OFF) = start;
            self.data().write_bytes(0, by.min(0).unsigned_abs());
            self.set_len(len.into());
        }
        true
    }

    /// Frees all of `frames` in one call.
    #[inline]
    pub fn free_all(frames: &mut Vec<Self>) {
        let count = frames.len();
        if count > 0 {
            // SAFETY: the vector forgets the mbufs that DPDK frees; the layouts agree.
            unsafe {
                frames.set_len(0);
                sys::rte_pktmbuf_free_bulk(frames.as_mut_ptr().cast(), count as u32);
            }
        }
    }

    /// For UDP too: only `checksum_verified` reads the type.
    pub(crate) fn mark_checksum_verified(&mut self) {
        // SAFETY: wrapper.h asserts the fields' sizes, and we own the mbuf.
        unsafe {
            *self.field::<u64>(sys::RW_MBUF_OL_FLAGS) |= sys::RW_RX_L4_CKSUM_GOOD;
            *self.field(sys::RW_MBUF_PACKET_TYPE) = sys::RW_PTYPE_L4_TCP;
        }
    }

    /// Whether this is a single segment of at most `max_len` bytes.
    #[inline]
    pub(crate) fn is_whole(&self, max_len: usize) -> bool {
        // SAFETY: wrapper.h asserts the field's size.
        let len = unsafe { *self.field::<u32>(sys::RW_MBUF_PKT_LEN) } as usize;
        len == self.data_len() && len <= max_len
    }

    /// # Safety
    /// The first `len` bytes at `data` are inside the buffer and initialised.
    #[inline]
    pub(crate) unsafe fn set_len(&mut self, len: usize) {
        // SAFETY: wrapper.h asserts the fields' sizes, and we own the mbuf.
        unsafe {
            *self.field(sys::RW_MBUF_DATA_LEN) = len as u16;
            *self.field(sys::RW_MBUF_PKT_LEN) = len as u32;
        }
    }

    #[inline]
    pub(crate) fn data(&self) -> *mut u8 {
        // SAFETY: wrapper.h asserts the fields' sizes; `data_off` lies inside the buffer.
        unsafe {
            let buffer = *self.field::<*mut u8>(sys::RW_MBUF_BUF_ADDR);
            buffer.add(usize::from(*self.field::<u16>(sys::RW_MBUF_DATA_OFF)))
        }
    }

    #[inline]
    fn data_len(&self) -> usize {
        // SAFETY: wrapper.h asserts the field's size.
        usize::from(unsafe { *self.field::<u16>(sys::RW_MBUF_DATA_LEN) })
    }

    #[inline]
    fn field<T>(&self, offset: usize) -> *mut T {
        self.0.as_ptr().wrapping_byte_add(offset).cast()
    }
}

impl Drop for Mbuf {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: we own the mbuf, and its pool is never freed.
        unsafe { sys::rte_pktmbuf_free(self.0.as_ptr()) }
    }
}
