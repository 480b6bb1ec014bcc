//! Two timers that smoltcp 0.12 lacks: it never probes a closed window, and it stops resending once its peer has
//! sent FIN. Without them a connection would stall on these links even with no wall between.

use smoltcp::wire::{IpAddress, Ipv4Packet, Ipv6Packet, TcpPacket, TcpSeqNumber};

const SILENCE: u64 = 2_000;

#[derive(Default)]
pub(super) struct Watchdog {
    /// The last frame, and when.
    sent: Option<(Vec<u8>, u64)>,
    /// The last of those that acknowledge the most.
    received: Option<Vec<u8>>,
}

impl Watchdog {
    pub(super) fn note_sent(&mut self, frame: &[u8], now: u64) {
        self.sent = (!tcp(frame).syn() && !tcp(frame).rst()).then(|| (frame.to_vec(), now)).or(self.sent.take());
    }

    pub(super) fn note_received(&mut self, frame: &[u8]) {
        let is_newer = self.received.as_ref().is_none_or(|old| tcp(frame).ack_number() >= tcp(old).ack_number());
        if is_newer && tcp(frame).ack() && !tcp(frame).rst() {
            self.received = Some(frame.to_vec());
        }
    }

    pub(super) fn due(&self) -> u64 {
        self.sent.as_ref().map_or(u64::MAX, |(_, at)| at + SILENCE)
    }

    /// For the peer: an empty segment that is one short, as Linux sends.
    pub(super) fn probe(&mut self, now: u64) -> Option<Vec<u8>> {
        let ((sent, at), received) = (self.sent.as_mut()?, &self.received);
        *at = now;
        Some(bare(sent, tcp(received.as_ref()?).ack_number() - 1, tcp(sent).window_len()))
    }

    /// For the host itself, to make it resend. They tell it nothing new. The changes of window restart its count.
    pub(super) fn duplicate_acknowledgements(&self) -> Vec<Vec<u8>> {
        let received = self.received.as_ref().filter(|frame| !tcp(frame).syn());
        let Some(((sent, _), received)) = self.sent.as_ref().zip(received) else { return Vec::new() };
        [1, 0, 0, 0, 0].map(|flip| bare(received, tcp(sent).ack_number(), tcp(received).window_len() ^ flip)).into()
    }
}

fn tcp_start(frame: &[u8]) -> usize {
    if frame[12] == 0x08 { 34 } else { 54 }
}

fn tcp(frame: &[u8]) -> TcpPacket<&[u8]> {
    TcpPacket::new_unchecked(&frame[tcp_start(frame)..])
}

/// The acknowledgement of `frame`, and nothing else.
fn bare(frame: &[u8], seq: TcpSeqNumber, window: u16) -> Vec<u8> {
    let start = tcp_start(frame);
    let mut frame = frame[..start + 20].to_vec();
    let [source, destination]: [IpAddress; 2] = if start == 34 {
        let mut ip = Ipv4Packet::new_unchecked(&mut frame[14..]);
        ip.set_total_len(40);
        ip.fill_checksum();
        [ip.src_addr().into(), ip.dst_addr().into()]
    } else {
        let mut ip = Ipv6Packet::new_unchecked(&mut frame[14..]);
        ip.set_payload_len(20);
        [ip.src_addr().into(), ip.dst_addr().into()]
    };
    let mut tcp = TcpPacket::new_unchecked(&mut frame[start..]);
    tcp.set_header_len(20);
    tcp.set_fin(false);
    tcp.set_seq_number(seq);
    tcp.set_window_len(window);
    tcp.fill_checksum(&source, &destination);
    frame
}
