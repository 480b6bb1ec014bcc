//! The wall's own presence: ARP, neighbour discovery, ping, look-ups and health checks.

mod answers;
mod checks;

use crate::harness::*;

/// The wall's own address, a virtual one, a server's and a router's.
#[derive(Clone, Copy)]
pub(crate) struct Site {
    pub(crate) own: &'static str,
    pub(crate) service: &'static str,
    pub(crate) server: &'static str,
    pub(crate) router: &'static str,
}

pub(crate) const IPV4: Site =
    Site { own: "192.0.2.250", service: "192.0.2.10", server: "192.0.2.101", router: "192.0.2.1" };
pub(crate) const IPV6: Site =
    Site { own: "2001:db8::250", service: "2001:db8::10", server: "2001:db8::101", router: "2001:db8::1" };

impl Site {
    fn is_ipv4(&self) -> bool {
        ip(self.own).is_ipv4()
    }

    fn presence(&self) -> String {
        format!("[dataplane]\naddress = '{}/{}'\n", self.own, if self.is_ipv4() { 24 } else { 64 })
    }

    pub(crate) fn pool(&self, settings: &str, servers: &[&str]) -> String {
        let server = |address| format!("[[service.server]]\naddress = '{address}'\nport = 8080\n");
        let servers: String = servers.iter().map(server).collect();
        format!("[[service]]\nname = 'web'\naddress = '{}'\nport = 80\n{settings}\n{servers}", self.service)
    }

    fn checked(&self, health: &str) -> String {
        self.presence() + &self.pool(&format!("health = {{ {health} }}"), &[self.server])
    }
}

pub(crate) fn everywhere() -> impl Iterator<Item = (Site, usize)> {
    [IPV4, IPV6].into_iter().flat_map(|site| WORKERS.map(|workers| (site, workers)))
}

/// Of each server.
fn states(wall: &Wall) -> Vec<String> {
    wall.stats().services.into_iter().flat_map(|service| service.servers).map(|server| server.state).collect()
}

/// `frame` cut short at each length, and with each byte changed in a few ways.
pub(crate) fn mutations(frame: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (0..frame.len()).flat_map(move |at| {
        let bytes = [0, 1, 0x2c, 0x4f, 0xff, frame[at] ^ 0x80, frame[at].wrapping_sub(1)];
        bytes.map(|byte| [&frame[..at], &[byte], &frame[at + 1..]].concat()).into_iter().chain([frame[..at].to_vec()])
    })
}
