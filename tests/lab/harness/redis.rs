//! Redis servers in a namespace of their own, and the nodes of a cluster, each a lab with a cable to it.

use std::cell::Cell;
use std::fs;
use std::process::Command;

use ratewall_control::socket::call;
use ratewall_shared::cluster::Overview;
use ratewall_shared::message::{Reply, Request};

use super::nginx::Nginx;
use super::{Lab, MachineLock, Namespace, Process, Wall, eventually, run};

pub(crate) const REDIS_HOST: &str = "10.7.0.1";
pub(crate) const PASSWORD: &str = "hush-hush";

pub(crate) struct Site {
    /// The servers run in its `server` namespace. It holds the turn for the nodes' labs too.
    lab: Lab,
    nodes: Cell<u8>,
    has_tls: bool,
}

pub(crate) struct Node {
    pub(crate) wall: Wall,
    _nginx: Nginx,
    pub(crate) lab: Lab,
    number: u8,
}

impl Site {
    pub(crate) fn new() -> Self {
        let lab = Lab::new();
        lab.server.ip(&format!("address add {REDIS_HOST}/32 dev lo"));
        // As `echo PASSWORD > file` leaves it on Windows.
        lab.write("password", format!("{PASSWORD} \r\n"));
        Self { lab, nodes: Cell::new(0), has_tls: false }
    }

    /// Its servers speak only TLS, and ask for a certificate. One serves as everybody's, and as the authority.
    pub(crate) fn with_tls() -> Self {
        let site = Self { has_tls: true, ..Self::new() };
        let request = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=lab -keyout tls.key -out tls.pem \
             -addext subjectAltName=IP:{REDIS_HOST} -addext basicConstraints=critical,CA:FALSE"
        );
        run(Command::new("openssl").args(request.split(' ')).current_dir(site.lab.path("")));
        // The nodes get them as Notepad saves them.
        for (from, to) in [("tls.pem", "node.pem"), ("tls.key", "node.key")] {
            site.lab.write(to, format!("\u{FEFF}{}", std::fs::read_to_string(site.lab.path(from)).unwrap()));
        }
        site
    }

    /// The keys of `[cluster]` that lead to these ports.
    pub(crate) fn settings(&self, ports: &[u16]) -> String {
        let [password, certificate, key] = ["password", "node.pem", "node.key"].map(|name| self.lab.path(name));
        let scheme = if self.has_tls { "rediss" } else { "redis" };
        let urls: Vec<String> = ports.iter().map(|port| format!("{scheme}://{REDIS_HOST}:{port}")).collect();
        let tls = format!("ca_file = {certificate:?}\ncertificate = {certificate:?}\nkey = {key:?}\n");
        format!("redis = {urls:?}\npassword_file = {password:?}\n{}", if self.has_tls { &tls } else { "" })
    }

    /// `more` is lines of its config file.
    pub(crate) fn redis(&self, port: u16, more: &str) -> Process {
        self.serve(port, &format!("save ''\nrequirepass {PASSWORD}\nmasterauth {PASSWORD}\n{more}"), &[])
    }

    /// It calls the server on the port `master` "main", and needs no other Sentinel to agree.
    pub(crate) fn sentinel(&self, port: u16, master: u16) -> Process {
        let config = format!(
            "sentinel monitor main {REDIS_HOST} {master} 1\nsentinel auth-pass main {PASSWORD}\n\
             sentinel down-after-milliseconds main 2000\nsentinel failover-timeout main 4000"
        );
        self.serve(port, &config, &["--sentinel"])
    }

    fn serve(&self, port: u16, more: &str, arguments: &[&str]) -> Process {
        let directory = self.lab.path(&port.to_string());
        fs::create_dir_all(&directory).unwrap();
        let ports = match self.has_tls {
            true => format!(
                "port 0\ntls-port {port}\ntls-cert-file ../tls.pem\ntls-key-file ../tls.key\n\
                 tls-ca-cert-file ../tls.pem\ntls-replication yes\ntls-cluster yes"
            ),
            false => format!("port {port}"),
        };
        let config =
            self.lab.write(&format!("{port}/conf"), format!("bind {REDIS_HOST}\nprotected-mode no\n{ports}\n{more}\n"));
        let mut command = self.lab.server.command("redis-server");
        let mut server =
            Process::spawn(command.arg(config).args(arguments).current_dir(&directory), directory.join("log"));
        server.wait_until_ready(|_| self.lab.server.enter(|| std::net::TcpStream::connect((REDIS_HOST, port))).is_ok());
        server
    }

    /// Runs a command in the server on `port`, and gives its answer.
    #[track_caller]
    pub(crate) fn ask(&self, port: u16, words: &str) -> String {
        let mut command = self.lab.server.command("redis-cli");
        command.args(["-h", REDIS_HOST, "-p", &port.to_string()]).env("REDISCLI_AUTH", PASSWORD);
        if self.has_tls {
            command.args(["--tls", "--cacert", "tls.pem", "--cert", "tls.pem", "--key", "tls.key"]);
        }
        run(command.args(words.split(' ')).current_dir(self.lab.path("")))
    }

    /// Starts the next node: n1, n2 and so on. `config` follows its `[cluster]` line.
    pub(crate) fn node(&self, config: &str) -> Node {
        let (lab, number) = (Lab::build(MachineLock::Borrowed), self.nodes.get() + 1);
        self.nodes.set(number);
        cable(&self.lab.server, &lab.wall, number);
        let nginx = lab.nginx();
        let wall =
            lab.start(1, &format!("max_flows = 20_000\nmax_keys = 20_000\n[cluster]\nnode = 'n{number}'\n{config}"));
        Node { wall, _nginx: nginx, lab, number }
    }

    /// Starts `N` nodes, and waits until each knows of all.
    #[track_caller]
    pub(crate) fn nodes<const N: usize>(&self, config: &str) -> [Node; N] {
        let nodes = [(); N].map(|()| self.node(config));
        nodes.iter().for_each(|node| node.wait_for_members(N));
        nodes
    }

    /// While it is cut, the answers to the node are lost without a word.
    pub(crate) fn set_cut(&self, node: &Node, is_cut: bool) {
        self.lab.server.ip(&format!(
            "route {} blackhole 10.7.{}.2/32",
            if is_cut { "add" } else { "del" },
            node.number
        ));
    }
}

fn cable(store: &Namespace, wall: &Namespace, number: u8) {
    store.ip(&format!(
        "link add name node{number} up type veth peer name store netns {}\naddress add 10.7.{number}.1/24 dev node{number}",
        wall.path()
    ));
    wall.ip(&format!(
        "link set dev lo up\nlink set dev store up\naddress add 10.7.{number}.2/24 dev store\nroute add {REDIS_HOST} via 10.7.{number}.1"
    ));
}

impl Node {
    /// Straight from the socket, which is cheap enough to poll.
    #[track_caller]
    fn ask(&self, request: &Request) -> Reply {
        call(&self.lab.path("control.sock"), request).unwrap()
    }

    #[track_caller]
    pub(crate) fn overview_when(&self, holds: impl Fn(&Overview) -> bool) -> Overview {
        eventually(|| match self.ask(&Request::Cluster) {
            Reply::Cluster(overview) if holds(&overview) => Ok(*overview),
            reply => {
                std::thread::sleep(std::time::Duration::from_millis(50));
                Err(format!("{reply:?}"))
            }
        })
    }

    #[track_caller]
    pub(crate) fn wait_for_members(&self, count: usize) {
        self.overview_when(|seen| {
            seen.health.connected && seen.members.len() == count && seen.health.nodes as usize >= count
        });
    }
}
