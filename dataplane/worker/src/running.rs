//! The live dataplane: a crew, and the ports and mbufs under it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ratewall_dpdk::kernel::{Interface, Monitor};
use ratewall_dpdk::{Mempool, Port};
use ratewall_shared::dataplane::Dataplane;
use ratewall_shared::insight::{Explanation, LimitedList, Question};
use ratewall_shared::policy::Policy;
use ratewall_shared::stats::{Mbufs, Stats};

use crate::Crew;
use crate::advice::{Advisor, MISSED_BY_PORT};

const REVIEW_INTERVAL: Duration = Duration::from_millis(500);

/// The control thread's hold on a port.
pub(crate) enum Watch {
    Device(Arc<Port>),
    Kernel { name: String, index: i32, monitor: Monitor },
}

impl Watch {
    fn missed(&mut self) -> u64 {
        match self {
            Self::Device(port) => port.missed(),
            Self::Kernel { monitor, .. } => monitor.missed(),
        }
    }

    /// A packet socket never comes back from its interface's deletion, but a restart would.
    fn check(&self) -> Result<(), String> {
        match self {
            Self::Kernel { name, index, .. } => match Interface::find(name) {
                Ok(found) if found.as_ref().is_none_or(|found| found.index != *index) => {
                    Err(format!("the interface {name:?} is gone; restart once it is back"))
                }
                _ => Ok(()),
            },
            Self::Device(_) => Ok(()),
        }
    }
}

/// Forwards packets until it is dropped, which stops the workers and then closes the ports.
pub struct Running {
    // Fields drop in this order.
    crew: Crew,
    ports: [Watch; 2],
    pool: Mempool,
    advisor: Advisor,
    next_review: Instant,
    missed_at_reset: u64,
}

impl Running {
    pub(crate) fn new(crew: Crew, ports: [Watch; 2], pool: Mempool, mtu: u16) -> Self {
        let (advisor, next_review) = (Advisor::new(mtu), Instant::now());
        let mut running = Self { crew, ports, pool, advisor, next_review, missed_at_reset: 0 };
        running.missed_at_reset = running.missed();
        running
    }

    fn missed(&mut self) -> u64 {
        self.ports.iter_mut().map(Watch::missed).sum()
    }

    fn with_port_counters(&mut self, mut stats: Stats) -> Stats {
        let missed = self.missed().saturating_sub(self.missed_at_reset);
        if missed > 0 {
            stats.notices.insert(MISSED_BY_PORT.into(), missed);
        }
        let (total, in_use) = (self.pool.capacity() as u64, self.pool.in_use() as u64);
        stats.mbufs = Some(Mbufs { total, in_use });
        stats
    }

    fn advise(&mut self, stats: &Stats) {
        for advice in self.advisor.review(stats) {
            tracing::warn!("{advice}");
        }
    }
}

impl Dataplane for Running {
    fn apply(&mut self, policy: &Policy) -> Result<(), String> {
        self.crew.apply(policy)
    }

    fn stats(&mut self) -> Stats {
        let stats = self.crew.stats();
        let stats = self.with_port_counters(stats);
        // Whoever sees a bad counter finds its cure already in the log.
        self.advise(&stats);
        stats
    }

    fn reset_stats(&mut self) {
        self.crew.reset_stats();
        self.missed_at_reset = self.missed();
    }

    fn limited(&mut self) -> LimitedList {
        self.crew.limited()
    }

    fn explain(&mut self, question: &Question) -> Result<Explanation, String> {
        self.crew.explain(question)
    }

    fn tick(&mut self) -> Result<(), String> {
        self.crew.tick()?;
        let now = Instant::now();
        if now >= self.next_review {
            self.next_review = now + REVIEW_INTERVAL;
            self.ports.iter().try_for_each(Watch::check)?;
            let stats = self.with_port_counters(self.crew.published_stats());
            self.advise(&stats);
        }
        Ok(())
    }
}
