//! `ratewall doctor`, held against what `run` then does.

use std::fs;

use serde_json::Value;

use crate::harness::{Lab, run};

fn doctor(lab: &Lab, flags: &[&str]) -> (Option<i32>, String) {
    let mut command = lab.wall.command(env!("CARGO_BIN_EXE_ratewall"));
    let output = command.args(["doctor", "--config"]).arg(lab.path("ratewall.toml")).args(flags).output().unwrap();
    (output.status.code(), String::from_utf8(output.stdout).unwrap())
}

#[test]
fn it_fails_when_run_does_and_its_commands_put_that_right() {
    let lab = Lab::new();
    lab.configure("outside = 'outside'\ninside = 'inside'\nhugepages = 'off'\nmtu = 2000");
    lab.wall.ip("link set dev inside down");
    assert_eq!(lab.launch("").wait().code(), Some(1));
    let (status, text) = doctor(&lab, &[]);
    assert!(status == Some(1) && text.contains("fix: sudo ip link set inside up\n"), "{text}");

    let report: Value = serde_json::from_str(&doctor(&lab, &["--json"]).1).unwrap();
    assert_eq!(report["ok"], false);
    let fixes = report["findings"].as_array().unwrap().iter().filter_map(|finding| finding["fix"].as_str());
    for fix in fixes.filter_map(|fix| fix.strip_prefix("sudo ip ")) {
        run(lab.wall.command("ip").args(fix.split(' ')));
    }
    let (status, text) = doctor(&lab, &[]);
    assert!(status == Some(0) && !text.contains("ip link"), "{text}");
    lab.start_again().stop();
}

#[test]
fn the_memory_that_it_names_is_what_a_running_ratewall_has_reserved() {
    let lab = Lab::new();
    let wall = lab.start(2, "");
    let status = fs::read_to_string(wall.process.proc("status")).unwrap();
    let number_after = |text: &str, label| -> usize {
        text.split_once(label).unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    };
    let (reserved, named) =
        (number_after(&status, "VmData:") / 1024, number_after(&doctor(&lab, &[]).1, "are needed, "));
    // The rest is stacks and the control thread's heap. DPDK's memory is shared, and so not in VmData.
    assert!((named..named + 64).contains(&reserved), "{named} MiB named, {reserved} reserved");
}
