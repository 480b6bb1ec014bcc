//! The Internet checksum (RFC 1071), summed in the machine's own byte order.

use ratewall_base::Frame;

use super::Headers;
use crate::wire::vector::{Vectors, Work, with_widest};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Checksum {
    Good,
    /// It holds only what a sender puts there for an offload to finish.
    Unfinished,
    Bad,
}

/// Shorter runs than this are not worth a call.
const WIDE_FROM: usize = 128;

struct Sum<'a>(&'a [u8]);

impl Work for Sum<'_> {
    type Output = u64;

    #[inline(always)]
    fn run(self, _: impl Vectors) -> u64 {
        sum(self.0)
    }
}

#[inline(always)]
pub(super) fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<4>();
    let tail = rest.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte));
    words.iter().map(|word| u64::from(u32::from_ne_bytes(*word))).sum::<u64>() + u64::from(u32::from_le(tail))
}

#[inline(always)]
fn sum_of_any(bytes: &[u8]) -> u64 {
    if bytes.len() >= WIDE_FROM {
        return with_widest(Sum(bytes));
    }
    // With carries, since for so few bytes a vector loop takes longer to set up than to run.
    let (words, rest) = bytes.as_chunks::<8>();
    let total: u128 = words.iter().map(|word| u128::from(u64::from_ne_bytes(*word))).sum();
    (total >> 32) as u64 + u64::from(total as u32) + if rest.is_empty() { 0 } else { sum(rest) }
}

