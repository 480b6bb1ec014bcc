//! Control messages: a refusal changes nothing, and the saved file always holds the policy that is in force.
//!
//! An input is lines of JSON, as on the socket.

use std::cell::RefCell;
use std::collections::HashSet;
use std::fs;
use std::hash::BuildHasher;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use ratewall_control::Controller;
use ratewall_shared::config::Config;
use ratewall_shared::dataplane::Dataplane;
use ratewall_shared::explain::{ExplainQuery, Explanation, LimitedList};
use ratewall_shared::message::{Reply, Request};
use ratewall_shared::policy::Policy;
use ratewall_shared::stats::Stats;
use ratewall_shared::text::TextFile;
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

    fn explain(&mut self, _: &ExplainQuery) -> Result<Explanation, String> {
        Ok(Explanation::default())
    }

    fn tick(&mut self) -> Result<(), String> {
        Ok(())
    }
}

/// What every input starts from.
struct Start {
    _directory: TempDir,
    path: PathBuf,
    file: TextFile,
    config: Config,
}

thread_local! {
    static START: Start = {
        let directory = TempDir::new().unwrap();
        let path = directory.path().join("ratewall.toml");
        fs::write(&path, CONFIG).unwrap();
        Start { _directory: directory, file: Config::read(&path).unwrap(), config: Config::load(&path).unwrap(), path }
    };
    /// Hashes of the runs of requests that have passed. Most mutations spoil one line, and leave such a run.
    static CHECKED: RefCell<HashSet<u64>> = RefCell::default();
}

/// Keeps `CHECKED` to tens of megabytes.
const MOST_REMEMBERED: usize = 1 << 21;

pub(crate) fn check(input: &[u8]) {
    let (requests, texts): (Vec<Request>, Vec<String>) = input.split(|&byte| byte == b'\n').filter_map(parse).unzip();
    let is_new = CHECKED.with_borrow_mut(|checked| {
        if checked.len() == MOST_REMEMBERED {
            checked.clear();
        }
        checked.insert(checked.hasher().hash_one(texts))
    });
    if is_new {
        START.with(|start| handle_all(start, &requests));
    }
}

fn handle_all(Start { path, file, config, .. }: &Start, requests: &[Request]) {
    let policy = Arc::new(Mutex::new(config.policy.clone()));
    let controller = Controller::new(path, file.clone(), config.clone(), Box::new(InForce(Arc::clone(&policy))));
    let mut before = (CONFIG.to_owned(), config.policy.clone());
    for request in requests {
        let reply = controller.handle(request);
        serde_json::from_slice::<Reply>(&serde_json::to_vec(&reply).unwrap()).expect("a reply that can be read");
        let (text, in_force) = (fs::read_to_string(path).unwrap(), policy.lock().unwrap());
        if let Reply::Refused(refusal) = reply {
            assert_eq!((&text, &*in_force), (&before.0, &before.1), "{refusal}");
            assert!(!refusal.message.contains(['\x1b', '\r', '\0']), "{refusal:?}");
        } else if text != before.0 || *in_force != before.1 {
            let saved = Config::load(path).expect("a file that loads").policy;
            assert_eq!(Policy { blocks: in_force.blocks.clone(), ..saved }, *in_force);
            before = (text, in_force.clone());
        }
    }
    if before.0 != CONFIG {
        fs::write(path, CONFIG).unwrap();
    }
}

/// A request, and the one way in which it is written out.
fn parse(line: &[u8]) -> Option<(Request, String)> {
    let request = serde_json::from_slice(line).ok()?;
    let text = serde_json::to_string(&request).unwrap();
    (!FILE_KEYS.iter().any(|key| text.contains(key))).then_some((request, text))
}
