//! Counting a capture's packets: net_pcap's `infinite_rx` keeps an mbuf for each.

use std::fs::File;
use std::io::{self, Read};

use pcap_parser::{PcapBlockOwned, PcapError};

/// The largest block that libpcap reads.
const MAX_BLOCK: usize = 16 << 20;
/// Enhanced, simple and obsolete. The crate does not know the last, so it leaves its bytes in the file's order.
const PCAPNG_PACKET_BLOCKS: [u32; 4] = [6, 3, 2, 2_u32.swap_bytes()];

pub(super) fn count_packets(path: &str) -> io::Result<usize> {
    count(File::open(path)?, MAX_BLOCK)
}

/// Up to any cut or damage, where libpcap stops too.
fn count(file: impl Read + Send, buffer: usize) -> io::Result<usize> {
    let not_a_capture = |_| io::Error::other("it is not a pcap or pcapng file");
    let mut reader = pcap_parser::create_reader(buffer, file).map_err(not_a_capture)?;
    let mut packets = 0;
    loop {
        match reader.next() {
            Ok((len, block)) => {
                packets += usize::from(match block {
                    PcapBlockOwned::NG(block) => PCAPNG_PACKET_BLOCKS.contains(&block.magic()),
                    legacy => matches!(legacy, PcapBlockOwned::Legacy(_)),
                });
                reader.consume_noshift(len);
            }
            Err(PcapError::Incomplete(_)) => reader.refill().map_err(|error| io::Error::other(error.to_string()))?,
            Err(_) => return Ok(packets),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_both_formats_in_both_byte_orders_up_to_a_cut() {
        let pcap: (&[u32], &[u32]) = (&[0xa1b2_c3d4, 0, 0, 0, 0, 1], &[0, 0, 4, 4, 7, 0, 0, 8, 8, 7, 7]);
        let section = [0x0a0d_0d0a, 28, 0x1a2b_3c4d, 1, 0, 0, 28, 1, 20, 1, 0, 20];
        let pcapng = (&section[..], &[6, 32, 0, 0, 0, 0, 0, 32, 3, 16, 0, 16, 2, 12, 12][..]);
        for ((header, records), packets) in [(pcap, 2), (pcapng, 3)] {
            for order in [u32::to_le_bytes, u32::to_be_bytes] {
                let [header, records] = [header, records].map(|words| words.iter().copied().flat_map(order));
                let long = [header.collect(), records.collect::<Vec<u8>>().repeat(20)].concat();
                assert_eq!(count(&long[..], 100).unwrap(), 20 * packets);
                assert_eq!(count(&long[..long.len() - 1], 100).unwrap(), 20 * packets - 1);
            }
        }
        assert!(count(&b"certainly not a capture"[..], 100).is_err());
    }
}
