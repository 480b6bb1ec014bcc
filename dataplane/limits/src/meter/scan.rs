//! Tells scanners from ordinary clients by how often they fail, against how often the site does.
//! `docs/scans.md` has the method. A client's state is one word, and so is the site's.

mod client;
mod site;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use self::client::Client;
use self::site::Site;
use crate::ticks::Ticks;

/// The classifier's second is 2^36 ticks, or 1.07 s.
type Second = u32;
const SECOND_BITS: u32 = 36;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reputation {
    Good,
    Unknown,
    Bad,
}

/// Writes nothing.
#[inline]
pub(crate) fn reputation(client: &AtomicU64, site: &AtomicU64, now: Ticks) -> Reputation {
    let now = (now.0 >> SECOND_BITS) as Second;
    Client::unpack(client.load(Relaxed), &Site::unpack(site.load(Relaxed), now), now).reputation()
}

/// Notes a response. True if it is a failure that counts as scanning.
pub(crate) fn record(client: &AtomicU64, site: &AtomicU64, failed: bool, now: Ticks) -> bool {
    let now = (now.0 >> SECOND_BITS) as Second;
    let site_word = site.load(Relaxed);
    let mut everyone = Site::unpack(site_word, now);
    let mut this = Client::unpack(client.load(Relaxed), &everyone, now);
    this.observe(failed, &mut everyone, now);
    // Neither write is retried: a race loses one sample, and only where there are plenty.
    client.store(this.pack(), Relaxed);
    if everyone.pack() != site_word {
        let _ = site.compare_exchange(site_word, everyone.pack(), Relaxed, Relaxed);
    }
    failed && !everyone.is_failing && this.reputation() != Reputation::Good
}

/// Splits a word into fields of these widths, the lowest first.
#[inline]
fn split<const N: usize>(mut word: u64, widths: [u32; N]) -> [u32; N] {
    widths.map(|width| {
        let field = word & ((1 << width) - 1);
        word >>= width;
        field as u32
    })
}

/// The reverse of `split`. A field loses the bits that do not fit.
#[inline]
fn join<const N: usize>(fields: [u32; N], widths: [u32; N]) -> u64 {
    fields
        .into_iter()
        .zip(widths)
        .rfold(0, |word, (field, width)| word << width | u64::from(field) & ((1 << width) - 1))
}

#[cfg(test)]
mod figures;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
