//! The real binary, as an operator uses it. `run` is on DPDK's null ports, so this needs no network.
#![cfg(test)]

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::process::{Child, Command};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tempfile::TempDir;

const NULL_PORTS: &str = "\
[dataplane]
outside = 'net_null0,no-rx=1'
inside = 'net_null1,no-rx=1'
hugepages = 'off'
max_flows = 1000
max_keys = 1000

[control]
socket = 'control.sock'

[client]
requests_per_second = 10   # for now
";

/// A directory in which commands run.
struct Workdir(TempDir);

impl Workdir {
    fn new(config: &str) -> Self {
        let workdir = Self(TempDir::new().unwrap());
        workdir.write("wall.toml", config);
        workdir
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), contents).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ratewall"));
        command.args(line.split(' ')).current_dir(&self.0).env("RATEWALL_SOCKET", "control.sock");
        command
    }

    /// Returns stdout and stderr.
    #[track_caller]
    fn exits(&self, code: i32, line: &str) -> [String; 2] {
        let output = self.command(line).output().unwrap();
        let texts = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert_eq!(output.status.code(), Some(code), "{line}: {texts:?}");
        texts
    }

    #[track_caller]
    fn prints(&self, line: &str, words: &str) {
        let [stdout, _] = self.exits(0, line);
        assert!(stdout.contains(words), "{line}: {stdout}");
    }

    #[track_caller]
    fn fails(&self, line: &str, words: &str) {
        let [_, stderr] = self.exits(1, line);
        assert!(stderr.contains(words), "{line}: {stderr}");
    }

    #[track_caller]
    fn json(&self, code: i32, line: &str) -> Value {
        serde_json::from_str(&self.exits(code, &format!("{line} --json"))[0]).unwrap()
    }

    fn start(&self) -> Running {
        let log = File::create(self.0.path().join("log")).unwrap();
        let mut running = Running(self.command("run --config wall.toml").stderr(log).spawn().unwrap());
        eventually(|| {
            assert_eq!(running.0.try_wait().unwrap(), None, "{}", self.read("log"));
            self.command("stats").output().unwrap().status.success()
        });
        running
    }
}

struct Running(Child);

impl Running {
    fn signal(&self, name: &str) {
        assert!(Command::new("sh").args(["-c", &format!("kill -{name} {}", self.0.id())]).status().unwrap().success());
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60), "it never happened");
        thread::sleep(Duration::from_millis(20));
    }
}

/// A raw-IP pcap in which one client opens a UDP flow each second.
fn capture(flows: u8) -> Vec<u8> {
    let mut bytes = [0xA1B2_C3D4, 0x0004_0002, 0, 0, 65_535, 101].map(u32::to_le_bytes).concat();
    for flow in 0..flows {
        bytes.extend([flow.into(), 0, 28, 28].map(u32::to_le_bytes).concat());
        bytes.extend([0x45, 0, 0, 28, 0, 0, 0, 0, 64, 17, 0, 0, 192, 0, 2, 1, 192, 0, 2, 53]);
        bytes.extend([200, flow, 0, 53, 0, 8, 0, 0]);
    }
    bytes
}

#[test]
fn every_example_is_valid_with_no_warning() {
    // Linked and not copied, since an example may name files beside it.
    let workdir = Workdir::new("");
    let directory = workdir.0.path().join("examples");
    symlink(concat!(env!("CARGO_MANIFEST_DIR"), "/examples"), &directory).unwrap();
    let names = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let examples: Vec<_> = names.filter(|name| name.ends_with(".toml")).collect();
    assert!(!examples.is_empty());
    for example in examples {
        let report = workdir.json(0, &format!("check --config examples/{example}"));
        assert_eq!(report["warnings"], json!([]), "{example}");
        assert_ne!(report["limits"], json!([]), "{example}");
    }
}

