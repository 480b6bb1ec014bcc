//! Changes reach the dataplane and the file together, or neither.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::thread;

use ratewall_shared::config::Config;
use ratewall_shared::message::{Edit, Reason, Reply, Request};
use ratewall_shared::policy::Policy;
use serde_json::{Value, json};

use crate::{Rig, key};

const HEAD: &str = "\
# The edge box.
[global]
requests_per_second = 100   # agreed with ops

[client]
requests_per_second = 10

# --- Rules ---

";
const FIRST: &str = "# About a.\n[[rule]]\nname = 'a'\nrate = '1/s' # slow\n[rule.when]\npath = '^/a'\n";
const SECOND: &str = "# About b.\n[[rule]]\nname = 'b'\nrate = '2/s'\n";

fn file() -> String {
    format!("{HEAD}{FIRST}\n{SECOND}")
}

fn set(name: &str, value: &str) -> Edit {
    Edit::Set { key: key(name), value: value.into() }
}

fn add(list: &str, name: &str, values: &[(&str, &str)], position: Option<usize>) -> Edit {
    let values = values.iter().map(|&(name, value)| (key(name), value.into())).collect();
    Edit::Add { list: key(list), name: name.to_owned(), values, position }
}

fn change(edits: impl Into<Vec<Edit>>) -> Request {
    Request::Change { edits: edits.into(), confirmed: false }
}

impl Rig {
    /// Returns the warnings.
    #[track_caller]
    fn accepts(&self, request: Request) -> Vec<String> {
        let reply = self.controller.handle(&request);
        let Reply::Done { warnings } = reply else { panic!("{reply:?}") };
        let config = Config::load(&self.path).unwrap();
        assert_eq!(self.policy(), Policy { sharing: config.first_sharing(), ..config.policy });
        warnings
    }

    #[track_caller]
    fn refuses(&self, request: Request, reason: Reason, words: &str) {
        let before = (self.text(), self.policy());
        let reply = self.controller.handle(&request);
        assert!(matches!(&reply, Reply::Refused(r) if r.reason == reason && r.message.contains(words)), "{reply:?}");
        assert_eq!((self.text(), self.policy()), before);
        assert_eq!(fs::read_dir(&self.directory).unwrap().count(), 1, "a staged file was left behind");
    }

    #[track_caller]
    fn get(&self, name: &str) -> Value {
        let reply = self.controller.handle(&Request::Get { key: key(name) });
        let Reply::Value(value) = reply else { panic!("{reply:?}") };
        value
    }

    fn rule_names(&self) -> Vec<String> {
        self.policy().rules.into_iter().map(|rule| rule.limit.name).collect()
    }
}

#[test]
fn set_changes_the_value_and_nothing_else() {
    let rig = Rig::new(file());
    rig.accepts(change([set("global.requests_per_second", "200"), set("rule.a.rate", "3/min")]));
    assert_eq!(rig.text(), file().replace("= 100 ", "= 200 ").replace("'1/s'", "\"3/min\""));
    assert_eq!(rig.policy().global.requests_per_second, 200);
    assert_eq!(rig.get("rule.a.rate"), "3/min");
}

#[test]
fn a_broken_list_is_not_taken_for_a_shorter_one() {
    let rig = Rig::new(file());
    for name in ["options.http_ports", "client.exempt", "rule.a.when.client"] {
        for text in ["[", "]", ",", "[,]", "[[]", " [ ", "[80", "80]"] {
            rig.refuses(change([set(name, text)]), Reason::Invalid, "not a whole list");
        }
    }
    rig.accepts(change([set("client.exempt", "[192.0.2.1, ::1,]")]));
    assert_eq!(rig.get("client.exempt"), json!(["192.0.2.1", "::1"]));
}

#[test]
fn a_change_that_hides_traffic_from_a_limit_says_so() {
    let service =
        |name, port| add("service", name, &[("address", &format!("192.0.2.{}", name.len())), ("port", port)], None);
    let rig = Rig::new(file());
    let says = |edit, words: &str| {
        let warnings = rig.accepts(change([edit]));
        assert!(warnings.iter().any(|warning| warning.contains(words)), "{words}: {warnings:?}");
    };
    says(set("options.http_ports", "8080"), "rule a and 1 more can no longer see the requests to port 80;");
    says(set("options.http_ports", "[]"), "nothing is inspected");
    assert_eq!(rig.accepts(change([set("options.http_ports", "80"), service("a", "80")])), [""; 0]);
    says(set("service.a.http", "false"), "cannot see the requests to service a");
    says(service("bb", "443"), "service.bb.port");
    says(service("ccc", "443"), "cannot see the requests to service ccc");
    says(add("rule", "c", &[("rate", "1/s")], None), "2 more cannot see");
    // Past the five of a kind that a file's warnings show.
    for number in 0..7 {
        let name = format!("n{number}");
        let warnings = rig.accepts(change([add("rule", &name, &[("rate", "1/s"), ("when.port", "81")], None)]));
        assert!(matches!(&warnings[..], [only] if only.contains(&format!("rule.{name}.when"))), "{warnings:?}");
    }
    fs::write(&rig.path, rig.text().replace("http_ports = [80]", "http_ports = [81]")).unwrap();
    assert!(
        rig.accepts(Request::Reload).iter().any(|warning| warning.contains("no longer see the requests to port 80"))
    );
}

