//! Makes up for smoltcp, which can lose its timer for resending: after duplicate acknowledgements of all but its FIN, for
//! one. Without this a connection would stall on these links even with no wall between.

use smoltcp::wire::{IpAddress, Ipv4Packet, Ipv6Packet, TcpPacket, TcpSeqNumber};

const SILENCE: u64 = 2_000;

#[derive(Default)]
pub(super) struct Watchdog {
    /// The last frame, and when.
    sent: Option<(Vec<u8>, u64)>,
    finish: Option<Vec<u8>>,
    /// The last of those that acknowledge the most.
    received: Option<Vec<u8>>,
}

impl Watchdog {
    pub(super) fn note_sent(&mut self, frame: &[u8], now: u64) {
        self.finish = tcp(frame).fin().then(|| frame.to_vec()).or(self.finish.take());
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

    /// For the peer: the FIN again, if only that is unacknowledged.
    pub(super) fn lost_finish(&self) -> Option<Vec<u8>> {
        let ((sent, _), finish, received) = (self.sent.as_ref()?, self.finish.as_ref()?, self.received.as_ref()?);
        let seq = tcp(finish).seq_number() + tcp(finish).payload().len();
        (seq == tcp(received).ack_number()).then(|| empty(sent, seq, tcp(sent).window_len(), true))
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
    empty(frame, seq, window, false)
}

fn empty(frame: &[u8], seq: TcpSeqNumber, window: u16, finishes: bool) -> Vec<u8> {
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
    tcp.set_fin(finishes);
    tcp.set_seq_number(seq);
    tcp.set_window_len(window);
    tcp.fill_checksum(&source, &destination);
    frame
}
