//! The vendor's Python client builds and changes a pool; real traffic shows that its changes hold.

use std::path::Path;

use serde_json::json;

use crate::harness::api::PASSWORD;
use crate::harness::pool::{OWN_ADDRESSES, POOL, tally};
use crate::harness::{Lab, client, run, skip};

#[test]
fn the_python_clients_changes_bite_and_survive_a_restart() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    if !root.join(".venv/kemp/installed").exists() {
        return skip("python-kemptech-api is not installed; run scripts/setup");
    }
    let lab = Lab::new();
    let step = |name: &str| {
        let mut python = lab.wall.command(root.join(".venv/kemp/bin/python"));
        run(python.arg(root.join("tests/lab/api/kemp_client/steps.py")).args([name, PASSWORD]).env("no_proxy", "*"));
    };
    let served = |count| tally((1..=count).map(|n| lab.served_by(client(n))));
    let _servers = [1, 2, 3].map(|n| lab.backend(n));
    let wall = lab.start_api(OWN_ADDRESSES);

    step("build");
    wall.servers_found();
    assert_eq!(served(8), [2, 6, 0]);
    wall.stats_when(|stats| stats.connections.active == 0);
    let stats = lab.kemp_json(json!({ "cmd": "stats" }));
    let counts = json!([stats["VStotals"]["TotalConns"], stats["Vs"][0]["TotalConns"], stats["Rs"][1]["Conns"]]);
    assert_eq!(counts, json!([8, 8, 6]));

    step("disable");
    lab.assert_pool_resets(client(1));

    step("move_to_sub_service");
    wall.stop();
    let wall = lab.start_again();
    wall.servers_found();
    assert_eq!(served(4), [0, 0, 4]);
    assert!((0..40).any(|_| lab.get(client(9), POOL, "/") == 503));
    wall.stats_when(|stats| stats.connections.active == 0);
    let _held = [1, 2, 3].map(|n| lab.connect(client(n), POOL));
    lab.assert_pool_resets(client(4));

    step("check_and_remove");
    assert!(wall.stats().services.is_empty());
}
