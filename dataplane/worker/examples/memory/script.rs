//! What each flow sends: some steps once, then some for ever.

use ratewall_engine::Side;

use crate::clients::Client;
use crate::network::{SERVICE, link_address};

const FIN: u8 = 1;
const SYN: u8 = 2;
const ACK: u8 = 16;
/// Where the servers of a pool listen.
const POOL_PORT: u16 = 8_081;
const WEB_PORT: u16 = 80;
/// Not inspected as HTTP.
const PLAIN_PORT: u16 = 5_000;
/// Requests go to `/app/000/…` up to `/app/999/…`, by client.
const PATHS: usize = 1_000;
const TIMESTAMPS: [u8; 12] = [1, 1, 8, 10, 0, 0, 0, 1, 0, 0, 0, 1];

pub(crate) struct Step {
    pub(crate) from: Side,
    /// `None` is UDP.
    flags: Option<u8>,
    /// All of one length, each with its checksum.
    payloads: Vec<(Vec<u8>, u64)>,
    /// By side: the sequence numbers that the steps before it have taken.
    offsets: [u32; 2],
}

pub(crate) struct Script {
    pub(crate) opening: Vec<Step>,
    pub(crate) repeated: Vec<Step>,
    port: u16,
    /// By side: the sequence numbers that one lap takes.
    lap: [u32; 2],
    /// Each lap comes from a new source port.
    reconnects: bool,
}

impl Script {
    pub(crate) fn named(name: &str) -> Option<Self> {
        use Side::{Inside, Outside};
        let step = |from, flags, payloads: Vec<String>| {
            let summed = payloads.into_iter().map(|text| (text.clone().into_bytes(), sum(text.as_bytes())));
            Step { from, flags, payloads: summed.collect(), offsets: [0; 2] }
        };
        let bare = |from, flags| step(from, Some(flags), vec![String::new()]);
        let handshake = || vec![bare(Outside, SYN), bare(Inside, SYN | ACK), bare(Outside, ACK)];
        let datagram = || vec![step(Outside, None, vec!["x".repeat(22)])];
        let (opening, repeated, port) = match name {
            "udp" => (datagram(), datagram(), PLAIN_PORT),
            "established" => {
                (handshake(), Side::BOTH.map(|from| step(from, Some(ACK), vec!["ab".into()])).into(), PLAIN_PORT)
            }
            "connections" => {
                let mut steps = handshake();
                steps.extend([bare(Outside, FIN | ACK), bare(Inside, FIN | ACK), bare(Outside, ACK)]);
                (Vec::new(), steps, PLAIN_PORT)
            }
            "syns" => (Vec::new(), vec![bare(Outside, SYN)], PLAIN_PORT),
            "requests" => {
                let request = step(Outside, Some(ACK), (0..PATHS).map(request).collect());
                (handshake(), vec![request, step(Inside, Some(ACK), vec![response()])], WEB_PORT)
            }
            _ => return None,
        };
        let mut script = Self { reconnects: name == "syns", opening, repeated, port, lap: [0; 2] };
        let opened = number(&mut script.opening, [0; 2]);
        let end = number(&mut script.repeated, opened);
        script.lap = [end[0] - opened[0], end[1] - opened[1]];
        Some(script)
    }

