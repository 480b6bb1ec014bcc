//! Proxied services: certificates, curl and h2load on TLS, and servers that say what they were sent.

use std::io::Read;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Command;

use ratewall_shared::stats::Stats;

use super::http::Response;
use super::nginx::Nginx;
use super::pool::{POOL, backend, backend6, server_table, servers};
use super::{Lab, PATIENCE, Wall, eventually, run, server, server6, service};

pub(crate) const SECURE: SocketAddr = server(100, 443);
pub(crate) const SECURE6: SocketAddr = server6(100, 443);
/// curl's flags.
pub(crate) const VERSIONS: [&str; 2] = ["--http1.1", "--http2"];
pub(crate) const ECDSA: &str = "ec -pkeyopt ec_paramgen_curve:P-256";
/// So that only requests reach a server, and a dead one stays in rotation.
pub(crate) const NO_CHECKS: &str = "health = { check = 'link' }";

pub(crate) fn files_of(certificate: &str) -> String {
    format!("{{ certificate = '{certificate}.pem', key = '{certificate}.key' }}")
}

/// The service "secure" at `SECURE`, with the certificate "site" and server 1.
pub(crate) fn secure(keys: &str) -> String {
    let head = service(SECURE, "tcp").replace("'web'", "'secure'");
    format!("{head}tls = {}\n{NO_CHECKS}\n{keys}\n{}", files_of("site"), server_table(backend(1), ""))
}

/// The service "web" at `POOL`, proxied in the clear to `servers`.
pub(crate) fn clear(keys: &str, servers: &[u8]) -> String {
    let servers: String = servers.iter().map(|&n| server_table(backend(n), "")).collect();
    format!("{}proxy = true\n{NO_CHECKS}\n{keys}\n{servers}", service(POOL, "tcp"))
}

impl Lab {
    fn openssl(&self, arguments: &str) {
        run(Command::new("openssl").current_dir(self.path("")).args(arguments.split(' ')));
    }

    /// Writes NAME.pem and NAME.key. The subject is NAME.
    pub(crate) fn certify(&self, name: &str, algorithm: &str, host: &str) {
        self.openssl(&format!(
            "req -x509 -days 2 -nodes -newkey {algorithm} -subj /CN={name} -addext subjectAltName=DNS:{host} \
             -keyout {name}.key -out {name}.pem"
        ));
    }

    /// The same, for January 2020. Only `openssl ca` takes dates in every release.
    pub(crate) fn certify_in_the_past(&self, name: &str) {
        self.write("issued", "");
        self.write(
            "ca.conf",
            "[ca]\ndefault_ca = lab\n[lab]\ndatabase = issued\nnew_certs_dir = .\nserial = serial\n\
             default_md = sha256\ncopy_extensions = copy\npolicy = any\n[any]\ncommonName = supplied\n",
        );
        self.openssl(&format!(
            "req -new -nodes -newkey {ECDSA} -subj /CN={name} -addext subjectAltName=DNS:lab.test \
             -keyout {name}.key -out request"
        ));
        self.openssl(&format!(
            "ca -batch -notext -config ca.conf -rand_serial -selfsign -keyfile {name}.key -in request \
             -startdate 20200101000000Z -enddate 20200201000000Z -out {name}.pem"
        ));
    }

    /// As `start_pool`, with a certificate "site" for lab.test.
    #[track_caller]
    pub(crate) fn start_proxy(&self, workers: usize, policy: &str) -> Wall {
        self.certify("site", ECDSA, "lab.test");
        self.start_pool(workers, policy)
    }

    /// Server `n`. Its responses name it in `Backend`, and repeat parts of the request in `Got-*`.
    pub(crate) fn origin(&self, n: u8, directives: &str) -> Nginx {
        let (four, six) = (backend(n), backend6(n));
        let directives = format!(
            "listen {four}; listen {six}; keepalive_requests 1000000;
            add_header Backend {n}; add_header Peer $remote_addr; add_header Got-Host $http_host;
            add_header Got-For $http_x_forwarded_for; add_header Got-Proto $http_x_forwarded_proto;
            add_header Got-Cookie $http_cookie; add_header Got-Hop $http_hop$http_upgrade;
            location = /private {{ return 401; }}
            {directives}"
        );
        self.nginx_with(&format!("origin{n}"), &directives)
    }

