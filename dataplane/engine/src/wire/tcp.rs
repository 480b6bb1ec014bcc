//! A view of a TCP segment.

use smoltcp::wire::TcpOption;

use super::Headers;

pub(crate) const FIN: u8 = 1;
pub(crate) const SYN: u8 = 2;
pub(crate) const RST: u8 = 4;
pub(crate) const PSH: u8 = 8;
pub(crate) const ACK: u8 = 16;
pub(crate) const URG: u8 = 32;

/// Fits every path that carries IPv6 (RFC 8200 section 5).
pub(crate) const SAFE_SEGMENT: u16 = 1_220;

/// Whether sequence number `a` comes after `b`.
#[inline]
pub(crate) fn after(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) > 0
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Segment {
    pub(crate) seq: u32,
    pub(crate) ack: u32,
    /// The length of the payload, and its offset in the frame.
    pub(crate) len: u32,
    pub(crate) payload: u32,
    pub(crate) window: u16,
    pub(crate) flags: u8,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Options {
    pub(crate) max_segment: Option<u16>,
    pub(crate) window_scale: Option<u8>,
    pub(crate) sack_permitted: bool,
    /// The sender's clock, and its echo of the peer's.
    pub(crate) timestamps: Option<(u32, u32)>,
}

impl Segment {
    #[inline]
    pub(crate) fn parse(frame: &[u8], headers: &Headers) -> Option<Self> {
        let header: &[u8; 20] = frame.get(usize::from(headers.transport)..)?.first_chunk()?;
        let word = |at: usize| u32::from_be_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]]);
        let payload = u32::from(headers.transport) + u32::from(header[12] >> 4) * 4;
        let len = headers.end.checked_sub(payload).filter(|_| header[12] >= 5 << 4)?;
        Some(Self { seq: word(4), ack: word(8), len, payload, window: word(12) as u16, flags: header[13] })
    }

    #[inline]
    pub(crate) fn has(&self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    /// Data or an acknowledgement, that neither opens nor closes anything.
    #[inline]
    pub(crate) fn is_ordinary(&self) -> bool {
        self.flags & (SYN | FIN | RST | ACK) == ACK
    }

    #[inline]
    pub(crate) fn opens(&self) -> bool {
        self.flags & (SYN | RST | ACK) == SYN
    }

    #[inline]
    pub(crate) fn answers_syn(&self) -> bool {
        self.flags & (SYN | RST | ACK) == SYN | ACK
    }

    /// The sequence number after its data.
    #[inline]
    pub(crate) fn data_end(&self) -> u32 {
        self.seq.wrapping_add(self.len)
    }

    /// The sequence number after all of it; SYN and FIN take one each.
    #[inline]
    pub(crate) fn end(&self) -> u32 {
        self.data_end().wrapping_add(u32::from(self.has(SYN)) + u32::from(self.has(FIN)))
    }

    /// Shorter than `len` where a capture cut it.
    #[inline]
    pub(crate) fn data<'a>(&self, frame: &'a [u8]) -> &'a [u8] {
        frame.get(self.payload as usize..frame.len().min((self.payload + self.len) as usize)).unwrap_or_default()
    }

    #[inline]
    pub(crate) fn options(&self, frame: &[u8], headers: &Headers) -> Options {
        let mut rest = frame.get(usize::from(headers.transport) + 20..self.payload as usize).unwrap_or_default();
        let mut options = Options::default();
        // The layout that RFC 7323 appendix A suggests, and nearly every segment has.
        if let [1, 1, 8, 10, a, b, c, d, e, f, g, h] = *rest {
            options.timestamps = Some((u32::from_be_bytes([a, b, c, d]), u32::from_be_bytes([e, f, g, h])));
            return options;
        }
        while let Ok((after, option)) = TcpOption::parse(rest) {
            match option {
                TcpOption::EndOfList => break,
                TcpOption::MaxSegmentSize(size) => options.max_segment = Some(size),
                TcpOption::WindowScale(scale) => options.window_scale = Some(scale.min(14)),
                TcpOption::SackPermitted => options.sack_permitted = true,
                TcpOption::TimeStamp { tsval, tsecr } => options.timestamps = Some((tsval, tsecr)),
                _ => {}
            }
            rest = after;
        }
        options
    }
}
