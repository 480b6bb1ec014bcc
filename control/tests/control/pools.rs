//! Edits to servers and sub-services.

use ratewall_shared::message::{Edit, Reason, Reply, Request};
use serde_json::{Value, json};

use crate::{Rig, key};

const POOLS: &str = include_str!("../../../examples/pool.toml");

fn change(rig: &Rig, edit: Edit) -> Result<(), Reason> {
    match rig.controller.handle(&Request::Change { edits: vec![edit], confirmed: false }) {
        Reply::Refused(refusal) => Err(refusal.reason),
        _ => Ok(()),
    }
}

fn add(rig: &Rig, list: &str, name: &str) {
    change(rig, Edit::Add { list: key(list), name: name.to_owned(), values: Vec::new(), position: None }).unwrap();
}

fn set(rig: &Rig, dotted: &str, value: Value) -> Result<(), Reason> {
    change(rig, Edit::Set { key: key(dotted), value })
}

fn get(rig: &Rig, dotted: &str) -> Value {
    match rig.controller.handle(&Request::Get { key: key(dotted) }) {
        Reply::Value(value) => value,
        other => panic!("{other:?}"),
    }
}

#[test]
fn members_land_in_their_own_pool_and_leave_the_file_as_it_was() {
    let rig = Rig::new(POOLS);
    let members = [
        ("service.web.sub", "new"),
        ("service.web.sub.new.server", "192.0.2.1"),
        ("service.web.server", "192.0.2.2:81"),
        ("service.api.server", "192.0.2.3"),
        ("service.api.sub.stable.server", "192.0.2.4"),
    ];
    members.iter().for_each(|(list, name)| add(&rig, list, name));
    let services = rig.policy().services;
    let (web, api) = (&services[0].pool, &services[1].pool);
    let last =
        [&web.subs[0].pool, web, api, &api.subs[0].pool].map(|pool| pool.servers.last().unwrap().endpoint.to_string());
    assert_eq!(last, ["192.0.2.1:80", "192.0.2.2:81", "192.0.2.3:80", "192.0.2.4:80"]);
    change(&rig, Edit::Move { key: key("service.api"), position: 1 }).unwrap();
    assert_eq!(rig.policy().services, [services[1].clone(), services[0].clone()]);
    change(&rig, Edit::Move { key: key("service.api"), position: 2 }).unwrap();
    for (list, name) in members.iter().rev() {
        change(&rig, Edit::Remove { key: key(&format!("{list}.{name}")) }).unwrap();
    }
    assert_eq!(rig.text(), POOLS);
}

#[test]
fn a_server_goes_by_its_endpoint_or_an_address_that_is_enough() {
    let rig = Rig::new("service = [{ name = 'six', address = '2001:db8::10', port = 80 }]\n");
    add(&rig, "service.six.server", "2001:db8::1");
    assert_eq!(get(&rig, "service.six.server.2001:DB8:0::1.port"), 80);
    add(&rig, "service.six.server", "[2001:db8::1]:81");
    assert_eq!(set(&rig, "service.six.server.2001:db8::1.weight", json!(5)), Err(Reason::Invalid));
    assert_eq!(set(&rig, "service.six.server.[2001:db8::1]:82.weight", json!(5)), Err(Reason::NotFound));
    set(&rig, "service.six.server.[2001:db8::1]:81", json!({ "port": null, "address": "2001:db8::2" })).unwrap();
    let endpoints: Vec<_> = rig.policy().services[0].pool.servers.iter().map(|s| s.endpoint.to_string()).collect();
    assert_eq!(endpoints, ["[2001:db8::1]:80", "[2001:db8::2]:80"]);
}

#[test]
fn our_address_and_vlan_change_without_a_restart() {
    let rig = Rig::new(POOLS);
    set(&rig, "dataplane.vlan", json!("7")).unwrap();
    set(&rig, "dataplane.address", json!("192.0.2.251/24,2001:db8::1/64")).unwrap();
    assert_eq!((rig.policy().presence.vlan, rig.policy().presence.addresses.len()), (Some(7), 2));
    assert_eq!([get(&rig, "dataplane.vlan"), get(&rig, "dataplane")["vlan"].clone()], [7, 7]);
    assert_eq!(rig.controller.handle(&Request::Reload), Reply::Done { warnings: Vec::new() });
    assert_eq!(set(&rig, "dataplane.address", json!("10.0.0.1/8")), Err(Reason::Invalid));
    assert_eq!(set(&rig, "dataplane.mtu", json!(9000)), Err(Reason::NeedsRestart));
}

#[test]
fn certificates_and_routes_are_set_and_shown_and_outlast_other_edits() {
    let rig = Rig::new(POOLS);
    std::fs::write(rig.directory.path().join("a.pem"), "hush").unwrap();
    assert_eq!(get(&rig, "service.api.proxy"), false);
    set(&rig, "service.api.tls.certificate", json!("a.pem")).unwrap();
    assert_eq!(get(&rig, "service.api.tls"), json!({ "certificate": "a.pem" }));
    set(&rig, "service.api.tls", json!("[{ certificate = 'a.pem' }, { certificate = 'a.pem', key = 'a.pem' }]"))
        .unwrap();
    assert_eq!(set(&rig, "service.api.tls.key", json!("a.pem")), Err(Reason::Invalid));
    set(&rig, "service.api.sub.canary.when.path", json!("^/new")).unwrap();
    // As the page and the Kemp API edit.
    set(&rig, "service.api", json!({ "port": 443, "nickname": "secure" })).unwrap();
    let shown = get(&rig, "service.api");
    assert_eq!(shown["tls"], json!([{ "certificate": "a.pem" }, { "certificate": "a.pem", "key": "a.pem" }]));
    assert_eq!([&shown["proxy"], &shown["http"]], [true, true]);
    assert_eq!(shown["sub"][1]["when"], json!({ "path": "^/new" }));
    assert_eq!(rig.policy().services[1].certificates.len(), 2);

    let args = serde_json::from_value(json!({ "client": "198.51.100.7", "url": "https://example.com/new" }));
    let Reply::Explained { question: query, .. } = rig.controller.handle(&Request::Explain(args.unwrap())) else {
        panic!()
    };
    assert_eq!(query.request.unwrap().target, "/new");
}

#[test]
fn tls_to_servers_stays_on_when_its_last_key_is_removed() {
    let rig = Rig::new(POOLS);
    set(&rig, "service.web.server_tls.verify", json!(false)).unwrap();
    change(&rig, Edit::Remove { key: key("service.web.server_tls.verify") }).unwrap();
    assert_eq!(get(&rig, "service.web.server_tls"), json!({ "verify": true }));
    change(&rig, Edit::Remove { key: key("service.web.server_tls") }).unwrap();
    assert!(!rig.policy().services[0].is_proxied);
}
