//! Packets as a host captures them: with no checksums filled in.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

pub(crate) const FIN: u8 = 0x01;
pub(crate) const SYN: u8 = 0x02;
pub(crate) const ACK: u8 = 0x10;
pub(crate) const GET: &[u8] = b"GET / HTTP/1.1\r\nHost: a.test\r\n\r\n";
pub(crate) const OK: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
const START: Duration = Duration::from_secs(1_700_000_000);

#[derive(Clone)]
pub(crate) struct Packet {
    /// Since 1970.
    pub(crate) time: Duration,
    pub(crate) ip: Vec<u8>,
}

impl Packet {
    /// A length that does not fit its field is left at 0, as segmentation offload does.
    fn new(at: Duration, from: SocketAddr, to: SocketAddr, protocol: u8, after_ports: &[u8]) -> Self {
        let len = |header: usize| u16::try_from(header + 4 + after_ports.len()).unwrap_or(0).to_be_bytes();
        let header = match (from.ip(), to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                [&[0x45, 0][..], &len(20), &[0, 1, 0, 0, 64, protocol, 0, 0], &from.octets(), &to.octets()].concat()
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                [&[0x60, 0, 0, 0][..], &len(0), &[protocol, 64], &from.octets(), &to.octets()].concat()
            }
            _ => panic!("mixed address families"),
        };
        let ip = [&header[..], &from.port().to_be_bytes(), &to.port().to_be_bytes(), after_ports].concat();
        Self { time: START + at, ip }
    }

    pub(crate) fn udp(at: Duration, from: &str, to: &str, len: usize) -> Self {
        let rest = [&(len as u16 + 8).to_be_bytes()[..], &vec![0; len + 2]].concat();
        Self::new(at, from.parse().unwrap(), to.parse().unwrap(), 17, &rest)
    }

    /// For TCP over IPv4.
    pub(crate) fn fill_in_checksums(&mut self) {
        let checksum = |bytes: &[u8]| {
            let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
            (!(((bytes.chunks(2).map(word).sum::<u32>() - 1) % 0xffff + 1) as u16)).to_be_bytes()
        };
        let (len, ip) = ((self.ip.len() as u16 - 20).to_be_bytes(), &mut self.ip);
        let sums = [checksum(&ip[..20]), checksum(&[&ip[12..20], &[0, 6], &len, &ip[20..]].concat())];
        ip[10..12].copy_from_slice(&sums[0]);
        ip[36..38].copy_from_slice(&sums[1]);
    }

    pub(crate) fn ethertype(&self) -> [u8; 2] {
        if self.ip[0] >> 4 == 4 { [0x08, 0x00] } else { [0x86, 0xdd] }
    }
}

/// Writes the packets of one TCP connection, all at one time.
pub(crate) struct Connection {
    ends: [SocketAddr; 2],
    next: [u32; 2],
    at: Duration,
    pub(crate) packets: Vec<Packet>,
}

impl Connection {
    pub(crate) fn already_open(at: Duration, client: &str, server: &str) -> Self {
        Self { ends: [client, server].map(|end| end.parse().unwrap()), next: [1_000, 9_000], at, packets: Vec::new() }
    }

    pub(crate) fn open(at: Duration, client: &str, server: &str) -> Self {
        Self::already_open(at, client, server).client(SYN, b"").server(SYN | ACK, b"").client(ACK, b"")
    }

    pub(crate) fn client(self, flags: u8, payload: &[u8]) -> Self {
        self.send(0, flags, payload)
    }

    pub(crate) fn server(self, flags: u8, payload: &[u8]) -> Self {
        self.send(1, flags, payload)
    }

    /// The server has not taken the client's last `len` bytes.
    pub(crate) fn resending(mut self, len: usize) -> Self {
        self.next[0] -= len as u32;
        self
    }

    pub(crate) fn close(self) -> Vec<Packet> {
        self.client(FIN | ACK, b"").server(FIN | ACK, b"").client(ACK, b"").packets
    }

    fn send(mut self, from: usize, flags: u8, payload: &[u8]) -> Self {
        let numbers = [self.next[from], self.next[1 - from]].map(u32::to_be_bytes);
        // The window scale of 7 on a SYN lets large segments fit the window.
        let options: &[u8] = if flags & SYN == 0 { &[] } else { &[1, 3, 3, 7] };
        let offset = (5 + options.len() as u8 / 4) << 4;
        let rest = [numbers.as_flattened(), &[offset, flags, 0xff, 0xff, 0, 0, 0, 0], options, payload].concat();
        self.packets.push(Packet::new(self.at, self.ends[from], self.ends[1 - from], 6, &rest));
        self.next[from] += payload.len() as u32 + u32::from(flags & (SYN | FIN) != 0);
        self
    }
}

/// Eight packets: a connection with one request. Odd visits are over IPv6.
pub(crate) fn visit(n: u16, at: Duration) -> Vec<Packet> {
    let (client, server) =
        if n.is_multiple_of(2) { ("192.0.2.1", "192.0.2.80:80") } else { ("[2001:db8::1]", "[2001:db8::80]:80") };
    Connection::open(at, &format!("{client}:{}", 40_000 + n), server).client(ACK, GET).server(ACK, OK).close()
}

pub(crate) fn visits(times: impl IntoIterator<Item = Duration>) -> Vec<Packet> {
    (0..).zip(times).flat_map(|(n, at)| visit(n, at)).collect()
}
