//! What the limits tell the operator: counters, who is limited, log lines and the top clients.
//!
//! A worker has a [`Telemetry`]. The control thread has a [`Monitor`], which takes in what all of those send.

mod counters;
mod events;
mod limited;
mod log_throttle;
mod sampler;
mod stats;
mod top;

use std::sync::Arc;

pub(crate) use counters::{Counters, Faults};
use events::EventSender;
pub(crate) use events::{ExceededEvent, ROUND};
use limited::LimitedClients;
pub use log_throttle::LogEvent;
use ratewall_base::{Error, Seed, Time};
use ratewall_shared::explain::LimitedList;
use ratewall_shared::stats::Stats;
pub(crate) use sampler::Stream;
use sampler::{Samplers, Samples};
use top::{Coverage, Top};

use crate::ids::Slot;
use crate::policy::CompiledPolicy;

pub(crate) struct Telemetry {
    pub(crate) counters: Counters,
    pub(crate) faults: Faults,
    pub(crate) events: EventSender,
    pub(crate) samplers: Samplers,
}

pub(crate) struct Monitor {
    limited: LimitedClients,
    samples: Arc<Samples>,
    top: Top,
    workers: usize,
}

impl Monitor {
    pub(crate) fn new(workers: usize) -> Self {
        let (samples, top) = (Arc::new(Samples::new(workers)), Top::new(Coverage::Live, Time::ZERO));
        Self { limited: LimitedClients::new(), samples, top, workers }
    }

    pub(crate) fn cover_whole_run(&mut self) {
        self.top = Top::new(Coverage::Whole, Time::ZERO);
    }

    pub(crate) fn for_worker(&self, policy: &CompiledPolicy, seed: Seed) -> Result<Telemetry, Error> {
        let budget = if self.top.coverage == Coverage::Whole { u64::MAX } else { sampler::budget(self.workers) };
        let mut samplers = Samplers::new(Arc::clone(&self.samples), budget, Seed::random()?);
        samplers.switch(policy.options.top_clients);
        let events = EventSender::new(Arc::clone(&self.limited.events), seed)?;
        Ok(Telemetry { counters: Counters::new(policy), faults: Faults::default(), events, samplers })
    }

    /// Returns what should be logged.
    pub(crate) fn collect(&mut self, policy: &CompiledPolicy, now: Time) -> Vec<LogEvent> {
        self.top.collect(&self.samples, now);
        let mut log = self.limited.collect(policy, now.into());
        log.extend(self.limited.server_changes(&policy.pools.topology).into_iter().map(LogEvent::Complaint));
        log
    }

    pub(crate) fn limited(&self, policy: &CompiledPolicy, now: Time) -> LimitedList {
        self.limited.list(policy, now.into())
    }

    pub(crate) fn fill_stats(&self, policy: &CompiledPolicy, open_here: &dyn Fn(Slot) -> u32, stats: &mut Stats) {
        stats::fill(policy, open_here, stats);
        stats.uptime_seconds = self.top.now.as_nanos() as f64 / 1e9;
        if policy.options.top_clients {
            stats.top_clients = self.top.lists(|client| policy.clients.name_of(client));
        }
    }

    pub(crate) fn reset_top_clients(&mut self) {
        self.top.reset(&self.samples);
    }
}
