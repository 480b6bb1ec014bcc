//! SYN cookies (RFC 4987 section 3.6), and what they hold.

use ratewall_base::{Seed, Time};
use ratewall_limits::Connection;

use crate::wire::Options;

/// A cookie is good for one or two of these, of 34 s each.
const EPOCH_SHIFT: u32 = 35;
/// The low bits hold the client's options, rounded down; the other 26 are a signature.
const OPTION_BITS: u32 = 6;
const SEGMENT_SIZES: [u16; 4] = [536, 1_220, 1_400, 1_460];
const SCALES: [Option<u8>; 8] = [None, Some(0), Some(2), Some(6), Some(7), Some(8), Some(10), Some(12)];

/// What we tell the client of, and later the server: all that a cookie has room for.
pub(super) fn rounded(options: &Options) -> Options {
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

pub(super) struct Cookies {
    seed: Seed,
    /// No cookie is taken after this.
    valid_until: Time,
}

impl Cookies {
    pub(super) fn new(seed: Seed) -> Self {
        Self { seed, valid_until: Time::ZERO }
    }

    #[inline]
    pub(super) fn may_be_returned(&self, now: Time) -> bool {
        now < self.valid_until
    }

    pub(super) fn were_ever_issued(&self) -> bool {
        self.valid_until > Time::ZERO
    }

    /// Our first sequence number, for a SYN with `seq` and `options`.
    pub(super) fn issue(&mut self, connection: &Connection, seq: u32, options: &Options, now: Time) -> u32 {
        self.valid_until = now + (2 << EPOCH_SHIFT);
        self.sign(connection, seq, encode(options), now.as_nanos() >> EPOCH_SHIFT)
    }

    /// The options of the SYN with `seq`, if we answered it with `cookie`.
    pub(super) fn redeem(&self, connection: &Connection, seq: u32, cookie: u32, now: Time) -> Option<Options> {
        let (bits, epoch) = (cookie % (1 << OPTION_BITS), now.as_nanos() >> EPOCH_SHIFT);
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
