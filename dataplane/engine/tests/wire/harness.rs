//! A box of engines, and the hosts on either side of it.
//!
//! - [`Wall`] is the box: frames go in, time passes, frames come out.
//! - [`Path`] writes frames and [`Seen`] reads them. They share no code with the engine.
//! - [`Connection`] plays both ends of a TCP connection through a wall.

mod connection;
mod hello;
mod packet;
pub(crate) mod peer;
mod servers;
mod wall;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

pub(crate) use connection::{Connection, OK, Outcome, get};
pub(crate) use hello::{hello, hello_message, records};
pub(crate) use packet::{ACK, FIN, Path, QINQ, RST, SYN, Seen, Segment, VLAN};
pub(crate) use ratewall_engine::Side::{Inside, Outside};
pub(crate) use servers::{Link, Server, Servers, address_of, arp, icmp, octets};
pub(crate) use wall::{Arrival, SIZES, Wall, parse_policy};

pub(crate) const WORKERS: [usize; 3] = [1, 2, 4];
pub(crate) const WEB: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 10)), 80);

pub(crate) fn client(number: u16) -> IpAddr {
    Ipv4Addr::from_bits(0x0a00_0000 + u32::from(number)).into()
}

pub(crate) fn ip(text: &str) -> IpAddr {
    text.parse().expect("an address")
}

/// A client of each IP version.
pub(crate) fn both_versions() -> [IpAddr; 2] {
    [client(1), ip("2001:db8:1::1")]
}

pub(crate) fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub(crate) fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// A rule that answers 429 after `burst` requests, and does not refill while a test runs.
pub(crate) fn allow_requests(burst: u64) -> String {
    format!("[[rule]]\nname = 'requests'\nrate = '1/day'\nburst = {burst}\nstatus = 429\n")
}
