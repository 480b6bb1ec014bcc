//! The live dataplane: a crew, and the ports and mbufs under it.

use std::time::{Duration, Instant};

use ratewall_dpdk::Mempool;
use ratewall_shared::budgets::{Budgets, LimitBudgets};
use ratewall_shared::cluster::ClusterSync;
use ratewall_shared::dataplane::Dataplane;
use ratewall_shared::explain::{ExplainQuery, Explanation, LimitedList};
use ratewall_shared::policy::Policy;
use ratewall_shared::stats::{Mbufs, Stats};

use crate::Crew;
use crate::advice::{Advisor, MISSED_BY_PORT};
use crate::port::Ports;

const REVIEW_INTERVAL: Duration = Duration::from_millis(500);

/// Forwards packets until it is dropped, which stops the workers and then closes the ports.
pub struct Running {
    // Fields drop in this order.
    crew: Crew,
    ports: Ports,
    pool: Mempool,
    advisor: Advisor,
    next_review: Instant,
}

impl Running {
    pub(crate) fn new(crew: Crew, ports: Ports, pool: Mempool, mtu: u16) -> Self {
        let (advisor, next_review) = (Advisor::new(mtu), Instant::now());
        Self { crew, ports, pool, advisor, next_review }
    }

    fn with_port_counters(&mut self, mut stats: Stats) -> Stats {
        stats.ports = self.ports.stats();
        let missed = stats.ports.iter().map(|port| port.missed + port.receive_errors).sum();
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
        self.ports.reset_stats();
    }

    fn limited(&mut self) -> LimitedList {
        self.crew.limited()
    }

    fn explain(&mut self, question: &ExplainQuery) -> Result<Explanation, String> {
        self.crew.explain(question)
    }

    fn budgets(&mut self) -> Budgets {
        self.crew.budgets()
    }

    fn changed_budgets(&mut self) -> Vec<LimitBudgets> {
        self.crew.changed_budgets()
    }

    fn ledger(&mut self) -> Option<Box<dyn ClusterSync>> {
        self.crew.ledger()
    }

    fn tick(&mut self) -> Result<(), String> {
        self.crew.tick()?;
        self.ports.tick()?;
        let now = Instant::now();
        if now >= self.next_review {
            self.next_review = now + REVIEW_INTERVAL;
            let stats = self.with_port_counters(self.crew.published_stats());
            self.advise(&stats);
        }
        Ok(())
    }
}
