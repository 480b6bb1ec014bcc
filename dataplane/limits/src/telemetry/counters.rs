//! One worker's counts since they were last published.

use std::sync::atomic::Ordering::Relaxed;

use crate::ids::InfoIndex;
use crate::policy::{COUNTERS, CompiledPolicy, Counter};

pub(crate) struct Counters(Vec<[u64; COUNTERS]>);

impl Counters {
    pub(crate) fn new(policy: &CompiledPolicy) -> Self {
        Self(vec![[0; COUNTERS]; policy.infos.len()])
    }

    #[inline(always)]
    pub(crate) fn add(&mut self, info: InfoIndex, counter: Counter, count: u64) {
        if let Some(counts) = self.0.get_mut(info.index()) {
            counts[counter as usize] += count;
        }
    }

    #[inline(always)]
    pub(crate) fn add_matches(&mut self, info: InfoIndex, matched: u64, exceeded: u64) {
        if let Some(counts) = self.0.get_mut(info.index()) {
            counts[Counter::Matched as usize] += matched;
            counts[Counter::Exceeded as usize] += exceeded;
        }
    }

    /// Adds them to the shared ones.
    pub(crate) fn publish(&mut self, policy: &CompiledPolicy) {
        for (counts, info) in self.0.iter_mut().zip(&policy.infos) {
            for (count, total) in counts.iter_mut().zip(&info.state.counters).filter(|(count, _)| **count > 0) {
                total.fetch_add(std::mem::take(count), Relaxed);
            }
        }
    }
}

#[derive(Default)]
pub(crate) struct Faults {
    pub(crate) key_overflows: u64,
    pub(crate) script_failures: u64,
    pub(crate) work_overruns: u64,
    pub(crate) unnamed_clients: u64,
    pub(crate) untrusted_proxy_headers: u64,
}
