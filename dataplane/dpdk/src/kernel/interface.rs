//! What the kernel says of an interface. Asks by socket, since /sys may show another namespace.

use std::ffi::CStr;
use std::os::fd::AsRawFd;
use std::{io, mem};

use super::{checked, open_socket};

#[derive(Clone, Debug)]
pub struct Interface {
    pub index: i32,
    pub mtu: u32,
    pub is_up: bool,
    pub is_ethernet: bool,
}

impl Interface {
    /// `None` if this network namespace has no interface called `name`.
    pub fn find(name: &str) -> io::Result<Option<Self>> {
        if name.len() >= libc::IFNAMSIZ || name.contains(['\0', ':']) {
            return Ok(None);
        }
        let socket = open_socket(libc::AF_UNIX, libc::SOCK_DGRAM)?;
        let ask = |question| {
            // SAFETY: all zeroes is a valid request, and leaves the name terminated.
            let mut request: libc::ifreq = unsafe { mem::zeroed() };
            for (to, from) in request.ifr_name.iter_mut().zip(name.bytes()) {
                *to = from as libc::c_char;
            }
            // SAFETY: each of these ioctls takes an `ifreq`.
            checked(unsafe { libc::ioctl(socket.as_raw_fd(), question, &mut request) })?;
            io::Result::Ok(request.ifr_ifru)
        };
        let index = match ask(libc::SIOCGIFINDEX) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => return Ok(None),
            answer => answer?,
        };
        // SAFETY: each answer is read through the member that its ioctl fills.
        Ok(Some(unsafe {
            Self {
                index: index.ifru_ifindex,
                mtu: ask(libc::SIOCGIFMTU)?.ifru_mtu as u32,
                is_up: i32::from(ask(libc::SIOCGIFFLAGS)?.ifru_flags) & libc::IFF_UP != 0,
                is_ethernet: ask(libc::SIOCGIFHWADDR)?.ifru_hwaddr.sa_family == libc::ARPHRD_ETHER,
            }
        }))
    }

    /// The names of this network namespace's interfaces.
    pub fn names() -> Vec<String> {
        let mut names = Vec::new();
        // SAFETY: the list ends at an entry with no name, and is freed once, after its last use.
        unsafe {
            let list = libc::if_nameindex();
            if !list.is_null() {
                let mut entry = list;
                while !(*entry).if_name.is_null() {
                    names.push(CStr::from_ptr((*entry).if_name).to_string_lossy().into_owned());
                    entry = entry.add(1);
                }
                libc::if_freenameindex(list);
            }
        }
        names
    }
}
