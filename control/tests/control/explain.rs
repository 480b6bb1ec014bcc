//! What `explain` makes of an operator's words.

use ratewall_shared::explain::{ExplainQuery, ExplainRequest};
use ratewall_shared::message::{Reply, Request};
use serde_json::{Value, json};

use crate::Rig;

const FILE: &str = "service = [
    { name = 'web', address = '192.0.2.10', port = 80 },
    { name = 'shop', address = '192.0.2.11', port = 80 },
    { name = 'api', address = '192.0.2.12', port = 8080 },
    { name = 'dns', address = '192.0.2.53', port = 53, protocol = 'udp' },
]";

/// The query and the warnings, or the refusal.
fn ask(mut args: Value) -> Result<(ExplainQuery, String), String> {
    args.as_object_mut().unwrap().entry("client").or_insert("198.51.100.7".into());
    match Rig::new(FILE).controller.handle(&Request::Explain(serde_json::from_value(args).unwrap())) {
        Reply::Explained { question: query, warnings, .. } => Ok((*query, warnings.join("\n"))),
        Reply::Refused(refusal) => Err(refusal.message),
        other => panic!("{other:?}"),
    }
}

#[test]
fn the_server_and_port_come_from_the_flags_the_url_or_the_one_service_that_fits() {
    for (args, server, port, warning) in [
        (json!({ "service": "api", "url": "http://192.0.2.1/" }), "192.0.2.12", 8080, ""),
        (json!({ "url": "http://192.0.2.12" }), "192.0.2.12", 80, ""),
        (json!({ "url": "HTTP://[2001:db8::1]:81/" }), "2001:db8::1", 81, ""),
        (json!({ "url": "http://192.0.2.1:81/", "server": "192.0.2.2", "port": 82 }), "192.0.2.2", 82, ""),
        (json!({ "url": "example.com:8080/a" }), "192.0.2.12", 8080, "assuming service api"),
        (json!({ "server": "192.0.2.12" }), "192.0.2.12", 8080, "assuming service api"),
        (json!({ "udp": true }), "192.0.2.53", 53, "assuming service dns"),
        (json!({ "url": "http://example.com/" }), "", 80, "several services"),
        (json!({ "url": "https://example.com/" }), "", 443, "TLS"),
    ] {
        let (query, warnings) = ask(args.clone()).unwrap();
        assert_eq!((query.server, query.port), (server.parse().ok(), port), "{args}");
        assert_eq!(query.request.is_some(), args["url"].is_string() && port != 443, "{args}");
        assert!(warnings.contains(warning) && warnings.is_empty() == warning.is_empty(), "{args}: {warnings}");
    }
}

#[test]
fn the_request_is_the_one_that_a_client_would_send() {
    for (args, expected) in [
        (json!({ "url": "http://Example.com:81?a=%41#top" }), "GET /?a=%41 Example.com:81 []"),
        (json!({ "url": "/a/../b?to=http://c/", "service": "web" }), "GET /a/../b?to=http://c/ 192.0.2.10 []"),
        (json!({ "method": "PUT", "headers": ["host: a.test", "X-Key:b: c"] }), r#"PUT / a.test ["X-Key: b: c"]"#),
    ] {
        let ExplainRequest { method, target, host, headers } = ask(args).unwrap().0.request.unwrap();
        assert_eq!(format!("{method} {target} {host} {headers:?}"), expected);
    }
}

#[test]
fn what_cannot_be_asked_is_refused_with_its_cure() {
    for (args, words) in [
        (json!({ "client": "/login" }), "write it first"),
        (json!({ "url": "ftp://a/" }), "start it with http://"),
        (json!({ "url": "/a\n" }), r"`/a\n`; percent-encode"),
        (json!({ "url": "http://a:99999/" }), "port"),
        (json!({ "url": "http://2001:db8::1/" }), "in [ ]"),
        (json!({ "url": "http://me:secret@a/" }), "Authorization"),
        (json!({ "url": "/", "service": "dns" }), "UDP"),
        (json!({ "method": "GET /" }), "not a method"),
        (json!({ "headers": ["A: b\r\nC: d"] }), "on one line"),
        (json!({ "service": "web", "port": 81 }), "its own server"),
    ] {
        let message = ask(args).unwrap_err();
        assert!(message.contains(words), "{message}");
    }
}

#[test]
fn a_trusted_proxy_that_names_no_client_draws_the_way_to_name_one() {
    for (from, header, cure) in [
        ("x-real-ip", "X-Forwarded-For: 10.0.0.1", "-H 'x-real-ip: ADDR'"),
        ("x-real-ip", "X-Real-IP: 10.0.0.1", ""),
        ("forwarded", "A: b", "for=ADDR"),
        ("proxy-protocol", "A: b", "PROXY header"),
    ] {
        let rig = Rig::new(format!("[client]\ntrusted_proxies = '203.0.113.1'\naddress_from = '{from}'"));
        let args = serde_json::from_value(json!({ "client": "203.0.113.1", "headers": [header] })).unwrap();
        let Reply::Explained { warnings, .. } = rig.controller.handle(&Request::Explain(args)) else {
            panic!("refused")
        };
        assert!(warnings.concat().contains(cure) && warnings.is_empty() == cure.is_empty(), "{warnings:?}");
    }
}
