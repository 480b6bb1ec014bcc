//! One deadline for each of a fixed number of jobs.

pub(crate) const NEVER: u64 = u64::MAX;

/// A tournament tree of (deadline, job): unlike a heap, it moves a deadline without growing.
pub(crate) struct Agenda(Vec<(u64, usize)>);

impl Agenda {
    pub(crate) fn new(jobs: usize) -> Self {
        Self(vec![(NEVER, 0); 2 * jobs.max(1)])
    }

    #[inline]
    pub(crate) fn first(&self) -> (u64, usize) {
        self.0[1]
    }

    pub(crate) fn set(&mut self, job: usize, deadline: u64) {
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
            let (mut agenda, mut deadlines) = (Agenda::new(jobs), vec![NEVER; jobs]);
            for step in 0..200 {
                let (job, deadline) = (step * step / 3 % jobs, (step * 7_919 % 101) as u64);
                deadlines[job] = deadline;
                agenda.set(job, deadline);
                assert_eq!(Some(agenda.first()), deadlines.iter().copied().zip(0..).min());
            }
        }
    }
}
