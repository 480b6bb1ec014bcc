//! Rewrites a packet's inside endpoint, and mends its checksums by difference (RFC 1624).

use ratewall_limits::{Address, LinkAddress};

use super::checksum::fold;
use super::{Kind, Packet};
use crate::Side;

/// Sets the destination of a packet from the outside, or the source of one from the inside.
#[inline(always)]
pub(crate) fn set_inside_endpoint(
    frame: &mut [u8],
    packet: &Packet,
    link: LinkAddress,
    address: Address,
    port: u16,
) -> Option<()> {
    let (network, transport) = (usize::from(packet.network), usize::from(packet.transport));
    let is_destination = usize::from(packet.from() == Side::Outside);
    *frame.get_mut(6 - 6 * is_destination..)?.first_chunk_mut()? = link;
    let mut change = 0;
    if packet.is_ipv6 {
        let field = frame.get_mut(network + 8 + 16 * is_destination..)?.first_chunk_mut::<16>()?;
        for (word, new) in field.as_chunks_mut().0.iter_mut().zip(address.0.to_be_bytes().as_chunks().0) {
            change += replace_word(word, *new);
        }
    } else {
        let header = frame.get_mut(network..)?.first_chunk_mut::<20>()?;
        change = replace_word(header[12 + 4 * is_destination..].first_chunk_mut()?, (address.0 as u32).to_be_bytes());
        mend(header[10..].first_chunk_mut()?, change);
    }
    if packet.kind == Kind::LaterFragment {
        return Some(());
    }
    let header = frame.get_mut(transport..packet.end as usize)?;
    let old = std::mem::replace(header.get_mut(2 * is_destination..)?.first_chunk_mut()?, port.to_be_bytes());
    change += u64::from(!u16::from_ne_bytes(old)) + u64::from(port.to_be());
    let checksum = header.get_mut(if packet.is_tcp { 16 } else { 6 }..)?.first_chunk_mut()?;
    // In UDP, 0 means that there is none (RFC 768).
    if packet.is_tcp || *checksum != [0; 2] {
        mend(checksum, change);
        if !packet.is_tcp && *checksum == [0; 2] {
            *checksum = [0xff; 2];
        }
    }
    Some(())
}

/// Returns what that adds to a checksum.
#[inline(always)]
fn replace_word(word: &mut [u8; 4], new: [u8; 4]) -> u64 {
    u64::from(!u32::from_ne_bytes(std::mem::replace(word, new))) + u64::from(u32::from_ne_bytes(new))
}

#[inline(always)]
fn mend(checksum: &mut [u8; 2], change: u64) {
    *checksum = (!fold(u64::from(!u16::from_ne_bytes(*checksum)) + change)).to_ne_bytes();
}
