//! A lab of three network namespaces, one for each test.
//!
//! ```text
//!  client                      wall                      server
//!  eth0 10.0.1.N  ────  outside    inside  ────  eth0 10.0.0.N
//!       fd00:0:0:1::N                                 fd00::N
//! ```
//!
//! The namespaces have no names and the processes die with their test, so even a killed run
//! leaves neither behind.

pub(crate) mod api;
mod clients;
pub(crate) mod forged;
pub(crate) mod h2;
pub(crate) mod h2_hogs;
pub(crate) mod http;
mod namespace;
mod nginx;
pub(crate) mod path;
pub(crate) mod pool;
mod process;
pub(crate) mod proxy;
pub(crate) mod raw;
pub(crate) mod redis;
mod wall;

use std::fs;
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::thread;
use std::time::{Duration, Instant};

use tempfile::TempDir;

pub(crate) use namespace::Namespace;
pub(crate) use nginx::{FILE_LEN, Nginx, file_content};
pub(crate) use process::{Process, run};
pub(crate) use wall::{Driver, Wall, allowed_cores, limit};

/// How long anything that should happen may take, on a machine that is busy with other things.
pub(crate) const PATIENCE: Duration = Duration::from_secs(20);
const CLIENTS: u8 = 40;
const SERVERS: u8 = 3;

pub(crate) fn client(n: u8) -> IpAddr {
    Ipv4Addr::new(10, 0, 1, n).into()
}

/// All are in one /64.
pub(crate) fn client6(n: u8) -> IpAddr {
    Ipv6Addr::new(0xfd00, 0, 0, 1, 0, 0, 0, n.into()).into()
}

/// The one client in the next /64.
pub(crate) const NEIGHBOUR6: IpAddr = IpAddr::V6(Ipv6Addr::new(0xfd00, 0, 0, 2, 0, 0, 0, 1));

pub(crate) const fn server(n: u8, port: u16) -> SocketAddr {
    SocketAddr::new(IpAddr::V4(Ipv4Addr::new(10, 0, 0, n)), port)
}

pub(crate) const fn server6(n: u8, port: u16) -> SocketAddr {
    SocketAddr::new(IpAddr::V6(Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, n as u16)), port)
}

pub(crate) const WEB: SocketAddr = server(1, 80);
pub(crate) const WEB6: SocketAddr = server6(1, 80);
pub(crate) const OTHER_WEB: SocketAddr = server(2, 80);

/// The header of a `[[service]]` table named "web", to which limits can be appended.
pub(crate) fn service(address: SocketAddr, protocol: &str) -> String {
    let (ip, port) = (address.ip(), address.port());
    format!("[[service]]\nname = 'web'\naddress = '{ip}'\nport = {port}\nprotocol = '{protocol}'\n")
}

