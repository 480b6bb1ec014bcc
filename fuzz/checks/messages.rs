//! Control messages: a refusal changes nothing, and the saved file always holds the policy that is in force.
//!
//! An input is lines of JSON, as on the socket.

use std::fs;
use std::sync::{Arc, Mutex};

use ratewall_control::Controller;
use ratewall_shared::config::Config;
use ratewall_shared::dataplane::Dataplane;
use ratewall_shared::insight::{Explanation, LimitedList, Question};
use ratewall_shared::message::{Reply, Request};
use ratewall_shared::policy::Policy;
use ratewall_shared::stats::Stats;
use tempfile::TempDir;

/// Has each way that TOML can write a table.
const CONFIG: &str = "# A comment.
global.max_connections = 1000
options = { error_response = '429' }

[client]
requests_per_second = 10 # Another.
override = [{ network = '10.0.0.0/8', requests_per_second = 5 }]

[[service]]
name = 'web'
address = '192.0.2.10'
port = 80

[[service.server]]
address = '192.0.2.101'

[[url_rule]]
pattern = 'a'

[[rule]]
name = 'api'
when.path = '^/api'
rate = '5/s'

[[rule]]
concurrent = 2
";

/// These keys would have the controller read whichever file the fuzzer names.
const FILE_KEYS: [&str; 3] = ["_file", "script", "country_database"];

struct InForce(Arc<Mutex<Policy>>);

impl Dataplane for InForce {
    fn apply(&mut self, policy: &Policy) -> Result<(), String> {
        *self.0.lock().unwrap() = policy.clone();
        Ok(())
    }

    fn stats(&mut self) -> Stats {
        Stats::default()
    }

    fn reset_stats(&mut self) {}

    fn limited(&mut self) -> LimitedList {
        LimitedList::default()
    }

    fn explain(&mut self, _: &Question) -> Result<Explanation, String> {
        Ok(Explanation::default())
    }

    fn tick(&mut self) -> Result<(), String> {
        Ok(())
    }
}

pub(crate) fn check(input: &[u8]) {
    let requests: Vec<Request> = input.split(|&byte| byte == b'\n').filter_map(parse).collect();
    if requests.is_empty() {
        return;
    }
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("ratewall.toml");
    fs::write(&path, CONFIG).unwrap();
    let (file, config) = (Config::read(&path).unwrap(), Config::load(&path).unwrap());
    let policy = Arc::new(Mutex::new(config.policy.clone()));
    let controller = Controller::new(&path, file, config, Box::new(InForce(Arc::clone(&policy))));
    let state = || (fs::read_to_string(&path).unwrap(), policy.lock().unwrap().clone());
    for request in requests {
        let (before, reply, after) = (state(), controller.handle(&request), state());
        serde_json::from_slice::<Reply>(&serde_json::to_vec(&reply).unwrap()).expect("a reply that can be read");
        if let Reply::Refused(refusal) = reply {
            assert_eq!(after, before, "{refusal}");
            assert!(!refusal.message.contains(['\x1b', '\r', '\0']), "{refusal:?}");
        } else if after != before {
            let saved = Config::load(&path).expect("a file that loads").policy;
            assert_eq!(Policy { blocks: after.1.blocks.clone(), ..saved }, after.1);
        }
    }
}

fn parse(line: &[u8]) -> Option<Request> {
    let request = serde_json::from_slice(line).ok()?;
    let text = serde_json::to_string(&request).unwrap();
    (!FILE_KEYS.iter().any(|key| text.contains(key))).then_some(request)
}
