//! Syslog datagrams. No socket is connected, so the daemon may start late or restart.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::{env, fs, io, process};

use ratewall_shared::config::{Log, Syslog};
use tracing::Level;

const LOCAL_SOCKET: &str = "/dev/log";

pub(super) struct Sender {
    destination: Destination,
    facility: u8,
    /// What follows the priority.
    heading: String,
}

enum Destination {
    Local(UnixDatagram, PathBuf),
    Udp(UdpSocket, SocketAddr),
}

impl Sender {
    /// `None` where there is to be no syslog.
    pub(super) fn new(settings: &Log) -> io::Result<Option<Self>> {
        let local = |path| UnixDatagram::unbound().map(|socket| Destination::Local(socket, path));
        let destination = match &settings.syslog {
            Syslog::Off => return Ok(None),
            Syslog::Auto => {
                let path = env::var_os("RATEWALL_SYSLOG_SOCKET").map_or(LOCAL_SOCKET.into(), PathBuf::from);
                if !path.exists() || (settings.stderr && is_stderr_the_journal()) {
                    return Ok(None);
                }
                local(path)?
            }
            Syslog::Socket(path) => local(path.clone())?,
            Syslog::Udp(to) => {
                let any: IpAddr =
                    if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
                Destination::Udp(UdpSocket::bind((any, 0))?, *to)
            }
        };
        let heading = match destination {
            Destination::Local(..) => format!("ratewall[{}]: ", process::id()),
            // RFC 5424 section 6. The receiver adds the time.
            Destination::Udp(..) => format!("1 - {} ratewall {} - - ", host_name(), process::id()),
        };
        Ok(Some(Self { destination, facility: settings.facility, heading }))
    }

    pub(super) fn send(&self, level: Level, line: &str) -> io::Result<()> {
        let severity = match level {
            Level::ERROR => 3,
            Level::WARN => 4,
            _ => 6,
        };
        let message = format!("<{}>{}{}", self.facility * 8 + severity, self.heading, line.trim().replace('\n', " "));
        match &self.destination {
            Destination::Local(socket, path) => socket.send_to(message.as_bytes(), path).map(drop),
            Destination::Udp(socket, to) => socket.send_to(message.as_bytes(), to).map(drop),
        }
    }
}

/// If so, syslog would get every line twice. See systemd.exec(5).
fn is_stderr_the_journal() -> bool {
    let stderr = rustix::fs::fstat(io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    stderr.is_ok_and(|stderr| env::var("JOURNAL_STREAM") == Ok(stderr))
}

fn host_name() -> String {
    let mut name = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    name.retain(|c| c.is_ascii_graphic());
    if name.is_empty() { "-".to_owned() } else { name }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn sender(syslog: Syslog) -> Sender {
        Sender::new(&Log { json: false, stderr: false, syslog, facility: 16 }).unwrap().unwrap()
    }

    #[test]
    fn a_daemon_that_starts_late_gets_what_follows() {
        let directory = tempfile::tempdir().unwrap();
        let (path, mut buffer) = (directory.path().join("log"), [0; 200]);
        let sender = sender(Syslog::Socket(path.clone()));
        assert!(sender.send(Level::INFO, "early\n").is_err());
        let daemon = UnixDatagram::bind(path).unwrap();
        sender.send(Level::WARN, "two\nlines\n").unwrap();
        let len = daemon.recv(&mut buffer).unwrap();
        assert_eq!(str::from_utf8(&buffer[..len]).unwrap(), format!("<132>ratewall[{}]: two lines", process::id()));
    }

    #[test]
    fn udp_has_the_heading_of_rfc_5424() {
        let (daemon, mut buffer) = (UdpSocket::bind("127.0.0.1:0").unwrap(), [0; 200]);
        daemon.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        sender(Syslog::Udp(daemon.local_addr().unwrap())).send(Level::INFO, "hello\n").unwrap();
        let len = daemon.recv(&mut buffer).unwrap();
        let expected = format!("<134>1 - {} ratewall {} - - hello", host_name(), process::id());
        assert_eq!(str::from_utf8(&buffer[..len]).unwrap(), expected);
    }
}
