//! Turns a SYN into its answer where it lies. A flood leaves no time for `HeaderTemplate`, which writes the same bytes.

use super::build::{HOP_LIMIT, SHORTEST_FRAME};
use super::checksum::{fold, sum};
use super::{ACK, Headers, SYN};

const TCP: u8 = 6;

/// A SYN-ACK with a closed window.
#[derive(Clone, Copy)]
pub(crate) struct SynAck<'a> {
    pub(crate) seq: u32,
    pub(crate) ack: u32,
    pub(crate) options: &'a SynAckOptions,
}

/// As they are on the wire, so that they can be worked out ahead.
#[derive(Clone, Copy)]
pub(crate) struct SynAckOptions {
    bytes: [u8; 12],
    /// Of the whole TCP header.
    header_len: u8,
    sum: u16,
}

impl SynAckOptions {
    pub(crate) const fn new(max_segment: u16, window_scale: Option<u8>, sack_permitted: bool) -> Self {
        let [high, low] = max_segment.to_be_bytes();
        let (bytes, header_len) = match (window_scale, sack_permitted) {
            (None, false) => ([2, 4, high, low, 0, 0, 0, 0, 0, 0, 0, 0], 24),
            (None, true) => ([2, 4, high, low, 4, 2, 0, 0, 0, 0, 0, 0], 28),
            (Some(scale), false) => ([2, 4, high, low, 3, 3, scale, 0, 0, 0, 0, 0], 28),
            (Some(scale), true) => ([2, 4, high, low, 3, 3, scale, 4, 2, 0, 0, 0], 32),
        };
        let (mut sum, mut at) = (0, 0);
        while at < bytes.len() {
            sum += u16::from_ne_bytes([bytes[at], bytes[at + 1]]) as u32;
            at += 2;
        }
        Self { bytes, header_len, sum: (sum % 0xffff) as u16 }
    }
}

impl SynAck<'_> {
    /// The length of its frame, in answer to a SYN with these headers.
    #[inline(always)]
    pub(crate) fn frame_len(&self, syn: &Headers) -> usize {
        let ip_len = if syn.is_ipv6 { 40 } else { 20 };
        (usize::from(syn.network) + ip_len + usize::from(self.options.header_len)).max(SHORTEST_FRAME)
    }

    /// `frame` is `frame_len` long, and starts as the SYN from the outside did, as far as its addresses.
    #[inline(always)]
    pub(crate) fn write_over(&self, frame: &mut [u8], syn: &Headers) -> Option<()> {
        let (link, packet) = frame.split_at_mut_checked(syn.network.into())?;
        let macs = link.first_chunk_mut::<12>()?;
        let [destination, source]: [[u8; 6]; 2] = bytemuck::cast(*macs);
        macs[..6].copy_from_slice(&source);
        macs[6..].copy_from_slice(&destination);
        let len = u16::from(self.options.header_len);
        let (addresses, segment) = if syn.is_ipv6 { turn_ipv6(packet, len)? } else { turn_ipv4(packet, len)? };

        let (header, rest) = segment.split_first_chunk_mut::<20>()?;
        let ports = u32::from(syn.ports[1]) << 16 | u32::from(syn.ports[0]);
        let flags = u32::from(len) << 26 | u32::from(SYN | ACK) << 16;
        let words = [ports, self.seq, self.ack, flags].map(u32::to_be);
        let pseudo_header = addresses + u64::from((u32::from(TCP) << 16 | u32::from(len)).to_be());
        let checksum = !fold(pseudo_header + words.map(u64::from).iter().sum::<u64>() + u64::from(self.options.sum));
        header[..16].copy_from_slice(bytemuck::bytes_of(&words));
        header[16..].copy_from_slice(bytemuck::bytes_of(&[checksum, 0]));
        // The options and any padding take 4 to 12 bytes: two moves of a fixed size that may overlap, and one between.
        let end = rest.len();
        *rest.first_chunk_mut::<4>()? = *self.options.bytes.first_chunk()?;
        *rest.last_chunk_mut::<4>()? = *self.options.bytes.get(..end)?.last_chunk()?;
        if let Some(middle) = rest.get_mut(4..8) {
            middle.copy_from_slice(&self.options.bytes[4..8]);
        }
        Some(())
    }
}

/// Returns the sum of the addresses, and what follows the header.
#[inline(always)]
fn turn_ipv4(packet: &mut [u8], payload_len: u16) -> Option<(u64, &mut [u8])> {
    let (header, payload) = packet.split_first_chunk_mut::<20>()?;
    let [.., source, destination]: [u32; 5] = bytemuck::cast(*header);
    let addresses = u64::from(source) + u64::from(destination);
    // It has "don't fragment", and so needs no identifier (RFC 6864).
    let [first, second, third] =
        [0x4500_0000 + 20 + u32::from(payload_len), 0x4000, u32::from_be_bytes([HOP_LIMIT, TCP, 0, 0])].map(u32::to_be);
    let checksum = !fold(addresses + u64::from(first) + u64::from(second) + u64::from(third));
    *header = bytemuck::cast([first, second, third, destination, source]);
    header[10..12].copy_from_slice(&checksum.to_ne_bytes());
    Some((addresses, payload))
}

#[inline(always)]
fn turn_ipv6(packet: &mut [u8], payload_len: u16) -> Option<(u64, &mut [u8])> {
    let (header, payload) = packet.split_first_chunk_mut::<40>()?;
    let [high, low] = payload_len.to_be_bytes();
    header[..8].copy_from_slice(&[0x60, 0, 0, 0, high, low, TCP, HOP_LIMIT]);
    let addresses = header.last_chunk_mut::<32>()?;
    let [source, destination]: [u128; 2] = bytemuck::cast(*addresses);
    *addresses = bytemuck::cast([destination, source]);
    Some((sum(addresses), payload))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use ratewall_base::Address;

    use super::*;
    use crate::wire::{HeaderTemplate, Options, SegmentSpec, Side};

    proptest! {
        #[test]
        fn it_is_what_smoltcp_writes(
            (addresses, ports, is_ipv6, tags) in (any::<[u64; 2]>(), any::<[u16; 2]>(), any::<bool>(), 0..3_usize),
            (seq, ack, max_segment, window_scale, sack_permitted) in any::<(u32, u32, u16, Option<u8>, bool)>(),
        ) {
            let ether_type: &[u8] = if is_ipv6 { &[0x86, 0xdd] } else { &[8, 0] };
            let link = [b"serverclient", &[0x81, 0, 0, 7].repeat(tags)[..], ether_type].concat();
            let address = |bits| if is_ipv6 { Address(u128::from(bits) << 62 | 1 << 127) } else { Address::v4(bits as u32) };
            let template = HeaderTemplate::new(&link, addresses.map(address), ports);
            let (mut frame, mut expected) = (Vec::new(), Vec::new());
            let data = &[0xff; 20];
            template.write(Side::Inside, &SegmentSpec { flag: SYN, window: 9, data, ..Default::default() }, &mut frame);
            let options = Options { max_segment: Some(max_segment), window_scale, sack_permitted, timestamps: None };
            let spec = SegmentSpec { flag: SYN, options, ..SegmentSpec::ack(seq, ack, 0) };
            template.write(Side::Outside, &spec, &mut expected);

            let headers = Headers::parse(&frame, Side::Outside);
            let answer = SynAck { seq, ack, options: &SynAckOptions::new(max_segment, window_scale, sack_permitted) };
            frame.truncate(answer.frame_len(&headers));
            prop_assert!(answer.write_over(&mut frame, &headers).is_some());
            prop_assert_eq!(frame, expected);
        }
    }
}
