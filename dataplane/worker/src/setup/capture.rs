//! Counting a capture's packets: net_pcap's `infinite_rx` keeps an mbuf for each.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read, Seek};

const PCAP_MAGICS: [u32; 2] = [0xa1b2_c3d4, 0xa1b2_3c4d];
const PCAPNG_SECTION: u32 = 0x0a0d_0d0a;
const PCAPNG_BYTE_ORDER: u32 = 0x1a2b_3c4d;
const PCAPNG_PACKET_BLOCKS: [u32; 3] = [2, 3, 6];

pub(super) fn count_packets(path: &str) -> io::Result<usize> {
    count(BufReader::new(File::open(path)?))
}

fn count(mut file: impl Read + Seek) -> io::Result<usize> {
    let not_a_capture = || io::Error::other("it is not a pcap or pcapng file");
    let [first, _, third] = words(&mut file, false)?.ok_or_else(not_a_capture)?;
    let mut packets = 0;
    if first == PCAPNG_SECTION {
        file.rewind()?;
        while let Some([kind, len]) = words(&mut file, third != PCAPNG_BYTE_ORDER)? {
            packets += usize::from(PCAPNG_PACKET_BLOCKS.contains(&kind));
            file.seek_relative(len.saturating_sub(8).into())?;
        }
    } else if PCAP_MAGICS.contains(&first) || PCAP_MAGICS.contains(&first.swap_bytes()) {
        file.seek_relative(12)?;
        while let Some([_, _, len, _]) = words(&mut file, !PCAP_MAGICS.contains(&first))? {
            packets += 1;
            file.seek_relative(len.into())?;
        }
    } else {
        return Err(not_a_capture());
    }
    Ok(packets)
}

/// The next `N` words, or `None` at the end of the file.
fn words<const N: usize>(file: &mut impl Read, swapped: bool) -> io::Result<Option<[u32; N]>> {
    let mut bytes = [[0; 4]; N];
    let word = if swapped { u32::from_be_bytes } else { u32::from_le_bytes };
    match file.read_exact(bytes.as_flattened_mut()) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(None),
        result => result.map(|()| Some(bytes.map(word))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_both_formats_in_both_byte_orders() {
        let pcap = [0xa1b2_c3d4, 0, 0, 0, 0, 1, 0, 0, 4, 4, 7, 0, 0, 8, 8, 7, 7];
        let pcapng = [PCAPNG_SECTION, 16, PCAPNG_BYTE_ORDER, 16, 1, 12, 12, 6, 12, 12, 3, 12, 12];
        for file in [&pcap[..], &pcapng] {
            for order in [u32::to_le_bytes, u32::to_be_bytes] {
                let bytes: Vec<u8> = file.iter().copied().flat_map(order).collect();
                assert_eq!(count(io::Cursor::new(bytes)).unwrap(), 2);
            }
        }
        assert!(count(io::Cursor::new("certainly not a capture")).is_err());
    }
}