    /// Writes one step's frame between `client` and the inside's `host`, and returns its length.
    #[inline]
    pub(crate) fn write(&self, step: &Step, client: Client, host: u8, lap: u32, frame: &mut [u8]) -> usize {
        let (payload, payload_sum) = &step.payloads[client.address as usize % step.payloads.len()];
        let client_port = client.port.wrapping_add(if self.reconnects { lap as u16 } else { 0 });
        let (from, to) = (step.from as usize, step.from.other() as usize);
        let (server, port) =
            (u32::from_be_bytes([192, 0, 2, host]), if host == SERVICE { self.port } else { POOL_PORT });
        let (addresses, ports, links) = ([client.address, server], [client_port, port], [0, host].map(link_address));
        let (protocol, header_len) = if step.flags.is_some() { (6, 32) } else { (17, 8) };
        let transport_len = (header_len + payload.len()) as u16;

        frame[..6].copy_from_slice(&links[to]);
        frame[6..12].copy_from_slice(&links[from]);
        frame[12..16].copy_from_slice(&[8, 0, 0x45, 0]);
        frame[16..18].copy_from_slice(&(20 + transport_len).to_be_bytes());
        frame[18..24].copy_from_slice(&[0, 0, 0x40, 0, 64, protocol]);
        frame[26..30].copy_from_slice(&addresses[from].to_be_bytes());
        frame[30..34].copy_from_slice(&addresses[to].to_be_bytes());
        frame[34..36].copy_from_slice(&ports[from].to_be_bytes());
        frame[36..38].copy_from_slice(&ports[to].to_be_bytes());
        let pseudo_header = u64::from(client.address) + u64::from(server) + u64::from(transport_len);
        let pseudo_header = pseudo_header + u64::from(protocol);
        frame[24..26].copy_from_slice(&checksum(pseudo_header + 0x4500 + 20 + 0x4000 + 0x4000));
        if let Some(flags) = step.flags {
            let [seq, ack] = [from, to].map(|side| step.offsets[side].wrapping_add(lap.wrapping_mul(self.lap[side])));
            frame[38..42].copy_from_slice(&seq.to_be_bytes());
            frame[42..46].copy_from_slice(&ack.to_be_bytes());
            frame[46..54].copy_from_slice(&[8 << 4, flags, 0xff, 0xff, 0, 0, 0, 0]);
            frame[54..66].copy_from_slice(&TIMESTAMPS);
            let fields = [seq, ack, client_port.into(), port.into(), 0x8000 + u32::from(flags)];
            let header = fields.into_iter().map(u64::from).sum::<u64>() + sum(&TIMESTAMPS);
            frame[50..52].copy_from_slice(&checksum(pseudo_header + header + payload_sum));
        } else {
            frame[38..42].copy_from_slice(&(u32::from(transport_len) << 16).to_be_bytes());
        }
        frame[34 + header_len..][..payload.len()].copy_from_slice(payload);
        34 + usize::from(transport_len)
    }
}

/// Gives each step its sequence numbers, and returns those after the last.
fn number(steps: &mut [Step], mut offsets: [u32; 2]) -> [u32; 2] {
    for step in steps {
        step.offsets = offsets;
        let control = step.flags.is_some_and(|flags| flags & (SYN | FIN) != 0);
        offsets[step.from as usize] += step.payloads[0].0.len() as u32 + u32::from(control);
    }
    offsets
}

#[inline]
fn sum(bytes: &[u8]) -> u64 {
    bytes.chunks(2).map(|pair| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0))).sum()
}

#[inline]
fn checksum(sum: u64) -> [u8; 2] {
    (0xffff - (sum % 0xffff) as u16).to_be_bytes()
}

/// About 500 bytes, as a browser sends.
fn request(path: usize) -> String {
    format!(
        "GET /app/{path:03}/index.html?page=2 HTTP/1.1\r\n\
         Host: www.example.com\r\n\
         Connection: keep-alive\r\n\
         Upgrade-Insecure-Requests: 1\r\n\
         User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/130.0.0.0 Safari/537.36\r\n\
         Accept: text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8\r\n\
         Referer: http://www.example.com/app/\r\n\
         Accept-Encoding: gzip, deflate\r\n\
         Accept-Language: en-GB,en;q=0.9\r\n\
         Cookie: session=7f3c9a1be4d2485fa06b91c3d8e72a40; theme=dark\r\n\r\n"
    )
}

/// As nginx answers with a small file.
fn response() -> String {
    let head = "HTTP/1.1 200 OK\r\n\
         Server: nginx/1.22.1\r\n\
         Date: Mon, 05 Jan 2026 10:00:00 GMT\r\n\
         Content-Type: text/html\r\n\
         Content-Length: 615\r\n\
         Last-Modified: Mon, 05 Jan 2026 09:00:00 GMT\r\n\
         Connection: keep-alive\r\n\
         ETag: \"6543a1b2-267\"\r\n\
         Accept-Ranges: bytes\r\n\r\n";
    head.to_owned() + &"x".repeat(615)
}
