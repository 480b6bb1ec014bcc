//! A view of a TCP segment.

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

#[derive(Clone, Copy, Debug, Default, PartialEq)]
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

    #[inline(always)]
    pub(crate) fn options(&self, frame: &[u8], headers: &Headers) -> Options {
        Options::parse(frame.get(usize::from(headers.transport) + 20..self.payload as usize).unwrap_or_default())
    }
}

impl Options {
    /// Up to the end of the list, or the first option that is malformed. smoltcp's parser would be a third of a SYN's cost.
    #[inline(always)]
    fn parse(mut rest: &[u8]) -> Self {
        let mut options = Self::default();
        let timestamps =
            |both: [u8; 8]| Some(((u64::from_be_bytes(both) >> 32) as u32, u64::from_be_bytes(both) as u32));
        // The layout that RFC 7323 appendix A suggests, and nearly every segment has.
        if let [1, 1, 8, 10, a, b, c, d, e, f, g, h] = *rest {
            return Self { timestamps: timestamps([a, b, c, d, e, f, g, h]), ..options };
        }
        loop {
            let len = match *rest {
                [1, ..] => 1,
                [2, 4, high, low, ..] => {
                    options.max_segment = Some(u16::from_be_bytes([high, low]));
                    4
                }
                [3, 3, scale, ..] => {
                    options.window_scale = Some(scale.min(14));
                    3
                }
                [4, 2, ..] => {
                    options.sack_permitted = true;
                    2
                }
                [8, 10, a, b, c, d, e, f, g, h, ..] => {
                    options.timestamps = timestamps([a, b, c, d, e, f, g, h]);
                    10
                }
                [5, len @ (10..), ..] if len % 8 == 2 => len.into(),
                [(6..), len @ (2..), ..] => len.into(),
                _ => return options,
            };
            rest = rest.get(len..).unwrap_or_default();
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use smoltcp::wire::TcpOption;

    use super::*;

    proptest! {
        #[test]
        fn options_are_read_as_smoltcp_reads_them(
            pieces in prop::collection::vec((0..10_u8, prop::sample::select(&[0, 1, 2, 3, 4, 10, 18][..]), any::<u8>()), 0..6),
            is_sound in any::<bool>(),
            cut in 0..3_usize,
        ) {
            let mut bytes = Vec::new();
            for (kind, len, filler) in pieces {
                let len = *[1, 1, 4, 3, 2, 10, 2, 3, 10].get(usize::from(kind)).filter(|_| is_sound).unwrap_or(&len);
                bytes.extend([kind, len].into_iter().chain(filler..=255).take(len.max(1).into()));
            }
            bytes.truncate(bytes.len().saturating_sub(cut));
            let (mut rest, mut expected) = (&bytes[..], Options::default());
            while let Ok((after, option)) = TcpOption::parse(rest) {
                match option {
                    TcpOption::EndOfList => break,
                    TcpOption::MaxSegmentSize(size) => expected.max_segment = Some(size),
                    TcpOption::WindowScale(scale) => expected.window_scale = Some(scale.min(14)),
                    TcpOption::SackPermitted => expected.sack_permitted = true,
                    TcpOption::TimeStamp { tsval, tsecr } => expected.timestamps = Some((tsval, tsecr)),
                    _ => {}
                }
                rest = after;
            }
            prop_assert_eq!(Options::parse(&bytes), expected);
        }
    }
}
