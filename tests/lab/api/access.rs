//! Who is heard on the API's listener, and what it needs to start.

use std::os::unix::fs::MetadataExt;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

use serde_json::json;

use crate::harness::api::{API, API_KEY, PASSWORD};
use crate::harness::{Lab, run};

#[test]
fn only_a_credential_from_no_other_site_is_heard() {
    let lab = Lab::new();
    let wall = lab.start_api("");
    let (set, basic) = ("/access/set?param=MaxCPSLimit&value=7", format!("bal:{PASSWORD}"));
    let (wrong_user, key_as_password) = (format!("root:{PASSWORD}"), format!("bal:{API_KEY}"));
    for target in [set, "/access/nonsense", "/"] {
        let answer = lab.ask(target, &[]);
        assert!(answer.status == 401 && answer.head.contains("www-authenticate: basic"), "{answer:?}");
        for header in ["Sec-Fetch-Site: cross-site", "Origin: https://other.example", "Referer: https://other.example/"]
        {
            assert_eq!(lab.ask(target, &["--user", &basic, "-H", header]).status, 403, "{header}");
        }
    }
    for user in ["bal:", &wrong_user, &key_as_password] {
        assert_eq!(lab.ask(set, &["--user", user]).status, 401);
    }
    assert_eq!(lab.ask(&format!("{set}&apikey="), &[]).status, 401);
    assert!(lab.kemp("get?param=MaxCPSLimit&apikey=").contains(">0</MaxCPSLimit>"));

    assert_eq!(lab.ask(&format!("{set}&ApiKey={API_KEY}"), &[]).status, 200);
    assert_eq!(lab.ask("/", &["--user", &basic, "-H", "Origin: https://127.0.0.1:8443"]).status, 200);
    let command = json!({ "cmd": "get", "param": "MaxCPSLimit", "apiuser": "bal", "apipass": PASSWORD }).to_string();
    let answer = lab.ask("/accessv2", &["-d", &command]);
    assert_eq!(answer.body, "{\"code\": 200, \"MaxCPSLimit\": 7, \"status\": \"ok\"}\n");
    let broken = lab.ask("/accessv2", &["-d", &format!("\"{API_KEY}\"")]);
    assert_eq!(broken.status, 400);

    let shown = [wall.process.log(), run(&mut wall.command(&["get", "api"])), broken.body].concat();
    assert!(shown.contains("wrong API credential from 127.0.0.1") && shown.contains("password_file"), "{shown}");
    assert!(!shown.contains("s3cret") && !shown.contains(API_KEY), "{shown}");
}

#[test]
fn guessing_is_slowed_and_the_operator_still_gets_in() {
    let lab = Lab::new();
    let _wall = lab.start_api("");
    let start = Instant::now();
    (0..8).for_each(|n| assert_eq!(lab.ask(&format!("/access/getall?apikey={n}"), &[]).status, 401));
    assert!(start.elapsed() >= Duration::from_secs(2));
    lab.kemp("getall");
}

#[test]
fn it_does_not_start_without_a_credential_or_with_a_bad_certificate() {
    let lab = Lab::new();
    lab.prepare_api();
    lab.write("blank", " \n");
    for (api, complaint) in [
        ("[api]\nlisten = '127.0.0.1:8443'".to_owned(), "there is no credential"),
        (API.replace("'password'", "'blank'"), "is empty"),
        (API.replace("'password'", "'s3cret'"), "api.password_file: cannot read"),
        (format!("{API}password = 's3cret'"), "unknown key `password`"),
        (format!("{API}key = 'password'"), "go together"),
        (format!("{API}certificate = 'password'\nkey = 'password'"), "no certificate in it"),
    ] {
        lab.configure(&format!("outside = 'outside'\ninside = 'inside'\n{api}\n"));
        let mut process = lab.launch("");
        assert!(!process.wait().success());
        assert!(process.log().contains(complaint) && !process.log().contains("s3cret"), "{}", process.log());
    }
}

