//! Kernel interfaces as ports, through packet sockets that fill and drain mbufs.
//!
//! DPDK's own `net_af_packet` is no transparent wire: it turns an 802.1ad tag into 802.1Q, has
//! the kernel reassemble IPv4 fragments, cuts long frames unreported, and reads what the host
//! sends. `net_pcap` makes a system call per frame, and `net_af_xdp` needs root and small frames.

mod gro;
mod interface;
mod ring;
mod socket;

pub use crate::compat::*;
pub use gro::GroOffload;
pub use interface::Interface;
pub use socket::{Monitor, PacketSocket};

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

fn checked(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

fn open_socket(domain: c_int, kind: c_int) -> io::Result<OwnedFd> {
    // SAFETY: a descriptor that `socket` returns is new, and so ours.
    unsafe { Ok(OwnedFd::from_raw_fd(checked(libc::socket(domain, kind | libc::SOCK_CLOEXEC, 0))?)) }
}

fn set_option<T>(socket: &OwnedFd, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let (value, len) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel reads no more than `len` bytes of `value`.
    checked(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, len) }).map(drop)
}

/// Reads an option that is `N` 32-bit words.
fn get_option<const N: usize>(socket: &OwnedFd, level: c_int, name: c_int) -> io::Result<[u32; N]> {
    let mut words = [0; N];
    let mut len = size_of_val(&words) as libc::socklen_t;
    // SAFETY: the kernel writes no more than `len` bytes of `words`.
    checked(unsafe {
        let value = words.as_mut_ptr().cast();
        libc::getsockopt(socket.as_raw_fd(), level, name, value, &mut len)
    })?;
    Ok(words)
}
