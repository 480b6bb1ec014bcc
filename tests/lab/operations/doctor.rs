//! `ratewall doctor`, held against what `run` then does.

use std::fs;

use serde_json::Value;

use crate::harness::{Lab, run};

const PORTS: &str = "outside = 'outside'\ninside = 'inside'\nhugepages = 'off'";
const WITHOUT_NET_ADMIN: &str = "setpriv --bounding-set -net_admin --inh-caps -net_admin";

fn doctor(lab: &Lab, prefix: &str, flags: &[&str]) -> (Option<i32>, String) {
    let mut command = lab.wall.command("env");
    command.args(prefix.split_whitespace()).arg(env!("CARGO_BIN_EXE_ratewall"));
    let output = command.args(["doctor", "--config"]).arg(lab.path("ratewall.toml")).args(flags).output().unwrap();
    (output.status.code(), String::from_utf8(output.stdout).unwrap())
}

#[test]
fn it_fails_when_run_does_and_its_commands_put_that_right() {
    let lab = Lab::new();
    lab.configure(&format!("{PORTS}\nmtu = 2000"));
    lab.wall.ip("link set dev inside down");
    run(lab.wall.command("ethtool").args(["-K", "outside", "gro", "on"]));
    assert_eq!(doctor(&lab, "", &[]).0, Some(0));

    let prelude = format!("set -- {WITHOUT_NET_ADMIN} \"$@\"");
    let mut refused = lab.launch(&prelude);
    assert_eq!(refused.wait().code(), Some(1));
    let (status, text) = doctor(&lab, WITHOUT_NET_ADMIN, &[]);
    assert_eq!(status, Some(1));
    for fix in ["sudo ip link set inside up", "sudo ethtool -K outside gro off lro off"] {
        assert!(text.contains(&format!("fix: {fix}")) && refused.log().contains(fix), "{text}");
    }

    let report: Value = serde_json::from_str(&doctor(&lab, WITHOUT_NET_ADMIN, &["--json"]).1).unwrap();
    assert_eq!(report["ok"], false);
    let fixes = report["findings"].as_array().unwrap().iter().filter_map(|finding| finding["fix"].as_str());
    // Other commands would reach beyond the lab's network.
    for fix in fixes.filter(|fix| fix.starts_with("sudo ip ") || fix.starts_with("sudo ethtool ")) {
        run(lab.wall.command("env").args(fix.split(' ').skip(1)));
    }
    let (status, text) = doctor(&lab, WITHOUT_NET_ADMIN, &[]);
    assert!(status == Some(0) && !text.contains("ip link") && !text.contains("ethtool"), "{text}");
    lab.start_after(&prelude).stop();
}

#[test]
fn a_port_that_has_an_address_of_the_machine_gets_a_warning() {
    let lab = Lab::new();
    lab.configure(PORTS);
    lab.wall.sysctl("ipv6/conf/inside/disable_ipv6", "0");
    lab.wall.ip("address add fe80::1/64 dev inside");
    assert!(!doctor(&lab, "", &[]).1.contains("has the address"));
    lab.wall.ip("address add 192.0.2.1/24 dev outside label outside:1\naddress add 2001:db8::1/64 dev inside");
    let ((status, text), wall) = (doctor(&lab, "", &[]), lab.start_again());
    for words in ["outside has the address 192.0.2.1", "inside has the address 2001:db8::1"] {
        assert!(status == Some(0) && text.contains(words) && wall.process.log().contains(words), "{text}");
    }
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
        (number_after(&status, "VmData:") / 1024, number_after(&doctor(&lab, "", &[]).1, "are needed, "));
    // The rest is stacks and the control thread's heap. DPDK's memory is shared, and so not in VmData.
    assert!((named..named + 64).contains(&reserved), "{named} MiB named, {reserved} reserved");
}
