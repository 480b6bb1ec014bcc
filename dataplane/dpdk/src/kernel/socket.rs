//! One worker's queue pair on a kernel interface.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::{io, mem, ptr};

use libc::{SOL_PACKET, SOL_SOCKET};

use super::ring::Ring;
use super::{Interface, checked, get_option, open_socket, set_option};
use crate::{MAX_BURST, Mbuf, Mempool};

const MAC_ADDRESSES: usize = 12;
const SEND_BUFFER: i32 = 4 << 20;

pub struct PacketSocket {
    socket: Arc<OwnedFd>,
    /// `None` where it only sends.
    ring: Option<Ring>,
    pool: Mempool,
    max_frame: usize,
}

impl PacketSocket {
    /// Opens `count` sockets among which the kernel shares the interface's flows. The interface
    /// is promiscuous until they close, however the process ends.
    pub fn open(
        interface: &Interface,
        count: usize,
        max_frame: usize,
        pool: Mempool,
    ) -> io::Result<(Vec<Self>, Monitor)> {
        let max_frame = max_frame.min(pool.room());
        let mut sockets = Vec::new();
        let mut group = None;
        for _ in 0..count {
            let socket = open_socket(libc::AF_PACKET, libc::SOCK_RAW)?;
            let mut ring = Ring::new(&socket, max_frame)?;
            attach(&socket, interface, libc::ETH_P_ALL as u16)?;
            if count > 1 {
                group = Some(join_group(&socket, group)?);
                // Until it joined, this socket got copies of the others' frames.
                while ring.peek().is_some() {
                    ring.release();
                }
            }
            sockets.push(Self { socket: Arc::new(socket), ring: Some(ring), pool, max_frame });
        }
        let watched = sockets.iter().map(|each| Arc::clone(&each.socket)).collect();
        Ok((sockets, Monitor { sockets: watched, missed: 0 }))
    }

    /// Opens one more, which receives nothing.
    #[doc(hidden)]
    pub fn open_sender(interface: &Interface, pool: Mempool, monitor: &mut Monitor) -> io::Result<Self> {
        let socket = Arc::new(open_socket(libc::AF_PACKET, libc::SOCK_RAW)?);
        attach(&socket, interface, 0)?;
        monitor.sockets.push(Arc::clone(&socket));
        Ok(Self { socket, ring: None, pool, max_frame: 0 })
    }

    /// Appends up to a burst of whole frames. Returns how many more were dropped as too long.
    #[inline]
    pub fn receive(&mut self, frames: &mut Vec<Mbuf>) -> usize {
        let Some(ring) = &mut self.ring else { return 0 };
        let mut too_long = 0;
        for _ in 0..MAX_BURST {
            let Some(slot) = ring.peek() else { break };
            let tag = slot.tag.as_ref().map_or(&[][..], |tag| tag);
            if slot.is_outgoing {
                // The host's own traffic: it is already on its way.
            } else if slot.is_cut || slot.bytes.len() + tag.len() > self.max_frame {
                too_long += 1;
            } else {
                let (addresses, rest) = slot.bytes.split_at(MAC_ADDRESSES.min(slot.bytes.len()));
                // With no mbuf free, the frame waits in the ring.
                let Some(mut frame) = self.pool.join(&[addresses, tag, rest]) else { break };
                if slot.checksum_verified {
                    frame.mark_checksum_verified();
                }
                frames.push(frame);
            }
            ring.release();
        }
        too_long
    }

    /// Takes frames from the front for as long as the kernel accepts any. Returns how many were
    /// sent, and how many were dropped as too long for the interface.
    pub fn send(&mut self, frames: &mut Vec<Mbuf>) -> (usize, usize) {
        let (mut sent, mut too_long) = (0, 0);
        while sent + too_long < frames.len() {
            match self.send_burst(&frames[sent + too_long..]) {
                Ok(count @ 1..) => sent += count,
                Err(error) if error.raw_os_error() == Some(libc::EMSGSIZE) => too_long += 1,
                _ => break,
            }
        }
        if sent + too_long == frames.len() {
            Mbuf::free_all(frames);
        } else {
            frames.drain(..sent + too_long);
        }
        (sent, too_long)
    }

    fn send_burst(&self, frames: &[Mbuf]) -> io::Result<usize> {
        let count = frames.len().min(MAX_BURST);
        // SAFETY: all zeroes is valid for both arrays. The first `count` messages each point at
        // one frame's bytes, which outlive the call and which the kernel only reads.
        let sent = unsafe {
            let mut parts: [libc::iovec; MAX_BURST] = mem::zeroed();
            let mut messages: [libc::mmsghdr; MAX_BURST] = mem::zeroed();
            for ((frame, part), message) in frames.iter().zip(&mut parts).zip(&mut messages) {
                *part = libc::iovec { iov_base: frame.data().cast(), iov_len: frame.bytes().len() };
                message.msg_hdr.msg_iov = part;
                message.msg_hdr.msg_iovlen = 1;
            }
            let socket = self.socket.as_raw_fd();
            libc::sendmmsg(socket, messages.as_mut_ptr(), count as u32, libc::MSG_DONTWAIT)
        };
        Ok(checked(sent)? as usize)
    }
}

/// The control thread's view of an interface's sockets.
pub struct Monitor {
    sockets: Vec<Arc<OwnedFd>>,
    missed: u64,
}

impl Monitor {
    /// An interface that goes down leaves an error on each socket, which would fail its next send.
    pub fn clear_errors(&self) {
        for socket in &self.sockets {
            let _ = get_option::<1>(socket, SOL_SOCKET, libc::SO_ERROR);
        }
    }

    /// Frames that the kernel dropped because a ring was full.
    pub fn missed(&mut self) -> u64 {
        for socket in &self.sockets {
            // Reading clears the kernel's counters.
            if let Ok([_received, dropped]) = get_option(socket, SOL_PACKET, libc::PACKET_STATISTICS) {
                self.missed += u64::from(dropped);
            }
        }
        self.missed
    }
}

/// The socket receives the frames of `protocol`, and none if that is 0.
fn attach(socket: &OwnedFd, interface: &Interface, protocol: u16) -> io::Result<()> {
    // These only save work or drops, and may be refused by an old kernel or without root.
    let _ = set_option(socket, SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1);
    let _ = set_option(socket, SOL_SOCKET, libc::SO_SNDBUFFORCE, &SEND_BUFFER)
        .or_else(|_| set_option(socket, SOL_SOCKET, libc::SO_SNDBUF, &SEND_BUFFER));

    let promiscuous = libc::packet_mreq {
        mr_ifindex: interface.index,
        mr_type: libc::PACKET_MR_PROMISC as u16,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    set_option(socket, SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &promiscuous)?;

    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: protocol.to_be(),
        sll_ifindex: interface.index,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let len = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the kernel reads no more than `len` bytes of `address`.
    checked(unsafe { libc::bind(socket.as_raw_fd(), ptr::from_ref(&address).cast(), len) })?;
    Ok(())
}

/// Joins a fanout group, or founds one with an id that no other process has. Returns the id.
fn join_group(socket: &OwnedFd, group: Option<u16>) -> io::Result<u16> {
    let flags = if group.is_none() { libc::PACKET_FANOUT_FLAG_UNIQUEID } else { 0 };
    let request = (libc::PACKET_FANOUT_HASH | flags) << 16 | u32::from(group.unwrap_or(0));
    set_option(socket, SOL_PACKET, libc::PACKET_FANOUT, &request)?;
    get_option(socket, SOL_PACKET, libc::PACKET_FANOUT).map(|[answer]| answer as u16)
}
