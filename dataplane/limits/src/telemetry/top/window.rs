//! One measure over a stretch of time that moves on in whole steps.

use std::collections::VecDeque;

use super::summary::Summary;

const STEPS: u64 = 30;

pub(super) type Merge = fn(&mut Summary, &Summary);

pub(super) struct Window {
    /// `None` never forgets.
    pub(super) seconds: Option<u64>,
    merge: Merge,
    keep: usize,
    /// The step under way, and its finished seconds.
    step: u64,
    open: Summary,
    /// Earlier steps by number, and all of them merged, so that reading merges only three summaries.
    closed: VecDeque<(u64, Summary)>,
    past: Summary,
}

impl Window {
    pub(super) fn new(seconds: Option<u64>, merge: Merge, keep: usize) -> Self {
        let (open, past) = (Summary::new(keep), Summary::new(keep));
        Self { seconds, merge, keep, step: 0, open, closed: VecDeque::new(), past }
    }

    /// Takes in a finished second, and moves on to the second `next`.
    pub(super) fn advance(&mut self, finished: &Summary, next: u64) {
        (self.merge)(&mut self.open, finished);
        let step = self.seconds.map_or(0, |seconds| next / (seconds / STEPS));
        if step != self.step {
            self.closed.push_back((std::mem::replace(&mut self.step, step), self.open.take()));
            self.closed.retain(|(number, _)| number + STEPS > step);
            let mut past = Summary::new(self.keep);
            self.closed.iter().for_each(|(_, summary)| (self.merge)(&mut past, summary));
            self.past = past.trimmed();
        }
    }

    pub(super) fn first_second(&self) -> u64 {
        self.seconds.map_or(0, |seconds| (self.step + 1).saturating_sub(STEPS) * (seconds / STEPS))
    }

    /// With the second under way.
    pub(super) fn summary(&self, current: &Summary) -> Summary {
        let mut summary = self.past.clone();
        (self.merge)(&mut summary, &self.open);
        (self.merge)(&mut summary, current);
        summary
    }
}
