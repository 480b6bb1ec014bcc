//! The Internet checksum (RFC 1071), summed in the machine's own byte order.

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
        // Halves of words are added apart, in lanes that cannot overflow within 64 KB.
        let (blocks, rest) = self.0.as_chunks::<64>();
        let (mut wrapped, mut high) = ([0_u32; 16], [0_u32; 16]);
        for block in blocks {
            for (lane, word) in bytemuck::cast::<_, [u32; 16]>(*block).into_iter().enumerate() {
                (wrapped[lane], high[lane]) = (wrapped[lane].wrapping_add(word), high[lane] + (word >> 16));
            }
        }
        let lane = |lane: usize| wrapped[lane].wrapping_sub(high[lane] << 16) + high[lane];
        u64::from((0..16).map(lane).sum::<u32>()) + sum(rest)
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
    if bytes.len() < WIDE_FROM { sum(bytes) } else { with_widest(Sum(bytes)) }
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

/// Checks a TCP segment and its IPv4 header. One that the frame does not hold whole is unfinished.
#[inline]
pub(crate) fn check_tcp(frame: &[u8], headers: &Headers) -> Checksum {
    let (network, transport) = (usize::from(headers.network), usize::from(headers.transport));
    let Some(segment) = frame.get(transport..headers.end as usize).filter(|segment| segment.len() >= 20) else {
        return Checksum::Unfinished;
    };
    let pseudo_header = pseudo_header(frame, headers);
    let contents = sum_of_any(segment);
    if fold(pseudo_header + contents) == 0xffff && (headers.is_ipv6 || fold(sum(&frame[network..transport])) == 0xffff)
    {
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

    #[test]
    fn the_wide_sum_agrees_with_the_plain_one_up_to_the_largest_segment() {
        let mixed: Vec<u8> = (0..65_535_u32).map(|at| (at.wrapping_mul(at) >> 3) as u8).collect();
        for bytes in [&mixed[..], &[0xff; 65_535]] {
            for len in [128, 191, 1_461, 65_535] {
                assert_eq!(fold(with_widest(Sum(&bytes[..len]))), fold(sum(&bytes[..len])));
            }
        }
    }
}
