//! Starting, failing to start, idling and restarting.

use std::io::Read;
use std::thread;
use std::time::{Duration, Instant};

use crate::harness::http::{self};
use crate::harness::{FILE_LEN, Lab, WEB, client, file_content};

on_one_and_two_workers!(a_download_goes_on_across_a_restart);

fn a_download_goes_on_across_a_restart(workers: usize) {
    let lab = Lab::new().with_nginx();
    let wall = lab.start(workers, "[[rule]]\nname = 'twice'\nrate = '2/h'\nstatus = 429");
    let (mut stream, _) = lab.request_file(client(1), WEB);
    let mut body = vec![0; FILE_LEN];
    let (before, after) = body.split_at_mut(FILE_LEN / 10);
    stream.read_exact(before).unwrap();

    wall.stop();
    let wall = lab.start_again();
    stream.read_exact(after).unwrap();
    assert!(body == file_content());
    wall.stats_when(|stats| stats.connections.adopted == 1 && stats.packets.sent > 1_000);
    assert_eq!([(); 2].map(|()| http::get(&mut stream, "/")), [200, 429], "inspection resumes at the next request");
}

#[test]
fn an_idle_box_rests_and_wakes() {
    let lab = Lab::alone().with_nginx();
    let wall = lab.start(1, "[client]\nrequests_per_second = 100");
    let mut stream = lab.connect(client(1), WEB);
    assert_eq!(http::get(&mut stream, "/"), 200);

    let (start, used_before) = (Instant::now(), wall.process.cpu_seconds());
    let wake_up = |_| {
        thread::sleep(Duration::from_millis(400));
        let sent = Instant::now();
        assert_eq!(http::get(&mut stream, "/"), 200);
        sent.elapsed()
    };
    // A busy machine only ever adds delay, so the quickest of several is the box's own.
    let quickest = (0..5).map(wake_up).min().unwrap();
    let share = (wall.process.cpu_seconds() - used_before) / start.elapsed().as_secs_f64();
    println!("idle: {:.1}% of a core; the next request took {quickest:?}", share * 100.0);
    assert!(share < 0.1 && quickest < Duration::from_millis(5));
}

/// Checks that this `[dataplane]` table stops `run` with a message that has all of `words`.
#[track_caller]
fn assert_refuses_to_start(dataplane: &str, prelude: &str, words: &[&str]) {
    let lab = Lab::new();
    lab.configure(dataplane);
    let mut process = lab.launch(prelude);
    assert!(process.wait().code().is_some_and(|code| code != 0), "it must fail, and not by a signal");
    let log = process.log();
    assert!(
        words.iter().all(|word| log.contains(word)) && !log.contains("panicked"),
        "the message lacks one of {words:?}"
    );
    assert!(!lab.path("control.sock").exists());
}

const PORTS: &str = "outside = 'outside'\ninside = 'inside'\n";

#[test]
fn missing_hugepages_are_explained() {
    for free in [0, 3] {
        let pool = "/sys/kernel/mm/hugepages/hugepages-2048kB";
        let prelude = format!(
            "mount -t tmpfs tmpfs /sys/kernel/mm; mkdir -p {pool}
            for count in nr free; do echo {free} >{pool}/${{count}}_hugepages; done
            for count in resv surplus nr_overcommit; do echo 0 >{pool}/${{count}}_hugepages; done"
        );
        assert_refuses_to_start(&format!("{PORTS}hugepages = 'on'"), &prelude, &["hugepages", "nr_hugepages"]);
    }
}

#[test]
fn an_unbound_nic_is_explained() {
    // A made-up NIC, in a directory that hides the machine's real ones.
    let prelude =
        "mount -t tmpfs tmpfs /sys/bus/pci; mkdir -p /sys/bus/pci/drivers/ixgbe /sys/bus/pci/devices/0000:7f:00.0
        cd /sys/bus/pci/devices/0000:7f:00.0; ln -s ../../drivers/ixgbe driver
        echo 0x8086 >vendor; echo 0x10fb >device; echo 0x020000 >class; echo 0 >numa_node; cd /";
    let dataplane = "outside = '0000:7f:00.0'\ninside = 'inside'\nhugepages = 'off'";
    assert_refuses_to_start(dataplane, prelude, &["0000:7f:00.0", "ixgbe", "vfio-pci"]);
}

#[test]
fn a_missing_core_is_explained() {
    assert_refuses_to_start(&format!("{PORTS}cores = [1000]"), "", &["1000", "cores"]);
}

#[test]
fn a_missing_interface_is_explained() {
    assert_refuses_to_start("outside = 'nowhere0'\ninside = 'inside'", "", &["nowhere0"]);
}
