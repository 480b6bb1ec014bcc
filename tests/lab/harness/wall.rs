//! The ratewall process, and its commands.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::thread;

use ratewall_control::socket::call;
use ratewall_shared::message::Request;
use ratewall_shared::stats::{LimitStats, Stats};

use super::{Lab, Process, eventually, run};

const BINARY: &str = env!("CARGO_BIN_EXE_ratewall");

#[derive(Clone, Copy)]
pub(crate) enum Driver {
    /// By interface name.
    Kernel,
    AfPacket,
    AfXdp,
}

pub(crate) struct Wall {
    pub(crate) process: Process,
    pub(crate) config: PathBuf,
    socket: PathBuf,
}

impl Lab {
    /// Starts ratewall. Keys before the first table of `policy` belong to `[dataplane]`.
    pub(crate) fn start(&self, workers: usize, policy: &str) -> Wall {
        self.start_on(Driver::Kernel, workers, policy)
    }

    pub(crate) fn start_on(&self, driver: Driver, workers: usize, policy: &str) -> Wall {
        let ports = match driver {
            Driver::Kernel => "outside = 'outside'\ninside = 'inside'",
            Driver::AfPacket => "outside = 'net_af_packet0,iface=outside'\ninside = 'net_af_packet1,iface=inside'",
            Driver::AfXdp => "outside = 'net_af_xdp0,iface=outside'\ninside = 'net_af_xdp1,iface=inside'",
        };
        self.start_with_ports(ports, workers, policy)
    }

    pub(crate) fn start_with_ports(&self, ports: &str, workers: usize, policy: &str) -> Wall {
        let cores: Vec<usize> = allowed_cores().into_iter().cycle().take(workers).collect();
        self.configure(&format!("{ports}\ncores = {cores:?}\nhugepages = 'off'\n{policy}\n"));
        self.start_again()
    }

    /// Starts ratewall on the config file as it now is.
    pub(crate) fn start_again(&self) -> Wall {
        self.start_after("")
    }

    /// The same, after the shell commands in `prelude`.
    pub(crate) fn start_after(&self, prelude: &str) -> Wall {
        let mut process = self.launch(prelude);
        let socket = self.path("control.sock");
        process.wait_until_ready(|_| call(&socket, &Request::Stats).is_ok());
        Wall { process, config: self.path("ratewall.toml"), socket }
    }

    /// Writes the config file; `rest` follows its `[dataplane]` line.
    pub(crate) fn configure(&self, rest: &str) {
        let socket = self.path("control.sock");
        self.write("ratewall.toml", format!("[control]\nsocket = {socket:?}\n\n[dataplane]\n{rest}"));
    }

    /// Spawns `ratewall run` with a /sys and a /run of its own, after the shell commands in `prelude`.
    pub(crate) fn launch(&self, prelude: &str) -> Process {
        let script = format!("mount -t sysfs sysfs /sys\nmount -t tmpfs tmpfs /run\n{prelude}\nexec \"$@\"");
        let mut command = self.wall.command("unshare");
        command.env_remove("STATE_DIRECTORY");
        command.args(["--mount", "sh", "-ec", &script, "sh", BINARY, "run", "--config"]);
        Process::spawn(command.arg(self.path("ratewall.toml")), self.path("ratewall.log"))
    }
}

impl Wall {
    /// A socket command, such as `["set", KEY, VALUE]`.
    pub(crate) fn command(&self, words: &[&str]) -> Command {
        let mut command = Command::new(BINARY);
        command.args(words).arg("--socket").arg(&self.socket);
        command
    }

    #[track_caller]
    pub(crate) fn set(&self, key: &str, value: impl ToString) {
        run(&mut self.command(&["set", key, &value.to_string()]));
    }

    /// Replaces text in the config file, as an operator's editor would.
    #[track_caller]
    pub(crate) fn edit_config(&self, old: &str, new: &str) {
        let text = fs::read_to_string(&self.config).unwrap();
        assert!(text.contains(old), "no {old:?} in:\n{text}");
        fs::write(&self.config, text.replace(old, new)).unwrap();
    }

    #[track_caller]
    pub(crate) fn stats(&self) -> Stats {
        serde_json::from_str(&run(&mut self.command(&["stats", "--json"]))).unwrap()
    }

    #[track_caller]
    pub(crate) fn stats_when(&self, holds: impl Fn(&Stats) -> bool) -> Stats {
        eventually(|| Some(self.stats()).filter(&holds).ok_or_else(|| "the statistics never got there".to_owned()))
    }

    /// Waits until nothing is held and every packet is accounted for.
    #[track_caller]
    pub(crate) fn at_rest(&self) -> Stats {
        self.stats_when(|Stats { packets, .. }| {
            let dropped: u64 = packets.dropped.values().sum();
            packets.received > 0 && packets.held == 0 && packets.received + packets.generated == packets.sent + dropped
        })
    }

    pub(crate) fn kill(mut self) {
        self.process.signal(libc::SIGKILL);
        self.process.wait();
    }

    /// Stops it as a supervisor would, and checks that it went cleanly.
    #[track_caller]
    pub(crate) fn stop(mut self) {
        self.process.signal(libc::SIGTERM);
        assert_eq!(self.process.wait().code(), Some(0));
        assert!(!self.socket.exists(), "the socket was left behind");
    }
}

impl Drop for Wall {
    fn drop(&mut self) {
        if thread::panicking()
            && let Ok(output) = self.command(&["stats", "--json"]).output()
        {
            let words: Vec<_> = str::from_utf8(&output.stdout).unwrap_or_default().split_whitespace().collect();
            eprintln!("---- stats ----\n{}", words.join(" "));
        }
    }
}

#[track_caller]
pub(crate) fn limit<'a>(stats: &'a Stats, name: &str) -> &'a LimitStats {
    stats.limits.iter().find(|limit| limit.name == name).unwrap_or_else(|| panic!("no limit is named {name}"))
}

pub(crate) fn allowed_cores() -> Vec<usize> {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let list = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:")).unwrap();
    let ranges = list.trim().split(',').map(|range| range.split_once('-').unwrap_or((range, range)));
    ranges.flat_map(|(first, last)| first.parse::<usize>().unwrap()..=last.parse().unwrap()).collect()
}
