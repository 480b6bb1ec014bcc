//! The real binary's log, read at a syslog socket of the test's own.
#![cfg(test)]

use std::fs;
use std::io::{ErrorKind, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;

const CONFIG: &str = "\
dataplane = { outside = 'net_null0,no-rx=1', inside = 'net_null1,no-rx=1', hugepages = 'off', max_flows = 9, max_keys = 9 }
control.socket = 'control.sock'
options = { log_statistics = true, log_interval = '1s' }
";

struct Rig {
    child: Child,
    syslog: UnixDatagram,
    directory: TempDir,
}

impl Rig {
    fn start(log: &str, stderr: Stdio) -> Self {
        let directory = TempDir::new().unwrap();
        fs::write(directory.path().join("wall.toml"), format!("{CONFIG}[log]\n{log}")).unwrap();
        let socket = directory.path().join("syslog");
        let syslog = UnixDatagram::bind(&socket).unwrap();
        syslog.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_ratewall"));
        command.args(["run", "--config", "wall.toml"]).current_dir(&directory).env("RATEWALL_SYSLOG_SOCKET", socket);
        Self { child: command.stderr(stderr).spawn().unwrap(), syslog, directory }
    }

    fn line_with(&self, words: &str) -> String {
        let mut buffer = [0; 4_096];
        for _ in 0..60 {
            let len = self.syslog.recv(&mut buffer).unwrap();
            if let Some(line) = str::from_utf8(&buffer[..len]).ok().filter(|line| line.contains(words)) {
                return line.to_owned();
            }
        }
        panic!("no line has {words:?}");
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

#[test]
fn the_statistics_reach_syslog_as_json() {
    let rig = Rig::start("format = 'json'\nfacility = 'local3'", Stdio::null());
    let line = rig.line_with("statistics");
    let object = line.strip_prefix(&format!("<158>ratewall[{}]: ", rig.child.id())).expect(&line);
    assert_eq!(serde_json::from_str::<Value>(object).unwrap()["totmaxblocked"], 0);
}

#[test]
fn a_stalled_stderr_holds_up_neither_commands_nor_syslog() {
    let (_unread, mut stderr) = UnixStream::pair().unwrap();
    let mut rig = Rig::start("", OwnedFd::from(stderr.try_clone().unwrap()).into());
    rig.line_with("running");
    stderr.set_write_timeout(Some(Duration::from_millis(50))).unwrap();
    assert_eq!(stderr.write_all(&vec![0; 64 << 20]).unwrap_err().kind(), ErrorKind::WouldBlock);
    stderr.set_write_timeout(None).unwrap();

    let mut reset = Command::new(env!("CARGO_BIN_EXE_ratewall"));
    reset.args(["reset-stats", "--socket", "control.sock"]).current_dir(&rig.directory);
    assert!(reset.output().unwrap().status.success());
    assert_eq!(rig.line_with("reset"), format!("<30>ratewall[{}]: statistics reset", rig.child.id()));
    rig.line_with("curconns=0 totconns=0");
    assert!(Command::new("sh").args(["-c", &format!("kill {}", rig.child.id())]).status().unwrap().success());
    rig.line_with("stopped");
    assert!(rig.child.wait().unwrap().success());
}
