//! What the kernel says of an interface. Asks by socket, since /sys may show another namespace.

use std::ffi::CStr;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::{io, mem, ptr};

use super::{checked, open_socket};

#[derive(Clone, Debug)]
pub struct Interface {
    pub index: i32,
    pub mtu: u32,
    /// Switched on, whether or not it has a link.
    pub is_up: bool,
    pub has_link: bool,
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
            let mut request = request_for(name);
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
            let flags = i32::from(ask(libc::SIOCGIFFLAGS)?.ifru_flags);
            Self {
                index: index.ifru_ifindex,
                mtu: ask(libc::SIOCGIFMTU)?.ifru_mtu as u32,
                is_up: flags & libc::IFF_UP != 0,
                has_link: flags & libc::IFF_RUNNING != 0,
                is_ethernet: ask(libc::SIOCGIFHWADDR)?.ifru_hwaddr.sa_family == libc::ARPHRD_ETHER,
            }
        }))
    }

    /// As `ip link set NAME up` or `down`. Needs CAP_NET_ADMIN.
    pub fn set_up(name: &str, up: bool) -> io::Result<()> {
        const UP: libc::c_short = libc::IFF_UP as libc::c_short;
        let socket = open_socket(libc::AF_UNIX, libc::SOCK_DGRAM)?;
        let mut request = request_for(name);
        // SAFETY: both ioctls take an `ifreq`, and the first fills its flags.
        unsafe {
            checked(libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFFLAGS, &mut request))?;
            request.ifr_ifru.ifru_flags = request.ifr_ifru.ifru_flags & !UP | if up { UP } else { 0 };
            checked(libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS, &mut request)).map(drop)
        }
    }

    /// The IP addresses of the interface called `name`, those of its aliases ("eth0:1") included.
    pub fn addresses(name: &str) -> Vec<IpAddr> {
        let (mut addresses, mut list) = (Vec::new(), ptr::null_mut());
        // SAFETY: each entry has a name, and an address that is null or of the type that its family says.
        // The list is freed once, after its last use.
        unsafe {
            if libc::getifaddrs(&mut list) != 0 {
                return addresses;
            }
            for entry in std::iter::successors(list.as_ref(), |entry| entry.ifa_next.as_ref()) {
                let owner = CStr::from_ptr(entry.ifa_name).to_bytes().split(|&c| c == b':').next();
                let (at, is_ours) = (entry.ifa_addr, owner == Some(name.as_bytes()));
                addresses.push(match at.as_ref().filter(|_| is_ours).map(|address| address.sa_family.into()) {
                    Some(libc::AF_INET) => (*at.cast::<libc::sockaddr_in>()).sin_addr.s_addr.to_ne_bytes().into(),
                    Some(libc::AF_INET6) => (*at.cast::<libc::sockaddr_in6>()).sin6_addr.s6_addr.into(),
                    _ => continue,
                });
            }
            libc::freeifaddrs(list);
        }
        addresses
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

pub(super) fn request_for(name: &str) -> libc::ifreq {
    // SAFETY: all zeroes is a valid request, and leaves the name terminated.
    let mut request: libc::ifreq = unsafe { mem::zeroed() };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *to = from as libc::c_char;
    }
    request
}
