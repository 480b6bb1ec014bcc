//! The controller and its socket, in front of a dataplane that records what it is told.
#![cfg(test)]

mod blocks;
mod changes;
mod conditional;
mod explain;
mod fuzzed;
mod pools;
mod socket;

use std::fs;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use ratewall_control::Controller;
use ratewall_shared::config::Config;
use ratewall_shared::dataplane::Dataplane;
use ratewall_shared::explain::{ExplainQuery, Explanation, LimitedList};
use ratewall_shared::policy::Policy;
use ratewall_shared::stats::Stats;
use tempfile::TempDir;

#[derive(Default)]
struct Record {
    policy: Policy,
    stats: Stats,
    limited: LimitedList,
    explanation: Explanation,
    /// Makes `apply` fail.
    objection: Option<String>,
}

struct Recorder(Arc<Mutex<Record>>);

impl Dataplane for Recorder {
    fn apply(&mut self, policy: &Policy) -> Result<(), String> {
        let mut record = self.0.lock().unwrap();
        record.objection.clone().map_or(Ok(()), Err)?;
        record.policy = policy.clone();
        Ok(())
    }

    fn stats(&mut self) -> Stats {
        self.0.lock().unwrap().stats.clone()
    }

    fn reset_stats(&mut self) {
        self.0.lock().unwrap().stats = Stats::default();
    }

    fn limited(&mut self) -> LimitedList {
        self.0.lock().unwrap().limited.clone()
    }

    fn explain(&mut self, _: &ExplainQuery) -> Result<Explanation, String> {
        Ok(self.0.lock().unwrap().explanation.clone())
    }

    fn tick(&mut self) -> Result<(), String> {
        Ok(())
    }
}

struct Rig {
    controller: Arc<Controller>,
    record: Arc<Mutex<Record>>,
    path: PathBuf,
    directory: TempDir,
}

impl Rig {
    fn new(contents: impl AsRef<[u8]>) -> Self {
        let directory = TempDir::new().unwrap();
        let path = directory.path().join("ratewall.toml");
        fs::write(&path, contents).unwrap();
        let (file, config) = (Config::read(&path).unwrap(), Config::load(&path).unwrap());
        let record = Arc::new(Mutex::new(Record { policy: config.policy.clone(), ..Record::default() }));
        let controller = Arc::new(Controller::new(&path, file, config, Box::new(Recorder(Arc::clone(&record)))));
        Self { controller, record, path, directory }
    }

    fn text(&self) -> String {
        fs::read_to_string(&self.path).unwrap()
    }

    fn policy(&self) -> Policy {
        self.record.lock().unwrap().policy.clone()
    }
}

fn key(dotted: &str) -> Vec<String> {
    dotted.split('.').map(str::to_owned).collect()
}
