//! The `[log]` table.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use super::MAX_SOCKET_PATH;
use super::node::{Fault, Node, Section};

const SYSLOG_PORT: u16 = 514;
/// RFC 5424 section 6.2.1.
const FACILITIES: [(&str, u8); 10] = [
    ("user", 1),
    ("daemon", 3),
    ("local0", 16),
    ("local1", 17),
    ("local2", 18),
    ("local3", 19),
    ("local4", 20),
    ("local5", 21),
    ("local6", 22),
    ("local7", 23),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Log {
    pub json: bool,
    pub stderr: bool,
    pub syslog: Syslog,
    pub facility: u8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Syslog {
    /// The machine's own, if it has one.
    Auto,
    Off,
    Socket(PathBuf),
    Udp(SocketAddr),
}

pub(super) fn read(table: &Section<'_>) -> Result<Log, Fault> {
    Ok(Log {
        json: table.read("format", |node| node.choice(&[("text", false), ("json", true)]))?.unwrap_or(false),
        stderr: table.read("stderr", Node::flag)?.unwrap_or(true),
        syslog: table.read("syslog", syslog)?.unwrap_or(Syslog::Auto),
        facility: table.read("facility", |node| node.choice(&FACILITIES))?.unwrap_or(FACILITIES[1].1),
    })
}

fn syslog(node: &Node<'_>) -> Result<Syslog, Fault> {
    let udp = |text: &str| text.parse().or_else(|_| text.parse().map(|ip: IpAddr| SocketAddr::new(ip, SYSLOG_PORT)));
    let syslog = node.as_text().and_then(|text| match text {
        "auto" => Some(Syslog::Auto),
        "off" => Some(Syslog::Off),
        _ if text.starts_with('/') && text.len() <= MAX_SOCKET_PATH && !text.contains(char::is_control) => {
            Some(Syslog::Socket(text.into()))
        }
        _ => udp(text).ok().filter(|address| address.port() != 0).map(Syslog::Udp),
    });
    syslog.ok_or_else(|| {
        node.expected(format!(
            "\"auto\", \"off\", a socket's absolute path of up to {MAX_SOCKET_PATH} bytes, \
             or an address for UDP such as \"192.0.2.9:514\""
        ))
    })
}