#[test]
fn get_fills_in_defaults_and_set_reads_text_as_the_keys_type() {
    let rig = Rig::new(file());
    assert_eq!([rig.get("options.http_ports"), rig.get("rule.b.burst")], [json!([80, 8080]), json!(2)]);
    for (name, text, value) in [
        ("options.http_ports", "80, 3000", json!([80, 3000])),
        ("options.dry_run", "true", json!(true)),
        ("options.error_response", "429", json!("429")),
        ("client.exempt", "192.0.2.1,2001:db8::/32", json!(["192.0.2.1", "2001:db8::/32"])),
        ("rule.b.when.header.X-Plan", "[a-z]", json!("[a-z]")),
        ("rule.b.when.method", "GET, POST", json!(["GET", "POST"])),
        ("rule.b.when.method", "[GET,PUT]", json!(["GET", "PUT"])),
        ("rule.b.when.host", "^a{1,3}$,[b,c]", json!(["^a{1,3}$", "[b,c]"])),
        ("rule.b.when.host", "[a-z]", json!("[a-z]")),
        ("rule.b.when.path", "a,b", json!("a,b")),
        ("rule.b.body", "\"quoted\"", json!("\"quoted\"")),
        ("rule.b.body", "\"\n[global]\n'''", json!("\"\n[global]\n'''")),
    ] {
        rig.accepts(change([set(name, text)]));
        assert_eq!(rig.get(name), value);
    }
}

#[test]
fn an_entry_takes_its_own_comment_along_and_leaves_the_files() {
    let rig = Rig::new(file());
    rig.accepts(change([Edit::Move { key: key("rule.a"), position: 99 }]));
    assert_eq!(rig.text(), format!("{HEAD}{SECOND}\n{FIRST}"));
    rig.accepts(change([Edit::Remove { key: key("rule.b") }]));
    assert_eq!(rig.text(), format!("{HEAD}{FIRST}"));
    rig.accepts(change([Edit::Remove { key: key("rule.a") }]));
    assert_eq!(rig.text(), HEAD);
}

#[test]
fn a_list_keeps_the_comments_of_the_values_that_stay() {
    let list = |rows: &[&str]| format!("[client]\nexempt = [ # free\n{}  # more to come\n] # end\n", rows.concat());
    let (apart, office) = ("  # Ours.\n\n", "  # The office.\n  '192.0.2.1', # desk\n");
    let (lab, probe) = ("  # The lab.\n  '192.0.2.2', # rack\n", "  '192.0.2.3', # probe\n");
    let rig = Rig::new(list(&[apart, office, lab, probe]));
    rig.accepts(change([set("client.exempt", "192.0.2.3,192.0.2.2,192.0.2.4")]));
    assert_eq!(rig.text(), list(&[apart, probe, lab, "  \"192.0.2.4\",\n"]));
    rig.accepts(change([set("client.exempt", "")]));
    assert_eq!(rig.text(), list(&[apart]));

    let rig = Rig::new("options.http_ports = [80, # web\n  81 # admin\n]\n");
    rig.accepts(change([set("options.http_ports", "81,80")]));
    assert_eq!(rig.text(), "options.http_ports = [\n  81, # admin\n  80, # web\n]\n");
}

#[test]
fn an_inline_entry_keeps_its_comments_too() {
    let [a, b] =
        ["a", "b"].map(|name| format!("  # Above {name}.\n  {{ name = '{name}', concurrent = 1 }}, # {name}\n"));
    let rig = Rig::new(format!("rule = [\n{a}{b}]\n"));
    rig.accepts(change([Edit::Move { key: key("rule.a"), position: 2 }]));
    assert_eq!(rig.text(), format!("rule = [\n{b}{a}]\n"));
    rig.accepts(change([add("rule", "c", &[("concurrent", "1")], None), Edit::Remove { key: key("rule.b") }]));
    assert_eq!(rig.text(), format!("rule = [\n{a}  {{ name = \"c\", concurrent = 1 }},\n]\n"));
}

