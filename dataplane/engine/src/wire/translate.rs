//! Rewrites a packet's endpoints or its sequence numbers, and updates its checksums by difference (RFC 1624).

use ratewall_base::{Address, MacAddr};

use super::checksum::{fold, sum};
use super::parse::Fragment;
use super::{Headers, Kind};
use crate::Side;

/// Sets the destination of a packet from the outside, or the source of one from the inside.
#[inline(always)]
pub(crate) fn set_inside_endpoint(
    frame: &mut [u8],
    headers: &Headers,
    mac: MacAddr,
    address: Address,
    port: u16,
) -> Option<()> {
    match headers.from() {
        Side::Outside => set_endpoint::<true>(frame, headers, mac, address, port),
        Side::Inside => set_endpoint::<false>(frame, headers, mac, address, port),
    }
}

/// Sets both ends of a packet, each with its MAC address.
#[inline(always)]
pub(crate) fn set_endpoints(frame: &mut [u8], headers: &Headers, ends: [(MacAddr, (Address, u16)); 2]) -> Option<()> {
    let [(source_mac, source), (mac, destination)] = ends;
    set_endpoint::<false>(frame, headers, source_mac, source.0, source.1)?;
    set_endpoint::<true>(frame, headers, mac, destination.0, destination.1)
}

/// Changes the bits of `mask` in the number of a fragment's datagram.
#[cold]
pub(crate) fn renumber_fragment(frame: &mut [u8], headers: &Headers, mask: u32) -> Option<()> {
    let Fragment { id, data, .. } = headers.fragment(frame)?;
    if headers.is_ipv6 {
        *frame.get_mut(data.checked_sub(4)?..)?.first_chunk_mut()? = (id ^ mask).to_be_bytes();
    } else {
        let header = frame.get_mut(headers.network.into()..)?.first_chunk_mut::<20>()?;
        let [.., high, low] = (id ^ mask).to_be_bytes();
        let word = [high, low, header[6], header[7]];
        let change = replace_word(header[4..].first_chunk_mut()?, word);
        update_checksum(header[10..].first_chunk_mut()?, change);
    }
    Some(())
}

#[inline(always)]
fn set_endpoint<const IS_DESTINATION: bool>(
    frame: &mut [u8],
    headers: &Headers,
    mac: MacAddr,
    address: Address,
    port: u16,
) -> Option<()> {
    let (network, transport) = (usize::from(headers.network), usize::from(headers.transport));
    let is_destination = usize::from(IS_DESTINATION);
    *frame.get_mut(6 - 6 * is_destination..)?.first_chunk_mut()? = mac;
    let mut change = 0;
    if headers.is_ipv6 {
        let field = frame.get_mut(network + 8 + 16 * is_destination..)?.first_chunk_mut::<16>()?;
        for (word, new) in field.as_chunks_mut().0.iter_mut().zip(address.0.to_be_bytes().as_chunks().0) {
            change += replace_word(word, *new);
        }
    } else {
        let header = frame.get_mut(network..)?.first_chunk_mut::<20>()?;
        change = replace_word(header[12 + 4 * is_destination..].first_chunk_mut()?, (address.0 as u32).to_be_bytes());
        update_checksum(header[10..].first_chunk_mut()?, change);
    }
    if headers.kind == Kind::LaterFragment {
        return Some(());
    }
    let header = frame.get_mut(transport..headers.end as usize)?;
    let old = std::mem::replace(header.get_mut(2 * is_destination..)?.first_chunk_mut()?, port.to_be_bytes());
    change += u64::from(!u16::from_ne_bytes(old)) + u64::from(port.to_be());
    let checksum = header.get_mut(if headers.is_tcp { 16 } else { 6 }..)?.first_chunk_mut()?;
    // In UDP, 0 means that there is none (RFC 768).
    if headers.is_tcp || *checksum != [0; 2] {
        update_checksum(checksum, change);
        if !headers.is_tcp && *checksum == [0; 2] {
            *checksum = [0xff; 2];
        }
    }
    Some(())
}

/// Adds to a segment's sequence number, and to all that it acknowledges, and sets its window.
pub(crate) fn shift_numbers(frame: &mut [u8], headers: &Headers, [seq, ack]: [u32; 2], window: u16) -> Option<()> {
    const SACK: u8 = 5;
    let segment = frame.get_mut(headers.transport.into()..)?;
    let len = usize::from(segment.get(12)? >> 4) * 4;
    let header = segment.get_mut(..len).filter(|_| len >= 20)?;
    let before = fold(sum(header));
    let add = |word: &mut [u8; 4], offset| *word = u32::from_be_bytes(*word).wrapping_add(offset).to_be_bytes();
    add(header[4..].first_chunk_mut()?, seq);
    add(header[8..].first_chunk_mut()?, ack);
    header[14..16].copy_from_slice(&window.to_be_bytes());
    let mut at = 20;
    while let Some(&[kind @ 1..=255, size]) = header.get(at..at + 2) {
        let size = if kind == 1 { 1 } else { usize::from(size).max(2) };
        if let Some(edges) = header.get_mut(at + 2..at + size).filter(|_| kind == SACK) {
            edges.as_chunks_mut().0.iter_mut().for_each(|edge| add(edge, ack));
        }
        at += size;
    }
    let change = u64::from(!before) + sum(header);
    update_checksum(header[16..].first_chunk_mut()?, change);
    Some(())
}

/// Returns what that adds to a checksum.
#[inline(always)]
fn replace_word(word: &mut [u8; 4], new: [u8; 4]) -> u64 {
    u64::from(!u32::from_ne_bytes(std::mem::replace(word, new))) + u64::from(u32::from_ne_bytes(new))
}

#[inline(always)]
fn update_checksum(checksum: &mut [u8; 2], change: u64) {
    *checksum = (!fold(u64::from(!u16::from_ne_bytes(*checksum)) + change)).to_ne_bytes();
}
