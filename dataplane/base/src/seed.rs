//! Keyed hashing, so that a sender cannot choose which keys collide.

use std::cell::Cell;
use std::hash::Hasher;

use siphasher::sip128::SipHasher13;

use crate::Error;

thread_local! {
    static FIXED: Cell<Option<Seed>> = const { Cell::new(None) };
}

#[derive(Clone, Copy)]
pub struct Seed([u64; 5]);

impl Seed {
    /// For tests that pin the output: from now on, `random` always gives this thread the same seed.
    #[doc(hidden)]
    pub fn fix_for_this_thread() {
        FIXED.set(Some(Self([1, 2, 3, 4, 5].map(|word: u64| word.wrapping_mul(0x9e37_79b9_7f4a_7c15)))));
    }

    pub fn random() -> Result<Self, Error> {
        if let Some(seed) = FIXED.get() {
            return Ok(seed);
        }
        let mut words = [0; 5];
        getrandom::fill(bytemuck::cast_slice_mut(&mut words)).map_err(|error| Error::Random(error.to_string()))?;
        Ok(Self(words))
    }

    /// The part that digests depend on.
    #[doc(hidden)]
    pub fn secret(&self) -> [u64; 2] {
        [self.0[3], self.0[4]]
    }

    #[doc(hidden)]
    pub fn set_secret(&mut self, secret: [u64; 2]) {
        self.0[3..].copy_from_slice(&secret);
    }

    /// Spreads two words over a table. Fast, and not for telling keys apart.
    #[inline]
    pub fn mix(&self, a: u64, b: u64) -> u64 {
        // One multiplication leaves a pattern in runs of addresses; the second removes it.
        fold(self.compress(a, b), self.0[2] | 1)
    }

    /// Makes two words one, for [`Self::mix`] to spread.
    #[doc(hidden)]
    #[inline]
    pub fn compress(&self, a: u64, b: u64) -> u64 {
        fold(a ^ self.0[0], b ^ self.0[1])
    }

    /// A signature that a sender cannot forge.
    pub fn sign(&self, message: &[u8]) -> u64 {
        siphasher::sip::SipHasher13::new_with_keys(self.0[3], self.0[4]).hash(message)
    }

    /// As `sign`, for 21 bytes. In a function of its own, the hash compiles to its six rounds and nothing else.
    #[doc(hidden)]
    #[inline(never)]
    pub fn sign_words(&self, [first, second]: [u64; 2], third: u32, last: u8) -> u64 {
        let mut hasher = siphasher::sip::SipHasher13::new_with_keys(self.0[3], self.0[4]);
        hasher.write_u64(first);
        hasher.write_u64(second);
        hasher.write_u32(third);
        hasher.write_u8(last);
        hasher.finish()
    }

    /// A hasher whose output can stand for a key of any length.
    #[doc(hidden)]
    pub fn digest(&self) -> SipHasher13 {
        SipHasher13::new_with_keys(self.0[3], self.0[4])
    }
}

#[inline]
fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}
