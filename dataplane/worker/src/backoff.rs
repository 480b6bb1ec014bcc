//! How long an idle worker sleeps.

/// Gaps shorter than this belong to steady traffic, and are spent polling.
const SPIN: u64 = 2_000_000;
/// Below this the kernel's timer slack outweighs the sleep.
const SHORTEST_SLEEP: u64 = 20_000;
/// Bounds how late a packet is noticed. A thousand wake-ups a second cost about 2% of a core.
const LONGEST_SLEEP: u64 = 1_000_000;
/// A sleep is this fraction of the silence so far, so a short lull adds little delay.
const SILENCE_PER_SLEEP: u64 = 32;

/// Nanoseconds to sleep after `silence` without a packet, with the next timer `until_deadline` off.
pub(crate) fn sleep(silence: u64, until_deadline: u64) -> Option<u64> {
    let sleep = (silence / SILENCE_PER_SLEEP).min(LONGEST_SLEEP).min(until_deadline);
    (silence >= SPIN && sleep >= SHORTEST_SLEEP).then_some(sleep)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: u64 = 1_000_000;

    #[test]
    fn a_thousand_packets_a_second_keep_the_worker_awake() {
        assert_eq!(sleep(MS, u64::MAX), None);
    }

    #[test]
    fn sleeps_grow_with_the_silence_up_to_a_millisecond() {
        assert_eq!(sleep(4 * MS, u64::MAX), Some(MS / 8));
        assert_eq!(sleep(30_000 * MS, u64::MAX), Some(MS));
    }

    #[test]
    fn a_sleep_never_passes_a_deadline() {
        assert_eq!(sleep(30_000 * MS, MS / 2), Some(MS / 2));
        assert_eq!(sleep(30_000 * MS, 0), None);
    }
}
