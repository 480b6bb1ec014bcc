//! An emulated Internet path in the clients' cable, and what Linux knows of a connection over it.

use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::{io, mem};

use ratewall_relay::{Counts, Path, Relay, Report};

use super::{Lab, Namespace};

/// Relays until it is dropped.
pub(crate) struct LaidPath {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<Report>>,
}

impl Lab {
    /// Call it before ratewall starts, since it replaces the outside port.
    pub(crate) fn lay_path(&self, path: Path) -> LaidPath {
        let between = Namespace::new();
        between.sysctl("ipv6/conf/default/disable_ipv6", "1");
        self.wall.ip(&format!(
            "link set dev outside down
            link set dev outside name near netns {0}
            link add name outside up type veth peer name far netns {0}",
            between.path()
        ));
        between.ip("link set dev near mtu 16000 up\nlink set dev far mtu 16000 up");
        // Its sockets keep the namespace alive.
        let relay = between.enter(|| Relay::open("near", "far", vec![path])).unwrap();
        let stop = Arc::new(AtomicBool::new(false));
        let seen = Arc::clone(&stop);
        LaidPath { stop, thread: Some(thread::spawn(move || relay.run(&seen))) }
    }
}

impl LaidPath {
    /// What happened to the frames: up, and down.
    pub(crate) fn finish(mut self) -> [Counts; 2] {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.take().unwrap().join().unwrap().counts[0]
    }
}

impl Drop for LaidPath {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}

#[allow(unsafe_code)]
pub(crate) fn tcp_info(stream: &TcpStream) -> libc::tcp_info {
    let mut len = size_of::<libc::tcp_info>() as u32;
    // SAFETY: zeros are a valid tcp_info, and the pointers are to live values, the first of the size in the second.
    let (status, info) = unsafe {
        let mut info: libc::tcp_info = mem::zeroed();
        (
            libc::getsockopt(
                stream.as_raw_fd(),
                libc::IPPROTO_TCP,
                libc::TCP_INFO,
                (&raw mut info).cast(),
                &raw mut len,
            ),
            info,
        )
    };
    assert_eq!(status, 0, "{}", io::Error::last_os_error());
    info
}
