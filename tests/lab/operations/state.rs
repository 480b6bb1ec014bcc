//! Blocks and budgets across a restart or a crash.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::sync::Mutex;
use std::{fs, thread};

use ratewall_control::socket::call;
use ratewall_shared::message::Request;

use crate::harness::{Lab, NEIGHBOUR6, WEB, WEB6, Wall, client, client6, run, wait_for};

const POLICY: &str = include_str!("../../fixtures/version-1.toml");
const STATE: &str = "ratewall.toml.state";

fn version_1() -> String {
    fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/version-1.state")).unwrap()
}

fn blocks(wall: &Wall) -> String {
    run(&mut wall.command(&["limited"]))
}

/// What the fixture was made by.
fn spend(lab: &Lab, wall: &Wall) {
    for target in ["/all", "/client", "/text", "/average"] {
        assert_eq!(lab.get(client(1), WEB, target), 200);
    }
    assert_eq!(lab.get(client6(1), WEB6, "/client"), 200);
    wait_for("a block", || lab.get(client(1), WEB, "/blocking") == 429);
    run(&mut wall.command(&["block", "10.0.1.9", "--for", "1h"]));
}

fn assert_spent(lab: &Lab, wall: &Wall) {
    let thrice = |from, to, target| [(); 3].map(|()| lab.get(from, to, target));
    for target in ["/all", "/client", "/text"] {
        assert_eq!(thrice(client(1), WEB, target), [200, 429, 429], "{target}");
    }
    assert_eq!(thrice(client6(2), WEB6, "/client"), [200, 429, 429]);
    for (from, to, target) in [(client(2), WEB, "/client"), (NEIGHBOUR6, WEB6, "/client"), (client(1), WEB, "/text2")] {
        assert_eq!(thrice(from, to, target), [200, 200, 429], "{from} {target}");
    }
    assert_eq!([1, 2].map(|n| lab.get(client(n), WEB, "/blocking")), [429, 200]);
    assert!(lab.connect_all(wall, [client(9)], WEB).is_empty());
    assert!(blocks(wall).contains("10.0.1.9"));
}

#[test]
fn blocks_and_budgets_outlast_a_restart_with_other_workers_tables_and_rules() {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(1, POLICY);
    spend(&lab, &wall);
    wall.stop();
    assert_eq!(fs::metadata(lab.path(STATE)).unwrap().permissions().mode() & 0o777, 0o600);
    let wall = lab.start(2, &format!("max_keys = 50\n[[rule]]\nname = 'new'\nkey = '$ip'\nrate = '99/day'\n{POLICY}"));
    assert_spent(&lab, &wall);
}

#[test]
fn a_file_of_version_1_is_in_force() {
    let lab = Lab::new().with_nginx();
    lab.write(STATE, version_1());
    assert_spent(&lab, &lab.start(1, POLICY));
}

#[test]
fn time_passes_while_the_process_is_down() {
    let lab = Lab::new().with_nginx();
    // Two hours end the blocks, and refill a sixth of a token.
    let two_hours_ago = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() - 7_200_000;
    let body = version_1().split_once('\n').unwrap().1.replace("7258118400000", &two_hours_ago.to_string());
    let sum = run(std::process::Command::new("sha256sum").arg(lab.write("body", &body)));
    lab.write(STATE, format!("ratewall-state 1 {}\n{body}", &sum[..64]));
    let _wall = lab.start(1, POLICY);
    assert_eq!([9, 1].map(|n| lab.get(client(n), WEB, "/blocking")), [200, 200]);
    assert_eq!([(); 2].map(|()| lab.get(client(1), WEB, "/client")), [200, 429]);
}

#[test]
fn a_damaged_or_newer_file_is_set_aside() {
    let lab = Lab::new();
    let cut = &version_1()[..200];
    let newer = version_1().replacen(" 1 ", " 2 ", 1);
    for (content, words) in [(cut, "is damaged"), (&newer, "newer ratewall")] {
        lab.write(STATE, content);
        let wall = lab.start(1, POLICY);
        wait_for("a warning", || wall.process.log().lines().any(|line| line.contains("WARN") && line.contains(words)));
        assert!(!blocks(&wall).contains("10.0.1.9"));
        wall.stop();
    }
    let aside = lab.files().into_iter().filter(|name| name.contains(".aside-"));
    let kept: Vec<_> = aside.map(|name| fs::read_to_string(lab.path(&name)).unwrap()).collect();
    assert_eq!(kept, [cut, &newer]);
}

#[test]
fn a_block_and_an_unblock_outlast_a_kill_in_the_state_directory() {
    let lab = Lab::new();
    let directory = lab.path("var");
    let start = || lab.start_after(&format!("export STATE_DIRECTORY={}", directory.display()));
    lab.configure("outside = 'outside'\ninside = 'inside'\nhugepages = 'off'");
    for (command, is_blocked) in [("block", true), ("unblock", false)] {
        let wall = start();
        run(&mut wall.command(&[command, "10.0.1.9"]));
        wall.kill();
        assert_eq!(blocks(&start()).contains("10.0.1.9"), is_blocked);
    }
    assert!(directory.join(STATE).exists() && !lab.path(STATE).exists());
}

