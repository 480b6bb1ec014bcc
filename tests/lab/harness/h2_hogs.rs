//! Clients that take all that the proxy will give them, over cleartext HTTP/2.
//!
//! Each asks for `path`, which a server should leave unanswered: `Lab::silent_server` does. A hog holds what it got until
//! its connections are dropped. It reads nothing, and does not mind being reset.

use std::net::{IpAddr, SocketAddr, TcpListener};

use socket2::SockRef;

use super::Lab;
use super::h2::H2;
use super::pool::backend;

impl Lab {
    /// Server `n`, whose kernel accepts up to 4,096 connections. Nothing reads or answers them.
    pub(crate) fn silent_server(&self, n: u8) -> TcpListener {
        let listener = self.server.enter(|| TcpListener::bind(backend(n))).unwrap();
        SockRef::from(&listener).listen(4_096).unwrap();
        listener
    }

    /// 100 streams on each connection, each with a 3.9 kB cookie 30 times over. HPACK makes that 10 kB a connection.
    pub(crate) fn cookie_hog(&self, from: IpAddr, to: SocketAddr, path: &str, connections: usize) -> Vec<H2> {
        // A literal for static entry 32, `cookie`, of 127 + 61 + 29 × 128 bytes. It becomes entry 62.
        let literal = [&[0x40 | 32, 127, 0x80 | 61, 29][..], &[b'c'; 3_900]].concat();
        let indexed = [0x80 | 62; 30];
        let first = [&literal, &indexed[1..]].concat();
        self.hog(from, to, connections, |h2| {
            (1..200)
                .step_by(2)
                .for_each(|id| h2.request_with(id, "GET", path, if id == 1 { &first } else { &indexed }));
        })
    }

    /// 128 streams on each connection.
    pub(crate) fn long_poll_hog(&self, from: IpAddr, to: SocketAddr, path: &str, connections: usize) -> Vec<H2> {
        self.hog(from, to, connections, |h2| (1..256).step_by(2).for_each(|id| h2.request(id, "GET", path)))
    }

    fn hog(&self, from: IpAddr, to: SocketAddr, connections: usize, ask: impl Fn(&mut H2)) -> Vec<H2> {
        let open = |_| {
            let mut h2 = H2::new(self.try_connect(from, to).ok()?);
            ask(&mut h2);
            h2.try_flush().ok().map(|()| h2)
        };
        (0..connections).filter_map(open).collect()
    }
}
