//! Panics under the controller. They are counted for the whole process, so these tests have a notice to themselves.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ratewall_shared::explain::{ExplainQuery, Explanation, LimitedList};

use super::*;
use crate::socket::{Listener, Server, call};

#[derive(Clone, Default)]
struct Fragile {
    policy: Arc<Mutex<Policy>>,
    panics_once: Arc<AtomicBool>,
}

impl Fragile {
    fn may_panic(&self) {
        assert!(!self.panics_once.swap(false, Ordering::SeqCst), "on purpose");
    }
}

impl Dataplane for Fragile {
    fn apply(&mut self, policy: &Policy) -> Result<(), String> {
        *lock(&self.policy) = policy.clone();
        self.may_panic();
        Ok(())
    }

    fn stats(&mut self) -> Stats {
        self.may_panic();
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
        self.may_panic();
        Ok(())
    }
}

#[test]
fn a_panic_costs_its_call_is_counted_and_leaves_no_change_behind() {
    const TEXT: &str = "[client]\nrequests_per_second = 5\n";
    let directory = tempfile::tempdir().unwrap();
    let [path, socket] = ["ratewall.toml", "socket"].map(|name| directory.path().join(name));
    fs::write(&path, TEXT).unwrap();
    let (file, config, dataplane) = (Config::read(&path).unwrap(), Config::load(&path).unwrap(), Fragile::default());
    let before = config.policy.clone();
    let controller = Arc::new(Controller::new(&path, file, config, Box::new(dataplane.clone())));
    let _server = Server::start(Listener::claim(&socket).unwrap(), Arc::clone(&controller)).unwrap();

    let edit = Edit::Set { key: vec!["client".into(), "requests_per_second".into()], value: 7.into() };
    let change = Request::Change { edits: vec![edit], confirmed: true };
    let block = Request::Block { networks: vec!["192.0.2.1".into()], duration: "1h".into(), confirmed: true };
    for request in [&change, &block, &Request::Reload, &Request::Stats] {
        dataplane.panics_once.store(true, Ordering::SeqCst);
        assert!(call(&socket, request).unwrap_err().message.contains("see its log"));
        controller.tick(SystemTime::now()).unwrap();
        assert_eq!(*lock(&dataplane.policy), before, "{request:?}");
        assert_eq!((fs::read_to_string(&path).unwrap(), fs::read_dir(&directory).unwrap().count()), (TEXT.into(), 2));
    }
    dataplane.panics_once.store(true, Ordering::SeqCst);
    controller.tick(SystemTime::now()).unwrap();

    call(&socket, &change).unwrap();
    assert_eq!(lock(&dataplane.policy).client.default.requests_per_second, 7);
    let Ok(Reply::Stats(stats)) = call(&socket, &Request::Stats) else { panic!("no statistics") };
    assert_eq!(stats.notices["panic_in_control"], 5);
}
