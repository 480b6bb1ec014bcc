//! Whole Ethernet frames on a host's interface, VLAN tags included.

#![allow(unsafe_code)]

use std::ffi::CStr;
use std::io::{self, IoSliceMut};
use std::mem;
use std::os::fd::AsRawFd;
use std::time::Instant;

use socket2::{Domain, Socket, Type};

use super::{Namespace, PATIENCE};

/// No host has these addresses, so the kernels leave our frames alone.
pub(crate) const CLIENT_MAC: [u8; 6] = [2, 0, 0, 0, 0, 0xc];
pub(crate) const SERVER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 0x5];

pub(crate) struct RawPort(Socket);

impl Namespace {
    pub(crate) fn raw_port(&self) -> RawPort {
        self.raw_port_on(c"eth0")
    }

    pub(crate) fn raw_port_on(&self, interface: &CStr) -> RawPort {
        self.enter(|| {
            let socket = Socket::new(Domain::PACKET, Type::RAW, None).unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            let (fd, on) = (socket.as_raw_fd(), 1_i32);
            // SAFETY: zeros are a valid sockaddr_ll, and each pointer is to a live value of the size given.
            let status = unsafe {
                let mut address: libc::sockaddr_ll = mem::zeroed();
                address.sll_family = libc::AF_PACKET as u16;
                address.sll_protocol = (libc::ETH_P_ALL as u16).to_be();
                address.sll_ifindex = libc::if_nametoindex(interface.as_ptr()) as i32;
                libc::setsockopt(fd, libc::SOL_PACKET, libc::PACKET_AUXDATA, (&raw const on).cast(), 4)
                    | libc::bind(fd, (&raw const address).cast(), size_of_val(&address) as u32)
            };
            assert_eq!(status, 0, "{}", io::Error::last_os_error());
            RawPort(socket)
        })
    }
}

impl RawPort {
    pub(crate) fn send(&self, frame: &[u8]) {
        assert_eq!(self.0.send(frame).unwrap(), frame.len());
    }

    /// The next frame from one of our two addresses.
    #[track_caller]
    pub(crate) fn receive(&self) -> Vec<u8> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            assert!(Instant::now() < deadline, "no frame came");
            let frame = self.receive_any().expect("a frame");
            if frame[6..12] == CLIENT_MAC || frame[6..12] == SERVER_MAC {
                return frame;
            }
        }
    }

    /// The kernel takes the outer tag off and reports it separately; this puts it back.
    fn receive_any(&self) -> io::Result<Vec<u8>> {
        #[repr(C)]
        struct Control(libc::cmsghdr, libc::tpacket_auxdata);

        let mut frame = vec![0; 65_536];
        let mut buffer = IoSliceMut::new(&mut frame);
        // SAFETY: zeros are valid for both structs, IoSliceMut has iovec's layout, and the buffers
        // outlive the call and have the sizes given.
        let (len, Control(_, details)) = unsafe {
            let (mut message, mut control): (libc::msghdr, Control) = mem::zeroed();
            (message.msg_iov, message.msg_iovlen) = ((&raw mut buffer).cast(), 1);
            (message.msg_control, message.msg_controllen) = ((&raw mut control).cast(), size_of::<Control>() as _);
            (libc::recvmsg(self.0.as_raw_fd(), &raw mut message, 0), control)
        };
        frame.truncate(usize::try_from(len).map_err(|_| io::Error::last_os_error())?);
        if details.tp_status & libc::TP_STATUS_VLAN_VALID != 0 {
            frame.splice(12..12, [details.tp_vlan_tpid, details.tp_vlan_tci].into_iter().flat_map(u16::to_be_bytes));
        }
        Ok(frame)
    }
}
