//! Ending TLS: versions, certificates and their faults, as openssl, curl and a browser see them.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use crate::harness::http::head;
use crate::harness::pool::OWN_ADDRESSES;
use crate::harness::proxy::{ECDSA, SECURE, VERSIONS, fetch, files_of, secure, status};
use crate::harness::{Driver, Lab, allowed_cores, client, run, skip, wait_for};

fn s_client(lab: &Lab) -> Command {
    let mut command = lab.client.command("timeout");
    command.current_dir(lab.path("")).args(["20", "openssl", "s_client", "-connect", &SECURE.to_string()]);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    command
}

/// All that openssl says of a connection with one request on it, without spaces.
fn session(lab: &Lab, arguments: &str) -> String {
    let mut child = s_client(lab).arg("-ign_eof").args(arguments.split(' ')).spawn().unwrap();
    // It has gone already if the handshake failed.
    let _ = child.stdin.take().unwrap().write_all(head("GET", "/", "Connection: close\r\n").as_bytes());
    String::from_utf8_lossy(&child.wait_with_output().unwrap().stdout).replace(' ', "")
}

#[track_caller]
fn assert_session(lab: &Lab, arguments: &str, expected: &str) {
    let said = session(lab, arguments);
    assert!(said.contains(expected) && said.contains("hello"), "{arguments}: no {expected:?} in:\n{said}");
}

#[test]
fn a_proxy_core_ends_tls_for_a_forwarding_core() {
    end_tls_on_a_proxy_core(Driver::Kernel);
}

#[test]
fn a_proxy_core_with_no_transmit_queue_sends_through_a_forwarding_core() {
    end_tls_on_a_proxy_core(Driver::AfPacket);
}

fn end_tls_on_a_proxy_core(driver: Driver) {
    let Some(&core) = allowed_cores().get(1) else { return skip("this needs two cores") };
    let lab = Lab::new().with_origins(1);
    lab.certify("site", ECDSA, "lab.test");
    let wall = lab.start_on(driver, 1, &format!("{OWN_ADDRESSES}proxy_cores = [{core}]\n{}", secure("")));
    wall.servers_found();
    for version in VERSIONS {
        assert_eq!(status(&mut lab.https(SECURE, version, "/")), 200);
    }
    let mut open = s_client(&lab).spawn().unwrap();
    let stats = wall.stats_when(|stats| stats.proxy.full_handshakes == 3 && stats.proxy.clients == 1);
    let [forwarding, proxy] = &stats.workers[..] else { panic!("{:?}", stats.workers) };
    assert!(forwarding.flows == 0 && proxy.flows > 0 && proxy.core == core, "{:?}", stats.workers);
    drop(open.stdin.take());
    open.wait().unwrap();
    wall.clients_gone();
}

#[test]
fn both_versions_resume_on_any_worker_and_after_a_reload() {
    let lab = Lab::new().with_origins(1);
    let wall = lab.start_proxy(2, &secure(""));
    for (flags, version) in [("-tls1_2", "TLSv1.2"), ("-tls1_2 -no_ticket", "TLSv1.2"), ("-tls1_3", "TLSv1.3")] {
        assert_session(&lab, &format!("{flags} -sess_out saved"), &format!("New,{version}"));
        run(&mut wall.command(&["reload"]));
        (0..4).for_each(|_| assert_session(&lab, &format!("{flags} -sess_in saved"), &format!("Reused,{version}")));
    }
    assert_session(&lab, "-alpn spdy/3,http/1.1", "ALPNprotocol:http/1.1");
    for (version, agreed) in VERSIONS.into_iter().zip(["hello1.1", "hello2"]) {
        assert_eq!(run(lab.https(SECURE, version, "/").args(["--write-out", "%{http_version}"])), agreed);
    }

    assert!(!session(&lab, "-tls1_1 -cipher ALL@SECLEVEL=0").contains("hello"));
    assert!(fetch(&mut lab.curl(SECURE, "/")).is_err(), "cleartext was answered");
    let proxy = wall.stats_when(|stats| stats.proxy.failed_handshakes == 2).proxy;
    assert_eq!((proxy.full_handshakes, proxy.resumed_handshakes), (6, 12));
    wall.clients_gone();
}

#[test]
fn the_certificate_is_chosen_by_name_and_then_by_what_the_client_can_verify() {
    let lab = Lab::new().with_origins(1);
    lab.certify("wild", ECDSA, "*.shop.test");
    lab.certify("curve", ECDSA, "pay.shop.test");
    lab.certify("rsa", "rsa:2048", "pay.shop.test");
    let all = format!("[{}]", ["site", "wild", "curve", "rsa"].map(files_of).join(", "));
    let _wall = lab.start_proxy(1, &secure("").replace(&files_of("site"), &all));
    for (arguments, subject) in [
        ("-noservername", "site"),
        ("-servername unknown.test", "site"),
        ("-servername a.shop.test", "wild"),
        ("-servername shop.test", "site"),
        ("-servername a.b.shop.test", "site"),
        ("-servername PAY.Shop.test", "curve"),
        ("-servername pay.shop.test.", "curve"),
        ("-servername pay.shop.test -sigalgs rsa_pss_rsae_sha256", "rsa"),
        ("-servername pay.shop.test -tls1_2 -cipher ECDHE-ECDSA-AES128-GCM-SHA256", "curve"),
        ("-servername pay.shop.test -tls1_2 -cipher ECDHE-RSA-AES128-GCM-SHA256", "rsa"),
    ] {
        assert_session(&lab, arguments, &format!("subject=CN={subject}\n"));
    }
}

