//! Proxied services, and the clients and servers that talk to the proxy.

use std::net::SocketAddr;
use std::time::Duration;

use ratewall_engine::{Side, Sizes};
use ratewall_shared::policy::Policy;
use smoltcp::wire::TcpPacket;

use super::*;

const HOSTS: [&str; 2] = ["192.0.2.101", "2001:db8::101"];
const OWN: [&str; 2] = ["192.0.2.250", "2001:db8::250"];
/// Maximum segment size 1,460, window scale 7, and selective acknowledgements.
pub(crate) const USUAL: &[u8] = &[2, 4, 5, 180, 1, 3, 3, 7, 1, 1, 4, 2];

/// The web server and its IPv6 twin, both proxied. `options` may go on to other tables.
pub(crate) fn config(options: &str) -> String {
    let service = |(address, server)| {
        format!(
            "[[service]]\naddress = '{address}'\nport = 80\nproxy = true\nhealth = {{ check = 'link', interval = '1day' }}\n\
             [[service.server]]\naddress = '{server}'\n"
        )
    };
    let services = [("192.0.2.10", HOSTS[0]), ("2001:db8::10", HOSTS[1])].map(service).concat();
    let own = format!("[dataplane]\naddress = ['{}/24', '{}/64']\n", OWN[0], OWN[1]);
    format!("{own}[options]\n{options}\n{services}")
}

/// With the servers of such a config up.
pub(crate) fn start_proxy(sizes: Sizes, policy: &Policy) -> Wall {
    start_proxy_apart(sizes, 0, policy)
}

/// The same, with that many workers for the proxy alone.
pub(crate) fn start_proxy_apart(sizes: Sizes, proxy_workers: usize, policy: &Policy) -> Wall {
    let mut wall = Wall::with_proxy_workers(sizes, proxy_workers, policy);
    Servers::bring_up(&wall, &HOSTS);
    wall.poll_after_each_burst();
    wall.take();
    wall
}

/// A client or a server, which follows what the proxy has said to it.
pub(crate) struct Peer<'a> {
    pub(crate) wall: &'a Wall,
    pub(crate) side: Side,
    pub(crate) path: Path,
    /// What the proxy expects next, and what it has sent up to.
    pub(crate) seq: u32,
    pub(crate) ack: u32,
    pub(crate) heard: Vec<Segment>,
}

impl<'a> Peer<'a> {
    pub(crate) fn client(wall: &'a Wall, path: Path, seq: u32, options: &[u8]) -> Self {
        let mut client = Self { wall, side: Outside, path, seq, ack: 0, heard: Vec::new() };
        client.send(&Segment { seq, flags: SYN, ..Segment::default() }, u16::MAX, options);
        client.hear(&wall.take());
        client
    }

    /// The server's end of a connection that the proxy opens in `frames`.
    pub(crate) fn server(wall: &'a Wall, frames: &[Seen], seq: u32) -> Option<Self> {
        frames.iter().filter(|seen| seen.to == Inside).find_map(|seen| {
            let is_six = seen.frame[12] == 0x86;
            let tcp = TcpPacket::new_checked(seen.frame.get(if is_six { 54 } else { 34 }..)?).ok()?;
            let [own, host] = [OWN, HOSTS].map(|addresses| ip(addresses[usize::from(is_six)]));
            let path = Path { outside: SocketAddr::new(own, tcp.src_port()), inside: (host, 80).into(), tags: &[] };
            let syn = seen.segment_on_any_link(&path).filter(|segment| segment.flags == SYN)?;
            Some(Self { wall, side: Inside, path, seq, ack: syn.seq.wrapping_add(1), heard: Vec::new() })
        })
    }

    pub(crate) fn send(&self, segment: &Segment, window: u16, options: &[u8]) {
        self.wall.send(self.side, self.path.tcp_with(self.side, segment, window, options));
    }

    pub(crate) fn next(&self, flags: u8, data: &[u8]) -> Segment {
        Segment { seq: self.seq, ack: self.ack, flags, data: data.into() }
    }

    /// Sends in order, and gives all that comes out.
    pub(crate) fn say(&mut self, flags: u8, data: &[u8]) -> Vec<Seen> {
        self.send(&self.next(flags, data), u16::MAX, if flags & SYN != 0 { USUAL } else { &[] });
        self.seq = self.seq.wrapping_add(data.len() as u32 + u32::from(flags & (SYN | FIN) != 0));
        let frames = self.wall.take();
        self.hear(&frames);
        frames
    }

    /// As `say`, for any length. It minds no window.
    pub(crate) fn write(&mut self, data: &[u8]) -> Vec<Seen> {
        data.chunks(8_900).flat_map(|part| self.say(ACK, part)).collect()
    }

    pub(crate) fn hear(&mut self, frames: &[Seen]) {
        let own = frames.iter().filter(|seen| seen.to == self.side);
        for segment in own.filter_map(|seen| seen.segment_on_any_link(&self.path)).filter(|each| !each.has(RST)) {
            let len = segment.data.len() as u32 + u32::from(segment.has(SYN | FIN));
            self.ack = segment.seq.wrapping_add(len);
            if segment.has(ACK) && (segment.ack.wrapping_sub(self.seq) as i32) > 0 {
                self.seq = segment.ack;
            }
            self.heard.push(segment);
        }
    }

    pub(crate) fn text(&self) -> String {
        self.heard.iter().map(|segment| String::from_utf8_lossy(&segment.data)).collect()
    }
}

#[track_caller]
pub(crate) fn assert_all_ends(wall: &Wall, within: Duration) {
    (0..20).for_each(|_| wall.leap(within / 20));
    wall.assert_nothing_is_left();
    let proxy = wall.stats().proxy;
    assert_eq!((proxy.clients, proxy.servers), (0, 0));
    assert_eq!(wall.proxy_memory(), 0, "bytes are left");
}