#[test]
fn the_file_may_be_elsewhere_or_off_but_not_the_config() {
    let lab = Lab::new();
    lab.configure("outside = 'outside'\ninside = 'inside'\nhugepages = 'off'");
    let config = fs::read_to_string(lab.path("ratewall.toml")).unwrap();
    let choose = |setting| {
        lab.write("ratewall.toml", config.replace("[control]", &format!("[control]\nstate_file = '{setting}'")))
    };
    for setting in ["off", "kept/here"] {
        choose(setting);
        let wall = lab.start_again();
        run(&mut wall.command(&["block", "10.0.1.9"]));
        wall.stop();
    }
    assert!(fs::read_to_string(lab.path("kept/here")).unwrap().contains("10.0.1.9"));
    assert_eq!(lab.files(), ["kept", "ratewall.log", "ratewall.toml"]);

    choose("./ratewall.toml");
    let mut process = lab.launch("");
    assert!(!process.wait().success() && process.log().contains("this is the config file"));
}

#[test]
fn every_acknowledged_block_outlasts_a_kill_in_a_stream_of_them() {
    let lab = Lab::new();
    let wall = lab.start(1, "");
    let (socket, acknowledged) = (lab.path("control.sock"), Mutex::new(Vec::new()));
    let block_until_killed = |stream: u8| {
        for network in (1..=250).map(|host| format!("10.9.{stream}.{host}")) {
            let request = Request::Block { networks: vec![network.clone()], duration: "1h".into(), confirmed: false };
            let Ok(_) = call(&socket, &request) else { return };
            acknowledged.lock().unwrap().push(network);
        }
    };
    thread::scope(|scope| {
        (0..3).for_each(|stream| _ = scope.spawn(move || block_until_killed(stream)));
        wait_for("some blocks", || acknowledged.lock().unwrap().len() >= 40);
        wall.kill();
    });
    let listed = blocks(&lab.start_again());
    let mut lost = acknowledged.into_inner().unwrap();
    lost.retain(|network| !listed.split_whitespace().any(|word| word == network));
    assert!(lost.is_empty(), "{lost:?}");
}

#[test]
fn budgets_outlast_a_kill_and_a_torn_write() {
    let lab = Lab::new().with_nginx();
    let later = "[[limiter]]\nname = 'scripted'\nrate = '1/30day'\n\
        [[rule]]\nwhen = { path = '^/script' }\nscript = 'spend.lua'\n\
        [[rule]]\nname = 'guesses'\ncount = 'failures'\nstatuses = [401]\nkey = '$ip'\nrate = '1/day'\nblock_for = '1h'";
    lab.write("spend.lua", "if spend('scripted', request.ip) then return { status = 429 } end");
    let wall = lab.start(2, &format!("{POLICY}\n{later}"));
    // This makes the snapshot, so the budgets can only come from the changes.
    run(&mut wall.command(&["block", "10.0.1.8"]));
    spend(&lab, &wall);
    wait_for("a block for failures", || lab.get(client(4), WEB, "/private") == 429);
    assert_eq!(lab.get(client(3), WEB, "/script"), 200);
    wait_for("a save", || fs::read_to_string(lab.path(STATE)).unwrap().contains("scripted"));
    wall.kill();
    fs::OpenOptions::new().append(true).open(lab.path(STATE)).unwrap().write_all(b"change 5f3").unwrap();

    let wall = lab.start_again();
    assert_spent(&lab, &wall);
    assert_eq!([(4, "/"), (3, "/script")].map(|(n, target)| lab.get(client(n), WEB, target)), [429; 2]);
    assert!(wall.process.log().contains("1 unfinished or damaged change"));
    wall.stop();
    assert_eq!(fs::read_to_string(lab.path(STATE)).unwrap().lines().count(), 2);
}

#[test]
fn a_block_on_a_full_disk_is_an_error_but_holds_and_is_saved_once_there_is_room() {
    let lab = Lab::new();
    lab.configure("outside = 'outside'\ninside = 'inside'\nhugepages = 'off'");
    let wall = lab
        .start_after("mkdir /run/disk; mount -t tmpfs -o size=64k tmpfs /run/disk; export STATE_DIRECTORY=/run/disk");
    let disk = wall.process.proc("root/run/disk");
    run(&mut wall.command(&["block", "10.0.1.8"]));
    fs::write(disk.join("filler"), [0; 64 << 10]).unwrap_err();
    // More than the file's last page has room for.
    let many = (1..=200).map(|host| format!("10.9.0.{host}"));
    let refusal = wall.command(&["block"]).args(many).output().unwrap();
    let message = String::from_utf8_lossy(&refusal.stderr);
    assert!(!refusal.status.success() && message.contains("in force") && message.contains("make room"), "{message}");
    assert!(blocks(&wall).contains("10.9.0.200") && wall.stats().notices["state_not_saved"] > 0);
    assert!(fs::read_to_string(disk.join(STATE)).unwrap().contains("10.0.1.8"));

    fs::remove_file(disk.join("filler")).unwrap();
    wait_for("a save", || fs::read_to_string(disk.join(STATE)).unwrap().contains("10.9.0.200"));
}

#[test]
fn a_rule_that_was_removed_and_added_again_gets_no_old_debt_from_a_kill() {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(1, "[[rule]]\nname = 'once'\nrate = '1/day'\nstatus = 429");
    let is_saved = || fs::read_to_string(lab.path(STATE)).is_ok_and(|text| text.contains("once"));
    assert_eq!(lab.get(client(1), WEB, "/"), 200);
    wait_for("a save", is_saved);
    for (old, new) in [("'once'", "'other'"), ("'other'", "'once'")] {
        wall.edit_config(old, new);
        run(&mut wall.command(&["reload"]));
    }
    wait_for("a snapshot", || !is_saved());
    wall.kill();
    let _wall = lab.start_again();
    assert_eq!(lab.get(client(1), WEB, "/"), 200);
}
