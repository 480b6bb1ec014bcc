//! Slows the guessing of credentials. A peer that has been wrong waits for its verdicts, right or wrong alike, so
//! that no quick answer gives a right guess away.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

/// Each wrong guess is a debt of this much time.
const COST: Duration = Duration::from_secs(1);
/// The debt that costs no waiting.
const GRACE: Duration = Duration::from_secs(5);
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// Strangers beyond these share one debt, so that more addresses buy no more guesses.
const MAX_STRANGERS: usize = 64;
const MAX_KNOWN: usize = 1024;

#[derive(Default)]
pub(super) struct Throttle {
    /// When each debt is paid off. `None` is the crowd of further strangers.
    debts: HashMap<Option<IpAddr>, Instant>,
    /// Those that have been right, latest last. They never share a debt.
    known: VecDeque<IpAddr>,
}

impl Throttle {
    /// How long to hold the verdict back, or `None` to give none.
    pub(super) fn wait(&mut self, peer_key: IpAddr, right: bool, now: Instant) -> Option<Duration> {
        self.debts.retain(|_, paid_off| *paid_off > now);
        let has_own = self.debts.len() < MAX_STRANGERS
            || self.debts.contains_key(&Some(peer_key))
            || self.known.contains(&peer_key);
        let debtor = has_own.then_some(peer_key);
        let paid_off = self.debts.get(&debtor).copied().unwrap_or(now);
        let wait = Some((paid_off - now).saturating_sub(GRACE)).filter(|&wait| wait <= LONGEST_WAIT)?;
        if !right {
            self.debts.insert(debtor, paid_off + COST);
        } else if self.known.back() != Some(&peer_key) {
            self.known.retain(|other| *other != peer_key);
            self.known.drain(..self.known.len().saturating_sub(MAX_KNOWN - 1));
            self.known.push_back(peer_key);
        }
        Some(wait)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn peer_key(n: u32) -> IpAddr {
        n.to_be_bytes().into()
    }

    #[test]
    fn a_guesser_gets_one_verdict_a_second_and_delays_nobody_else() {
        let (mut throttle, start) = (Throttle::default(), Instant::now());
        let at = |millis| start + Duration::from_millis(millis);
        let verdicts = (0..100_000).filter_map(|millis| throttle.wait(peer_key(1), false, at(millis))).count();
        assert_eq!(verdicts, 115);
        assert_eq!(throttle.wait(peer_key(2), true, at(100_000)), Some(Duration::ZERO));
        assert_eq!(throttle.wait(peer_key(1), true, at(100_000)), Some(LONGEST_WAIT));
        assert_eq!(throttle.wait(peer_key(1), true, at(110_000)), Some(Duration::ZERO));
    }

    #[test]
    fn many_addresses_neither_fill_memory_nor_keep_the_operator_out() {
        let (mut throttle, now) = (Throttle::default(), Instant::now());
        throttle.wait(peer_key(0), true, now);
        let verdicts = (1..20_000).filter_map(|n| throttle.wait(peer_key(n), false, now)).count();
        assert_eq!((verdicts, throttle.debts.len()), (MAX_STRANGERS + 16, MAX_STRANGERS + 1));
        assert_eq!(throttle.wait(peer_key(0), true, now), Some(Duration::ZERO));
    }
}