#[test]
fn check_puts_limits_in_words_and_faults_in_place() {
    let workdir = Workdir::new("[[rule]]\nname = 'login'\nkey = '$ip'\nrate = '5/min'\nstatus = 429\n");
    workdir
        .prints("check -c wall.toml", "login: 5 requests/min (burst 5) for each $ip; the excess is answered with 429");
    workdir.write("wall.toml", workdir.read("wall.toml").replace('$', ""));
    workdir.prints("check -c wall.toml", "login: 5 requests/min (burst 5) for all together;");
    workdir.fails("run -c wall.toml", "dataplane.outside is missing");
    workdir.fails("check -c absent.toml", "absent.toml: cannot be read");
    workdir.write("wall.toml", "[global]\nmax_conections = 1\n");
    workdir.fails("check -c wall.toml", "wall.toml:2: global: unknown key `max_conections`");
    assert_eq!(workdir.json(1, "check -c wall.toml")["reason"], "invalid");
}

#[test]
fn replay_reports_on_whole_and_cut_captures() {
    let workdir = Workdir::new("[[rule]]\nname = 'flows'\ncount = 'connections'\nrate = '3/h'\n");
    let whole = capture(5);
    workdir.write("in.pcap", &whole);
    workdir.prints("replay -c wall.toml in.pcap --write out.pcap", "5 attempted, 3 admitted, 2 refused by rate");
    let report = workdir.json(0, "replay -c wall.toml in.pcap");
    assert_eq!(report["limits"], json!([{ "name": "flows", "matched": 5, "exceeded": 2 }]));
    assert_eq!(report["duration_seconds"], 4.0);
    assert_eq!(workdir.json(0, "replay -c wall.toml out.pcap")["packets"]["received"], 3);

    workdir.write("cut.pcap", &whole[..whole.len() - 1]);
    let [summary, warning] = workdir.exits(0, "replay -c wall.toml cut.pcap");
    assert!(summary.contains("4 attempted") && warning.contains("cut off after packet 4"), "{summary}{warning}");
    workdir.fails("replay -c wall.toml wall.toml", "is not a capture");
}

#[test]
fn replay_reads_no_tls_key_and_keeps_its_summary_out_of_a_piped_capture() {
    let tls = "tls = { certificate = 'absent.pem', key = 'absent.key' }";
    let workdir = Workdir::new(&format!("[[service]]\nname = 'web'\naddress = '192.0.2.10'\nport = 443\n{tls}"));
    workdir.fails("check -c wall.toml", "absent.pem");
    workdir.write("in.pcap", capture(2));
    workdir.prints("replay -c wall.toml in.pcap --write out.pcap", "2 admitted");
    for (flag, words) in [("", "2 admitted"), (" --json", "\"admitted\": 2")] {
        let piped =
            workdir.command(&format!("replay -c wall.toml in.pcap --write /dev/stdout{flag}")).output().unwrap();
        assert_eq!(piped.stdout, fs::read(workdir.0.path().join("out.pcap")).unwrap());
        assert!(String::from_utf8(piped.stderr).unwrap().contains(words));
    }
}

#[test]
fn a_file_that_would_stop_the_api_is_a_warning_of_check_and_an_error_of_doctor() {
    let workdir = Workdir::new("");
    workdir.write("password", "hush");
    let with = |keys: &str| workdir.write("wall.toml", format!("{NULL_PORTS}[api]\n{keys}"));
    with("password_file = 'password'");
    assert_eq!(workdir.json(0, "check -c wall.toml")["warnings"], json!([]));
    workdir.exits(0, "doctor -c wall.toml");
    assert!(!workdir.0.path().join("api-self-signed.pem").exists());

    workdir.write("api-self-signed.pem", "damaged");
    for (keys, words) in [
        ("password_file = 'absent'", "api.password_file: cannot read"),
        ("api_key_file = 'absent'", "api.api_key_file: cannot read"),
        ("password_file = 'password'\ncertificate = 'absent'\nkey = 'password'", "api.certificate: cannot read"),
        ("password_file = 'password'\ncertificate = 'password'\nkey = 'absent'", "api.key: cannot read"),
        ("password_file = 'password'", "api: cannot use api-self-signed.pem"),
    ] {
        with(keys);
        let ([_, warnings], [findings, _]) =
            (workdir.exits(0, "check -c wall.toml"), workdir.exits(1, "doctor -c wall.toml"));
        assert!(warnings.contains(words), "{warnings}");
        // packaging/postinst looks for lines that start like this.
        assert!(findings.contains(&format!("ERROR   config     wall.toml: {words}")), "{findings}");
    }
}