/// Polls `probe` until it gives a value; its last error is the message if it never does.
#[track_caller]
pub(crate) fn eventually<T>(mut probe: impl FnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match probe() {
            Ok(value) => return value,
            Err(state) => assert!(Instant::now() < deadline, "gave up waiting: {state}"),
        }
        thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub(crate) fn wait_for(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(|| holds().then_some(()).ok_or_else(|| what.to_owned()));
}

/// For a floor on throughput. A busy machine only ever lowers that, so the best of three is the box's own.
#[track_caller]
pub(crate) fn reaches(floor: &str, mut measure: impl FnMut() -> bool) {
    assert!((0..3).any(|_| measure()), "none of three measurements reached {floor}");
}

/// Checks that `admitted` fits a bucket of `per_second` that was full at `since` and then overloaded.
#[track_caller]
pub(crate) fn assert_one_bucket(admitted: usize, per_second: usize, since: Instant) {
    let most = per_second + (per_second as f64 * since.elapsed().as_secs_f64()) as usize;
    assert!((per_second..=most).contains(&admitted), "{admitted} admitted, not {per_second} to {most}");
}

/// Says that a test cannot run here, or fails in CI.
pub(crate) fn skip(why: &str) {
    assert!(std::env::var("CI").unwrap_or_default().is_empty(), "CI may skip no test, and {why}");
    let _ = writeln!(io::stderr(), "\nNOT RUN: {why}");
}

/// Loading an XDP program takes privileges that a user namespace cannot give.
pub(crate) fn is_real_root() -> bool {
    let is_root = fs::read_to_string("/proc/self/uid_map").unwrap().split_whitespace().eq(["0", "0", "4294967295"]);
    if !is_root {
        skip("af_xdp needs real root");
    }
    is_root
}

static MACHINE: RwLock<()> = RwLock::new(());

#[expect(dead_code, reason = "the guards are held for their drop")]
enum MachineLock {
    Shared(RwLockReadGuard<'static, ()>),
    Alone(RwLockWriteGuard<'static, ()>),
    /// Another lab of the same test holds it. To take it twice could deadlock.
    Borrowed,
}

pub(crate) struct Lab {
    /// The servers that run for the whole test. First, so that they stop before their files go.
    _servers: Vec<nginx::Nginx>,
    pub(crate) client: Namespace,
    pub(crate) wall: Namespace,
    pub(crate) server: Namespace,
    directory: TempDir,
    _lock: MachineLock,
}

impl Lab {
    pub(crate) fn new() -> Self {
        Self::build(MachineLock::Shared(MACHINE.read().unwrap_or_else(PoisonError::into_inner)))
    }

    /// A lab with no other beside it, for tests of bandwidth or CPU time.
    pub(crate) fn alone() -> Self {
        Self::build(MachineLock::Alone(MACHINE.write().unwrap_or_else(PoisonError::into_inner)))
    }

    /// One more for the same test.
    pub(crate) fn another(&self) -> Self {
        Self::build(MachineLock::Borrowed)
    }

    pub(crate) fn with_nginx(self) -> Self {
        Self { _servers: vec![self.nginx()], ..self }
    }

    pub(crate) fn with_backends(self, count: u8) -> Self {
        Self { _servers: (1..=count).map(|n| self.backend(n)).collect(), ..self }
    }

    pub(crate) fn with_origins(self, count: u8) -> Self {
        Self { _servers: (1..=count).map(|n| self.origin(n, "")).collect(), ..self }
    }

    fn build(lock: MachineLock) -> Self {
        let directory = tempfile::Builder::new().prefix("ratewall-lab-").tempdir().unwrap();
        let [client_side, wall, server_side] = [(); 3].map(|()| Namespace::new());
        let lab = Self { _servers: Vec::new(), client: client_side, wall, server: server_side, directory, _lock: lock };
        lab.wall.sysctl("ipv6/conf/default/disable_ipv6", "1");
        let clients = (1..=CLIENTS).flat_map(|n| [client(n), client6(n)]).chain([NEIGHBOUR6]);
        lab.attach(&lab.client, "outside", clients);
        lab.attach(&lab.server, "inside", (1..=SERVERS).flat_map(|n| [server(n, 0).ip(), server6(n, 0).ip()]));
        lab
    }

    fn attach(&self, host: &Namespace, port: &str, addresses: impl Iterator<Item = IpAddr>) {
        host.sysctl("ipv6/conf/default/accept_dad", "0");
        host.sysctl("ipv6/conf/default/router_solicitations", "0");
        self.wall.ip(&format!(
            "link add name {port} type veth peer name eth0 netns {}\nlink set dev {port} up",
            host.path()
        ));
        let addresses = addresses.map(|address| match address {
            IpAddr::V4(_) => format!("address add {address}/16 dev eth0\n"),
            IpAddr::V6(_) => format!("address add {address}/48 dev eth0 nodad\n"),
        });
        host.ip(&format!("link set dev lo up\nlink set dev eth0 up\n{}", addresses.collect::<String>()));
        set_offloads(host, "off");
    }

    /// Puts back veth's default, which leaves checksums and segmentation to a NIC that is not there.
    pub(crate) fn enable_offloads(&self) {
        set_offloads(&self.client, "on");
        set_offloads(&self.server, "on");
    }

    pub(crate) fn set_mtu(&self, mtu: u16) {
        for (namespace, interface) in
            [(&self.client, "eth0"), (&self.wall, "outside"), (&self.wall, "inside"), (&self.server, "eth0")]
        {
            namespace.ip(&format!("link set dev {interface} mtu {mtu}"));
        }
    }

    /// A host at 10.9.0.2 and fd09::2, for which the client namespace is the router. Only the router
    /// knows that packets towards it must fit `mtu`.
    pub(crate) fn host_behind_narrow_link(&self, mtu: u16) -> Namespace {
        let host = Namespace::new();
        host.sysctl("ipv6/conf/default/accept_dad", "0");
        self.client.sysctl("ipv4/ip_forward", "1");
        self.client.sysctl("ipv6/conf/all/forwarding", "1");
        self.client.ip(&format!(
            "link add name narrow mtu {mtu} up type veth peer name eth0 mtu 1500 netns {}
            address add 10.9.0.1/24 dev narrow
            address add fd09::1/64 dev narrow nodad",
            host.path()
        ));
        host.ip("link set dev eth0 up
            address add 10.9.0.2/24 dev eth0
            address add fd09::2/64 dev eth0 nodad
            route add default via 10.9.0.1
            route add ::/0 via fd09::1");
        set_offloads(&host, "off");
        self.server.ip(&format!("route add 10.9.0.0/24 via {}\nroute add fd09::/64 via {}", client(1), client6(1)));
        host
    }

    /// A cable from the servers straight to the clients, whose end is 10.8.0.1. No route uses it yet.
    pub(crate) fn lay_return_cable(&self) {
        let link = format!("link add name round up type veth peer name round netns {}", self.client.path());
        self.server.ip(&format!("{link}\naddress add 10.8.0.2/24 dev round"));
        self.client.ip("link set dev round up\naddress add 10.8.0.1/24 dev round");
        for host in [&self.client, &self.server] {
            ["all", "eth0", "round"].iter().for_each(|name| host.sysctl(&format!("ipv4/conf/{name}/rp_filter"), "0"));
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// The names in the lab's directory, in order.
    pub(crate) fn files(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.directory).unwrap();
        let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::write(&path, content).unwrap();
        path
    }
}

fn set_offloads(host: &Namespace, state: &str) {
    run(host.command("ethtool").args(["-K", "eth0", "tx", state, "tso", state, "gso", state]));
}
