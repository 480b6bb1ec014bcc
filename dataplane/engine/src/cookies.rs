//! SYN cookies (RFC 4987 section 3.6): when to use them, and what they hold.

use ratewall_limits::{Connection, Seed};

use crate::wire::Options;

const SECOND: u64 = 1_000_000_000;
/// A cookie is good for one or two of these, of 34 s each.
const EPOCH_SHIFT: u32 = 35;
/// The low bits hold the client's options, rounded down; the other 26 are a signature.
const OPTION_BITS: u32 = 6;
const SEGMENT_SIZES: [u16; 4] = [536, 1_220, 1_400, 1_460];
const SCALES: [Option<u8>; 8] = [None, Some(0), Some(2), Some(6), Some(7), Some(8), Some(10), Some(12)];

/// This many unfinished handshakes on one worker are a flood, unless as many as half finish each second.
const UNFINISHED: u32 = 1_024;
/// Under low limits few get as far as that, so this many that the server has answered in vain are one too.
const ABANDONED: u32 = 8;
const CALM_NS: u64 = 5 * SECOND;

/// What we tell the client of, and later the server: all that a cookie has room for.
pub(crate) fn rounded(options: &Options) -> Options {
    decode(encode(options))
}

fn encode(options: &Options) -> u32 {
    let size = SEGMENT_SIZES.iter().rposition(|&size| Some(size) <= options.max_segment).unwrap_or(0);
    let scale = SCALES.iter().rposition(|&scale| scale <= options.window_scale).unwrap_or(0);
    (size << 4 | scale << 1) as u32 | u32::from(options.sack_permitted)
}

fn decode(bits: u32) -> Options {
    let (max_segment, window_scale) = (Some(SEGMENT_SIZES[bits as usize >> 4 & 3]), SCALES[bits as usize >> 1 & 7]);
    Options { max_segment, window_scale, sack_permitted: bits & 1 == 1, timestamps: None }
}

pub(crate) struct Cookies {
    seed: Seed,
    /// Cookies are handed out until the first, and taken until the second.
    pressed_until: u64,
    valid_until: u64,
    /// Handshakes begun and not finished. Halved each second, since most are never heard of again.
    unfinished: u32,
    /// In this second, and in the one before.
    finished: [u32; 2],
    issued: u32,
    abandoned: u32,
    second: u64,
}

impl Cookies {
    pub(crate) fn new(seed: Seed) -> Self {
        Self {
            seed,
            pressed_until: 0,
            valid_until: 0,
            unfinished: 0,
            finished: [0; 2],
            issued: 0,
            abandoned: 0,
            second: 0,
        }
    }

    #[inline]
    pub(crate) fn is_pressed(&self, now: u64) -> bool {
        now < self.pressed_until
    }

    #[inline]
    pub(crate) fn may_be_returned(&self, now: u64) -> bool {
        now < self.valid_until
    }

    pub(crate) fn were_ever_issued(&self) -> bool {
        self.valid_until > 0
    }

    #[inline]
    fn usual(&self) -> u32 {
        self.finished[0].max(self.finished[1])
    }

    #[inline]
    pub(crate) fn note_begun(&mut self, now: u64) {
        self.unfinished += 1;
        if self.unfinished > UNFINISHED.max(2 * self.usual()) {
            self.pressed_until = now + CALM_NS;
        }
    }

    #[inline]
    pub(crate) fn note_finished(&mut self) {
        self.unfinished = self.unfinished.saturating_sub(1);
        self.finished[0] += 1;
    }

    /// A client has left the server's answer unacknowledged for a second.
    pub(crate) fn note_abandoned(&mut self, now: u64) {
        self.abandoned += 1;
        if self.abandoned >= ABANDONED.max(self.usual()) {
            self.pressed_until = now + CALM_NS;
        }
    }

    pub(crate) fn tick(&mut self, now: u64) {
        if std::mem::replace(&mut self.second, now / SECOND) == self.second {
            return;
        }
        if self.issued >= ABANDONED.max(2 * self.usual()) {
            self.pressed_until = now + CALM_NS;
        }
        (self.unfinished, self.finished, self.issued, self.abandoned) =
            (self.unfinished / 2, [0, self.finished[0]], 0, 0);
    }

    /// Our first sequence number, for a SYN with `seq` and `options`.
    pub(crate) fn issue(&mut self, connection: &Connection, seq: u32, options: &Options, now: u64) -> u32 {
        self.issued += 1;
        self.valid_until = now + (2 << EPOCH_SHIFT);
        self.sign(connection, seq, encode(options), now >> EPOCH_SHIFT)
    }

    /// The options of the SYN with `seq`, if we answered it with `cookie`.
    pub(crate) fn redeem(&self, connection: &Connection, seq: u32, cookie: u32, now: u64) -> Option<Options> {
        let (bits, epoch) = (cookie % (1 << OPTION_BITS), now >> EPOCH_SHIFT);
        [epoch, epoch.wrapping_sub(1)]
            .iter()
            .any(|&epoch| self.sign(connection, seq, bits, epoch) == cookie)
            .then(|| decode(bits))
    }

    fn sign(
        &self,
        &Connection { client, client_port, server, port, .. }: &Connection,
        seq: u32,
        bits: u32,
        epoch: u64,
    ) -> u32 {
        let rest = u64::from(client_port) << 48 | u64::from(port) << 32 | u64::from(seq);
        let words = [client.0, server.0, u128::from(epoch << OPTION_BITS | u64::from(bits)) << 64 | u128::from(rest)];
        (self.seed.sign(bytemuck::cast_slice(&words)) as u32) << OPTION_BITS | bits
    }
}
