//! The files of `examples/load` are checked for form, and their two-port arrangement is run with testpmd.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{Lab, Process, allowed_cores, limit, run, skip, wait_for};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

on_one_and_two_workers!(testpmd_over_memif_counts_what_ratewall_counts);

#[test]
fn trexs_client_loads_every_profile() {
    if !Path::new(ROOT).join(".venv/trex/installed").exists() {
        return skip("lbr-trex-client is not installed; run scripts/setup, with Python 3.11 at hand");
    }
    let tuned = ["udp_64.py --clients 7", "http_requests.py --requests 3 --body 50000"];
    let mut python = Command::new(Path::new(ROOT).join(".venv/trex/bin/python"));
    python
        .current_dir(ROOT)
        .args(["-B", "tests/lab/tools/load_generators/trex_profiles.py", "examples/load"])
        .args(tuned);
    let stream =
        |bytes, share, clients, order| json!({ "bytes": bytes, "share": share, "clients": clients, "order": order });
    let imix = [(64, 7), (594, 4), (1518, 1)].map(|(bytes, share)| stream(bytes, share, 10_000, "inc"));
    let expected = json!({
        "udp_64.py": [stream(64, 1, 1_000, "inc")],
        "udp_imix.py": imix,
        "udp_clients.py": [stream(64, 1, 1_000_000, "random")],
        "http_requests.py": { "port": 80, "requests": 100, "body": 1_000 },
        "http_connections.py": { "port": 80, "requests": 1, "body": 0 },
        tuned[0]: [stream(64, 1, 7, "inc")],
        tuned[1]: { "port": 80, "requests": 3, "body": 50_000 },
    });
    assert_eq!(serde_json::from_str::<Value>(&run(&mut python)).unwrap(), expected);
}

#[test]
fn the_pktgen_script_finds_the_capacity_of_a_model() {
    let scripts = ["tests/lab/tools/load_generators/pktgen_model.lua", "examples/load/pktgen.lua"];
    assert_eq!(
        run(Command::new("lua5.4").current_dir(ROOT).args(scripts)),
        "64 bytes: no loss at 33% of line rate, 4.91 Mpps\n\
         594 bytes: no loss at 100% of line rate, 2.04 Mpps\n\
         1518 bytes: no loss at 100% of line rate, 0.81 Mpps\n"
    );
}

#[test]
fn the_config_for_load_tests_is_valid() {
    let mut check = Command::new(env!("CARGO_BIN_EXE_ratewall"));
    check.current_dir(ROOT).args(["check", "--json", "--config", "examples/load/ratewall.toml"]);
    let report: Value = serde_json::from_str(&run(&mut check)).unwrap();
    assert_eq!((&report["warnings"], report["limits"].as_array().unwrap().len()), (&json!([]), 7));
}

fn testpmd_over_memif_counts_what_ratewall_counts(workers: usize) {
    const ROUNDS: u64 = 8;
    const BUDGET: u64 = 1_000;
    let lab = Lab::new();
    let cores: Vec<usize> = allowed_cores().into_iter().cycle().take(workers).collect();
    let [outside, inside] = [0, 1].map(|id| memif(&lab, id, "server"));
    lab.configure(&format!(
        "outside = '{outside}'\ninside = '{inside}'\ncores = {cores:?}\nhugepages = 'off'\n\
         [[rule]]\nname = 'budget'\ncount = 'packets'\nrate = '{BUDGET}/day'\naction = 'drop'"
    ));
    let wall = lab.start_again();
    let mut testpmd = Testpmd::start(&lab, workers);

    // A round is 8 bursts of 32 on every queue of both ports. It fits in the rings, so a busy machine loses none.
    let mut sent = 0;
    for _ in 0..ROUNDS {
        sent += 8 * 32 * workers as u64;
        testpmd.ask("start tx_first 8");
        // Only what enters by the outside port is limited.
        wait_for("the round's frames", || testpmd.counts("RX-packets:") == [sent, sent.min(BUDGET)]);
        testpmd.ask("stop");
    }
    assert_eq!(testpmd.counts("TX-packets:"), [sent, sent]);

    wall.stats_when(|stats| stats.packets.received == 2 * sent);
    let stats = wall.at_rest();
    assert_eq!((stats.packets.sent, stats.packets.dropped["bandwidth"]), (sent + BUDGET, sent - BUDGET));
    assert_eq!((limit(&stats, "budget").matched, limit(&stats, "budget").exceeded), (sent, sent - BUDGET));
    assert!(stats.workers.iter().all(|worker| worker.received > 0));
    wall.stop();
}

fn memif(lab: &Lab, id: u8, role: &str) -> String {
    format!("net_memif{id},id={id},role={role},socket={}", lab.path("memif").display())
}

/// testpmd at its prompt, with port 0 on ratewall's outside and port 1 on its inside.
struct Testpmd {
    process: Process,
    keyboard: File,
}

impl Testpmd {
    fn start(lab: &Lab, queues: usize) -> Self {
        let fifo = lab.path("testpmd.in");
        run(Command::new("mkfifo").arg(&fifo));
        let keyboard = File::options().read(true).write(true).open(&fifo).unwrap();
        let cores: Vec<String> = allowed_cores().iter().map(usize::to_string).collect();
        let mut command = lab.wall.command("sh");
        command.args(["-c", r#"exec stdbuf -oL dpdk-testpmd "$@" <"$0""#]).arg(&fifo);
        command.env("RUNTIME_DIRECTORY", lab.path("")).arg(format!("--lcores=(0,1)@({})", cores.join(",")));
        command.args(["--no-pci", "--no-huge", "--no-shconf", "--no-telemetry", "-m256"]);
        command.args([0, 1].map(|id| format!("--vdev={}", memif(lab, id, "client"))));
        command.args(["--", "-i", "--forward-mode=rxonly", "--txonly-multi-flow", "--total-num-mbufs=8192"]);
        command.args(["--no-mlockall", "--no-flush-rx", &format!("--rxq={queues}"), &format!("--txq={queues}")]);
        let mut testpmd = Self { process: Process::spawn(&mut command, lab.path("testpmd.log")), keyboard };
        wait_for("both links", || testpmd.ask("show port info all").matches("Link status: up").count() == 2);
        // A memif client offers its receive buffers when it first polls.
        testpmd.ask("start");
        testpmd.ask("stop");
        testpmd
    }

    /// Gives what the command printed. A second command, with a known answer, marks its end.
    fn ask(&mut self, command: &str) -> String {
        let start = self.process.log().len();
        writeln!(self.keyboard, "{command}\nshow config txpkts").unwrap();
        self.process.wait_until_ready(|process| process.log()[start..].contains("Split packet:"));
        self.process.log().split_off(start)
    }

    /// One counter, for each port.
    fn counts(&mut self, label: &str) -> Vec<u64> {
        let report = self.ask("show port stats all");
        report.split(label).skip(1).map(|rest| rest.split_whitespace().next().unwrap().parse().unwrap()).collect()
    }
}