#[test]
fn a_reload_takes_a_good_certificate_refuses_a_bad_one_and_drops_no_connection() {
    let lab = Lab::new().with_origins(1);
    lab.certify("renewed", ECDSA, "lab.test");
    lab.certify_in_the_past("old");
    let wall = lab.start_proxy(2, &secure(""));
    let mut open = s_client(&lab).arg("-quiet").spawn().unwrap();
    let (mut input, mut output) = (open.stdin.take().unwrap(), BufReader::new(open.stdout.take().unwrap()).lines());
    let mut assert_still_open = |more: &str| {
        input.write_all(head("HEAD", "/", more).as_bytes()).unwrap();
        let lines: Vec<_> = output.by_ref().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        assert_eq!(lines[0], "HTTP/1.1 200 OK");
    };
    assert_still_open("");
    let install = |certificate: &str, key: &str| {
        for (from, to) in [(certificate, "site.pem"), (key, "site.key")] {
            let _ = fs::remove_file(lab.path(to));
            let _may_be_missing = fs::copy(lab.path(from), lab.path(to));
        }
    };

    for (certificate, key, file, cause) in [
        ("missing", "renewed.key", "site.pem", "No such file"),
        ("renewed.pem", "missing", "site.key", "No such file"),
        ("old.pem", "old.key", "site.pem", "has expired"),
        ("renewed.pem", "old.key", "site.key", "does not match"),
        ("renewed.key", "renewed.key", "site.pem", "no whole certificate"),
        ("renewed.pem", "renewed.pem", "site.key", "no whole private key"),
    ] {
        install(certificate, key);
        let mut check = Command::new(env!("CARGO_BIN_EXE_ratewall"));
        check.args(["check", "--config"]).arg(&wall.config);
        for mut command in [check, wall.command(&["reload"])] {
            let output = command.output().unwrap();
            let said = String::from_utf8_lossy(&output.stderr);
            assert!(!output.status.success() && said.contains(file) && said.contains(cause), "{command:?}: {said}");
        }
        assert_session(&lab, "-tls1_3", "subject=CN=site\n");
    }
    install("renewed.pem", "renewed.key");
    run(&mut wall.command(&["reload"]));
    (0..4).for_each(|_| assert_session(&lab, "-tls1_3", "subject=CN=renewed\n"));
    assert_still_open("Connection: close\r\n");
    open.wait().unwrap();

    // The lab's certificates last two days.
    assert!(wall.process.log().contains("site.pem: the certificate expires soon"));

    // All other traffic depends on a start, and on changes.
    wall.stop();
    install("old.pem", "old.key");
    let wall = lab.start_again();
    wait_for("the warning", || wall.process.log().contains("site.pem: the certificate has expired"));
    wall.servers_found();
    wall.set("global.max_connections", 100);
    assert_session(&lab, "-tls1_3", "subject=CN=old\n");
}

#[test]
fn connection_limits_come_before_the_handshake() {
    let lab = Lab::new().with_origins(1);
    let wall = lab.start_proxy(2, &secure("max_connections = 3"));
    let open = lab.connect_all(&wall, (1..=20).map(client), SECURE);
    assert_eq!(open.len(), 3);
    const COULD_NOT_CONNECT: i32 = 7;
    assert_eq!(fetch(&mut lab.https(SECURE, "--http2", "/")).unwrap_err(), COULD_NOT_CONNECT);
    let proxy = wall.stats_when(|stats| stats.connections.refused_concurrency == 18).proxy;
    assert_eq!((proxy.clients, proxy.full_handshakes, proxy.failed_handshakes), (3, 0, 0));
    drop(open);
    wall.clients_gone();
    assert_eq!(status(&mut lab.https(SECURE, "--http2", "/")), 200);
    wall.clients_gone();

    wall.set("service.secure.max_connections", 0);
    wall.set("options.max_proxied_connections", 4);
    assert_eq!(lab.connect_all(&wall, (1..=40).map(client), SECURE).len(), 4);
}

#[test]
fn a_browser_shows_the_page_and_then_the_refusal() {
    let script = concat!("source ", env!("CARGO_MANIFEST_DIR"), "/scripts/common.sh; find_browser");
    let found = Command::new("bash").args(["-c", script]).output().unwrap();
    if !found.status.success() {
        return skip("there is no Chromium");
    }
    let lab = Lab::new();
    let page = "<body><script>document.write(`over ${performance.getEntriesByType('navigation')[0].nextHopProtocol}`)</script>";
    let _origin = lab.origin(1, "location = /page.html { default_type text/html; expires -1; }");
    lab.write("page.html", page);
    let rule = "[[rule]]\nwhen = { path = '^/page' }\nrate = '1/h'\nstatus = 429\n";
    let _wall = lab.start_proxy(2, &(secure("") + rule));
    let show = || {
        let mut browser = lab.client.command("timeout");
        browser.args(["60", str::from_utf8(&found.stdout).unwrap().trim()]);
        // The lab's root may be an ordinary user's, but Chromium cannot tell.
        browser.args(["--headless", "--no-sandbox", "--disable-gpu", "--disable-quic", "--no-first-run"]);
        browser.args(["--disable-background-networking", "--disable-component-update", "--disable-sync"]);
        browser.args(["--no-proxy-server", "--ignore-certificate-errors", "--dump-dom"]);
        browser.arg(format!("--host-resolver-rules=MAP lab.test {}, MAP * ~NOTFOUND", SECURE.ip()));
        run(browser.arg(format!("--user-data-dir={}", lab.path("profile").display())).arg("https://lab.test/page.html"))
    };
    let first = show();
    assert!(first.contains("over h2"), "{first}");
    let second = show();
    assert!(second.contains("429 Too Many Requests"), "{second}");
}
