//! Frames through the whole engine: nothing panics, every packet is accounted for, and nothing is left behind.
//!
//! An input is a script whose steps are parted by `||`. The first chooses the policy and the workers. The others
//! start with a letter, and numbers count from the character `0`. Lengths, checksums and sequence numbers are
//! right unless a step says otherwise, so that input gets past the checks on them.
//!
//! | step | does |
//! |---|---|
//! | `S` end, flags, shift, data | a TCP segment; so does any letter that is not listed |
//! | `F` end, flags, size, data | the same in fragments |
//! | `U` end, length, size | a UDP datagram, in fragments unless the size is 0 |
//! | `Q` end, type, code, length | an ICMP error that quotes the last frame sent |
//! | `R` end, bytes | any frame |
//! | `X` place, bytes | flips these bits of the next frame |
//! | `I` place, bytes | inserts these into it |
//! | `C` length | cuts it short |
//! | `B` | leaves its lengths and checksums as they then are |
//! | `T` power | lets 2^power ms pass |
//! | `L` policy | reloads |

use std::net::SocketAddr;
use std::sync::LazyLock;

use ratewall_engine::{Side, Sizes};
use ratewall_shared::policy::Policy;
use smoltcp::wire::{Icmpv4Packet, Icmpv6Packet, IpAddress, IpProtocol, Ipv4Packet, Ipv6Packet, TcpPacket};

use super::parts;
use crate::harness::*;

const SERVERS: [&str; 2] = ["192.0.2.101", "2001:db8::101"];

const POOLS: &str = "
    [dataplane]
    address = ['192.0.2.250/24', '2001:db8::250/64']
    [[service]]
    address = '192.0.2.11'
    port = 80
    max_connections = 1
    health = { check = 'http', interval = '4s' }
    server = [{ address = '192.0.2.101', port = 8080 }]
    [[service]]
    address = '2001:db8::11'
    port = 80
    health = { check = 'link', interval = '4s' }
    server = [{ address = '2001:db8::101', port = 8080 }]";

const LIMITS: &str = "
    [global]
    max_connections = 4
    bandwidth_kbps = 64
    [client]
    connections_per_second = 3
    requests_per_second = 4
    trusted_proxies = ['10.0.0.0/8']
    [[rule]]
    key = '$ip:$url'
    concurrent = 1
    location = 'https://example.com/'
    keep_path = true
    [[rule]]
    key = '$urlhost'
    rate = '1/s'
    max_delay = '2s'
    [[rule]]
    count = 'failures'
    key = '$ip'
    rate = '1/10s'
    action = 'drop'
    [[rule]]
    count = 'scans'
    rate = '2/min'";

static POLICIES: LazyLock<[Policy; 5]> = LazyLock::new(|| {
    let options = "[options]\ntcp_idle_timeout = '90s'\nerror_response = '429'";
    [
        format!("{options}\n{LIMITS}"),
        format!("{options}\n{POOLS}\n{LIMITS}"),
        format!("{options}\nsyn_cookies = 'always'\n{POOLS}\n{LIMITS}"),
        format!("{options}\ndry_run = true\n{LIMITS}"),
        options.to_owned(),
    ]
    .map(|toml| parse_policy(&toml))
});

fn policy(number: u8) -> &'static Policy {
    &POLICIES[usize::from(number) % POLICIES.len()]
}

fn number(step: &[u8], at: usize) -> u8 {
    step.get(at).map_or(0, |byte| byte.wrapping_sub(b'0'))
}

/// One end of a connection. It believes whatever it is sent.
struct End {
    side: Side,
    path: Path,
    seq: u32,
    ack: u32,
}

impl End {
    /// Clients at the even places, each followed by its server.
    fn all(wall: &Wall) -> Vec<Self> {
        let at = |path, address, port| Path { inside: SocketAddr::new(ip(address), port), ..path };
        let [plain, tagged] = both_versions().map(|address| wall.path(address));
        let pooled = |path, service, server| [at(path, service, 80), at(path, server, 8080)];
        let paths = [
            [plain; 2],
            [Path { tags: QINQ, ..tagged }; 2],
            pooled(wall.path(client(1)), "192.0.2.11", SERVERS[0]),
            pooled(wall.path(client(2)), "192.0.2.11", SERVERS[0]),
            pooled(wall.path(both_versions()[1]), "2001:db8::11", SERVERS[1]),
        ];
        let end = |(side, path)| Self { side, path, seq: u32::MAX - 20, ack: u32::MAX - 20 };
        paths.into_iter().flat_map(|paths| Side::BOTH.into_iter().zip(paths).map(end)).collect()
    }

    /// Flags of 0 stand for a plain ACK.
    fn segment(&mut self, flags: u8, shift: i8, data: &[u8]) -> Segment {
        let seq = self.seq.wrapping_add_signed(shift.into());
        let segment = Segment { seq, ack: self.ack, flags: flags ^ ACK, data: data.into() };
        if shift == 0 {
            self.seq = end_of(&segment);
        }
        segment
    }

    fn hear(&mut self, seen: &Seen) {
        if let Some(segment) = seen.segment_on_any_link(&self.path).filter(|_| seen.to == self.side)
            && (segment.has(SYN) || end_of(&segment).wrapping_sub(self.ack) < 1 << 16)
        {
            self.ack = end_of(&segment);
        }
    }
}

fn end_of(segment: &Segment) -> u32 {
    segment.seq.wrapping_add(segment.data.len() as u32 + u32::from(segment.has(SYN | FIN)))
}

