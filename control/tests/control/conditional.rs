//! A change that depends on what was read.

use ratewall_shared::message::{Edit, Reason, Reply, Request};
use serde_json::json;

use crate::{Rig, key};

#[test]
fn a_change_on_a_stale_reading_is_refused() {
    let rig = Rig::new("[global]\nmax_connections = 5\n");
    let written = json!({ "max_connections": 5 });
    assert_eq!(rig.controller.handle(&Request::GetWritten { key: key("global") }), Reply::Value(written.clone()));
    let raise_to = |value: u64| {
        let edits = vec![Edit::Set { key: key("global.max_connections"), value: value.into() }];
        let written = written.clone();
        rig.controller.handle(&Request::ChangeIf { key: key("global"), written, edits, confirmed: false })
    };
    assert!(matches!(raise_to(6), Reply::Done { .. }));
    assert!(matches!(raise_to(7), Reply::Refused(refusal) if refusal.reason == Reason::Conflict));
    assert_eq!((rig.policy().global.max_connections, &*rig.text()), (6, "[global]\nmax_connections = 6\n"));
}
