//! Writes small databases in the MaxMind DB format, version 2.0.

use std::net::IpAddr;

const RECORD_BYTES: usize = 3;

/// A record's bytes.
pub(crate) type Record = Vec<u8>;

pub(crate) fn text(text: &str) -> Record {
    assert!(text.len() < 29, "longer text has another header");
    [&[0x40 | text.len() as u8], text.as_bytes()].concat()
}

pub(crate) fn map(pairs: &[(&str, Record)]) -> Record {
    let fields = pairs.iter().flat_map(|(key, value)| [text(key), value.clone()].concat());
    std::iter::once(0xE0 | pairs.len() as u8).chain(fields).collect()
}

/// As MaxMind and DB-IP lay it out.
pub(crate) fn country(code: &str) -> Record {
    map(&[("country", map(&[("iso_code", text(code))]))])
}

#[derive(Clone, Copy)]
enum Branch {
    Empty,
    Node(usize),
    Data(usize),
}

/// The networks must not overlap. With no IPv6 among them, it is an IPv4-only database.
pub(crate) fn database(networks: &[(&str, Record)]) -> Vec<u8> {
    let width = if networks.iter().any(|(network, _)| network.contains(':')) { 128 } else { 32 };
    let (mut nodes, mut data) = (vec![[Branch::Empty; 2]], Vec::<u8>::new());
    for (network, record) in networks {
        let (address, prefix) = network.split_once('/').expect("a prefix");
        let prefix: usize = prefix.parse().expect("a prefix");
        let (bits, depth) = match address.parse().expect("an address") {
            IpAddr::V4(address) => (u128::from(address.to_bits()), prefix + width - 32),
            IpAddr::V6(address) => (address.to_bits(), prefix),
        };
        let side = |level: usize| (bits >> (width - 1 - level)) as usize & 1;
        let mut node = 0;
        for level in 0..depth - 1 {
            node = if let Branch::Node(next) = nodes[node][side(level)] {
                next
            } else {
                nodes[node][side(level)] = Branch::Node(nodes.len());
                nodes.push([Branch::Empty; 2]);
                nodes.len() - 1
            };
        }
        nodes[node][side(depth - 1)] = Branch::Data(data.len());
        data.extend(record);
    }
    let tree = nodes.iter().flatten().flat_map(|branch| {
        let value = match *branch {
            Branch::Empty => nodes.len(),
            Branch::Node(next) => next,
            Branch::Data(offset) => nodes.len() + 16 + offset,
        };
        (value as u32).to_be_bytes().into_iter().skip(4 - RECORD_BYTES)
    });
    let small = |number: usize| vec![0xA1, number as u8];
    let metadata = map(&[
        ("binary_format_major_version", small(2)),
        ("binary_format_minor_version", small(0)),
        ("build_epoch", vec![0x01, 0x02, 1]),
        ("database_type", text("Test-Country")),
        ("description", map(&[("en", text("Test"))])),
        ("ip_version", small(if width == 32 { 4 } else { 6 })),
        ("languages", vec![0x00, 0x04]),
        ("node_count", [&[0xC4][..], &(nodes.len() as u32).to_be_bytes()].concat()),
        ("record_size", small(RECORD_BYTES * 8)),
    ]);
    tree.chain([0; 16]).chain(data).chain(*b"\xAB\xCD\xEFMaxMind.com").chain(metadata).collect()
}
