//! A segment to be sent, and its bytes.

use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{IpAddress, TCP_HEADER_LEN, TcpPacket, TcpRepr};

use crate::timestamps;

pub struct Transmit<'a> {
    /// It has no payload.
    pub header: TcpRepr<'static>,
    /// One after the other.
    pub payload: [&'a [u8]; 2],
}

impl Transmit<'_> {
    pub fn wire_len(&self) -> usize {
        self.header.header_len() + self.payload[0].len() + self.payload[1].len()
    }

    /// Adds it to `packet`, with no checksum.
    pub fn append_to(&self, packet: &mut Vec<u8>) {
        let (start, unused) = (packet.len(), IpAddress::v4(0, 0, 0, 0));
        packet.resize(start + self.header.header_len(), 0);
        let header = &mut packet[start..];
        self.header.emit(&mut TcpPacket::new_unchecked(header), &unused, &unused, &ChecksumCapabilities::ignored());
        // Receivers have a short cut for timestamps with their padding first (RFC 7323 appendix A).
        let options = &mut packet[start + TCP_HEADER_LEN..];
        if options.len() == timestamps::OPTION_LEN && self.header.timestamp.is_some() {
            options.rotate_right(2);
            options[..2].fill(1);
        }
        self.payload.iter().for_each(|part| packet.extend_from_slice(part));
    }
}
