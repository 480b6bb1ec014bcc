//! A packet socket that moves frames in batches, and says when the kernel received each.

#![allow(unsafe_code)]

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::time::Duration;
use std::{array, mem, ptr};

pub(crate) const BATCH: usize = 64;
/// Above the largest MTU that ratewall takes.
const LARGEST_FRAME: usize = 16_384;
/// A sender may let go of a whole window at once.
const BUFFER_BYTES: i32 = 64 << 20;

#[repr(C)]
struct Stamp(libc::cmsghdr, libc::timespec);

pub(crate) struct Port {
    socket: OwnedFd,
    buffers: Vec<u8>,
    unusable: u64,
}

fn checked(status: i32) -> io::Result<i32> {
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(status) }
}

fn message(part: &mut libc::iovec) -> libc::mmsghdr {
    // SAFETY: zeros are a valid mmsghdr.
    let mut message: libc::mmsghdr = unsafe { mem::zeroed() };
    (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (part, 1);
    message
}

impl Port {
    pub(crate) fn open(interface: &str) -> io::Result<Self> {
        let name = CString::new(interface)?;
        // SAFETY: the name is a live C string.
        let index = unsafe { libc::if_nametoindex(name.as_ptr()) };
        if index == 0 {
            return Err(io::Error::other(format!("there is no interface {interface:?}")));
        }
        // SAFETY: takes no pointer, and nothing else owns the new descriptor.
        let socket = unsafe {
            OwnedFd::from_raw_fd(checked(libc::socket(libc::AF_PACKET, libc::SOCK_RAW | libc::SOCK_CLOEXEC, 0))?)
        };
        let fd = socket.as_raw_fd();
        // SAFETY: the pointer is to a live value of the size given.
        let set = |option, value: i32| unsafe {
            checked(libc::setsockopt(fd, libc::SOL_SOCKET, option, (&raw const value).cast(), 4))
        };
        set(libc::SO_TIMESTAMPNS, 1)?;
        // Only real root may go past net.core.rmem_max.
        set(libc::SO_RCVBUFFORCE, BUFFER_BYTES).or_else(|_| set(libc::SO_RCVBUF, BUFFER_BYTES))?;
        // SAFETY: zeros are a valid sockaddr_ll, and the pointer is to a live one of the size given.
        checked(unsafe {
            let mut address: libc::sockaddr_ll = mem::zeroed();
            address.sll_family = libc::AF_PACKET as u16;
            address.sll_protocol = (libc::ETH_P_ALL as u16).to_be();
            address.sll_ifindex = index as i32;
            libc::bind(fd, (&raw const address).cast(), size_of_val(&address) as u32)
        })?;
        Ok(Self { socket, buffers: vec![0; BATCH * LARGEST_FRAME], unusable: 0 })
    }

    /// Gives `take` up to a batch of frames, each with its time since the Unix epoch, and says how many there were.
    pub(crate) fn receive(&mut self, mut take: impl FnMut(Duration, &[u8])) -> usize {
        let base = self.buffers.as_mut_ptr();
        let part = |n| libc::iovec { iov_base: base.wrapping_add(n * LARGEST_FRAME).cast(), iov_len: LARGEST_FRAME };
        let mut parts: [_; BATCH] = array::from_fn(part);
        // SAFETY: zeros are valid for both of a stamp's structs.
        let mut stamps: [Stamp; BATCH] = unsafe { mem::zeroed() };
        let mut messages = parts.each_mut().map(message);
        for (message, stamp) in messages.iter_mut().zip(&mut stamps) {
            message.msg_hdr.msg_control = ptr::from_mut(stamp).cast();
            message.msg_hdr.msg_controllen = size_of::<Stamp>() as _;
        }
        let fd = self.socket.as_raw_fd();
        // SAFETY: every message points to a buffer and a stamp of its own, of the sizes given, that outlive the call.
        let count =
            unsafe { libc::recvmmsg(fd, messages.as_mut_ptr(), BATCH as _, libc::MSG_DONTWAIT, ptr::null_mut()) };
        let count = usize::try_from(count).unwrap_or(0);
        let frames = messages.iter().zip(&stamps).zip(self.buffers.chunks(LARGEST_FRAME));
        for ((message, Stamp(_, time)), buffer) in frames.take(count) {
            if message.msg_hdr.msg_flags & libc::MSG_TRUNC == 0 {
                take(Duration::new(time.tv_sec as u64, time.tv_nsec as u32), &buffer[..message.msg_len as usize]);
            } else {
                self.unusable += 1;
            }
        }
        count
    }

    pub(crate) fn send(&mut self, frames: &[Vec<u8>]) {
        let part = |frame: &Vec<u8>| libc::iovec { iov_base: frame.as_ptr().cast_mut().cast(), iov_len: frame.len() };
        let mut parts: Vec<_> = frames.iter().map(part).collect();
        let mut messages: Vec<_> = parts.iter_mut().map(message).collect();
        let mut rest = &mut messages[..];
        while !rest.is_empty() {
            // SAFETY: every message points to a frame that outlives the call, and is only read.
            let sent = unsafe { libc::sendmmsg(self.socket.as_raw_fd(), rest.as_mut_ptr(), rest.len() as _, 0) };
            self.unusable += u64::from(sent < 1);
            rest = &mut rest[sent.max(1) as usize..];
        }
    }

    /// Frames that overran the socket, were too long, or could not be sent.
    pub(crate) fn missed(self) -> u64 {
        let mut stats = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let (fd, mut len) = (self.socket.as_raw_fd(), size_of_val(&stats) as u32);
        // SAFETY: the pointers are to live values, and `len` is the size of the first.
        unsafe {
            libc::getsockopt(fd, libc::SOL_PACKET, libc::PACKET_STATISTICS, (&raw mut stats).cast(), &raw mut len)
        };
        self.unusable + u64::from(stats.tp_drops)
    }
}

/// Returns when a port has a frame, or after `timeout`, which is under a second.
pub(crate) fn wait(ports: &[Port; 2], timeout: Duration) {
    let mut fds =
        ports.each_ref().map(|port| libc::pollfd { fd: port.socket.as_raw_fd(), events: libc::POLLIN, revents: 0 });
    let timeout = libc::timespec { tv_sec: 0, tv_nsec: timeout.subsec_nanos().into() };
    // SAFETY: the pointers are to live values, and there are two descriptors.
    unsafe { libc::ppoll(fds.as_mut_ptr(), 2, &raw const timeout, ptr::null()) };
}