#[test]
fn a_value_loses_one_pair_of_toml_quotes() {
    let workdir = Workdir::new(NULL_PORTS);
    let _running = workdir.start();
    workdir.prints(r#"rule add r rate="1/s" when.method=GET,POST"#, "added");
    workdir.prints("check -c wall.toml", "the method matches ^(?:(?:GET)|(?:POST))$");
    for (key, typed, stored) in [
        ("options.error_response", r#""503""#, "503"),
        ("rule.r.when.path", r#""^/x\\.y$""#, r"^/x\.y$"),
        ("rule.r.when.path", r"'^/x\.z$'", r"^/x\.z$"),
        ("rule.r.body", r#"'"busy"'"#, r#""busy""#),
        ("rule.r.body", r#""a"#, r#""a"#),
        ("rule.r.body", r##""a"#"b""##, r##""a"#"b""##),
    ] {
        workdir.exits(0, &format!("set {key} {typed}"));
        assert_eq!(workdir.json(0, &format!("get {key}"))["value"], stored);
    }
    assert!(workdir.exits(2, r#"set rule.r.when.path "x\.y""#)[1].contains("double the backslash"));
}

#[test]
fn every_drop_reason_and_notice_is_in_the_manual() {
    let workdir = Workdir::new("");
    workdir.write("in.pcap", capture(1));
    let report = workdir.json(0, "replay -c wall.toml in.pcap");
    for counters in [&report["packets"]["dropped"], &report["notices"]].map(|names| names.as_object().unwrap()) {
        assert!(!counters.is_empty());
        for name in counters.keys() {
            assert!(include_str!("../docs/commands.md").contains(&format!("`{name}`")), "{name}");
        }
    }
}

#[test]
fn commands_change_a_running_ratewall_and_outlive_it() {
    let workdir = Workdir::new(NULL_PORTS);
    let running = workdir.start();
    workdir.prints("set client.requests_per_second 20", "= 20");
    assert_eq!(workdir.read("wall.toml"), NULL_PORTS.replace("= 10 ", "= 20 "));
    workdir.fails("client add 192.0.2.0/24 requests_per_second=30", "add --yes");
    workdir.prints("client add 192.0.2.0/24 requests_per_second=30 --yes", "added");
    workdir.prints("service add web address=192.0.2.10 port=80 max_connections=5", "added");
    workdir.prints("rule add login when.service=web when.path=^/login$ key=$ip rate=5/min burst=2", "added");
    workdir.prints("rule add a pattern=^/a limit=1", "added");
    workdir.prints("rule add b pattern=^/b limit=1", "added");
    workdir.prints("rule move b 1", "moved");
    workdir.prints("rule set login rate=6/min --unset burst", "changed");
    workdir.fails("service remove web", "rule.login.when.service");
    workdir.prints("reset-stats", "reset");
    let stats = workdir.json(0, "stats");
    let mut limits: Vec<_> = stats["limits"].as_array().unwrap().iter().map(|l| l["name"].as_str().unwrap()).collect();
    limits.sort_unstable();
    assert_eq!(limits, ["a", "b", "client.requests_per_second", "login", "service.web.max_connections"]);

    // Killed, so that it leaves a stale socket.
    drop(running);
    let _running = workdir.start();
    let rules = workdir.json(0, "rule list");
    assert_eq!([0, 1, 2].map(|at| &rules[at]["name"]), ["b", "a", "login"]);
    assert_eq!(workdir.exits(0, "get rule.login.burst --socket control.sock")[0], "6\n");
    workdir.prints("client list", "192.0.2.0/24  requests_per_second=30");
    workdir.prints("client remove 192.0.2.0/24", "removed");
    assert_eq!(workdir.json(0, "client list"), json!([]));
}

#[test]
fn check_puts_pools_in_words() {
    let workdir = Workdir::new(include_str!("../examples/pool.toml"));
    for words in [
        "service.web: least_connections among 192.0.2.101:8080 (weight 2000), 192.0.2.102:8080 (weight 1000); checked \
         by GET /healthz every 2s",
        "service.web.server.192.0.2.101:8080.max_connections: 500 connections open at once for all that is sent there; \
         the excess goes elsewhere",
        "service.api.sub.canary.requests_per_second: 200 requests/s",
    ] {
        workdir.prints("check -c wall.toml", words);
    }
    assert_eq!(workdir.json(0, "check -c wall.toml")["pools"][1]["subs"], json!(["stable", "canary"]));
}

#[test]
fn check_puts_routes_in_words() {
    let workdir = Workdir::new(
        "dataplane.address = '192.0.2.250/24'\n[[service]]\nname = 'web'\naddress = '192.0.2.10'\nport = 80\nsub = [
        { name = 'a', when.path = '^/a', max_connections = 5 }, { name = 'b', when.host = 'b' },
        { name = 'c', when.path = '^/a' }]",
    );
    workdir.prints("check -c wall.toml", "service.web.sub.a.max_connections: 5 requests in progress");
    workdir.prints(
        "check -c wall.toml",
        "service.web: proxied, without TLS\n\
         service.web: when the path matches ^/a, a request goes to sub-service a or sub-service c\n\
         service.web: or else, when the host matches b, a request goes to sub-service b\n\
         service.web: any other request gets a 404\n",
    );
}

#[test]
fn explain_reads_a_request_to_a_service_that_ends_tls() {
    let workdir = Workdir::new(NULL_PORTS);
    let make = "req -x509 -newkey ed25519 -nodes -subj /CN=a -keyout a.key -out a.pem".split(' ');
    let made = Command::new("openssl").args(make).current_dir(&workdir.0).output();
    assert!(made.expect("openssl is missing; run scripts/setup").status.success());
    let _running = workdir.start();
    workdir.prints("service add web address=192.0.2.10 port=443 tls.certificate=a.pem tls.key=a.key", "added");
    workdir.prints("check -c wall.toml", "service.web: proxied, ending TLS with a.pem (key in a.key)");
    workdir.prints("explain 198.51.100.7 https://192.0.2.10/", "client.requests_per_second");
    assert_eq!(workdir.json(0, "explain 198.51.100.7 https://192.0.2.11/")["limits"], json!([]));
}

#[test]
fn certificates_show_their_expiry_and_check_warns_of_those_that_are_near_it() {
    let tables = "[api]\nlisten = '127.0.0.1:0'\napi_key_file = 'secret'\ncertificate = 'api.pem'\nkey = 'api.key'\n\
                  [cluster]\nredis = 'rediss://127.0.0.1:1'\ncertificate = 'node.pem'\nkey = 'node.key'\n\
                  [[service]]\nname = 'web'\naddress = '192.0.2.10'\nport = 443\n\
                  tls = [{ certificate = 'web.pem', key = 'web.key' }, { certificate = 'far.pem', key = 'far.key' }]";
    let workdir = Workdir::new(&format!("{NULL_PORTS}\n{tables}"));
    workdir.write("secret", "0123456789abcdef0123456789abcdef");
    let certify = |name: &str, days: u64| {
        let make =
            format!("req -x509 -newkey ed25519 -nodes -subj /CN=a -days {days} -keyout {name}.key -out {name}.pem");
        assert!(
            Command::new("openssl").args(make.split(' ')).current_dir(&workdir.0).output().unwrap().status.success()
        );
    };
    let in_use = || {
        let (stats, now) = (workdir.json(0, "stats"), std::time::UNIX_EPOCH.elapsed().unwrap().as_secs());
        let days = |each: &Value| (each["expires_at"].as_u64().unwrap() - now).div_ceil(86_400);
        let all = stats["certificates"].as_array().unwrap().iter();
        all.map(|each| json!([each["used_by"], each["service"], days(each)])).collect::<Value>()
    };
    let warned = || {
        let said = workdir.json(0, "check -c wall.toml")["warnings"].to_string();
        ["web", "far", "api", "node"].map(|name| said.contains(&format!("{name}.pem: the certificate expires soon")))
    };
    // Dates from 2050 on have another form.
    [("web", 13), ("far", 20_000), ("api", 2), ("node", 3)].into_iter().for_each(|(name, days)| certify(name, days));
    assert_eq!(warned(), [true, false, true, true]);
    let _running = workdir.start();
    let all = |[web, node, api]: [u64; 3]| {
        json!([["service", "web", web], ["service", "web", 20_000], ["cluster", null, node], ["api", null, api]])
    };
    assert_eq!(in_use(), all([13, 3, 2]));

    ["web", "api", "node"].into_iter().for_each(|name| certify(name, 15));
    assert_eq!((warned(), in_use()), ([false; 4], all([13, 3, 2])));
    workdir.json(0, "reload");
    assert_eq!(in_use(), all([15; 3]));
}

#[test]
fn service_shows_and_changes_servers_and_sub_services() {
    let workdir = Workdir::new(NULL_PORTS);
    let _running = workdir.start();
    workdir.prints("service add web address=192.0.2.10 port=80", "added");
    workdir.fails("service set web health.path=/up", "give dataplane.address an IPv4 address");
    workdir.prints("set dataplane.address 192.0.2.250/24", "= 192.0.2.250/24");
    workdir.prints("service set web health.path=/up schedule=persistent", "changed");
    workdir.prints("service server add web 192.0.2.101", "added");
    workdir.fails("service server add web 192.0.2.101:80", "twice");
    workdir.prints("service server set web 192.0.2.101 address=192.0.2.102 port=81 max_connections=5", "changed");
    workdir.prints("service server disable web 192.0.2.102:81", "disabled");
    workdir.prints("service sub add web blue weight=5", "added");
    workdir.prints("service server add web 192.0.2.103:8080 --sub blue", "added");
    workdir.prints("service sub disable web blue", "disabled");
    workdir.prints("service sub enable web blue", "enabled");
    workdir.prints("get service.web", "service.web.sub.blue.server.192.0.2.103:8080.weight = 1000");
    workdir.prints("service", "\n  server  192.0.2.102  port=81 weight=1000 enabled=false max_connections=5\n");
    workdir.prints("service list", "192.0.2.102:81    web           disabled");
    workdir.prints("stats", "192.0.2.103:8080  web.sub.blue");
    let web = &workdir.json(0, "service list")[0];
    assert_eq!(web["sub"][0]["health"]["path"], "/up");
    assert_eq!(web["stats"]["servers"][0]["state"], "disabled");
    assert_eq!(web["stats"]["subs"][0]["servers"][0]["endpoint"], "192.0.2.103:8080");

    assert_eq!(workdir.json(1, "service server remove web 192.0.2.103")["reason"], "not_found");
    workdir.prints("service sub remove web blue", "removed");
    workdir.prints("service server remove web 192.0.2.102", "removed");
    assert!(!workdir.read("wall.toml").contains("[[service."));
}

#[test]
fn blocks_are_made_listed_and_lifted() {
    let workdir = Workdir::new(NULL_PORTS);
    let _running = workdir.start();
    workdir.prints("limited", "Nobody is limited");
    workdir.prints("block 192.0.2.7 2001:db8::1", "blocked 192.0.2.7 for 10min\nblocked 2001:db8::/64 for 10min\n");
    workdir.fails("block 10.0.0.0/8", "add --yes");
    workdir.fails("block 192.0.2.8 --for soon", "such as 10min");
    let block = json!({ "network": "10.0.0.0/8", "remaining_seconds": 5400.0, "enforced": true });
    assert_eq!(workdir.json(0, "block 10.0.0.0/8 --for 1.5h --yes")["blocks"], json!([block]));
    workdir.prints("reload", "reloaded");
    workdir.prints("limited", "2001:db8::/64");
    workdir.prints("explain 10.1.2.3", "Refused by client.block for 1h ");
    workdir.prints("unblock 10.0.0.0/8 2001:db8::2", "unblocked 10.0.0.0/8\nunblocked 2001:db8::/64\n");
    assert_eq!(workdir.json(1, "unblock 10.0.0.0/8")["reason"], "not_found");
    workdir.prints("explain 10.1.2.3", "Passes");

    // The IPv4 addresses lie within this network once they are mapped into IPv6.
    workdir.prints("block ::1", "blocked ::/64");
    assert_eq!(workdir.json(0, "explain 10.1.2.3")["verdict"], "pass");
    workdir.prints("block ::1 192.0.2.7 --for 1s", "for 1s");
    eventually(|| workdir.json(0, "limited") == json!({ "clients": [], "complete": true, "blocks": [] }));
    assert_eq!(workdir.json(0, "explain 192.0.2.7")["verdict"], "pass");
    assert_eq!(workdir.read("wall.toml"), NULL_PORTS);
}

#[test]
fn explain_shows_the_limits_that_apply_with_their_keys() {
    let rule = "[[rule]]\nname = 'login'\nwhen = { path = '^/login', method = 'POST' }\nrate = '5/min'\n";
    let service = "[[service]]\nname = 'web'\naddress = '192.0.2.10'\nport = 80\nmax_connections = 1000\n";
    let workdir = Workdir::new(&format!("{NULL_PORTS}{service}{rule}key = '$ip:$uri'\n"));
    let _running = workdir.start();
    let names = |line| {
        let limits = workdir.json(0, line)["limits"].as_array().unwrap().clone();
        let mut names: Vec<_> = limits.iter().map(|limit| limit["name"].as_str().unwrap()).collect();
        names.sort_unstable();
        names.join(" ")
    };
    assert_eq!(names("explain 198.51.100.7 --service web"), "service.web.max_connections");
    assert_eq!(names("explain 198.51.100.7 http://192.0.2.11/login"), "client.requests_per_second");
    assert_eq!(names("explain 198.51.100.7 http://192.0.2.11:81/login"), "");
    let all = "client.requests_per_second login service.web.max_connections";
    assert_eq!(names("explain 198.51.100.7 /login --method POST"), all);

    let [text, _] = workdir.exits(0, "explain 198.51.100.7 http://192.0.2.10/login%1b[2J -X POST");
    for words in ["192.0.2.10:80, TCP, service web", r"198.51.100.7:/login\u{1b}[2J", "5 of 5", "\nPasses.\n"] {
        assert!(text.contains(words), "no {words} in:\n{text}");
    }
    workdir.fails("explain 198.51.100.7 --service shop", "no service is named `shop`");
    workdir.exits(2, "explain 198.51.100.7 --service web --port 81");
}

#[test]
fn signals_reload_and_stop_it_and_a_second_one_does_not_start() {
    let workdir = Workdir::new(NULL_PORTS);
    let mut running = workdir.start();
    workdir.fails("run -c wall.toml", "already running");
    let limit = || workdir.json(0, "get client.requests_per_second")["value"].clone();
    workdir.write("wall.toml", NULL_PORTS.replace("= 10 ", "= -1 "));
    workdir.fails("reload", "wall.toml:12:");
    assert_eq!(limit(), 10);
    workdir.write("wall.toml", NULL_PORTS.replace("= 10 ", "= 11 "));
    running.signal("HUP");
    eventually(|| limit() == 11);

    running.signal("TERM");
    eventually(|| running.0.try_wait().unwrap().is_some());
    assert!(running.0.wait().unwrap().success(), "{}", workdir.read("log"));
    assert!(!workdir.0.path().join("control.sock").exists());
    workdir.fails("stats", "cannot reach ratewall");
}

#[test]
fn a_service_manager_hears_of_readiness_reloads_life_and_the_end() {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixDatagram};

    for is_abstract in [false, true] {
        let workdir = Workdir::new(NULL_PORTS);
        let path = workdir.0.path().join("notify").into_os_string().into_string().unwrap();
        let address =
            if is_abstract { SocketAddr::from_abstract_name(&path) } else { SocketAddr::from_pathname(&path) };
        let manager = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        manager.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let hear = || {
            let mut buffer = [0; 256];
            manager.recv(&mut buffer).map(|length| String::from_utf8_lossy(&buffer[..length]).into_owned())
        };
        let news = || std::iter::repeat_with(|| hear().unwrap()).take(600).find(|text| text != "WATCHDOG=1").unwrap();
        let mut run = workdir.command("run -c wall.toml");
        run.env("NOTIFY_SOCKET", if is_abstract { format!("@{path}") } else { path });
        run.env("WATCHDOG_USEC", "400000").env_remove("WATCHDOG_PID");

        let mut running = Running(run.spawn().unwrap());
        assert_eq!(hear().unwrap(), "READY=1");
        workdir.exits(0, "stats");
        assert_eq!([hear().unwrap(), hear().unwrap()], ["WATCHDOG=1"; 2]);
        for written in ["= 11 ", "= -1 "] {
            workdir.write("wall.toml", NULL_PORTS.replace("= 10 ", written));
            running.signal("HUP");
            assert!(news().strip_prefix("RELOADING=1\nMONOTONIC_USEC=").unwrap().parse::<u64>().unwrap() > 0);
            assert_eq!(news(), "READY=1");
            assert_eq!(workdir.json(0, "get client.requests_per_second")["value"], 11);
        }
        running.signal("TERM");
        assert_eq!(news(), "STOPPING=1");
        assert!(running.0.wait().unwrap().success());

        workdir.write("wall.toml", NULL_PORTS.replace("net_null1", "net_no_such_driver"));
        assert_eq!(run.output().unwrap().status.code(), Some(1));
        manager.set_nonblocking(true).unwrap();
        assert!(hear().is_err(), "a dataplane that did not start was announced");
    }
}

#[test]
fn the_man_page_and_the_completions_have_every_command() {
    let workdir = Workdir::new("");
    let [[help, _], [page, _]] = ["--help", "manual"].map(|line| workdir.exits(0, line));
    let scripts = ["bash", "zsh", "fish"].map(|shell| workdir.exits(0, &format!("completions {shell}"))[0].clone());
    let page = page.replace("\\-", "-");
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands: Vec<_> = listed.map_while(|line| line.split_whitespace().next()).collect();
    assert!(commands.contains(&"reset-stats"), "{help}");
    for command in commands.into_iter().filter(|command| *command != "help") {
        assert!(page.contains(&format!(".SS \"ratewall {command}")), "{command}");
        assert!(scripts.iter().all(|script| script.contains(command)), "{command}");
    }
    for words in ["ratewall service server add", "--position", "Default: 10min", "Environment: RATEWALL_SOCKET"] {
        assert!(page.contains(words), "no {words} in:\n{page}");
    }
    workdir.exits(2, "completions csh");
}

#[test]
fn metrics_are_served_where_configured_and_follow_changes() {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};

    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let workdir = Workdir::new("[metrics]\nlisten = '9464'");
    workdir.fails("check -c wall.toml", "wall.toml:2: metrics.listen");
    workdir.write("wall.toml", format!("{NULL_PORTS}[metrics]\nlisten = '{address}'\n"));
    workdir.fails("run -c wall.toml", &format!("metrics.listen: cannot listen on {address}"));
    drop(taken);
    let _running = workdir.start();
    let ask = |line: &str| {
        let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
        write!(stream, "{line} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n").unwrap();
        stream.read_to_string(&mut answer).unwrap();
        answer
    };
    assert!(ask("GET /").starts_with("HTTP/1.1 404"));
    assert!(ask("POST /metrics").starts_with("HTTP/1.1 405"));
    workdir.exits(0, "set client.requests_per_second 25");
    let answer = ask("GET /metrics");
    let series = "ratewall_limit_allowed_per_second{limit=\"client.requests_per_second\"";
    assert!(answer.lines().any(|line| line.starts_with(series) && line.ends_with(" 25")), "{answer}");
    workdir.write("scrape", answer.split_once("\r\n\r\n").unwrap().1);
    let scrape = File::open(workdir.0.path().join("scrape")).unwrap();
    assert!(Command::new("promtool").args(["check", "metrics"]).stdin(scrape).status().unwrap().success());

    workdir.fails("set metrics.listen 127.0.0.1:1", "needs a restart");
    workdir.write("wall.toml", NULL_PORTS);
    assert!(workdir.exits(0, "reload")[1].contains("[metrics] need a restart"));
}

#[test]
fn a_drivers_own_counters_are_shown_and_a_speed_that_it_cannot_take_is_refused() {
    let workdir = Workdir::new(&NULL_PORTS.replace("[control]", "inside_speed = '10G'\n[control]"));
    workdir.fails("run -c wall.toml", "dataplane.inside_speed");
    workdir.write("wall.toml", NULL_PORTS.replace("net_null0,no-rx=1", "net_null0"));
    let _running = workdir.start();
    eventually(|| workdir.json(0, "stats")["ports"][0]["xstats"]["rx_good_packets"].as_u64() > Some(0));
    assert_eq!(workdir.json(0, "stats")["ports"][1]["xstats"].get("rx_good_packets"), None);
    workdir.prints("stats", "rx_good_packets");
}

#[test]
fn top_prints_a_snapshot_or_takes_the_terminal_and_gives_it_back() {
    use std::io::Write;
    use std::process::Stdio;

    let workdir = Workdir::new(NULL_PORTS);
    workdir.fails("top", "cannot reach ratewall");
    let running = workdir.start();
    workdir.prints("top", "client.requests_per_second  10/s each");
    assert_eq!(workdir.json(0, "top")["requests_per_second"]["now"], 0.0);

    // `script` lends it a terminal.
    let line = format!("stty rows 24 cols 80; '{}' top && stty -a", env!("CARGO_BIN_EXE_ratewall"));
    let mut script = Command::new("script");
    script.args(["-qec", &line, "/dev/null"]).current_dir(&workdir.0).stdin(Stdio::piped());
    script.envs([("RATEWALL_SOCKET", "control.sock"), ("TERM", "xterm"), ("SHELL", "/bin/sh")]);
    let mut top = Running(script.stdout(File::create(workdir.0.path().join("screen")).unwrap()).spawn().unwrap());
    let screen = || String::from_utf8_lossy(&fs::read(workdir.0.path().join("screen")).unwrap()).into_owned();
    eventually(|| screen().contains("Workers"));
    drop(running);
    eventually(|| screen().contains("trying again"));
    top.0.stdin.as_ref().unwrap().write_all(b"\x03").unwrap();
    eventually(|| top.0.try_wait().unwrap().is_some());
    let screen = screen();
    let (_, after) = screen.split_once("\x1b[?1049l").expect("it never left the alternate screen");
    assert!(after.contains(" icanon ") && after.contains(" echo "), "{after}");
}

#[test]
fn check_says_what_a_cluster_shares_and_replay_ignores_it() {
    let rules =
        "[[rule]]\nname = 'own'\nrate = '1/s'\nscope = 'node'\n[[rule]]\nname = 'flow'\nrate = '1/s'\nkey = '$flow'";
    let cluster = "[cluster]\nredis = 'rediss://:hush@127.0.0.1:1'";
    let workdir = Workdir::new(&format!("{NULL_PORTS}{rules}\n{cluster}\n"));
    let [text, _] = workdir.exits(0, "check -c wall.toml");
    assert_eq!([" [shared]\n", " [each node]\n", "hush"].map(|words| text.matches(words).count()), [1, 2, 0], "{text}");
    workdir.prints("check -c wall.toml --json", "\"shared\": true");

    workdir.write("wall.toml", "[cluster]\nredis = 'redis://me:hush'");
    workdir.fails("check -c wall.toml", "URL 1 is malformed");
    workdir.write("wall.toml", format!("{cluster}\nca_file = 'wall.toml'"));
    workdir.fails("check -c wall.toml", "cluster.ca_file: the file holds no certificate");
    workdir.write("wall.toml", format!("{cluster}\npassword_file = 'absent'"));
    workdir.fails("check -c wall.toml", "cluster.password_file: cannot read the file: No such file");
    assert!(workdir.exits(1, "doctor -c wall.toml")[0].contains("cluster.password_file: cannot read"));
    workdir.write("empty.pcap", [0xa1b2_c3d4_u32, 0x0004_0002, 0, 0, 65_535, 1].map(u32::to_le_bytes).concat());
    assert!(!workdir.exits(0, "replay -c wall.toml empty.pcap --json")[0].contains("cluster"));
}

#[test]
fn a_list_of_exempt_clients_follows_a_reload_and_a_bad_one_is_refused() {
    let workdir = Workdir::new(&format!("{NULL_PORTS}exempt_file = 'bots.json'\n"));
    workdir.write("bots.json", r#"{"prefixes": [{"ipv4Prefix": "192.0.2.0/24"}]}"#);
    let _running = workdir.start();
    let is_exempt = |client| workdir.exits(0, &format!("explain {client} http://10.0.0.1/"))[0].contains("exempt");
    assert_eq!(["192.0.2.1", "198.51.100.1"].map(is_exempt), [true, false]);
    workdir.write("bots.json", r#"{"prefixes": [{"ipv4Prefix": "198.51.100.0/24"}]}"#);
    workdir.exits(0, "reload");
    workdir.write("bots.json", r#"{"prefixes": [{"ipv4Prefix": "192.0.2.0/24"}, "#);
    for command in ["reload", "doctor -c wall.toml"] {
        workdir.fails(command, "bots.json:1: is not whole JSON");
    }
    assert_eq!(["192.0.2.1", "198.51.100.1"].map(is_exempt), [false, true]);
}
