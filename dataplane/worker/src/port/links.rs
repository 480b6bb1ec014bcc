//! Passing a lost link on to the other port, so that the device behind it fails over too.
//!
//! At most one port is held down, and it waits only for the other, which is left free to come back.

use std::time::Duration;

/// How long a port that was just switched on may take to find its link. Copper takes several seconds.
const TRAINING: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LinkAction {
    Hold(usize),
    Release(usize),
}

pub(super) struct LinkPropagation {
    held: Option<usize>,
    /// By port: before this, having no link is no loss.
    training_until: [Duration; 2],
}

impl LinkPropagation {
    pub(super) fn new() -> Self {
        Self { held: None, training_until: [TRAINING; 2] }
    }

    /// `now` counts from the ports' start.
    pub(super) fn observe(&mut self, is_up: [bool; 2], now: Duration) -> Option<LinkAction> {
        if let Some(held) = self.held.take_if(|held| is_up[1 - *held]) {
            self.training_until[held] = now + TRAINING;
            return Some(LinkAction::Release(held));
        }
        if self.held.is_some() {
            return None;
        }
        for port in (0..2).filter(|&port| is_up[port]) {
            self.training_until[port] = Duration::ZERO;
        }
        self.held = (0..2).find(|&port| is_up[port] && !is_up[1 - port] && now >= self.training_until[1 - port]);
        self.held.map(LinkAction::Hold)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each entry of `cables` lasts a second. A link comes up once it has been plugged in and on for 4 s.
    fn run(cables: impl Iterator<Item = [bool; 2]>) -> (Vec<LinkAction>, [bool; 2]) {
        let (mut propagation, mut steps, mut is_on, mut trained) =
            (LinkPropagation::new(), Vec::new(), [true; 2], [0; 2]);
        for (second, plugged) in cables.enumerate() {
            trained = [0, 1].map(|port| if plugged[port] && is_on[port] { trained[port] + 1 } else { 0 });
            let step = propagation.observe(trained.map(|time| time >= 4), Duration::from_secs(second as u64));
            if let Some(LinkAction::Hold(port) | LinkAction::Release(port)) = step {
                is_on[port] = step == Some(LinkAction::Release(port));
            }
            assert_ne!(is_on, [false; 2]);
            steps.extend(step);
        }
        (steps, trained.map(|time| time >= 4))
    }

    fn phases(cables: &[[bool; 2]], seconds: usize) -> impl Iterator<Item = [bool; 2]> {
        cables.iter().flat_map(move |&plugged| std::iter::repeat_n(plugged, seconds))
    }

    #[test]
    fn a_slow_link_is_not_taken_for_a_lost_one() {
        assert_eq!(run(phases(&[[true, false], [true; 2], [true; 2]], 5)), (vec![], [true; 2]));
        let cables = [[true; 2], [false, true], [true; 2]];
        assert_eq!(run(phases(&cables, 30)), (vec![LinkAction::Hold(1), LinkAction::Release(1)], [true; 2]));
    }

    #[test]
    fn a_cable_pulled_while_its_port_was_held_is_passed_on_in_turn() {
        let steps = vec![LinkAction::Hold(1), LinkAction::Release(1), LinkAction::Hold(0)];
        assert_eq!(run(phases(&[[true; 2], [false, true], [true, false]], 30)), (steps, [false; 2]));
    }

    #[test]
    fn whatever_happened_both_links_return_with_their_cables() {
        for (history, seconds) in (0..1024).flat_map(|history| [1, 5, 13].map(|seconds| (history, seconds))) {
            let cables = [0, 2, 4, 6, 8].map(|at| [history >> at & 1 == 1, history >> at & 2 == 2]);
            assert_eq!(run(phases(&cables, seconds).chain(phases(&[[true; 2]], 10))).1, [true; 2], "{cables:?}");
        }
    }
}
