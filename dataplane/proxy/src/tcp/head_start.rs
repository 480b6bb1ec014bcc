//! smoltcp's first congestion window is 2 KB and cannot be set, which would cost each client two or three round trips.
//!
//! So our SYN-ACK names a later sequence number than smoltcp's own. When the client acknowledges that, we write the
//! bytes in between and acknowledge them ourselves, unsent, which opens the window to the usual size (RFC 6928).

use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{IpProtocol, IpRepr, TCP_HEADER_LEN, TcpPacket, TcpSeqNumber};

use super::{Stack, Tcp};

/// Each step adds at most a segment to the window.
const STEP: usize = 1_400;
const STEPS: usize = 9;
pub(super) const HEAD_START: usize = STEP * STEPS;

impl Tcp {
    pub(super) fn take_head_start(&mut self, stack: &mut Stack, now: u64) -> Option<()> {
        let (ours, theirs) = (self.socket().local_endpoint()?, self.socket().remote_endpoint()?);
        let (ip, mut packet) = (IpRepr::new(theirs.addr, ours.addr, IpProtocol::Tcp, TCP_HEADER_LEN, 64), [0; 60]);
        let packet = &mut packet[..ip.buffer_len()];
        ip.emit(&mut packet[..], &ChecksumCapabilities::ignored());
        self.marks.is_ahead = false;
        let first: TcpSeqNumber = self.marks.sent - HEAD_START;
        // The first only ends the handshake: until then nothing can be written.
        for step in 0..=STEPS {
            self.socket().send_slice(&[0; STEP]).ok();
            let mut segment = TcpPacket::new_unchecked(&mut packet[ip.header_len()..]);
            segment.set_src_port(theirs.port);
            segment.set_dst_port(ours.port);
            segment.set_seq_number(self.marks.acknowledged);
            segment.set_ack_number(first + step * STEP);
            segment.set_header_len(TCP_HEADER_LEN as u8);
            segment.set_ack(true);
            segment.set_window_len(u16::MAX);
            self.exchange(stack, Some(packet), now, &mut |_, _| {});
        }
        Some(())
    }
}
