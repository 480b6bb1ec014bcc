//! ICMP errors, and the packets that they quote.

use std::ops::Range;

use ratewall_base::Address;

use super::Headers;
use crate::Side;

/// The packet that an error from side `from` quotes, and the offset of the error's own IP header.
///
/// The quoted packet travelled the other way, so its `from()` is `from.other()`. Its `end` is where
/// it would end if it were quoted whole.
pub(crate) fn quoted(frame: &[u8], from: Side) -> Option<(Headers, usize)> {
    read(frame, from).map(|(error, quote)| (quote, error.network.into()))
}

/// If an error says that a TCP segment was too big for the path: the MTU that it names, and that sequence number.
pub(crate) fn too_big(frame: &[u8], from: Side) -> Option<(usize, u32)> {
    let (error, quote) = read(frame, from)?;
    let mtu = match (error.is_ipv6, &frame[usize::from(error.transport)..]) {
        (false, &[3, 4, _, _, _, _, high, low, ..]) => u32::from_be_bytes([0, 0, high, low]),
        (true, &[2, _, _, _, a, b, c, d, ..]) => u32::from_be_bytes([a, b, c, d]),
        _ => return None,
    };
    Some((mtu as usize, u32::from_be_bytes(*frame.get(usize::from(quote.transport) + 4..)?.first_chunk()?)))
}

fn read(frame: &[u8], from: Side) -> Option<(Headers, Headers)> {
    let error = Headers::icmp(frame, from)?;
    // Unreachable, too big, time exceeded and parameter problem.
    if !matches!((error.is_ipv6, frame[usize::from(error.transport)]), (false, 3 | 11 | 12) | (true, 1..=4)) {
        return None;
    }
    let quote = error.quote(frame)?;
    // An error goes to whoever sent the packet that caused it.
    let to = from.other() as usize;
    (error.addresses(frame)[to] == quote.addresses(frame)[to]).then_some((error, quote))
}

/// Replaces the quoted packet's endpoint on side `end`, and that address in the error's own header. Checksums are
/// adjusted, so one that was wrong stays wrong.
pub(crate) fn translate(frame: &mut [u8], from: Side, end: Side, new: (Address, u16)) {
    let Some((error, quote)) = read(frame, from) else { return };
    let (old, transport) = (quote.addresses(frame)[end as usize], usize::from(quote.transport));
    let port = transport + if quote.from() == end { 0 } else { 2 };
    let quoted_end = error.end.min(quote.end) as usize;
    let changing = usize::from(quote.network)..quoted_end.min(transport + 18);
    let before = sum(&frame[changing.clone()]);

    let change = set_address(frame, &quote, end, new.0) + replace(frame, port..port + 2, &new.1.to_be_bytes());
    let field = transport + if quote.is_tcp { 16 } else { 6 };
    // A UDP checksum of 0 means that there is none.
    if field + 2 <= quoted_end && (quote.is_tcp || frame[field..field + 2] != [0, 0]) {
        adjust(frame, field, change);
        if !quote.is_tcp && frame[field..field + 2] == [0, 0] {
            frame[field..field + 2].fill(0xff);
        }
    }

    let mut change = difference(before, sum(&frame[changing]));
    // A router sends errors from an address of its own. A server behind source NAT may have no route to an outside one.
    if error.addresses(frame)[end as usize] == old || end == Side::Outside {
        let in_pseudo_header = set_address(frame, &error, end, new.0);
        change += if error.is_ipv6 { in_pseudo_header } else { 0 };
    }
    adjust(frame, usize::from(error.transport) + 2, change);
}

/// Adds to the sequence number of a quoted TCP segment, by which its sender knows the error for real.
pub(crate) fn shift_sequence(frame: &mut [u8], from: Side, offset: u32) {
    let Some((error, quote)) = read(frame, from) else { return };
    let at = usize::from(quote.transport) + 4;
    let Some(&seq) = frame[at..].first_chunk() else { return };
    let change = replace(frame, at..at + 4, &u32::from_be_bytes(seq).wrapping_add(offset).to_be_bytes());
    adjust(frame, usize::from(error.transport) + 2, change);
}

/// Also updates an IPv4 header's checksum. Gives the change in the sum of the addresses.
fn set_address(frame: &mut [u8], headers: &Headers, end: Side, address: Address) -> u32 {
    let (network, len) = (usize::from(headers.network), if headers.is_ipv6 { 16 } else { 4 });
    let source = network + if headers.is_ipv6 { 8 } else { 12 };
    let at = source + if headers.from() == end { 0 } else { len };
    let change = replace(frame, at..at + len, &address.0.to_be_bytes()[16 - len..]);
    if !headers.is_ipv6 {
        adjust(frame, network + 10, change);
    }
    change
}

fn replace(frame: &mut [u8], place: Range<usize>, bytes: &[u8]) -> u32 {
    let change = difference(sum(&frame[place.clone()]), sum(bytes));
    frame[place].copy_from_slice(bytes);
    change
}

/// Of whole words only: an odd byte at the end never changes.
fn sum(bytes: &[u8]) -> u16 {
    fold(bytes.as_chunks().0.iter().map(|word| u32::from(u16::from_be_bytes(*word))).sum())
}

fn fold(sum: u32) -> u16 {
    let sum = (sum & 0xffff) + (sum >> 16);
    (sum + (sum >> 16)) as u16
}

fn difference(before: u16, after: u16) -> u32 {
    u32::from(!before) + u32::from(after)
}

/// RFC 1624 equation 3.
fn adjust(frame: &mut [u8], field: usize, change: u32) {
    let checksum = !fold(u32::from(!u16::from_be_bytes([frame[field], frame[field + 1]])) + change);
    frame[field..field + 2].copy_from_slice(&checksum.to_be_bytes());
}
