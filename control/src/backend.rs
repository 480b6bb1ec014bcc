//! What the commands need of the dataplane.

use std::path::Path;
use std::time::Duration;

use ratewall_shared::budgets::Budgets;
use ratewall_shared::config::Config;
use ratewall_shared::dataplane::{Dataplane, Finding, Settings};
use ratewall_shared::message::{Reason, Refusal};
use ratewall_shared::policy::Policy;
use ratewall_shared::stats::Stats;

/// The dataplane's entry points, which the binary supplies.
pub trait Backend {
    /// Returns once packets flow, with `saved` in force. The dataplane stops when it is dropped.
    fn start(
        &self,
        settings: &Settings,
        policy: &Policy,
        saved: Option<&Budgets>,
    ) -> Result<Box<dyn Dataplane>, String>;

    /// Whether the dataplane could enforce `policy`.
    fn check(&self, policy: &Policy) -> Result<(), String>;

    /// The checks that `start` makes of the machine. Changes nothing.
    fn examine(&self, settings: &Settings) -> Vec<Finding>;

    /// `progress` is told the bytes read so far, and the size of the capture.
    fn replay(
        &self,
        config: &Config,
        capture: &Path,
        write: Option<&Path>,
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<Replayed, String>;
}

pub struct Replayed {
    pub stats: Stats,
    pub warnings: Vec<String>,
    /// From the capture's first packet to its last.
    pub duration: Duration,
}

/// The dataplane's messages may run to several lines, with commands to copy.
pub(crate) fn failure(message: String) -> Refusal {
    Refusal { reason: Reason::Failed, message }
}