#[test]
fn a_removed_key_leaves_the_comment_above_it() {
    for (name, before, after) in [
        ("burst", "# Why.\nburst = 3 # three\nstatus = 429\n", "# Why.\nstatus = 429\n"),
        ("burst", "# Why.\n  burst = 3\n", "# Why.\n"),
        ("when.port", "# Why.\nwhen.port = [\n80,\n]\n", "# Why.\n"),
        ("when", "# One.\nwhen.port = 80\n# Two.\nwhen.path = 'a'\nburst = 3\n", "# One.\n# Two.\nburst = 3\n"),
        ("unless.path", "# One.\n[rule.unless]\n# Two.\npath = 'a'\n", "# One.\n# Two.\n"),
        ("unless.path", "# Why.\nunless = { path = 'a' }\n", "# Why.\n"),
        (
            "when.path",
            "when = {\n  # Why.\n  path = 'a', # a\n  port = 80,\n}\n",
            "when = {\n  # Why.\n  port = 80,\n}\n",
        ),
    ] {
        for rest in ["", "\n[global]\n"] {
            let rig = Rig::new(format!("{SECOND}{before}{rest}"));
            rig.accepts(change([Edit::Set { key: key("rule.b"), value: json!({ name: null }) }]));
            assert_eq!(rig.text(), format!("{SECOND}{after}{rest}"));
        }
    }
}

#[test]
fn a_file_that_has_lost_a_port_is_not_loaded() {
    let rig = Rig::new(format!("[dataplane]\noutside = 'a'\ninside = 'b'\n{}", file()));
    for (text, words) in [("", "dataplane.outside is missing"), ("dataplane.outside = 'a'", "add inside = \"b\"")] {
        fs::write(&rig.path, text).unwrap();
        rig.refuses(Request::Reload, Reason::Invalid, words);
    }
}

#[test]
fn a_listener_shows_its_defaults_only_where_it_is_on() {
    let (off, on) = (Rig::new(""), Rig::new("[metrics]\n[api]\npassword_file = 'p'"));
    assert_eq!([off.get("api"), off.get("metrics.listen")], [Value::Null, Value::Null]);
    assert_eq!([on.get("api.listen"), on.get("metrics.listen")], ["127.0.0.1:8443", "127.0.0.1:9464"]);
}

#[test]
fn entries_are_added_where_they_are_asked_for() {
    let inline = "rule = [{ name = 'a', rate = '1/s' }, { name = 'b', rate = '2/s' }]\n";
    for before in [file(), inline.to_owned()] {
        let rig = Rig::new(&before);
        for (name, position) in [("last", None), ("first", Some(1)), ("v1.2", Some(3))] {
            rig.accepts(change([add("rule", name, &[("rate", "1/s"), ("when.path", "^/x")], position)]));
        }
        assert_eq!(rig.rule_names(), ["first", "a", "v1.2", "b", "last"]);
        assert_eq!([rig.get("rule.a.rate"), rig.get("rule.v1.2.when.path")], ["1/s", "^/x"]);
        assert_eq!(rig.text().matches('#').count(), before.matches('#').count());
    }
}

#[test]
fn a_refused_change_leaves_the_file_and_the_policy_alone() {
    let rig = Rig::new(file());
    let good = || set("rule.a.rate", "9/s");
    for (bad, reason, words) in [
        (set("client.requests_per_second", "101"), Reason::Invalid, "above global"),
        (set("global.max_connections", "many"), Reason::Invalid, "whole number"),
        (set("global.max_conections", "1"), Reason::NotFound, "`max_connections`"),
        (set("rule.bb.rate", "1/s"), Reason::NotFound, "the nearest is `b`"),
        (set("url_rule.b.limit", "1"), Reason::NotFound, "the nearest is rule `b`"),
        (set("global.requests_per_second", "9"), Reason::Invalid, "would break client.requests_per_second"),
        (set("dataplane.max_flows", "5"), Reason::NeedsRestart, "restart"),
        (add("rule", "b", &[("rate", "1/s")], None), Reason::Invalid, "has this name"),
        (Edit::Move { key: key("rule.a"), position: 0 }, Reason::Invalid, "start at 1"),
    ] {
        rig.refuses(change([good(), bad]), reason, words);
    }
    rig.record.lock().unwrap().objection = Some("no room".to_owned());
    rig.refuses(change([good()]), Reason::Invalid, "no room");
    assert_eq!(rig.get("rule.a.rate"), "1/s");
}

