//! What the Kemp API does with a service's other settings: TLS, checks, persistence, and those that it lacks.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::json;

use crate::harness::api::{Answer, PASSWORD};
use crate::harness::pool::OWN_ADDRESSES;
use crate::harness::proxy::{ECDSA, SECURE, fetch, status};
use crate::harness::{Lab, client, run, wait_for};

const ADD_SECURE: &str = "addvs?vs=10.0.0.100&port=443&prot=tcp&RequestsPerSecLimit=1";

/// The files, joined in the file "upload".
fn join(lab: &Lab, files: &[&str]) -> String {
    lab.write("upload", files.iter().map(|file| fs::read_to_string(lab.path(file)).unwrap()).collect::<String>());
    lab.path("upload").display().to_string()
}

fn upload(lab: &Lab, query: &str, files: &[&str]) -> Answer {
    let options = ["--user", &format!("bal:{PASSWORD}"), "--data-binary", &format!("@{}", join(lab, files))];
    lab.ask(&format!("/access/addcert?{query}"), &options)
}

#[test]
fn a_request_limit_bites_on_https_and_after_a_restart() {
    let lab = Lab::new().with_origins(1);
    let wall = lab.start_api(&format!("{OWN_ADDRESSES}[options]\nerror_response = '429'"));
    let added = lab.kemp(&format!("{ADD_SECURE}&SSLAcceleration=Y"));
    assert!(added.contains("<Status>Down<") && added.contains("<Warning>The service has a self-signed"), "{added}");
    lab.kemp("addrs?vs=1&rs=10.0.0.1&rsport=8081");
    wall.servers_found();
    lab.certify("site", ECDSA, "lab.test");
    let twenty = |more: &[&str]| {
        let mut curl = lab.https(SECURE, "--http1.1", "/?[1-20]");
        let said = run(curl.args(more).args(["--write-out", "<%{http_code}>"]));
        let counts = ["<200>", "<429>"].map(|status| said.matches(status).count());
        assert!(counts[1] >= 10 && counts[0] + counts[1] == 20, "{said}");
        counts[0]
    };
    assert!(twenty(&["--insecure"]) >= 1);

    // A key without its public half, as some tools write it.
    run(Command::new("openssl").current_dir(lab.path("")).args("ec -in site.key -no_public -out bare.key".split(' ')));
    assert_eq!(upload(&lab, "cert=web", &["bare.key", "site.pem"]).status, 200);
    assert!(lab.kemp("modvs?vs=1&CertFile=web").contains("<SSLAcceleration>Y</SSLAcceleration><CertFile>web<"));
    twenty(&[]);
    wall.stop();
    let wall = lab.start_again();
    wall.servers_found();
    twenty(&[]);

    lab.kemp("modvs?vs=1&RequestsPerSecLimit=0");
    lab.certify("site", ECDSA, "lab.test");
    assert!(fetch(&mut lab.https(SECURE, "--http2", "/")).is_err());
    let data = run(Command::new("base64").arg(join(&lab, &["site.pem", "site.key"])));
    lab.kemp_json(json!({ "cmd": "addcert", "cert": "web", "replace": 1, "data": data }));
    assert_eq!(status(&mut lab.https(SECURE, "--http2", "/")), 200);
    lab.certify_in_the_past("old");
    assert!(upload(&lab, "cert=web&replace=1", &["old.pem", "old.key"]).body.contains("has expired"));
    run(&mut wall.command(&["reload"]));
    assert_eq!(status(&mut lab.https(SECURE, "--http2", "/")), 200);

    assert!(lab.access("delcert?cert=web").body.contains("uses this certificate"));
    assert!(lab.kemp("modvs?vs=1&SSLAcceleration=N&CertFile=web").contains("<SSLAcceleration>N<"));
    lab.kemp("delcert?cert=web");
    assert!(!lab.kemp("listcert").contains("<name>web<"));
}

#[test]
fn an_upload_is_checked_and_kept_secret_under_its_own_name() {
    let lab = Lab::new();
    let wall = lab.start_api("");
    lab.certify("site", "rsa:2048", "lab.test");
    lab.certify("other", ECDSA, "lab.test");
    let mut said = upload(&lab, "cert=a.b&password=hush", &["site.pem", "site.key"]).body;
    for (query, files, why) in [
        ("cert=a.b", ["site.pem", "site.key"], "already exists"),
        ("cert=a.b&replace=1", ["site.pem", "other.key"], "does not match"),
        ("cert=c", ["site.pem", "site.pem"], "no whole private key"),
        ("cert=../c", ["site.pem", "site.key"], "Invalid certificate name"),
        ("cert=c%2Fd", ["site.pem", "site.key"], "Invalid certificate name"),
    ] {
        let answer = upload(&lab, query, &files);
        assert!(answer.status == 422 && answer.body.contains(why), "{query}: {answer:?}");
        said += &answer.body;
    }
    for (name, why) in [("../site", "Invalid certificate name"), ("c", "Unknown certificate c;")] {
        assert!(lab.access(&format!("{ADD_SECURE}&SSLAcceleration=Y&CertFile={name}")).body.contains(why));
    }
    assert_eq!(lab.access("delcert?cert=../site").status, 422);

    let modulus = run(Command::new("openssl").args(["x509", "-noout", "-modulus", "-in"]).arg(lab.path("site.pem")));
    let listed = lab.kemp_json(json!({ "cmd": "listcert" }));
    assert_eq!(
        listed["cert"],
        json!([{ "name": "a.b", "type": "RSA", "modulus": modulus.trim()["Modulus=".len()..] }])
    );
    let mode = |name| fs::metadata(lab.path(name)).unwrap().permissions().mode() & 0o777;
    assert_eq!([mode("api-certificates"), mode("api-certificates/a.b.pem")], [0o700, 0o600]);
    assert_eq!(fs::read_dir(lab.path("api-certificates")).unwrap().count(), 1);
    wait_for("the log", || wall.process.log().contains("add certificate c: refused"));
    said += &wall.process.log();
    let key = fs::read_to_string(lab.path("site.key")).unwrap();
    assert!(!said.contains("hush") && key.lines().filter(|line| line.len() == 64).all(|line| !said.contains(line)));
}