pub(crate) fn check(input: &[u8]) {
    let steps = parts(input);
    let workers = 1 + usize::from(number(steps[0], 1) % 2);
    let sizes = Sizes { workers, max_flows: 8, max_keys: 8, max_held: 32 };
    let wall = Wall::with_policy(sizes, policy(number(steps[0], 0)));
    Servers::bring_up(&wall, &SERVERS);
    let (mut ends, mut damage, mut last) = (End::all(&wall), Vec::new(), Vec::new());
    for &step in &steps[1..] {
        let [which, first, second] = [1, 2, 3].map(|at| number(step, at));
        let (rest, count) = (|at: usize| step.get(at..).unwrap_or_default(), ends.len());
        let end = &mut ends[usize::from(which) % count];
        let (path, from) = (end.path, end.side);
        let mut frames = Vec::new();
        match step.first() {
            Some(b'X' | b'I' | b'C' | b'B') => damage.push(step),
            Some(b'T') => wall.leap(millis(1 << (which % 18))),
            Some(b'L') => wall.reload_policy(policy(which)),
            Some(b'R') => frames.push(rest(2).to_vec()),
            Some(b'Q') => frames.push(icmp_error(&path, from, [first, second], &last, number(step, 4))),
            Some(b'U') if second == 0 => frames.push(path.udp(from, 48 + 6 * usize::from(first))),
            Some(b'U') => frames = path.udp_fragments(from, 48 + usize::from(first), 1, 8 * usize::from(second)),
            Some(b'F') => {
                frames = path.tcp_fragments(from, &end.segment(first, 0, rest(4)), 1, 8 + 8 * usize::from(second));
            }
            _ => frames.push(path.tcp(from, &end.segment(first, second as i8, rest(4)))),
        }
        if let Some(frame) = frames.first_mut() {
            spoil(frame, &std::mem::take(&mut damage));
        }
        wall.send_burst(from, frames);
        for seen in wall.take() {
            ends.iter_mut().for_each(|end| end.hear(&seen));
            last = seen.frame;
        }
    }
    // Each of the timeouts that can follow one another gets a sweep of its own.
    (0..16).for_each(|_| wall.leap(seconds(100)));
    assert_eq!(wall.active(), 0);
    wall.leap(seconds(24 * 3_600));
    wall.assert_nothing_is_left();
}

fn icmp_error(path: &Path, from: Side, [kind, code]: [u8; 2], about: &[u8], len: u8) -> Vec<u8> {
    let quoted = about.get(network_start(about)..).unwrap_or_default();
    let message = [&[kind, code, 0, 0, 0, 0, 5, 0], &quoted[..quoted.len().min(len.into())]].concat();
    let [source, destination] = if from == Outside { [path.outside, path.inside] } else { [path.inside, path.outside] };
    [&path.udp(from, 48)[..12], path.tags, &icmp(source.ip(), destination.ip(), 64, &message)].concat()
}

fn spoil(frame: &mut Vec<u8>, damage: &[&[u8]]) {
    for step in damage {
        let (place, bytes) = (usize::from(number(step, 1)).min(frame.len()), step.get(2..).unwrap_or_default());
        match step[0] {
            b'X' => frame[place..].iter_mut().zip(bytes).for_each(|(byte, bits)| *byte ^= bits),
            b'I' => drop(frame.splice(place..place, bytes.iter().copied())),
            b'C' => frame.truncate(place),
            _ => return,
        }
    }
    let start = network_start(frame);
    if let Some(packet) = frame.get_mut(start..) {
        mend(packet);
    }
}

fn network_start(frame: &[u8]) -> usize {
    let is_tag = |kind: &&[u8]| kind.starts_with(&[0x81, 0x00]) || kind.starts_with(&[0x88, 0xa8]);
    14 + 4 * frame.get(12..).unwrap_or_default().chunks(4).take_while(is_tag).count()
}

/// Puts lengths and checksums right, as far as the packet makes sense.
fn mend(packet: &mut [u8]) -> Option<()> {
    let len = packet.len() as u16;
    if packet.first()? >> 4 == 6 {
        packet.get_mut(4..6)?.copy_from_slice(&len.checked_sub(40)?.to_be_bytes());
        let mut ip = Ipv6Packet::new_checked(packet).ok()?;
        let (source, destination, mut next) = (ip.src_addr(), ip.dst_addr(), ip.next_header());
        let mut payload = ip.payload_mut();
        while matches!(next, IpProtocol::HopByHop | IpProtocol::Ipv6Route | IpProtocol::Ipv6Opts) {
            let &[following, words] = payload.first_chunk()?;
            (next, payload) = (following.into(), payload.get_mut(8 + 8 * usize::from(words)..)?);
        }
        if next == IpProtocol::Icmpv6 && payload.len() >= 4 {
            Icmpv6Packet::new_unchecked(&mut *payload).fill_checksum(&source, &destination);
        }
        return mend_tcp(next, [source.into(), destination.into()], payload);
    }
    packet.get_mut(2..4)?.copy_from_slice(&len.to_be_bytes());
    let mut ip = Ipv4Packet::new_checked(packet).ok().filter(|ip| ip.header_len() >= 20)?;
    ip.fill_checksum();
    if ip.more_frags() || ip.frag_offset() > 0 {
        return None;
    }
    if ip.next_header() == IpProtocol::Icmp {
        Icmpv4Packet::new_checked(ip.payload_mut()).ok()?.fill_checksum();
    }
    mend_tcp(ip.next_header(), [ip.src_addr().into(), ip.dst_addr().into()], ip.payload_mut())
}

fn mend_tcp(protocol: IpProtocol, [source, destination]: [IpAddress; 2], payload: &mut [u8]) -> Option<()> {
    let mut tcp = TcpPacket::new_checked(payload).ok().filter(|_| protocol == IpProtocol::Tcp)?;
    tcp.fill_checksum(&source, &destination);
    Some(())
}