#[test]
fn an_override_above_the_default_needs_confirming_once() {
    let rig = Rig::new(file());
    let edits = vec![add("client.override", "192.0.2.0/24", &[("requests_per_second", "20")], None)];
    rig.refuses(change(edits.clone()), Reason::NeedsConfirmation, "above the client default (10)");
    rig.accepts(Request::Change { edits, confirmed: true });
    assert_eq!(rig.accepts(change([set("rule.a.rate", "9/s")])), [""; 0]);
    let to = |value| change([set("client.override.192.0.2.0/24.requests_per_second", value)]);
    rig.refuses(to("21"), Reason::NeedsConfirmation, "21");
    rig.accepts(to("19"));
}

#[test]
fn an_edit_by_hand_is_never_overwritten_and_a_bad_one_is_never_loaded() {
    let rig = Rig::new(file());
    fs::write(&rig.path, "[global]\nmax_connections = 'x'\n").unwrap();
    rig.refuses(Request::Reload, Reason::Invalid, "ratewall.toml:2:");
    rig.refuses(change([set("options.dry_run", "true")]), Reason::Conflict, "ratewall reload");
    fs::write(&rig.path, "[global]\nmax_connections = 7\n[dataplane]\nmax_flows = 9\n").unwrap();
    assert!(rig.accepts(Request::Reload)[0].contains("[dataplane] need a restart"));
    assert_eq!([rig.get("global.max_connections"), rig.get("dataplane.max_flows")], [7, 1_000_000]);
    rig.accepts(change([set("options.dry_run", "true")]));
}

#[test]
fn a_saved_file_keeps_its_encoding_its_mode_and_the_link_to_it() {
    let windows = |text: String| -> Vec<u8> {
        format!("\u{FEFF}{}", text.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect()
    };
    let rig = Rig::new(windows(file()));
    let real = rig.path.with_file_name("real.toml");
    fs::rename(&rig.path, &real).unwrap();
    symlink(&real, &rig.path).unwrap();
    fs::set_permissions(&real, Permissions::from_mode(0o640)).unwrap();
    rig.accepts(change([set("global.requests_per_second", "200")]));
    assert_eq!(fs::read(&real).unwrap(), windows(file().replace("= 100 ", "= 200 ")));
    assert_eq!(fs::metadata(&real).unwrap().permissions().mode() & 0o777, 0o640);
    assert!(rig.path.is_symlink());
}

#[test]
fn changes_made_at_once_are_all_kept() {
    let rig = Rig::new("# Empty so far.\n");
    thread::scope(|scope| {
        for name in ["a", "b", "c", "d", "e", "f"] {
            let controller = &rig.controller;
            scope.spawn(move || controller.handle(&change([add("rule", name, &[("rate", "1/s")], None)])));
        }
    });
    assert_eq!(rig.rule_names().len(), 6);
    assert_eq!(rig.policy(), Config::load(&rig.path).unwrap().policy);
    assert!(rig.text().starts_with("# Empty so far.\n"));
}

#[test]
fn a_redis_password_stays_in_the_file() {
    assert_eq!(Rig::new(file()).get("cluster"), Value::Null);
    for urls in ["'redis://:hush@db'", "['redis://a', 'redis://:hush@db']"] {
        let rig = Rig::new(format!("[cluster]\nredis = {urls}\n"));
        for key in [Vec::new(), key("cluster"), key("cluster.redis")] {
            for request in [Request::Get { key: key.clone() }, Request::GetWritten { key }] {
                let shown = format!("{:?}", rig.controller.handle(&request));
                assert!(shown.contains("redis://***@db") && !shown.contains("hush"), "{shown}");
            }
        }
        rig.refuses(change([set("cluster.redis", "redis://b")]), Reason::NeedsRestart, "restart");
        rig.accepts(change([set("global.max_connections", "5")]));
        assert!(rig.text().contains(urls));
    }
}

#[test]
fn a_scope_can_be_set_and_outlasts_edits_of_its_entry() {
    let entries =
        "[[service]]\nname = 'a'\naddress = '192.0.2.1'\nport = 80\n[[url_rule]]\nname = 'u'\npattern = 'a'\n";
    let rig = Rig::new(format!("[cluster]\nredis = 'redis://db'\n{entries}{SECOND}"));
    let scopes = ["global", "client", "service.a", "url_rule.u", "rule.b"].map(|table| format!("{table}.scope"));
    for scope in &scopes {
        assert_eq!(rig.get(scope), "cluster");
        rig.accepts(change([set(scope, "node")]));
    }
    // As the page and the Kemp API edit.
    for (entry, value) in
        [("service.a", json!({ "port": 81, "nickname": null })), ("url_rule.u", json!({ "limit": 5 }))]
    {
        rig.accepts(change([Edit::Set { key: key(entry), value }]));
    }
    assert!(scopes.iter().all(|scope| rig.get(scope) == "node"), "{}", rig.text());
}