#[inline]
pub(super) fn fold(sum: u64) -> u16 {
    let (sum, carry) = (sum as u32).overflowing_add((sum >> 32) as u32);
    let sum = sum + u32::from(carry);
    (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
}

#[inline]
fn pseudo_header(frame: &[u8], headers: &Headers) -> u64 {
    let header = &frame[usize::from(headers.network)..];
    let addresses = if headers.is_ipv6 { sum(&header[8..40]) } else { sum(&header[12..20]) };
    let length = (headers.end - u32::from(headers.transport)) as u16;
    addresses + u64::from(length.to_be()) + u64::from(6_u16.to_be())
}

/// Whether the port has checked this segment. Behind IPv6 extension headers, a NIC may say so without having looked.
#[inline(always)]
pub(crate) fn is_verified(frame: &impl Frame, headers: &Headers) -> bool {
    frame.checksum_verified() && headers.transport <= u16::from(headers.network) + 40
}

/// Checks a TCP segment and its IPv4 header. One that the frame does not hold whole is unfinished.
#[inline(always)]
pub(crate) fn check_tcp(frame: &[u8], headers: &Headers) -> Checksum {
    if is_short_and_good(frame, headers) { Checksum::Good } else { check_any_tcp(frame, headers) }
}

/// The quick form for handshakes: IPv4 with no options, and no more after the TCP header than its options can be.
#[inline(always)]
fn is_short_and_good(frame: &[u8], headers: &Headers) -> bool {
    let (network, end) = (usize::from(headers.network), headers.end as usize);
    let is_short = usize::from(headers.transport) == network + 20 && end <= network + 80;
    let packet = frame.get(network..end).filter(|_| is_short).and_then(<[u8]>::split_first_chunk::<40>);
    let Some((fixed, (mut rest, []))) = packet.map(|(fixed, rest)| (fixed, rest.as_chunks::<4>())) else {
        return false;
    };
    // With carries, in the widest words that the CPU adds.
    let add = |sum: u64, word: u64| {
        let (sum, carry) = sum.overflowing_add(word);
        sum + u64::from(carry)
    };
    let wide = |at: usize| fixed[at..].first_chunk().map_or(0, |word| u64::from_ne_bytes(*word));
    let narrow = |at: usize| fixed[at..].first_chunk().map_or(0, |word| u64::from(u32::from_ne_bytes(*word)));
    let protocol_and_length = u64::from((6 << 16 | (end - network - 20) as u32).to_be());
    let ip_header = add(add(wide(0), narrow(8)), wide(12));
    let mut segment = add(add(add(wide(12), wide(20)), wide(28)), narrow(36) + protocol_and_length);
    while let [word, later @ ..] = rest {
        (segment, rest) = (add(segment, u32::from_ne_bytes(*word).into()), later);
    }
    fold(ip_header) & fold(segment) == 0xffff
}

#[inline(never)]
fn check_any_tcp(frame: &[u8], headers: &Headers) -> Checksum {
    let (network, transport) = (usize::from(headers.network), usize::from(headers.transport));
    let Some(segment) = frame.get(transport..headers.end as usize).filter(|segment| segment.len() >= 20) else {
        return Checksum::Unfinished;
    };
    let pseudo_header = pseudo_header(frame, headers);
    let contents = sum_of_any(segment);
    let ip_header = || match &frame[network..transport] {
        plain if plain.len() == 20 => sum(plain),
        with_options => sum_of_any(with_options),
    };
    if fold(pseudo_header + contents) == 0xffff && (headers.is_ipv6 || fold(ip_header()) == 0xffff) {
        return Checksum::Good;
    }
    let field = u16::from_ne_bytes([segment[16], segment[17]]);
    if field == 0 || field == fold(pseudo_header) { Checksum::Unfinished } else { Checksum::Bad }
}

/// Writes the checksums of a TCP segment and its IPv4 header.
pub(crate) fn fill_tcp(frame: &mut [u8], headers: &Headers) {
    let (network, transport) = (usize::from(headers.network), usize::from(headers.transport));
    let pseudo_header = pseudo_header(frame, headers);
    fill(&mut frame[transport..headers.end as usize], 16, pseudo_header);
    if !headers.is_ipv6 {
        fill(&mut frame[network..transport], 10, 0);
    }
}

fn fill(bytes: &mut [u8], field: usize, start: u64) {
    bytes[field..field + 2].fill(0);
    let checksum = !fold(start + sum_of_any(bytes));
    bytes[field..field + 2].copy_from_slice(&checksum.to_ne_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::packet;
    use crate::wire::{SegmentSpec, Side};

    #[test]
    fn the_quick_check_takes_short_segments_and_no_changed_byte() {
        for len in 0..=44 {
            let spec = SegmentSpec { data: &[0xfd; 44][..len], ..SegmentSpec::ack(u32::MAX, u32::MAX - 7, 9) };
            let good = packet(Side::Outside, &spec);
            assert_eq!(is_short_and_good(&good.frame, &good.headers), len <= 40 && len % 4 == 0, "{len} bytes");
            for at in 14..54 + len {
                let mut bad = good.frame.clone();
                bad[at] ^= 0x10;
                assert_ne!(check_tcp(&bad, &good.headers), Checksum::Good, "byte {at}");
            }
        }
    }

    #[test]
    fn a_port_is_not_believed_behind_an_extension_header() {
        struct Verified;
        impl Frame for Verified {
            fn bytes(&self) -> &[u8] {
                &[]
            }
            fn bytes_mut(&mut self) -> &mut [u8] {
                &mut []
            }
            fn truncate(&mut self, _: usize) {}
            fn checksum_verified(&self) -> bool {
                true
            }
        }
        let (tcp, destination_options) = (6, 60);
        for (next, is_believed) in [(tcp, true), (destination_options, false)] {
            let frame =
                [&[2; 12][..], &[0x86, 0xdd, 0x60, 0, 0, 0, 0, 28, next, 64], &[1; 32], &[tcp], &[0; 27]].concat();
            let headers = Headers::parse(&frame, Side::Outside);
            assert!(headers.is_tcp && !is_verified(&frame, &headers));
            assert_eq!(is_verified(&Verified, &headers), is_believed);
        }
    }

    #[test]
    fn every_sum_agrees_with_one_by_words_up_to_the_largest_segment() {
        let mixed: Vec<u8> = (0..65_535_u32).map(|at| (at.wrapping_mul(at) >> 3) as u8 | 1).collect();
        for bytes in [&mixed[..], &[0xff; 65_535]] {
            for bytes in (1..200).chain([1_461, 65_535]).map(|len| &bytes[..len]) {
                let words = bytes.chunks(2).map(|word| u16::from_ne_bytes([word[0], *word.get(1).unwrap_or(&0)]));
                assert_eq!(fold(sum_of_any(bytes)), fold(words.map(u64::from).sum()), "{} bytes", bytes.len());
            }
        }
    }
}
