//! Finding servers, and checking their health.

use std::net::SocketAddr;

use super::{IPV4, IPV6, everywhere, states};
use crate::harness::*;

const CHECKS: [&str; 3] = ["check = 'link'", "check = 'tcp'", "check = 'http', path = '/healthz'"];
const HTTP: &str = CHECKS[2];
const QUICKLY: &str = "interval = '1s', timeout = '400ms', rise = 2, fall = 3";

#[test]
fn a_new_server_is_up_at_once_and_falls_and_rises_by_the_counts() {
    for ((site, workers), check) in everywhere().flat_map(|place| CHECKS.map(|check| (place, check))) {
        let wall = Wall::new(workers, &site.checked(&format!("{check}, {QUICKLY}")));
        wall.set_arrival(Arrival::On([workers - 1; 2]));
        assert_eq!(states(&wall), ["pending"]);
        let mut servers = Servers::bring_up(&wall, &[site.server]);
        assert_eq!(states(&wall), ["up"], "{check}");
        servers.run(millis(660));
        // One check a step.
        let steps = [(false, "up"), (false, "up"), (true, "up"), (false, "up"), (false, "up"), (false, "down")];
        for (is_on, state) in steps.into_iter().chain([(true, "down"), (false, "down"), (true, "down"), (true, "up")]) {
            servers.all[0].is_on = is_on;
            servers.run(seconds(1));
            assert_eq!(states(&wall), [state], "{check} on {workers} workers");
        }
        assert_eq!(
            (servers.all[0].sockets.len(), servers.all[0].resets),
            (0, 0),
            "every connection is closed in order"
        );
        assert_eq!(wall.take(), []);
    }
}

#[test]
fn an_absent_server_is_asked_again_and_is_down_after_its_first_check() {
    for check in CHECKS {
        let wall = Wall::new(1, &IPV4.checked(&format!("{check}, {QUICKLY}")));
        wall.advance(millis(350));
        assert_eq!(states(&wall), ["pending"]);
        let look_ups = wall.take().iter().filter(|seen| seen.to == Inside).count();
        assert!((4..=8).contains(&look_ups), "{look_ups}");
        wall.advance(millis(100));
        assert_eq!(states(&wall), ["down"]);
    }
}

#[test]
fn with_no_address_of_its_own_it_still_finds_servers() {
    for (site, workers) in everywhere() {
        let wall = Wall::new(workers, &site.pool("", &[site.server]));
        let servers = Servers::bring_up(&wall, &[site.server]);
        assert_eq!(states(&wall), ["up"]);
        let look_up = &servers.all[0].look_ups[0];
        assert!(if site.is_ipv4() { look_up[28..32] == [0; 4] } else { look_up[22..24] == [0xfe, 0x80] });
    }
}

#[test]
fn checks_go_to_their_own_port_on_the_own_vlan() {
    for site in [IPV4, IPV6] {
        let pool = site.pool("health = { check = 'tcp', port = 81 }", &[site.server]);
        let wall = Wall::new(2, &format!("{}vlan = 7\n{pool}", site.presence()));
        let mut servers = Servers::new(&wall, &[site.server]);
        servers.all[0].tags = &[0x81, 0, 0, 7];
        servers.run(millis(40));
        assert_eq!((states(&wall), &servers.all[0].calls[..]), (vec!["up".into()], &[81][..]));
    }
}

#[test]
fn a_closed_port_is_down_at_once() {
    let wall = Wall::new(1, &IPV4.checked("check = 'tcp'"));
    let mut servers = Servers::new(&wall, &[IPV4.server]);
    servers.all[0].is_listening = false;
    servers.run(millis(40));
    assert_eq!(states(&wall), ["down"]);
}

#[test]
fn the_status_decides_however_the_response_is_cut() {
    for (response, state) in [
        ("HTTP/1.1 200 OK\r\n\r\n", "up"),
        ("HTTP/1.0 302\r\n\r\n", "up"),
        ("HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 204 \r\n\r\n", "up"),
        ("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 500 Oops\r\n\r\n", "down"),
        ("HTTP/1.1 404 Not Found\r\n\r\nHTTP/1.1 200 OK\r\n\r\n", "down"),
        ("HTTP/1.1 2000\r\n\r\n", "down"),
        ("SSH-2.0-OpenSSH_9.6\r\n", "down"),
        ("HTTP/1.1 2", "down"),
    ] {
        for pieces in [vec![response.into()], response.chars().map(String::from).collect()] {
            let wall = Wall::new(1, &IPV4.checked(HTTP));
            let mut servers = Servers::new(&wall, &[IPV4.server]);
            servers.all[0].response = pieces;
            servers.run(millis(40));
            assert_eq!(states(&wall), [state], "{response}");
            assert!(servers.all[0].sockets.is_empty());
        }
    }
}

#[test]
fn the_request_names_the_path_and_the_host_and_survives_losses() {
    let long = format!("/{}", "a".repeat(799));
    for (site, settings, path, host) in [
        (IPV4, "", "/healthz", "192.0.2.101:8080"),
        (IPV6, "", "/healthz", "[2001:db8::101]:8080"),
        (IPV4, ", host = 'example.com'", &long, "example.com"),
    ] {
        let wall = Wall::new(1, &site.checked(&format!("check = 'http', path = '{path}'{settings}")));
        let mut servers = Servers::new(&wall, &[site.server]);
        servers.all[0].losses = 2;
        servers.run(seconds(1));
        let rest = "User-Agent: ratewall-health\r\nConnection: close\r\n\r\n";
        assert_eq!(servers.all[0].requests, [format!("GET {path} HTTP/1.1\r\nHost: {host}\r\n{rest}")]);
        assert_eq!(states(&wall), ["up"]);
    }
}

