//! Rules on the server name, with real TLS between curl or OpenSSL and nginx.

use std::net::SocketAddr;
use std::process::Stdio;

use crate::harness::{Lab, WEB, limit, run, server};

const POLICY: &str = "[options]\ncleartext_http2 = 'refuse'
[[rule]]\nname = 'names'\ncount = 'connections'\nwhen.sni = '\\.test$'\nkey = '$sni'\nrate = '1/day'\naction = 'reset'";

/// The keys of a certificate that signs itself, as files.
fn certificate(lab: &Lab) -> [String; 2] {
    let [chain, key] = ["names.pem", "names.key"].map(|name| lab.path(name).display().to_string());
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=a.test";
    run(lab.server.command("openssl").args(request.split(' ')).args(["-out", &chain, "-keyout", &key]));
    [chain, key]
}

fn fetches(lab: &Lab, to: SocketAddr, name: &str) -> bool {
    let mut curl = lab.client.command("curl");
    curl.args([
        "-q",
        "--silent",
        "--insecure",
        "--noproxy",
        "*",
        "--max-time",
        "20",
        "--connect-to",
        &format!("::{to}"),
    ]);
    let output = curl.arg(format!("https://{name}/")).output().unwrap();
    assert!(matches!(output.status.code(), Some(0 | 35)), "neither served nor refused in the handshake: {output:?}");
    output.stdout == b"hello"
}

#[test]
fn each_name_has_a_budget_on_tls_that_passes() {
    let (lab, site) = (Lab::new(), server(1, 443));
    let [chain, key] = certificate(&lab);
    let listen = format!("listen 80; listen 443 ssl; ssl_certificate {chain}; ssl_certificate_key {key};");
    let (nginx, wall) = (lab.nginx_with("nginx", &listen), lab.start(2, POLICY));
    let names = ["a.test", "a.test", "b.test", "a.example", "a.example"];
    assert_eq!(names.map(|name| fetches(&lab, site, name)), [true, false, true, true, true]);

    // Many protocols to offer make a hello of several segments, in several records.
    let protocols = vec!["x".repeat(200); 20].join(",") + ",http/1.1";
    let shakes_hands = |name| {
        let mut openssl = lab.client.command("timeout");
        openssl.args(["20", "openssl", "s_client", "-connect", &site.to_string(), "-servername", name]);
        openssl.args(["-alpn", &protocols, "-max_send_frag", "512"]).stdin(Stdio::null());
        openssl.output().unwrap().status.success()
    };
    assert_eq!(["c.test", "C.TEST."].map(shakes_hands), [true, false]);

    assert!(!lab.curl(WEB, "/").arg("--http2-prior-knowledge").output().unwrap().status.success());
    let stats = wall.stats_when(|stats| stats.packets.dropped["cleartext_http2"] == 1);
    assert_eq!((limit(&stats, "names").matched, stats.connections.refused_rate, nginx.served().len()), (5, 2, 4));
}

#[test]
fn each_name_has_a_budget_on_a_proxied_service() {
    let (lab, site) = (Lab::new(), SocketAddr::from(([10, 0, 0, 100], 443)));
    let [chain, key] = certificate(&lab);
    let service = format!(
        "[[service]]\nname = 'web'\naddress = '{}'\nport = 443\ntls = {{ certificate = '{chain}', key = '{key}' }}
        [[service.server]]\naddress = '{}'\nport = 80",
        site.ip(),
        WEB.ip()
    );
    let (_nginx, wall) = (lab.nginx(), lab.start(1, &format!("address = '10.0.0.250/16'\n{POLICY}\n{service}")));
    wall.stats_when(|stats| stats.services[0].servers[0].state == "up");
    assert_eq!(["a.test", "a.test", "b.test"].map(|name| fetches(&lab, site, name)), [true, false, true]);
    wall.stats_when(|stats| {
        (stats.connections.admitted, stats.connections.refused_rate, stats.connections.active) == (2, 1, 0)
    });
}
