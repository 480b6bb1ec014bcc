//! Behind a real HAProxy, which names its clients by the PROXY protocol.

use std::net::{SocketAddr, TcpStream};

use crate::harness::proxy::{SECURE, fetch, secure};
use crate::harness::{Lab, Process, WEB, client, wait_for};

#[test]
fn each_client_of_haproxy_has_its_own_budget_inline_and_over_tls() {
    let lab = Lab::new().with_origins(1);
    let _nginx = lab.nginx_with("inline", "listen 80 proxy_protocol;");
    let policy = "[client]\ntrusted_proxies = '10.0.1.1'\nexempt = '10.0.1.1'\n\
                  [[rule]]\nname = 'three'\nkey = '$ip'\nrate = '3/h'\nstatus = 429\n";
    let wall = lab.start_proxy(2, &(policy.to_owned() + &secure("")));

    let versions = ["send-proxy", "send-proxy-v2 proxy-v2-options crc32c,unique-id"];
    let trusted = [WEB, SECURE].into_iter().flat_map(|to| versions.map(|version| (to, version, client(1))));
    let routes: Vec<_> = trusted.chain([(SECURE, versions[0], client(2))]).zip(8001..).collect();
    let front = |port| SocketAddr::new(client(1), port);
    let mut config = "global\nmaxconn 50\nnbthread 1\ndefaults\nmode tcp\nunique-id-format %ci\n\
                      timeout connect 20s\ntimeout client 20s\ntimeout server 20s\n"
        .to_owned();
    for &((to, version, source), port) in &routes {
        config += &format!("listen on{port}\nbind {}\nserver only {to} source {source} {version}\n", front(port));
    }
    let mut command = lab.client.command("haproxy");
    command.args(["-db", "-f"]).arg(lab.write("haproxy.cfg", config));
    let mut haproxy = Process::spawn(&mut command, lab.path("haproxy.log"));
    haproxy.wait_until_ready(|_| lab.client.enter(|| TcpStream::connect(front(8004))).is_ok());

    for (&((to, version, source), port), n) in routes.iter().zip((10..).step_by(2)) {
        let get = |n: u8| {
            let mut curl = if to == WEB { lab.curl(front(port), "/") } else { lab.https(front(port), "--http2", "/") };
            fetch(curl.args(["--interface", &client(n).to_string()]))
        };
        if source != client(1) {
            assert!(get(n).is_err());
            continue;
        }
        assert_eq!([n, n, n, n, n + 1].map(|n| get(n).unwrap().status), [200, 200, 200, 429, 200], "{to} {version}");
        if to == SECURE {
            assert_eq!(get(n + 1).unwrap().header("got-for"), Some(&*client(n + 1).to_string()));
        }
    }
    wait_for("the cure in the log", || wall.process.log().contains("add it to client.trusted_proxies"));
    let notices = wall.stats().notices;
    assert_eq!(["untrusted_proxy_header", "unnamed_client", "not_http"].map(|name| notices[name]), [1, 0, 0]);
}
