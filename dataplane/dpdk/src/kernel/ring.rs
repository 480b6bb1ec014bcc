//! A packet socket's receive ring (TPACKET_V2), which is read with no system call.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering};
use std::{io, ptr, slice};

use super::set_option;

const MIN_SLOTS: usize = 4096;
const BLOCK_SIZE: usize = 128 << 10;
/// More than the kernel puts before a frame: its header, the link address and padding.
const SLOT_OVERHEAD: usize = 128;
const LINK_ADDRESS_AT: usize = size_of::<libc::tpacket2_hdr>().next_multiple_of(16);

/// A frame in the ring.
pub(super) struct Slot<'a> {
    pub(super) bytes: &'a [u8],
    /// The frame was longer than a slot, so `bytes` is only its start.
    pub(super) is_cut: bool,
    pub(super) is_outgoing: bool,
    pub(super) checksum_verified: bool,
    /// The outer VLAN tag, which the kernel has taken out of `bytes`.
    pub(super) tag: Option<[u8; 4]>,
}

pub(super) struct Ring {
    map: *mut u8,
    blocks: usize,
    slot_size: usize,
    block: usize,
    offset: usize,
}

// SAFETY: the mapping has one owner, and is not tied to a thread.
unsafe impl Send for Ring {}

impl Ring {
    pub(super) fn new(socket: &OwnedFd, max_frame: usize) -> io::Result<Self> {
        let slot_size = (max_frame + SLOT_OVERHEAD).next_multiple_of(64).min(BLOCK_SIZE);
        let per_block = BLOCK_SIZE / slot_size;
        let blocks = MIN_SLOTS.div_ceil(per_block);
        let request = libc::tpacket_req {
            tp_block_size: BLOCK_SIZE as u32,
            tp_block_nr: blocks as u32,
            tp_frame_size: slot_size as u32,
            tp_frame_nr: (blocks * per_block) as u32,
        };
        let version = libc::tpacket_versions::TPACKET_V2 as i32;
        set_option(socket, libc::SOL_PACKET, libc::PACKET_VERSION, &version)?;
        set_option(socket, libc::SOL_PACKET, libc::PACKET_RX_RING, &request)?;
        let (len, access) = (blocks * BLOCK_SIZE, libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: a new mapping, at an address of the kernel's choosing.
        let map = unsafe { libc::mmap(ptr::null_mut(), len, access, libc::MAP_SHARED, socket.as_raw_fd(), 0) };
        if map == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        Ok(Self { map: map.cast(), blocks, slot_size, block: 0, offset: 0 })
    }

    /// The oldest frame, if there is one. It stays until `release`.
    #[inline]
    pub(super) fn peek(&self) -> Option<Slot<'_>> {
        let status = self.status().load(Ordering::Acquire);
        if status & libc::TP_STATUS_USER == 0 {
            return None;
        }
        // SAFETY: the kernel has filled this slot, keeps the frame inside it, and leaves it alone
        // until `release`, which cannot be called while the `Slot` borrows us.
        let (header, address, bytes) = unsafe {
            let header = self.slot().cast::<libc::tpacket2_hdr>().read();
            let address = self.slot().add(LINK_ADDRESS_AT).cast::<libc::sockaddr_ll>().read();
            let start = self.slot().add(header.tp_mac.into());
            (header, address, slice::from_raw_parts(start, header.tp_snaplen as usize))
        };
        let tag = u32::from(header.tp_vlan_tpid) << 16 | u32::from(header.tp_vlan_tci);
        Some(Slot {
            bytes,
            is_cut: header.tp_snaplen < header.tp_len,
            is_outgoing: address.sll_pkttype == libc::PACKET_OUTGOING,
            checksum_verified: status & libc::TP_STATUS_CSUM_VALID != 0,
            tag: (status & libc::TP_STATUS_VLAN_VALID != 0).then(|| tag.to_be_bytes()),
        })
    }

    /// Gives the slot that `peek` showed back to the kernel.
    #[inline]
    pub(super) fn release(&mut self) {
        self.status().store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.offset += self.slot_size;
        if self.offset + self.slot_size > BLOCK_SIZE {
            self.offset = 0;
            self.block = (self.block + 1) % self.blocks;
        }
    }

    fn slot(&self) -> *mut u8 {
        self.map.wrapping_add(self.block * BLOCK_SIZE + self.offset)
    }

    fn status(&self) -> &AtomicU32 {
        // SAFETY: a slot lies in the mapping, is aligned, and starts with its status word.
        unsafe { AtomicU32::from_ptr(self.slot().cast()) }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and nothing borrows it.
        unsafe { libc::munmap(self.map.cast(), self.blocks * BLOCK_SIZE) };
    }
}
