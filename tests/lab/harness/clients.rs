//! Traffic from the client namespace: kernel sockets, curl and wrk.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpStream, UdpSocket};
use std::process::Command;

use socket2::{Domain, Socket, Type};

use super::{Lab, Namespace, PATIENCE, Process, Wall, eventually, http};

impl Lab {
    fn tcp_socket(&self, from: SocketAddr) -> Socket {
        let socket = self.client.enter(|| Socket::new(Domain::for_address(from), Type::STREAM, None)).unwrap();
        socket.set_reuse_address(from.port() != 0).unwrap();
        socket.bind(&from.into()).unwrap();
        socket.set_tcp_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    pub(crate) fn try_connect(&self, from: IpAddr, to: SocketAddr) -> io::Result<TcpStream> {
        self.try_connect_from_port(SocketAddr::new(from, 0), to)
    }

    pub(crate) fn try_connect_from_port(&self, from: SocketAddr, to: SocketAddr) -> io::Result<TcpStream> {
        let socket = self.tcp_socket(from);
        socket.connect_timeout(&to.into(), PATIENCE)?;
        Ok(socket.into())
    }

    #[track_caller]
    pub(crate) fn connect(&self, from: IpAddr, to: SocketAddr) -> TcpStream {
        self.try_connect(from, to).expect("a connection")
    }

    /// Opens a connection from each address at once, and gives those that were admitted. A silent
    /// refusal cannot be waited for, so this waits until the sockets and the statistics agree.
    #[track_caller]
    pub(crate) fn connect_all(
        &self,
        wall: &Wall,
        from: impl IntoIterator<Item = IpAddr>,
        to: SocketAddr,
    ) -> Vec<TcpStream> {
        let before = wall.settled_connections();
        let sockets: Vec<Socket> = from.into_iter().map(|from| self.tcp_socket(SocketAddr::new(from, 0))).collect();
        for socket in &sockets {
            socket.set_nonblocking(true).unwrap();
            let _in_progress = socket.connect(&to.into());
        }
        eventually(|| {
            let now = wall.stats().connections;
            let (attempted, admitted) = (now.attempted - before.attempted, now.admitted - before.admitted);
            let open = sockets.iter().filter(|socket| socket.peer_addr().is_ok()).count() as u64;
            let agree = attempted >= sockets.len() as u64 && open == admitted;
            agree.then_some(()).ok_or_else(|| format!("{attempted} attempted, {admitted} admitted, {open} open"))
        });
        let open = sockets.into_iter().filter(|socket| socket.peer_addr().is_ok());
        open.inspect(|socket| socket.set_nonblocking(false).unwrap()).map(TcpStream::from).collect()
    }

    /// The status of one request on a connection of its own.
    #[track_caller]
    pub(crate) fn status(&self, from: IpAddr, to: SocketAddr, request: &str) -> u16 {
        http::exchange(&mut self.connect(from, to), request).expect("a response").status
    }

    #[track_caller]
    pub(crate) fn get(&self, from: IpAddr, to: SocketAddr, target: &str) -> u16 {
        self.status(from, to, &http::head("GET", target, ""))
    }

    pub(crate) fn curl(&self, to: SocketAddr, target: &str) -> Command {
        let mut curl = self.client.command("curl");
        curl.args(["-q", "--silent", "--show-error", "--globoff", "--noproxy", "*", "--max-time", "20"]);
        curl.arg(format!("http://{to}{target}"));
        curl
    }

    /// Starts keep-alive load, which lasts until `Wrk::finish`.
    pub(crate) fn wrk(&self, to: SocketAddr, connections: usize) -> Wrk {
        let mut wrk = self.client.command("wrk");
        wrk.args(["-t1", "-d60s", "--timeout", "20s", &format!("-c{connections}"), &format!("http://{to}/")]);
        Wrk(Process::spawn(&mut wrk, self.path("wrk.log")))
    }
}

impl Wall {
    /// The counters with everything so far in them: they may be 100 ms old when read.
    fn settled_connections(&self) -> ratewall_shared::stats::Connections {
        std::thread::sleep(std::time::Duration::from_millis(100));
        self.stats().connections
    }
}

impl Namespace {
    pub(crate) fn udp(&self, address: SocketAddr) -> UdpSocket {
        let socket = self.enter(|| UdpSocket::bind(address)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }
}

pub(crate) struct Wrk(Process);

#[derive(Debug)]
pub(crate) struct WrkReport {
    pub(crate) responses: usize,
    /// Responses of 400 and above.
    pub(crate) refused: usize,
    pub(crate) socket_errors: Option<String>,
}

impl Wrk {
    pub(crate) fn finish(mut self) -> WrkReport {
        self.0.signal(libc::SIGINT);
        assert!(self.0.wait().success());
        let log = self.0.log();
        let after = |label| log.lines().find_map(|line| line.trim().strip_prefix(label)).map(str::trim);
        let responses = log.lines().find_map(|line| line.trim().split_once(" requests in ")).expect("wrk's total").0;
        WrkReport {
            responses: responses.parse().unwrap(),
            refused: after("Non-2xx or 3xx responses:").map_or(0, |count| count.parse().unwrap()),
            socket_errors: after("Socket errors:").map(str::to_owned),
        }
    }
}