#[test]
fn the_self_signed_certificate_is_kept_and_a_given_one_is_used() {
    let lab = Lab::new();
    lab.start_api("").stop();
    let (made, given) = (lab.path("api-self-signed.pem"), lab.path("given.pem"));
    assert_eq!(fs::metadata(&made).unwrap().mode() & 0o777, 0o600);
    fs::copy(&made, &given).unwrap();
    let verified = || lab.ask("/", &["--no-insecure", "--cacert", given.to_str().unwrap()]).status;

    let wall = lab.start_again();
    assert_eq!(verified(), 401);
    lab.write("marked.pem", format!("\u{FEFF}{}", fs::read_to_string(&given).unwrap()));
    wall.edit_config("[api]", "[api]\ncertificate = 'marked.pem'\nkey = 'marked.pem'");
    wall.stop();
    fs::remove_file(&made).unwrap();
    let _wall = lab.start_again();
    assert_eq!((verified(), made.exists()), (401, false));
}

#[test]
fn credentials_and_the_certificate_follow_a_reload() {
    let lab = Lab::new();
    let wall = lab.start_api("");
    let reload = || String::from_utf8(wall.command(&["reload"]).output().unwrap().stderr).unwrap();
    let with_key = |key| lab.ask(&format!("/access/getall?apikey={key}"), &[]).status;
    let as_user = |user| lab.ask("/", &["--user", user]).status;
    assert_eq!(with_key(API_KEY), 200);

    lab.write("keys", "new-key\n");
    lab.write("other", "new-password");
    wall.edit_config("password_file = 'password'", "user = 'ops'\npassword_file = 'other'");
    // The self-signed certificate is made anew.
    let (made, old) = (lab.path("api-self-signed.pem"), lab.path("old.pem"));
    fs::rename(&made, &old).unwrap();
    assert!(!reload().contains("restart"));
    assert_eq!([API_KEY, "new-key"].map(with_key), [401, 200]);
    assert_eq!([&format!("bal:{PASSWORD}"), "ops:new-password"].map(as_user), [401, 200]);
    assert_eq!(lab.ask("/", &["--no-insecure", "--cacert", made.to_str().unwrap()]).status, 401);
    assert!(run(&mut wall.command(&["get", "api"])).contains("ops"));

    // A fault in one file refuses the whole reload.
    lab.write("keys", "third-key\n");
    lab.write("other", "");
    wall.edit_config("[api]", "[client]\nrequests_per_second = 9\n[api]");
    assert!(reload().contains("the old credentials stay in force"));
    assert_eq!(["new-key", "third-key"].map(with_key), [200, 401]);
    assert_eq!(run(&mut wall.command(&["get", "client.requests_per_second"])).trim(), "0");

    lab.write("other", "new-password");
    wall.edit_config(":8443", ":8444");
    assert!(reload().contains("api.listen needs a restart"));
    assert_eq!(with_key("third-key"), 200);
    assert!(run(&mut wall.command(&["get", "api.listen"])).contains(":8443"));

    run(Command::new("mkfifo").arg(lab.path("pipe")));
    wall.edit_config("'other'", "'pipe'");
    assert!(reload().contains("names a pipe"));
}

#[test]
fn large_bodies_with_no_credential_take_little_memory() {
    let lab = Lab::new();
    let wall = lab.start_api("");
    let megabytes = |field| {
        let status = fs::read_to_string(wall.process.proc("status")).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap() / 1_000
    };
    let before = megabytes("VmHWM:");
    for (value, status) in
        [(format!("[{}0]", r#"{"":0},"#.repeat(140_000)), 400), (format!("{:?}", "a".repeat(980_000)), 401)]
    {
        let body = format!("@{}", lab.write("body", format!(r#"{{"cmd": "get", "param": {value}}}"#)).display());
        let post = || assert_eq!(lab.ask("/accessv2", &["--data-binary", &body]).status, status);
        thread::scope(|scope| (0..24).for_each(|_| _ = scope.spawn(post)));
    }
    let growth = megabytes("VmHWM:") - before;
    assert!(growth < 80, "{growth} MB");
    lab.kemp("getall");
}
