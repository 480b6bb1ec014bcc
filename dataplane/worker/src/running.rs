//! The live dataplane: the workers, and the ports and mbufs under it.

use std::time::{Duration, Instant};

use ratewall_dpdk::Mempool;
use ratewall_shared::budgets::{Budgets, LimitBudgets};
use ratewall_shared::cluster::ClusterSync;
use ratewall_shared::dataplane::{Dataplane, Drain};
use ratewall_shared::explain::{ExplainQuery, Explanation, LimitedList};
use ratewall_shared::policy::Policy;
use ratewall_shared::stats::{Mbufs, Stats};

use crate::Workers;
use crate::hints::{Hints, MISSED_BY_PORT};
use crate::port::Ports;

const REVIEW_INTERVAL: Duration = Duration::from_millis(500);

/// Forwards packets until it is dropped, which stops the workers and then closes the ports.
pub struct Running {
    // Fields drop in this order.
    workers: Workers,
    ports: Ports,
    pool: Mempool,
    hints: Hints,
    next_review: Instant,
}

impl Running {
    pub(crate) fn new(workers: Workers, ports: Ports, pool: Mempool, mtu: u16) -> Self {
        let (hints, next_review) = (Hints::new(mtu), Instant::now());
        Self { workers, ports, pool, hints, next_review }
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

    fn log_hints(&mut self, stats: &Stats) {
        for hint in self.hints.review(stats) {
            tracing::warn!("{hint}");
        }
    }
}

impl Dataplane for Running {
    fn apply(&mut self, policy: &Policy) -> Result<(), String> {
        self.workers.apply(policy)
    }

    fn stats(&mut self) -> Stats {
        let stats = self.workers.stats();
        let mut stats = self.with_port_counters(stats);
        self.ports.add_xstats(&mut stats.ports);
        // Whoever sees a bad counter finds its cure already in the log.
        self.log_hints(&stats);
        stats
    }

    fn reset_stats(&mut self) {
        self.workers.reset_stats();
        self.ports.reset_stats();
    }

    fn limited(&mut self) -> LimitedList {
        self.workers.limited()
    }

    fn explain(&mut self, query: &ExplainQuery) -> Result<Explanation, String> {
        self.workers.explain(query)
    }

    fn explain_on_vlan(&mut self, query: &ExplainQuery, vlan: u16) -> Result<Explanation, String> {
        self.workers.explain_on_vlan(query, vlan)
    }

    fn budgets(&mut self) -> Budgets {
        self.workers.budgets()
    }

    fn changed_budgets(&mut self) -> Vec<LimitBudgets> {
        self.workers.changed_budgets()
    }

    fn ledger(&mut self) -> Option<Box<dyn ClusterSync>> {
        self.workers.ledger()
    }

    fn drain(&mut self, step: Drain) {
        self.workers.drain(step);
    }

    fn tick(&mut self) -> Result<(), String> {
        self.workers.tick()?;
        self.ports.tick()?;
        let now = Instant::now();
        if now >= self.next_review {
            self.next_review = now + REVIEW_INTERVAL;
            let stats = self.with_port_counters(self.workers.published_stats());
            self.log_hints(&stats);
        }
        Ok(())
    }
}
