//! Kills, stalls, pauses and a full disk.

use std::io::Read;
use std::process::Stdio;
use std::time::Duration;
use std::{fs, ptr, thread};

use crate::harness::{Driver, FILE_LEN, Lab, WEB, client, file_content, is_real_root, run, wait_for};

const LIMITED: &str = "[client]\nrequests_per_second = 100";

fn assert_download_survives_kills(driver: Driver) {
    let lab = Lab::new().with_nginx();
    let mut wall = lab.start_on(driver, 1, LIMITED);
    let (mut stream, _) = lab.request_file(client(1), WEB);
    let mut body = vec![0; FILE_LEN];
    for (index, part) in body.chunks_mut(FILE_LEN / 3 + 1).enumerate() {
        if index > 0 {
            wall.kill();
            wall = lab.start_again();
        }
        stream.read_exact(part).unwrap();
    }
    assert!(body == file_content());
    wall.stats_when(|stats| stats.connections.adopted == 1 && stats.packets.sent > 300);
    assert_eq!(lab.get(client(2), WEB, "/"), 200);
    wall.stop();
    let _wall = lab.start_again();
    assert_eq!(lab.get(client(2), WEB, "/"), 200);
}

#[test]
fn a_download_survives_kills_on_kernel_interfaces() {
    assert_download_survives_kills(Driver::Kernel);
}

#[test]
fn a_download_survives_kills_on_af_packet() {
    assert_download_survives_kills(Driver::AfPacket);
}

#[test]
fn a_download_survives_kills_on_af_xdp() {
    if is_real_root() {
        assert_download_survives_kills(Driver::AfXdp);
    }
}

#[test]
fn a_full_disk_refuses_a_change_and_leaves_the_config_whole() {
    let lab = Lab::new();
    lab.configure(&format!("outside = 'outside'\ninside = 'inside'\nhugepages = 'off'\n{LIMITED}"));
    let (config, before) = (lab.path("ratewall.toml"), fs::read(lab.path("ratewall.toml")).unwrap());
    // The link leads to a small disk that only ratewall has mounted.
    let wall = lab.start_after(&format!(
        "mkdir /run/disk; mount -t tmpfs -o size=256k tmpfs /run/disk
        mv {0} /run/disk; ln -s /run/disk/ratewall.toml {0}
        cat /dev/zero >/run/disk/filler || true",
        config.display()
    ));
    let disk = wall.process.proc("root/run/disk");
    let refusal = wall.command(&["set", "client.requests_per_second", "7"]).output().unwrap();
    let message = String::from_utf8_lossy(&refusal.stderr);
    assert!(!refusal.status.success() && message.contains("make room"), "{message}");
    assert_eq!(fs::read(disk.join("ratewall.toml")).unwrap(), before);
    assert_eq!(fs::read_dir(&disk).unwrap().count(), 2);
    assert_eq!(run(&mut wall.command(&["get", "client.requests_per_second"])).trim(), "100");

    fs::remove_file(disk.join("filler")).unwrap();
    wall.set("client.requests_per_second", 7);
    assert!(fs::read_to_string(disk.join("ratewall.toml")).unwrap().contains("requests_per_second = 7"));
}

#[test]
fn a_kill_during_a_save_leaves_the_config_whole() {
    let lab = Lab::new();
    let wall = lab.start(1, LIMITED);
    let before = fs::read(&wall.config).unwrap();
    let staged = || lab.files().into_iter().filter(|name| name.contains(".ratewall-")).count();
    // A save waits for the workers between writing the new file and putting it in place.
    let worker = Held::worker_of(&wall);
    let mut set = wall.command(&["set", "client.requests_per_second", "7"]).stderr(Stdio::null()).spawn().unwrap();
    wait_for("the save to begin", || staged() == 1);
    let mut wall = wall;
    wall.process.signal(libc::SIGKILL);
    drop(worker);
    wall.process.wait();
    assert!(!set.wait().unwrap().success());
    assert_eq!(fs::read(&wall.config).unwrap(), before);

    lab.start_again().set("client.requests_per_second", 8);
    assert_eq!(staged(), 0, "the next save clears up");
}

#[test]
fn a_stalled_worker_ends_the_process_and_a_pause_does_not() {
    let lab = Lab::new().with_nginx();
    let mut wall = lab.start(2, LIMITED);
    wall.process.signal(libc::SIGSTOP);
    thread::sleep(Duration::from_secs(6));
    wall.process.signal(libc::SIGCONT);
    wall.set("client.requests_per_second", 7);
    assert_eq!(lab.get(client(1), WEB, "/"), 200);

    let worker = Held::worker_of(&wall);
    wait_for("the verdict", || wall.process.log().contains("stopped"));
    drop(worker);
    assert_eq!(wall.process.wait().code(), Some(1));
    let log = wall.process.log();
    assert!(log.lines().any(|line| ["ERROR", "worker 0", "stalled"].iter().all(|word| line.contains(word))));
}

/// One thread of our own child, stopped as a debugger would while the others run on.
struct Held(libc::pid_t);

#[allow(unsafe_code)]
impl Held {
    fn worker_of(wall: &crate::harness::Wall) -> Self {
        let mut tasks = fs::read_dir(wall.process.proc("task")).unwrap().map(Result::unwrap);
        let task = tasks.find(|task| fs::read(task.path().join("comm")).is_ok_and(|name| name == b"worker-0\n"));
        let id: libc::pid_t = task.unwrap().file_name().to_str().unwrap().parse().unwrap();
        // SAFETY: neither request reads or writes memory, and waitpid takes a null status.
        unsafe {
            for request in [libc::PTRACE_SEIZE, libc::PTRACE_INTERRUPT] {
                assert_eq!(libc::ptrace(request, id, 0_usize, 0_usize), 0, "{}", std::io::Error::last_os_error());
            }
            assert_eq!(libc::waitpid(id, ptr::null_mut(), libc::__WALL), id);
        }
        Self(id)
    }
}

#[allow(unsafe_code)]
impl Drop for Held {
    /// Waits for the process to take the thread with it, which only its tracer can then reap.
    fn drop(&mut self) {
        if !thread::panicking() {
            // SAFETY: waitpid takes a null status.
            let is_gone = || unsafe { libc::waitpid(self.0, ptr::null_mut(), libc::__WALL | libc::WNOHANG) } == self.0;
            return wait_for("the process to end", is_gone);
        }
        // SAFETY: the request reads and writes no memory.
        unsafe { libc::ptrace(libc::PTRACE_DETACH, self.0, 0_usize, 0_usize) };
    }
}
