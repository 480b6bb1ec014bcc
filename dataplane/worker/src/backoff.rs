//! How long an idle worker sleeps.

/// Gaps shorter than this belong to steady traffic, and are spent polling.
const SPIN: u64 = 2_000_000;
/// Below this the kernel's timer slack outweighs the sleep.
const SHORTEST_NAP: u64 = 20_000;
/// Bounds how late a packet is noticed. A thousand wake-ups a second cost about 2% of a core.
const LONGEST_NAP: u64 = 1_000_000;
/// A nap is this fraction of the silence so far, so a short lull adds little delay.
const SILENCE_PER_NAP: u64 = 32;

/// Nanoseconds to sleep after `silence` without a packet, with the next timer `until_deadline` off.
pub(crate) fn nap(silence: u64, until_deadline: u64) -> Option<u64> {
    let nap = (silence / SILENCE_PER_NAP).min(LONGEST_NAP).min(until_deadline);
    (silence >= SPIN && nap >= SHORTEST_NAP).then_some(nap)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: u64 = 1_000_000;

    #[test]
    fn a_thousand_packets_a_second_keep_the_worker_awake() {
        assert_eq!(nap(MS, u64::MAX), None);
    }

    #[test]
    fn naps_grow_with_the_silence_up_to_a_millisecond() {
        assert_eq!(nap(4 * MS, u64::MAX), Some(MS / 8));
        assert_eq!(nap(30_000 * MS, u64::MAX), Some(MS));
    }

    #[test]
    fn a_nap_never_passes_a_deadline() {
        assert_eq!(nap(30_000 * MS, MS / 2), Some(MS / 2));
        assert_eq!(nap(30_000 * MS, 0), None);
    }
}
