//! gRPC's own client and server, on either side of the proxy.

use std::process::Command;

use crate::harness::pool::{POOL, backend};
use crate::harness::proxy::{ECDSA, SECURE, clear, secure};
use crate::harness::{Lab, Namespace, Process, run, wait_for};

const HTTP2: &str = "server_protocol = 'http2'";

fn echo(lab: &Lab, host: &Namespace, arguments: &str) -> Command {
    let mut command = host.command("/usr/bin/python3");
    command.args(["-c", include_str!("grpc/echo.py")]).args(arguments.split(' ')).current_dir(lab.path(""));
    command
}

fn serve(lab: &Lab, certificate: &str) -> Process {
    let mut command = echo(lab, &lab.server, &format!("serve {} {certificate}", backend(1)));
    let mut server = Process::spawn(&mut command, lab.path("grpc.log"));
    server.wait_until_ready(|server| server.log().contains("listening"));
    server
}

#[test]
fn calls_of_all_four_kinds_pass_under_tls_and_a_rule_limits_one_method() {
    let lab = Lab::new();
    lab.certify("app", ECDSA, "app.internal");
    let server = serve(&lab, "app");
    let keys = format!("{HTTP2}\nserver_tls = {{ ca_file = 'app.pem', name = 'app.internal' }}");
    let rule = "[[rule]]\nname = 'one'\nwhen = { path = '^/lab.Echo/Limited$' }\nrate = '1/h'\naction = 'respond'\n";
    let wall = lab.start_proxy(2, &[&secure(&keys), rule].concat());
    let client = |scene| run(&mut echo(&lab, &lab.client, &format!("{scene} {SECURE} site.pem")));
    client("calls");
    wait_for("the server to hear that a call was cancelled", || server.log().contains("a chat has ended"));
    assert_eq!(client("limits"), "OK RESOURCE_EXHAUSTED OK\n");
    wall.set("rule.one.action", "close");
    assert_eq!(client("limits"), "RESOURCE_EXHAUSTED RESOURCE_EXHAUSTED OK\n");
    assert_eq!(wall.clients_gone().proxy.bad_gateways, 0);
}

#[test]
fn quiet_calls_are_cut_only_by_their_services_own_timeout() {
    let lab = Lab::new();
    let _server = serve(&lab, "");
    let options = "[options]\nserver_timeout = 1\nrequest_body_timeout = 1\n";
    let wall = lab.start_pool(1, &[options, &clear(HTTP2, &[1])].concat());
    let client = || run(&mut echo(&lab, &lab.client, &format!("quiet {POOL}")));
    assert_eq!(client(), "OK OK OK\n");
    assert_eq!(wall.stats().proxy.server_connections, 1);
    wall.set("service.web.server_timeout", "1s");
    assert_eq!(client(), "UNAVAILABLE OK OK\n");
    wall.clients_gone();
}
