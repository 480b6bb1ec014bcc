//! Pools: a service at an address that no host owns, and an nginx of its own for each server.

use std::io::{ErrorKind, Read};
use std::net::{IpAddr, SocketAddr, TcpStream};

use ratewall_shared::stats::{ServerStats, Stats};

use super::http::{self, Response};
use super::nginx::Nginx;
use super::{FILE_LEN, Lab, Wall, file_content, server, server6, service};

pub(crate) const POOL: SocketAddr = server(100, 80);
pub(crate) const POOL6: SocketAddr = server6(100, 80);
/// For `[dataplane]`.
pub(crate) const OWN_ADDRESSES: &str = "address = ['10.0.0.250/16', 'fd00::fa/48']\n";

/// Not on the service's port, so that ports are translated too.
pub(crate) const fn backend(n: u8) -> SocketAddr {
    server(n, 8081)
}

pub(crate) const fn backend6(n: u8) -> SocketAddr {
    server6(n, 8081)
}

/// The service "web" at `POOL`, with `keys` of its own and then one server for each of `servers`, from 1.
pub(crate) fn pool(keys: &str, servers: &[&str]) -> String {
    let servers: String = (1..).zip(servers).map(|(n, keys)| server_table(backend(n), keys)).collect();
    format!("{}{keys}\n{servers}", service(POOL, "tcp"))
}

/// The services "web" at `POOL` and "web6" at `POOL6`, each with `keys` and servers 1 and 2.
pub(crate) fn dual_stack_pools(protocol: &str, keys: &str) -> String {
    let [four, six] = [backend, backend6].map(|at| [1, 2].map(|n| server_table(at(n), "")).concat());
    let web6 = service(POOL6, protocol).replace("'web'", "'web6'");
    format!("{}{keys}\n{four}{web6}{keys}\n{six}", service(POOL, protocol))
}

pub(crate) fn server_table(endpoint: SocketAddr, keys: &str) -> String {
    format!("[[service.server]]\naddress = '{}'\nport = {}\n{keys}\n", endpoint.ip(), endpoint.port())
}

pub(crate) fn sub(name: &str, keys: &str, server: u8) -> String {
    let server = server_table(backend(server), "").replace("service.server", "service.sub.server");
    format!("[[service.sub]]\nname = '{name}'\n{keys}\n{server}")
}

/// Those of every service and sub-service.
pub(crate) fn servers(stats: &Stats) -> impl Iterator<Item = &ServerStats> {
    stats.services.iter().flat_map(|service| [service].into_iter().chain(&service.subs)).flat_map(|each| &each.servers)
}

/// One figure of each server.
pub(crate) fn per_server(stats: &Stats, figure: impl Fn(&ServerStats) -> u64) -> Vec<u64> {
    servers(stats).map(figure).collect()
}

/// How often each of the servers 1 to 3 is named.
pub(crate) fn tally(answered: impl IntoIterator<Item = u8>) -> [usize; 3] {
    let mut counts = [0; 3];
    answered.into_iter().for_each(|n| counts[usize::from(n) - 1] += 1);
    counts
}

/// The number of the server at the other end.
#[track_caller]
pub(crate) fn server_of(stream: &mut TcpStream) -> u8 {
    sender(&http::exchange(stream, &http::head("GET", "/", "")).expect("a response"))
}

#[track_caller]
fn sender(response: &Response) -> u8 {
    assert_eq!(response.status, 200);
    response.header("backend").expect("a server's response").parse().unwrap()
}

impl Lab {
    /// Server `n`, which is killed on drop. Its responses name it in `Backend` and its peer in `Peer`.
    /// Its `/health` is 503 while the file `sickN` exists.
    pub(crate) fn backend(&self, n: u8) -> Nginx {
        let (four, six) = (backend(n), backend6(n));
        // A connection ends after 50 requests, so that wrk keeps opening new ones.
        let directives = format!(
            "listen {four}; listen {six};
            keepalive_requests 50;
            add_header Backend {n}; add_header Peer $remote_addr;
            location = /health {{ if (-f $document_root/sick{n}) {{ return 503; }} return 204; }}"
        );
        self.nginx_with(&format!("backend{n}"), &directives)
    }

    /// Starts ratewall with addresses of its own, and waits until it has found every server.
    #[track_caller]
    pub(crate) fn start_pool(&self, workers: usize, policy: &str) -> Wall {
        let wall = self.start(workers, &format!("{OWN_ADDRESSES}{policy}"));
        wall.servers_found();
        wall
    }

    /// The server that a new connection to `POOL` gets.
    #[track_caller]
    pub(crate) fn served_by(&self, from: IpAddr) -> u8 {
        server_of(&mut self.connect(from, POOL))
    }

    #[track_caller]
    pub(crate) fn assert_pool_resets(&self, from: IpAddr) {
        assert_eq!(self.try_connect(from, POOL).expect_err("a reset").kind(), ErrorKind::ConnectionRefused);
    }

    #[track_caller]
    pub(crate) fn begin_download(&self, from: IpAddr, to: SocketAddr) -> Download {
        let (mut stream, response) = self.request_file(from, to);
        let mut body = vec![0; FILE_LEN];
        stream.read_exact(&mut body[..Download::FIRST_PART]).unwrap();
        Download { server: sender(&response), stream, body }
    }
}

/// A download of `/file` that its client has stopped reading.
pub(crate) struct Download {
    pub(crate) server: u8,
    stream: TcpStream,
    body: Vec<u8>,
}

impl Download {
    const FIRST_PART: usize = FILE_LEN / 10;

    #[track_caller]
    pub(crate) fn finish(mut self) -> TcpStream {
        self.stream.read_exact(&mut self.body[Self::FIRST_PART..]).expect("the rest of the download");
        assert!(self.body == file_content(), "the download differs");
        self.stream
    }
}

impl Wall {
    #[track_caller]
    pub(crate) fn servers_found(&self) {
        self.stats_when(|stats| {
            servers(stats).count() > 0 && servers(stats).all(|server| matches!(&*server.state, "up" | "disabled"))
        });
    }

    #[track_caller]
    pub(crate) fn servers_become(&self, states: &[&str]) -> Stats {
        self.stats_when(|stats| servers(stats).map(|server| &*server.state).eq(states.iter().copied()))
    }

    /// Waits until the servers have this many connections open.
    #[track_caller]
    pub(crate) fn servers_hold(&self, active: &[u64]) -> Stats {
        self.stats_when(|stats| per_server(stats, |server| server.active) == active)
    }
}