    /// Server `n`, played by the test.
    pub(crate) fn manual_server(&self, n: u8) -> ManualServer {
        let listener = self.server.enter(|| TcpListener::bind(backend(n))).unwrap();
        listener.set_nonblocking(true).unwrap();
        ManualServer(listener)
    }

    /// curl for https://lab.test at `to`. It verifies the certificate "site".
    pub(crate) fn https(&self, to: SocketAddr, version: &str, target: &str) -> Command {
        let mut curl = self.client.command("curl");
        curl.args(["-q", "--silent", "--show-error", "--noproxy", "*", "--max-time", "60", version]);
        curl.args(["--connect-to", &format!("::{to}"), "--cacert"]).arg(self.path("site.pem"));
        curl.arg(format!("https://lab.test{target}"));
        curl
    }

    /// How many requests got 2xx, 3xx, 4xx and 5xx.
    #[track_caller]
    pub(crate) fn h2load(&self, arguments: &str, url: &str) -> [usize; 4] {
        let report = run(self.client.command("h2load").args(["-N", "20"]).args(arguments.split(' ')).arg(url));
        let line = report.lines().find_map(|line| line.strip_prefix("status codes: ")).expect("h2load's totals");
        let counts: Vec<usize> = line.split(' ').step_by(2).map(|count| count.parse().unwrap()).collect();
        counts.try_into().unwrap()
    }
}

/// The response that curl gets, or its exit code.
pub(crate) fn fetch(curl: &mut Command) -> Result<Response, i32> {
    let output = curl.arg("--include").output().unwrap();
    if !output.status.success() {
        eprint!("{}", String::from_utf8_lossy(&output.stderr));
        return Err(output.status.code().unwrap());
    }
    let text = output.stdout.strip_prefix(b"HTTP/2").map(|rest| [b"HTTP/2.0", rest].concat());
    Ok(Response::parse(&text.unwrap_or(output.stdout)))
}

#[track_caller]
pub(crate) fn status(curl: &mut Command) -> u16 {
    fetch(curl).expect("a response").status
}

pub(crate) struct ManualServer(TcpListener);

impl ManualServer {
    /// The next connection, and the head of its first request in lower case.
    #[track_caller]
    pub(crate) fn accept(&self) -> (TcpStream, String) {
        accept_at_any(std::slice::from_ref(self))
    }
}

#[track_caller]
pub(crate) fn accept_at_any(servers: &[ManualServer]) -> (TcpStream, String) {
    let next = || servers.iter().find_map(|server| server.0.accept().ok());
    let mut stream = eventually(|| next().ok_or_else(|| "no connection".to_owned())).0;
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_nodelay(true).unwrap();
    let head = read_head(&mut stream);
    (stream, head)
}

#[track_caller]
pub(crate) fn read_head(stream: &mut TcpStream) -> String {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        let mut byte = [0];
        stream.read_exact(&mut byte).expect("a request's head");
        head.extend(byte);
    }
    String::from_utf8(head).unwrap().to_lowercase()
}

impl Wall {
    /// Waits until no client is connected, and no request holds a place on a server.
    #[track_caller]
    pub(crate) fn clients_gone(&self) -> Stats {
        self.stats_when(|stats| {
            let services = stats.services.iter().flat_map(|service| [service].into_iter().chain(&service.subs));
            let mut gauges = services.map(|each| each.active).chain(servers(stats).map(|each| each.active));
            stats.connections.active + stats.proxy.clients == 0 && gauges.all(|gauge| gauge == 0)
        });
        self.at_rest()
    }
}