#[test]
fn what_is_not_carried_out_is_named_in_the_reply_and_the_log() {
    let lab = Lab::new();
    let wall = lab.start_api("");
    let added =
        lab.kemp(&format!("{ADD_SECURE}&ExtraPorts=8443&%3Cb%0A=hush&CheckType=http&CertFile=web&VStype=http2"));
    for warning in [
        "</Success><Warning>These settings are not carried out: &lt;b\\n, ExtraPorts</Warning>",
        "<Warning>CheckType is not carried out: a check needs an address",
        "<Warning>CertFile is not carried out",
        "<Warning>VStype is not carried out",
        "no request can be seen",
    ] {
        assert!(added.contains(warning), "{warning}: {added}");
    }
    wait_for("the warning", || wall.process.log().contains("ExtraPorts"));
    assert!(!added.contains("hush") && !wall.process.log().contains("hush"));
    let changed = lab.kemp_json(json!({ "cmd": "modvs", "vs": 1, "Cache": true, "MaxConnsLimit": 5 }));
    assert_eq!(changed["warnings"], json!(["These settings are not carried out: Cache"]));
    assert_eq!(json!([changed["MaxConnsLimit"], changed["VStype"]]), json!([5, "http2"]));

    // What a client was shown, it may send back.
    let mut shown = lab.kemp_json(json!({ "cmd": "modvs", "vs": 1, "VStype": "gen" }));
    shown.as_object_mut().unwrap().retain(|_, value| !value.is_array());
    (shown["cmd"], shown["vs"]) = ("modvs".into(), 1.into());
    assert_eq!(lab.kemp_json(shown)["warnings"], json!(null));
    let written = fs::read_to_string(&wall.config).unwrap();
    assert!(["health", "tls", "schedule"].iter().all(|key| !written.contains(key)), "{written}");
}

#[test]
fn checks_persistence_and_disablers_decide_who_is_served() {
    let lab = Lab::new();
    let _origins =
        [lab.origin(1, "location = /well { return 503; }"), lab.origin(2, "location = /well { return 200; }")];
    let wall = lab.start_api(OWN_ADDRESSES);
    lab.kemp("addvs?vs=10.0.0.100&port=80&prot=tcp&Persist=src");
    lab.kemp("addvs?vs=10.0.0.100&port=81&prot=tcp&CheckType=http&CheckUrl=/well");
    for (vs, rs) in [(1, 1), (1, 2), (2, 2)] {
        lab.kemp(&format!("addrs?vs={vs}&rs=10.0.0.{rs}&rsport=8081"));
    }
    wall.servers_found();
    let served = || {
        let mut curl = lab.client.command("curl");
        curl.args(["-q", "-sSI", "--noproxy", "*", "-m", "20", "-H", "Connection: close", "http://10.0.0.100/?[1-4]"]);
        let heads = run(curl.args(["--interface", &client(1).to_string()]));
        ["Backend: 1", "Backend: 2"].map(|name| heads.matches(name).count())
    };
    assert!(served().contains(&4));
    assert!(lab.kemp("modvs?vs=1&Persist=none").contains("<Schedule>rr<"));
    assert_eq!(served(), [2, 2]);

    lab.kemp("disablers?rs=10.0.0.2");
    assert_eq!((served(), lab.kemp("listvs").matches("<Status>Disabled<").count()), ([4, 0], 2));
    assert_eq!(lab.access("enablers?rs=10.0.0.9").status, 422);
    lab.kemp_json(json!({ "cmd": "enablers", "rs": "10.0.0.2" }));

    wall.set("service.vs_1.health.interval", "20ms");
    let shown = lab.kemp("modvs?vs=1&CheckType=http&CheckUrl=well");
    assert!(shown.contains("<CheckType>http</CheckType><CheckPort>0</CheckPort><CheckUrl>/well<"), "{shown}");
    let states = || {
        lab.kemp_json(json!({ "cmd": "showvs", "vs": 1 }))["Rs"]
            .as_array()
            .unwrap()
            .iter()
            .map(|rs| rs["Status"].to_string())
            .collect::<String>()
    };
    wait_for("the check to fail", || states() == "\"Down\"\"Up\"");
    assert_eq!(served(), [0, 4]);
    assert!(
        lab.kemp("modvs?vs=1&CheckType=tcp&CheckUrl=")
            .contains("<CheckType>tcp</CheckType><CheckPort>0</CheckPort><Conns")
    );
    wait_for("the check to pass", || states() == "\"Up\"\"Up\"");
    assert!(lab.kemp("modvs?vs=1&CheckType=https").contains("<CheckType>https</CheckType>"));
    wait_for("servers without TLS to fail", || states() == "\"Down\"\"Down\"");
}

#[test]
fn listapi_names_the_commands_that_answer() {
    let lab = Lab::new();
    let _wall = lab.start_api("");
    assert!(lab.kemp("listapi").contains("<commands><cmd>listapi</cmd><cmd>get</cmd>"));
    let listed = lab.kemp_json(json!({ "cmd": "listapi" }));
    assert_eq!(listed["commands"].as_array().unwrap().len(), 45);
    for command in ["afecclientlimitdel", "addcert", "disablers"] {
        assert!(listed["commands"].as_array().unwrap().contains(&command.into()));
        assert_eq!(lab.access(command).status, 400, "{command}");
    }
}
