//! Joins the command line to the dataplane.

use std::path::Path;
use std::process::ExitCode;

use ratewall_control::cli::{self, Backend, Replayed};
use ratewall_shared::budgets::Budgets;
use ratewall_shared::config::Config;
use ratewall_shared::dataplane::{Dataplane, Finding, Settings};
use ratewall_shared::policy::Policy;

/// The proxy's memory budget depends on it.
#[global_allocator]
static ALLOCATOR: ratewall_worker::CountingAllocator = ratewall_worker::CountingAllocator;

struct Dpdk;

impl Backend for Dpdk {
    fn start(
        &self,
        settings: &Settings,
        policy: &Policy,
        saved: Option<&Budgets>,
    ) -> Result<Box<dyn Dataplane>, String> {
        Ok(Box::new(ratewall_worker::resume(settings, policy, saved).map_err(|error| error.to_string())?))
    }

    fn check(&self, policy: &Policy) -> Result<(), String> {
        ratewall_worker::check(policy).map_err(|error| error.to_string())
    }

    fn examine(&self, settings: &Settings) -> Vec<Finding> {
        ratewall_worker::examine(settings)
    }

    fn replay(
        &self,
        config: &Config,
        capture: &Path,
        write: Option<&Path>,
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<Replayed, String> {
        let job = ratewall_replay::Job { policy: &config.policy, settings: &config.dataplane, capture, write };
        let report = ratewall_replay::replay(job, progress).map_err(|error| error.to_string())?;
        Ok(Replayed { stats: report.stats, warnings: report.warnings, duration: report.duration })
    }
}

fn main() -> ExitCode {
    cli::main(env!("RATEWALL_VERSION"), &Dpdk)
}