#[test]
fn a_server_that_hangs_is_down_and_is_left_no_socket() {
    let wall = Wall::new(1, &IPV4.checked(&format!("{HTTP}, {QUICKLY}")));
    let mut servers = Servers::new(&wall, &[IPV4.server]);
    servers.all[0].response.clear();
    servers.run(millis(500));
    assert_eq!(states(&wall), ["down"]);
    assert_eq!((servers.all[0].sockets.len(), servers.all[0].resets), (0, 1));
}

#[test]
fn a_server_that_is_replaced_is_found_before_it_falls() {
    for (site, check) in [IPV4, IPV6].into_iter().flat_map(|site| CHECKS.map(|check| (site, check))) {
        let wall = Wall::new(2, &site.checked(&format!("{check}, {QUICKLY}")));
        let mut servers = Servers::bring_up(&wall, &[site.server]);
        servers.all[0].link = [2; 6];
        for _ in 0..10 {
            servers.run(millis(500));
            assert_eq!(states(&wall), ["up"], "{check}");
        }
    }
}

#[test]
fn a_reload_checks_new_servers_at_once_and_leaves_the_others_alone() {
    let addresses = ["192.0.2.101", "192.0.2.100"];
    let toml = |count| IPV4.presence() + &IPV4.pool("health = { check = 'tcp' }", &addresses[..count]);
    let wall = Wall::new(2, &toml(1));
    let mut servers = Servers::bring_up(&wall, &addresses);
    wall.reload(&toml(2));
    servers.run(millis(40));
    assert_eq!(states(&wall), ["up", "up"]);
    assert_eq!([0, 1].map(|server| servers.all[server].calls.len()), [1, 1]);
    wall.reload(&toml(1));
    servers.run(millis(4_500));
    assert_eq!([0, 1].map(|server| servers.all[server].calls.len()), [3, 1]);
}

#[test]
fn many_servers_are_checked_evenly_over_the_interval() {
    let addresses: Vec<_> = (100..200).map(|host| format!("192.0.2.{host}")).collect();
    let addresses: Vec<_> = addresses.iter().map(String::as_str).collect();
    let wall =
        Wall::new(4, &(IPV4.presence() + &IPV4.pool(&format!("health = {{ check = 'tcp', {QUICKLY} }}"), &addresses)));
    let mut servers = Servers::new(&wall, &addresses);
    servers.run(millis(100));
    assert_eq!(states(&wall), ["up"; 100]);
    for _ in 0..20 {
        servers.all.iter_mut().for_each(|server| server.calls.clear());
        servers.run(millis(100));
        let calls: usize = servers.all.iter().map(|server| server.calls.len()).sum();
        assert!((6..=14).contains(&calls), "{calls}");
    }
}

#[test]
fn a_long_response_is_read_to_its_end_and_an_endless_one_is_cut() {
    for (segments, resets) in [(100, 0), (1_100, 1)] {
        let wall = Wall::new(1, &IPV4.checked(HTTP));
        let mut servers = Servers::new(&wall, &[IPV4.server]);
        servers.all[0].response.extend(vec!["b".repeat(1_000); segments]);
        servers.run(millis(40));
        assert_eq!(states(&wall), ["up"]);
        assert_eq!((servers.all[0].sockets.len(), servers.all[0].resets), (0, resets));
    }
}

#[test]
fn only_a_segment_with_the_right_numbers_can_pass_or_fail_a_check() {
    let wall = Wall::new(1, &IPV4.checked("check = 'tcp', interval = '1s', rise = 1, fall = 1"));
    Servers::bring_up(&wall, &[IPV4.server]);
    for (flag, before, after) in [(RST, "up", "down"), (SYN, "down", "up")] {
        wall.advance(seconds(1));
        let syn = wall.take().into_iter().rfind(|seen| seen.frame[12..14] == [8, 0]).expect("a SYN").frame;
        let port = u16::from_be_bytes([syn[34], syn[35]]);
        let first = u32::from_be_bytes(*syn[38..].first_chunk().expect("a number"));
        let [outside, inside] = [(IPV4.own, port), (IPV4.server, 8080)].map(|(at, port)| SocketAddr::new(ip(at), port));
        let send = |flags, step: u32| {
            let segment = Segment { seq: step, ack: first.wrapping_add(step), flags, data: OK.into() };
            wall.send(Inside, [&syn[6..12], &Path { outside, inside, tags: &[] }.tcp(Inside, &segment)[6..]].concat());
        };
        let send_all = |steps: &[u32]| (0..64).for_each(|flags| steps.iter().for_each(|&step| send(flags, step)));
        send_all(&[0, 2, 1 << 31, u32::MAX]);
        assert_eq!(states(&wall), [before]);
        send(flag | ACK, 1);
        send_all(&[1 << 31, u32::MAX, 0, 1, 2]);
        assert_eq!(states(&wall), [after]);
    }
}
