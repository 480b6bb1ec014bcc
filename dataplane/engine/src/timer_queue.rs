//! One deadline for each of a fixed number of jobs.

use ratewall_base::Time;

/// A tournament tree of (deadline, job): unlike a heap, it moves a deadline without growing.
pub(crate) struct TimerQueue(Vec<(Time, usize)>);

impl TimerQueue {
    pub(crate) fn new(jobs: usize) -> Self {
        Self(vec![(Time::NEVER, 0); 2 * jobs.max(1)])
    }

    #[inline]
    pub(crate) fn first(&self) -> (Time, usize) {
        self.0[1]
    }

    pub(crate) fn set(&mut self, job: usize, deadline: Time) {
        let mut node = self.0.len() / 2 + job;
        self.0[node] = (deadline, job);
        while node > 1 {
            self.0[node / 2] = self.0[node].min(self.0[node ^ 1]);
            node /= 2;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_is_the_earliest_for_any_number_of_jobs() {
        for jobs in 1..20 {
            let (mut timers, mut deadlines) = (TimerQueue::new(jobs), vec![Time::NEVER; jobs]);
            for step in 0..200 {
                let (job, deadline) = (step * step / 3 % jobs, Time::from((step * 7_919 % 101) as u64));
                deadlines[job] = deadline;
                timers.set(job, deadline);
                assert_eq!(Some(timers.first()), deadlines.iter().copied().zip(0..).min());
            }
        }
    }
}
