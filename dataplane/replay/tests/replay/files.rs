//! Packets in each container and link type.

use std::io::Write;
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::traffic::Packet;

pub(crate) const ETHERNET: u16 = 1;

pub(crate) fn link_frame(link_type: u16, packet: &Packet) -> Vec<u8> {
    let ethertype = packet.ethertype();
    let header = match link_type {
        0 => vec![if ethertype[0] == 8 { 2 } else { 30 }, 0, 0, 0],
        108 => vec![0, 0, 0, if ethertype[0] == 8 { 2 } else { 24 }],
        ETHERNET => [&[2; 12][..], &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 7], &ethertype].concat(),
        113 => [&[0; 14][..], &ethertype].concat(),
        276 => [&ethertype[..], &[0; 18]].concat(),
        _ => Vec::new(),
    };
    [&header[..], &packet.ip].concat()
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Format {
    pub(crate) big_endian: bool,
    pub(crate) nanoseconds: bool,
    pub(crate) link_type: u16,
    pub(crate) snap_len: usize,
}

pub(crate) const PLAIN: Format =
    Format { big_endian: false, nanoseconds: false, link_type: ETHERNET, snap_len: 1 << 20 };

impl Format {
    /// Fields as (width in bytes, value).
    fn fields(self, fields: &[(usize, u64)]) -> Vec<u8> {
        let encode = |&(width, value): &(usize, u64)| {
            if self.big_endian {
                value.to_be_bytes()[8 - width..].to_vec()
            } else {
                value.to_le_bytes()[..width].to_vec()
            }
        };
        fields.iter().flat_map(encode).collect()
    }

    pub(crate) fn pcap(self, packets: &[Packet]) -> Vec<u8> {
        let magic = if self.nanoseconds { 0xa1b2_3c4d } else { 0xa1b2_c3d4 };
        let mut file =
            self.fields(&[(4, magic), (2, 2), (2, 4), (8, 0), (4, self.snap_len as u64), (4, self.link_type.into())]);
        for packet in packets {
            let frame = link_frame(self.link_type, packet);
            let kept = frame.len().min(self.snap_len);
            let fraction = if self.nanoseconds { packet.time.subsec_nanos() } else { packet.time.subsec_micros() };
            file.extend(self.fields(&[
                (4, packet.time.as_secs()),
                (4, fraction.into()),
                (4, kept as u64),
                (4, frame.len() as u64),
            ]));
            file.extend(&frame[..kept]);
        }
        file
    }

    /// One section, whose packets take turns among interfaces of different link types and clocks.
    pub(crate) fn pcapng(self, packets: &[Packet]) -> Vec<u8> {
        // Link type, the resolution option, ticks a second, and the offset in seconds.
        let interfaces: [(u16, u8, u128, u64); 3] =
            [(ETHERNET, 6, 1_000_000, 0), (276, 9, 1_000_000_000, 1_600_000_000), (101, 0x80 | 20, 1 << 20, 0)];
        let mut file = self.block(0x0a0d_0d0a, self.fields(&[(4, 0x1a2b_3c4d), (2, 1), (2, 0), (8, u64::MAX)]));
        for (link_type, resolution, _, offset) in interfaces {
            let mut body = self.fields(&[(2, link_type.into()), (2, 0), (4, 0)]);
            if resolution != 6 {
                body.extend(self.fields(&[
                    (2, 9),
                    (2, 1),
                    (1, resolution.into()),
                    (3, 0),
                    (2, 14),
                    (2, 8),
                    (8, offset),
                    (4, 0),
                ]));
            }
            file.extend(self.block(1, body));
        }
        file.extend(self.block(0xbad, b"a custom block".to_vec()));
        for (packet, id) in packets.iter().zip((0..3).cycle()) {
            let (link_type, _, per_second, offset) = interfaces[id];
            let ticks = ((packet.time - Duration::from_secs(offset)).as_nanos() * per_second / 1_000_000_000) as u64;
            let frame = link_frame(link_type, packet);
            let len = frame.len() as u64;
            let header = self.fields(&[(4, id as u64), (4, ticks >> 32), (4, ticks), (4, len), (4, len)]);
            file.extend(self.block(6, [header, frame].concat()));
        }
        file
    }

    fn block(self, kind: u64, mut body: Vec<u8>) -> Vec<u8> {
        body.resize(body.len().next_multiple_of(4), 0);
        let len = self.fields(&[(4, body.len() as u64 + 12)]);
        [self.fields(&[(4, kind)]), len.clone(), body, len].concat()
    }
}

pub(crate) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// The time and the bytes of each record in a file that `replay` wrote.
pub(crate) fn written_records(file: &[u8]) -> Vec<(Duration, Vec<u8>)> {
    let (rest, capture) = pcap_parser::parse_pcap(file).unwrap();
    assert!(rest.is_empty() && capture.header.is_nanosecond_precision());
    capture.blocks.iter().map(|each| (Duration::new(each.ts_sec.into(), each.ts_usec), each.data.to_vec())).collect()
}
