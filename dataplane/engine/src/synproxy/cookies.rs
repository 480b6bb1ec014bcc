//! SYN cookies (RFC 4987 section 3.6), and what they hold.

use ratewall_base::{Seed, Time};
use ratewall_limits::Connection;

use super::OUR_SCALE;
use crate::wire::{Options, SAFE_SEGMENT, SynAck, SynAckOptions};

/// A cookie is good for one or two of these, of 34 s each.
const EPOCH_SHIFT: u32 = 35;
/// The low bits hold the client's options, rounded down; the other 26 are a signature.
const OPTION_BITS: u32 = 6;
const SEGMENT_SIZES: [u16; 4] = [536, 1_220, 1_400, 1_460];
const SCALES: [Option<u8>; 8] = [None, Some(0), Some(2), Some(6), Some(7), Some(8), Some(10), Some(12)];

/// What we offer a client, by the bits of its cookie.
static OFFERS: [SynAckOptions; 1 << OPTION_BITS] = {
    let mut offers = [SynAckOptions::new(0, None, false); 1 << OPTION_BITS];
    let mut bits = 0;
    while bits < offers.len() {
        let Options { max_segment, window_scale, sack_permitted, .. } = decode(bits as u32);
        // We cannot know yet how large a segment the server takes.
        let size = match max_segment {
            Some(size @ ..SAFE_SEGMENT) => size,
            _ => SAFE_SEGMENT,
        };
        offers[bits] =
            SynAckOptions::new(size, if window_scale.is_some() { Some(OUR_SCALE) } else { None }, sack_permitted);
        bits += 1;
    }
    offers
};

#[inline(always)]
fn encode(options: &Options) -> u32 {
    let size =
        options.max_segment.map_or(0, |theirs| SEGMENT_SIZES[1..].iter().filter(|&&size| size <= theirs).count());
    let scale =
        options.window_scale.map_or(0, |theirs| SCALES[1..].iter().filter(|&&scale| scale <= Some(theirs)).count());
    (size << 4 | scale << 1) as u32 | u32::from(options.sack_permitted)
}

const fn decode(bits: u32) -> Options {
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

    /// Our answer to a SYN with `seq` and `options`. Its sequence number is the cookie.
    #[inline(always)]
    pub(super) fn issue(&mut self, connection: &Connection, seq: u32, options: &Options, now: Time) -> SynAck<'static> {
        self.valid_until = now + (2 << EPOCH_SHIFT);
        let bits = encode(options);
        let cookie = self.sign(connection, seq, bits, now.as_nanos() >> EPOCH_SHIFT);
        SynAck { seq: cookie, ack: seq.wrapping_add(1), options: &OFFERS[bits as usize % OFFERS.len()] }
    }

    /// The options of the SYN with `seq`, if we answered it with `cookie`.
    pub(super) fn redeem(&self, connection: &Connection, seq: u32, cookie: u32, now: Time) -> Option<Options> {
        let (bits, epoch) = (cookie % (1 << OPTION_BITS), now.as_nanos() >> EPOCH_SHIFT);
        [epoch, epoch.wrapping_sub(1)]
            .iter()
            .any(|&epoch| self.sign(connection, seq, bits, epoch) == cookie)
            .then(|| decode(bits))
    }

    #[inline(always)]
    fn sign(
        &self,
        &Connection { client, client_port, server, port, .. }: &Connection,
        seq: u32,
        bits: u32,
        epoch: u64,
    ) -> u32 {
        let rest = u64::from(client_port) << 48 | u64::from(port) << 32 | u64::from(seq);
        let signature = if client.is_v4() && server.is_v4() {
            let addresses = (client.0 as u64) << 32 | u64::from(server.0 as u32);
            self.seed.sign_words([addresses, rest], epoch as u32, bits as u8)
        } else {
            let words =
                [client.0, server.0, u128::from(epoch << OPTION_BITS | u64::from(bits)) << 64 | u128::from(rest)];
            self.seed.sign(bytemuck::bytes_of(&words))
        };
        (signature as u32) << OPTION_BITS | bits
    }
}

#[cfg(test)]
mod tests {
    use ratewall_base::Address;

    use super::*;
    use crate::testing::syn;

    #[test]
    fn a_cookie_depends_on_every_bit_of_its_connection_and_runs_out() {
        Seed::fix_for_this_thread();
        let (mut cookies, now) = (Cookies::new(Seed::random().unwrap()), Time::from(5 << EPOCH_SHIFT));
        let ipv4 = syn().connection();
        for (ours, bits) in [(ipv4, 32), (Connection { client: Address(1), server: Address(2), ..ipv4 }, 128)] {
            let cookie = cookies.issue(&ours, 99, &Options::default(), now).seq;
            let takes = |connection, seq, cookie, now| cookies.redeem(&connection, seq, cookie, now).is_some();
            let by_age = [0, 1, 2].map(|epochs| takes(ours, 99, cookie, now + (epochs << EPOCH_SHIFT)));
            assert_eq!(by_age, [true, true, false]);
            for bit in 0..bits {
                let others = [
                    Connection { client: Address(ours.client.0 ^ 1 << bit), ..ours },
                    Connection { server: Address(ours.server.0 ^ 1 << bit), ..ours },
                    Connection { client_port: ours.client_port ^ 1 << (bit % 16), ..ours },
                    Connection { port: ours.port ^ 1 << (bit % 16), ..ours },
                ];
                assert!(!others.into_iter().any(|other| takes(other, 99, cookie, now)));
                assert!(
                    !takes(ours, 99 ^ 1 << (bit % 32), cookie, now) && !takes(ours, 99, cookie ^ 1 << (bit % 32), now)
                );
            }
        }
    }
}
